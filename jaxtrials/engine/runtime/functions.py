"""A user's plain functions as fields of a model, frozen when the model is fitted."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError
from jaxtrials.data.value import Value, replaced, with_all_fields
from jaxtrials.engine.runtime.digests import outline
from jaxtrials.engine.runtime.disk import Digest
from jaxtrials.engine.runtime.partitioned import Sealed, sealed
from jaxtrials.engine.runtime.tracing import Program, is_double, trace, transforming
from jaxtrials.engine.runtime.tracing_errors import explaining_tracing_errors


class Function(Value):
    """A plain function, held as static so that its model can pass through `jax.jit`.

    Attributes:
        arity: How many single numbers it takes, or None if it takes anything else.
    """

    function: Callable[..., Any] = eqx.field(static=True)
    arity: int | None = eqx.field(static=True, default=None, repr=False)

    def __call__(self, *arguments: Any) -> Any:
        with explaining_tracing_errors():
            return self.function(*arguments)

    def traced(self, *, double: bool) -> tuple[Program, tuple[AnyArray, ...]]:
        """Return what it computes now, and the values that it reads."""
        with jax.enable_x64(double):
            scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
            arguments = [scalar for _ in range(self.arity or 0)]
            return trace(self, *arguments, literals=True)


@dataclasses.dataclass(frozen=True)
class _Computation:
    """What a function computed when it was frozen. Equal computations share compiled code.

    Attributes:
        outputs: The tree structure of the function's results, as text.
        double: Whether it was traced in float64.
        programs: Its programs so far, by whether they are in float64. They are not pickled.
    """

    digest: str = dataclasses.field(repr=False)
    outputs: str = dataclasses.field(repr=False)
    double: bool = dataclasses.field(repr=False)
    source: Function = dataclasses.field(compare=False)
    programs: dict[bool, Program] = dataclasses.field(
        compare=False, repr=False, default_factory=dict
    )

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Computation":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Computation, (self.digest, self.outputs, self.double, self.source)

    def cache_key(self) -> str:
        """Return its part of a key in the cache on disk."""
        return f"{Digest(self.digest).cache_key()} {self.outputs} {self.double}"

    def program(self) -> Program:
        """Return the program for the present precision, or else the one first traced."""
        original = self._original_program()
        wants_double = is_double()
        if self.double and not wants_double and False not in self.programs:
            self.programs[False] = self._float32_program(original)
        return self.programs.get(wants_double, original)

    def _original_program(self) -> Program:
        """Return the program first traced. After unpickling, it has to be traced again."""
        if self.double not in self.programs:
            program = self._retraced()
            if program is None:
                raise InputError(
                    f"{self.source} no longer computes what it did when this result was "
                    "pickled, or JAX has changed. Fit a new model."
                )
            self.programs[self.double] = program
        return self.programs[self.double]

    def _float32_program(self, original: Program) -> Program:
        """Trace in float32, or keep the original if the function or its constants would differ."""
        if self._retraced() is None:
            return original
        program, _ = self.source.traced(double=False)
        return program if _constant_shapes(program) == _constant_shapes(original) else original

    def _retraced(self) -> Program | None:
        """Trace the function again, or return None if it no longer computes the same."""
        try:
            program, _ = self.source.traced(double=self.double)
        except Exception:  # What it reads may since have become anything.
            return None
        return program if outline(program.digest) == outline(self.digest) else None


def _constant_shapes(program: Any) -> list[tuple[int, ...]]:
    return [variable.aval.shape for variable in program.jaxpr.constvars]


class FrozenFunction(Function):
    """A function with the values that it read at one moment. They are compiled as arguments."""

    function: _Computation = eqx.field(static=True)  # type: ignore[assignment]
    constants: Sealed | tuple[Any, ...] = eqx.field(default=(), repr=False)

    def __call__(self, *arguments: Any) -> Any:
        are_scalars = all(jnp.shape(argument) == () for argument in arguments)
        if not are_scalars or len(arguments) != (self.arity or 0):
            # It was traced for single numbers. Only a user's own code passes anything else.
            return self.function.source(*arguments)

        program: Any = self.function.program()
        constants = self.constants.values if isinstance(self.constants, Sealed) else self.constants
        needs_double = is_double() or program.jaxpr.invars[0].aval.dtype == jnp.float64
        with jax.enable_x64(needs_double):
            results = program(constants, *arguments)
        return jax.tree.map(_in_working_precision, results)


Kept = FrozenFunction  # As pickles of earlier releases name it.


def _in_working_precision(value: Array) -> Array:
    return value.astype(float) if jnp.issubdtype(value.dtype, jnp.floating) else value


def as_function(function: Any, name: str, *, arity: int | None = 1) -> Any:
    """Wrap a plain function of `arity` numbers as a module. None or a module needs no wrapping."""
    if function is None or isinstance(function, eqx.Module | jax.tree_util.Partial):
        return with_all_fields(function)
    if not callable(function) or isinstance(function, type):
        raise InputError(f"{name} is {function!r}. Give a function, or an instance of a module.")
    return Function(function=function, arity=arity)


def with_functions_frozen(tree: PyTree) -> PyTree:
    """Return a model whose functions keep the values that they read now.

    Those already frozen stay as they are. A fingerprint is dropped, as it may be stale.
    """
    nodes, structure = jax.tree.flatten(tree, is_leaf=_is_function_or_fingerprinted)
    if not any(map(_is_function_or_fingerprinted, nodes)):
        return tree
    return jax.tree.unflatten(structure, [_frozen_node(node) for node in nodes])


def _is_function_or_fingerprinted(node: Any) -> bool:
    return Function in type(node).__mro__ or has_fingerprint(node)


def _frozen_node(node: Any) -> Any:
    if Function in type(node).__mro__:
        return _frozen_function(node)
    if has_fingerprint(node):
        return with_functions_frozen(replaced(node, _fingerprint=None))
    return node


def _frozen_function(function: Function) -> Function:
    """Trace a function now, unless it is frozen already or its arguments are unknown."""
    if isinstance(function, FrozenFunction) or function.arity is None:
        return function

    double = is_double() or not transforming()  # A concrete fit is always in float64.
    program, constants = function.traced(double=double)
    computation = _Computation(
        digest=program.digest,
        outputs=str(program.outputs),
        double=double,
        source=function,
        programs={double: program},
    )
    return FrozenFunction(function=computation, arity=function.arity, constants=sealed(constants))


def require_unchanged(model: PyTree) -> None:
    """Raise an `InputError` if a user's own class in the model no longer computes what it did."""
    for node in jax.tree.leaves(model, is_leaf=has_fingerprint):
        if has_fingerprint(node):
            node._fingerprint.verify()


def if_unchanged(model: PyTree, value: Any) -> Any:
    """Return what a fit's model has just computed, provided that it is still the model fitted."""
    if value is not None:
        require_unchanged(model)
    return value


def has_fingerprint(node: Any) -> bool:
    """Return whether this is a model that carries a `CodeFingerprint`."""
    # `isinstance` is slow for abstract classes, and every fit asks this of every node.
    return hasattr(type(node), "_fingerprint") and node._fingerprint is not None


def as_vector(value: PyTree) -> Float[Array, " k"]:
    """Return a function's scalar, tuple or vector value as a vector of floats."""
    parts = [jnp.ravel(jnp.asarray(part, float)) for part in jax.tree.leaves(value)]
    return jnp.concatenate(parts)


def columns_of(function: Callable[[Array], Any], values: Float[Array, " n"]) -> Float[Array, "n k"]:
    """Apply a function of one number to each patient's value."""
    return jax.vmap(lambda value: as_vector(function(value)))(values)
