"""Pytrees with leaves that are no numbers, on their way through `jax.jit` or `pickle`."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax

from jaxtrials.data.value import Portable
from jaxtrials.engine.runtime.tracing import digest_of

_NUMBERS = float, jax.ShapeDtypeStruct


@jax.tree_util.register_static
class Sealed:
    """Concrete arrays that are leaves only once they are `Partitioned`.

    A fit's model keeps a function's values so, and has just the leaves of the model given.
    """

    def __init__(self, values: Iterable[Any]) -> None:
        self.values = tuple(values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sealed) and digest_of(self.values) == digest_of(other.values)

    def __hash__(self) -> int:
        return len(self.values)


def sealed(values: tuple[Any, ...]) -> Sealed | tuple[Any, ...]:
    """Seal arrays, unless any is traced."""
    return values if any(isinstance(v, jax.core.Tracer) for v in values) else Sealed(values)


@jax.tree_util.register_pytree_node_class
class Partitioned:
    """Any pytree in a form that `jax.jit` takes and returns: numbers dynamic, the rest static."""

    def __init__(self, tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree, is_leaf=Sealed.__instancecheck__)
        self.numbers: list[Any] = []
        others = []
        for leaf in leaves:
            if isinstance(leaf, _NUMBERS) or eqx.is_array(leaf):
                number, other = leaf, None
            else:
                number, other = (leaf.values, Sealed) if type(leaf) is Sealed else (None, leaf)
            self.numbers.append(number)
            others.append(other)
        self.static: Any = structure, tuple(others)

    def open(self) -> Any:
        """Return the pytree."""
        structure, others = self.static
        return structure.unflatten(
            number if other is None else sealed(number) if other is Sealed else other
            for number, other in zip(self.numbers, others, strict=True)
        )

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.numbers, self.static

    @classmethod
    def tree_unflatten(cls, static: Any, numbers: Any) -> "Partitioned":
        parts = object.__new__(cls)
        parts.numbers, parts.static = list(numbers), static
        return parts

    def __reduce__(self) -> tuple[Any, ...]:
        # A tree's structure holds markers that are known by identity, which a copy would lose.
        return Partitioned, (Portable(self.open()),)


Boxed = Partitioned  # As pickles of earlier releases name it.
