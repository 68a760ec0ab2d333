"""A user's plain functions as fields of a model, and their ordinary mistakes explained."""

import contextlib
import dataclasses
import re
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.data.errors import InputError, JaxtrialsError
from jaxtrials.data.value import Value, replaced, with_all_fields
from jaxtrials.engine.runtime.disk import Digest
from jaxtrials.engine.runtime.partitioned import Sealed, sealed
from jaxtrials.engine.runtime.tracing import Program, is_double, outline, trace, transforming

_PACKAGE = str(Path(__file__).parents[2])
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib")), _PACKAGE, "<gen")
# By words of the error, since JAX raises a plain TypeError or ValueError for most of them.
_REMEDIES = {
    "custom_vjp": "Give its derivative by jax.custom_jvp: variances need forward mode too.",
    "callbacks do not support": "Call it on the data alone, or give it a jax.custom_jvp.",
    "NonConcreteBooleanIndex": "Multiply by the mask, or use jnp.where, and do not index by it.",
    "NoneType": "The trial lacks a column that this reads. Give it to jt.Trial.",
    "Tracer.*Error|Concretization": (
        "Write it with jax.numpy in place of numpy and math, and jnp.where in place of if and max."
    ),
    "KeyError": "Name each parameter in `start`.",
    "assignment": "JAX arrays cannot be changed in place. Use array.at[index].set(value).",
    "shape": "Give each array a row for each patient. One that must follow subsets is a covariate.",
}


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

    def traced(self, *, double: bool) -> tuple[Program, tuple[Any, ...]]:
        """Return what it computes now, and the values that it reads."""
        with jax.enable_x64(double):
            number = jax.ShapeDtypeStruct((), jnp.result_type(float))
            return trace(self, *[number] * (self.arity or 0), literals=True)


@dataclasses.dataclass(frozen=True)
class _Computation:
    """What a function computed, which alone decides whether compiled code serves again."""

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
        """Return what names it in the cache on disk."""
        return f"{Digest(self.digest).cache_key()} {self.outputs} {self.double}"

    def program(self) -> Program:
        """Return the program for the present precision, or else the one first traced."""
        if self.double not in self.programs:  # A jaxpr is not pickled.
            if (again := self._again()) is None:
                raise InputError(
                    f"{self.source} no longer computes what it did when this result was "
                    "pickled, or JAX has changed. Fit a new model."
                )
            self.programs[self.double] = again
        first = self.programs[self.double]
        if self.double and not is_double() and False not in self.programs:
            single = self.source.traced(double=False)[0] if self._again() else first
            shapes = [[v.aval.shape for v in p.jaxpr.constvars] for p in (first, single)]
            self.programs[False] = single if shapes[0] == shapes[1] else first
        return self.programs.get(is_double(), first)

    def _again(self) -> Program | None:
        try:
            program, _ = self.source.traced(double=self.double)
        except Exception:  # What it reads may since have become anything.
            return None
        return program if outline(program.digest) == outline(self.digest) else None


class FrozenFunction(Function):
    """A function as it was at one moment. Compiled code takes its values as arguments."""

    function: _Computation = eqx.field(static=True)  # type: ignore[assignment]
    constants: Sealed | tuple[Any, ...] = eqx.field(default=(), repr=False)

    def __call__(self, *arguments: Any) -> Any:
        if [jnp.shape(argument) for argument in arguments] != [()] * (self.arity or 0):
            return self.function.source(*arguments)  # Only a user's own code calls it so.
        program, held = self.function.program(), self.constants
        with jax.enable_x64(is_double() or program.jaxpr.invars[0].aval.dtype == jnp.float64):
            values = program(held.values if isinstance(held, Sealed) else held, *arguments)

        def in_working_precision(value: Array) -> Array:
            return value.astype(float) if jnp.issubdtype(value.dtype, jnp.floating) else value

        return jax.tree.map(in_working_precision, values)


def as_function(function: Any, name: str, *, arity: int | None = 1) -> Any:
    """Return None, a module, or a plain function of `arity` numbers wrapped as one."""
    if function is None or isinstance(function, eqx.Module | jax.tree_util.Partial):
        return with_all_fields(function)
    if not callable(function) or isinstance(function, type):
        raise InputError(f"{name} is {function!r}. Give a function, or an instance of a module.")
    return Function(function, arity)


def with_functions_frozen(tree: Any) -> Any:
    """Return a model whose functions keep the values that they read now.

    Those of a fit's own model stay as they were. A fingerprint is dropped, as it may be stale.
    """

    def is_due(node: Any) -> bool:
        return Function in type(node).__mro__ or has_fingerprint(node)

    def renewed(node: Any) -> Any:
        if not isinstance(node, Function):
            return with_functions_frozen(replaced(node, _fingerprint=None))
        if isinstance(node, FrozenFunction) or node.arity is None:
            return node
        double = is_double() or not transforming()
        program, constants = node.traced(double=double)
        outputs = str(program.outputs)
        computation = _Computation(program.digest, outputs, double, node, {double: program})
        return FrozenFunction(computation, node.arity, sealed(constants))

    leaves, structure = jax.tree.flatten(tree, is_leaf=is_due)
    if not any(map(is_due, leaves)):
        return tree
    leaves = [renewed(leaf) if is_due(leaf) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


def require_unchanged(model: Any) -> None:
    """Raise an `InputError` if a user's own class in the model no longer computes what it did."""
    for node in jax.tree.leaves(model, is_leaf=has_fingerprint):
        if has_fingerprint(node):
            node._fingerprint.verify()


def if_unchanged(model: Any, value: Any) -> Any:
    """Return what a fit's model has just computed, provided that it is still the model fitted."""
    if value is not None:
        require_unchanged(model)
    return value


def has_fingerprint(node: Any) -> bool:
    """Return whether this is a model that carries a `CodeFingerprint`."""
    # `isinstance` is slow for abstract classes, and every fit asks this of every node.
    return hasattr(type(node), "_fingerprint") and node._fingerprint is not None


def as_vector(value: Any) -> Float[Array, " k"]:
    """Return a function's scalar, tuple or vector value as a vector of floats."""
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in jax.tree.leaves(value)])


def columns_of(function: Callable[[Array], Any], values: Float[Array, " n"]) -> Float[Array, "n k"]:
    """Apply a function of one number to each patient's value."""
    return jax.vmap(lambda value: as_vector(function(value)))(values)


Kept = FrozenFunction  # As pickles of earlier releases name it.


@contextlib.contextmanager
def explaining_tracing_errors() -> Iterator[None]:
    """Turn what JAX raises in a user's code into an `InputError`, with the line and a remedy."""
    try:
        yield
    except (TypeError, ValueError, LookupError, AttributeError, NotImplementedError) as error:
        said = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        remedy = next((cure for words, cure in _REMEDIES.items() if re.search(words, said)), None)
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
        is_theirs = own or re.search("custom_vjp|Tracer.*Error", said)  # As np.tanh for a u is.
        if isinstance(error, JaxtrialsError) or not remedy or not is_theirs:
            raise
        where = "Your function"
        if own:
            where = f"{own[-1].name}, at line {own[-1].lineno} of {Path(own[-1].filename).name},"
        raise InputError(f"{where} cannot be traced ({said.rstrip('.')}). {remedy}") from error
