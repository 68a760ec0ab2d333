"""Pytrees with leaves that are not numbers, on their way through `jax.jit` or `pickle`."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.value import Portable
from jaxtrials.engine.runtime.digests import digest_of

_NUMBERS_BESIDES_ARRAYS = float, jax.ShapeDtypeStruct


@jax.tree_util.register_static
class Sealed:
    """Concrete arrays that JAX sees as static, until `Partitioned` makes leaves of them.

    A fit's model keeps its functions' constants like this, so that it has the same leaves as the
    model that the user gave.
    """

    def __init__(self, values: Iterable[AnyArray]) -> None:
        self.values = tuple(values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sealed) and digest_of(self.values) == digest_of(other.values)

    def __hash__(self) -> int:
        return len(self.values)


def sealed(values: tuple[AnyArray, ...]) -> Sealed | tuple[AnyArray, ...]:
    """Seal arrays, unless any is traced."""
    if any(isinstance(value, jax.core.Tracer) for value in values):
        return values
    return Sealed(values)


# A method that is written in C, since every fit asks this of every node.
_is_sealed = Sealed.__instancecheck__


@jax.tree_util.register_pytree_node_class
class Partitioned:
    """Any pytree in a form that `jax.jit` takes and returns: numbers dynamic, the rest static.

    Attributes:
        numbers: For each leaf, the number or the arrays that it seals, or else None.
        static: The tree's structure, and for each leaf None if it is a number, the class `Sealed`
            if it is sealed, or else the leaf itself.
    """

    def __init__(self, tree: PyTree) -> None:
        leaves, structure = jax.tree.flatten(tree, is_leaf=_is_sealed)
        numbers: list[Any] = []
        static_leaves: list[Any] = []
        for leaf in leaves:
            if isinstance(leaf, _NUMBERS_BESIDES_ARRAYS) or eqx.is_array(leaf):
                numbers.append(leaf)
                static_leaves.append(None)
            elif type(leaf) is Sealed:
                numbers.append(leaf.values)
                static_leaves.append(Sealed)
            else:
                numbers.append(None)
                static_leaves.append(leaf)

        self.numbers = numbers
        self.static: Any = structure, tuple(static_leaves)

    def open(self) -> PyTree:
        """Return the pytree."""
        structure, static_leaves = self.static
        leaves = []
        for number, static_leaf in zip(self.numbers, static_leaves, strict=True):
            if static_leaf is None:
                leaves.append(number)
            elif static_leaf is Sealed:
                leaves.append(sealed(number))
            else:
                leaves.append(static_leaf)
        return structure.unflatten(leaves)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.numbers, self.static

    @classmethod
    def tree_unflatten(cls, static: Any, numbers: Iterable[Any]) -> "Partitioned":
        parts = object.__new__(cls)
        parts.numbers = list(numbers)
        parts.static = static
        return parts

    def __reduce__(self) -> tuple[Any, ...]:
        # A tree's structure holds markers that are compared by identity, which a copy would lose.
        return Partitioned, (Portable(self.open()),)


Boxed = Partitioned  # As pickles of earlier releases name it.
