"""What a function computes: its jaxpr, a digest of that, and its constants set apart."""

import functools
import hashlib
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxtrials.data.errors import InputError, collected

_DIGESTS: weakref.WeakKeyDictionary[Jaxpr, str] = weakref.WeakKeyDictionary()
_ADDRESS = re.compile(r"0x[0-9A-Fa-f]{6,}")


class Program(NamedTuple):
    """A traced function without its constants. Those with one digest compute the same."""

    digest: str
    jaxpr: Any
    outputs: Any  # Their tree structure.
    literals: int  # How many of the last constants were numbers written in Python.

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        given = [*constants, *jax.tree.leaves(arguments)]
        wanted = [*self.jaxpr.constvars, *self.jaxpr.invars]
        values = [_as_type(value, var.aval) for value, var in zip(given, wanted, strict=True)]
        count = len(constants)
        # A slope in an exponent can be NaN, and would spoil the others even when multiplied by 0.
        fixed = slice(count - self.literals, count)
        values[fixed] = map(jax.lax.stop_gradient, values[fixed])
        results = jax.core.eval_jaxpr(self.jaxpr, values[:count], *values[count:])
        return self.outputs.unflatten(results)


def trace(
    function: Callable[..., Any], *arguments: Any, literals: bool = False
) -> tuple[Program, tuple[Any, ...]]:
    """Return what the function computes now, and copies of the arrays that it reads.

    With `literals` its single numbers are set apart too, outside any loop or `jit` of its own.
    """
    # JAX remembers the trace of a function that it has seen, so it is shown a new one.
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    jaxpr, numbers = _without_literals(closed.jaxpr) if literals else (closed.jaxpr, [])
    program = Program(_digest(jaxpr), jaxpr, jax.tree.structure(shapes), len(numbers))
    return program, tuple(map(_kept, (*closed.consts, *numbers)))


def digest_of(*values: Any) -> str:
    """Return a digest of texts, numbers and arrays. A tracer counts by its identity."""
    return _hashed(_text(values, rules=False))


def outline(digest: str) -> str:
    """Return a digest without the addresses of what JAX cannot look into, such as a callback."""
    return digest.partition(" ")[0]


def _hashed(text: str) -> str:
    plain = hashlib.sha256(_ADDRESS.sub("", text).encode()).hexdigest()
    return " ".join([plain, *_ADDRESS.findall(text)])


def transforming() -> bool:
    """Return whether the caller is inside `jit`, `grad`, `vmap` or the like."""
    return bool(jax.extend.core.get_opaque_trace_state() != _untransformed())


@functools.cache
def _untransformed() -> Any:
    with jax.core.eval_context():
        return jax.extend.core.get_opaque_trace_state()


def is_double() -> bool:
    """Return whether JAX now computes in float64."""
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def _is_key(value: Any) -> bool:
    return bool(jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key))


def _kept(constant: Any) -> Any:
    if isinstance(constant, jax.Array) and _is_key(constant):
        if isinstance(constant, jax.core.Tracer):
            return constant
        with jax.core.eval_context():
            constant = jax.random.key_data(constant)
    return constant if isinstance(constant, jax.core.Tracer) else np.array(constant)


def _as_type(value: Any, wanted: Any) -> Any:
    if not _is_key(wanted):
        return jnp.asarray(value, wanted.dtype)
    if _is_key(value):
        return value
    kinds = "threefry2x32", "rbg", "unsafe_rbg"
    types = {jax.eval_shape(lambda k=k: jax.random.key(0, impl=k)).dtype: k for k in kinds}
    return jax.random.wrap_key_data(value, impl=types.get(wanted.dtype))


def _number(literal: Any) -> np.ndarray:
    return np.array(literal.val, literal.aval.dtype)


def _without_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    new_variable, variables, numbers = jax.extend.core.gensym(), [], []

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, Literal) or _number(atom).dtype == jax.dtypes.float0:
            return atom
        variables.append(new_variable(atom.aval))
        numbers.append(_number(atom))
        return variables[-1]

    steps = [step.replace(invars=[*map(lifted, step.invars)]) for step in jaxpr.eqns]
    outputs = [*map(lifted, jaxpr.outvars)]
    constants = [*jaxpr.constvars, *variables]
    return jaxpr.replace(constvars=constants, eqns=steps, outvars=outputs), numbers


def _digest(jaxpr: Jaxpr, *, rules: bool = True) -> str:
    if rules and jaxpr in _DIGESTS:
        return _DIGESTS[jaxpr]
    digest = _hashed("\n".join(_lines(jaxpr, rules)))
    if rules:
        _DIGESTS[jaxpr] = digest
    return digest


def _lines(jaxpr: Any, rules: bool) -> Iterator[str]:
    places: dict[Any, int] = {}

    def name(atom: Any) -> str:
        if isinstance(atom, Literal):
            return _text(_number(atom), rules)
        return str(places.setdefault(atom, len(places)))

    for variables in (jaxpr.constvars, jaxpr.invars):
        yield str([(name(v), v.aval.shape, str(v.aval.dtype)) for v in variables])
    for step in jaxpr.eqns:
        options = dict(step.params)
        if step.primitive.name.startswith(("custom_jvp_call", "custom_vjp_call")):
            # The rules are Python functions, and so are known by what they compute in turn.
            options = {k: v for k, v in options.items() if isinstance(v, ClosedJaxpr | Jaxpr | int)}
            options["rule"] = _derivative(step) if rules and not _is_mask(step) else None
        if step.primitive.name == "custom_vmap_call":
            options.pop("rule", None)  # It is only a faster way to the same values.
        if callback := options.get("callback"):  # Two objects may print alike, so add whose it is.
            function = getattr(callback, "callback_func", callback)
            options["owner"] = hex(id(getattr(function, "__self__", function)))
        inputs, outputs = [*map(name, step.invars)], [*map(name, step.outvars)]
        yield f"{outputs} = {step.primitive.name} {_text(sorted(options.items()), rules)} {inputs}"
    yield str([*map(name, jaxpr.outvars)])


def _is_mask(step: JaxprEqn) -> bool:
    """Say whether a step is from `masking_gradients`, whose rule follows from what it computes."""
    inner: Any = step.params.get("call_jaxpr")
    return inner is not None and inner.jaxpr.debug_info.func_name == "behind_mask"


def _derivative(step: JaxprEqn) -> str:
    inputs: list[Any] = [jax.extend.core.gensym()(atom.aval) for atom in step.invars]
    alone = Jaxpr([], inputs, step.outvars, [step.replace(invars=inputs)], step.effects, _NO_NAMES)
    is_float = [jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in inputs]
    moving = [i for i in range(step.params.get("num_consts", 0), len(inputs)) if is_float[i]]

    def gradients(*given: Any) -> Any:
        def moved(values: dict[int, Any]) -> list[Any]:
            return jax.core.eval_jaxpr(alone, [], *(dict(enumerate(given)) | values).values())

        at = {place: given[place] for place in moving}
        if "jvp" in step.primitive.name:
            return jax.jvp(moved, (at,), (at,))
        value, pull_back = jax.vjp(moved, at)
        return pull_back(value)

    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in inputs]
    try:
        with collected(silent=True):
            return _text(jax.make_jaxpr(gradients)(*shapes), rules=False)
    except Exception as error:  # A rule may refuse, which matters only if a slope is asked for.
        return type(error).__name__


_NO_NAMES = jax.extend.core.DebugInfo("a derivative", "rule", None, None)


def _text(value: Any, rules: bool) -> str:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        constants = list(getattr(value, "consts", ()))
        inner: Any = getattr(value, "jaxpr", value)
        return f"{_digest(inner, rules=rules)} {_text(constants, rules)}"
    if isinstance(value, tuple | list):
        return f"({','.join(_text(part, rules) for part in value)})"
    if isinstance(value, jax.core.Tracer):
        return f"tracer {id(value)}"
    if isinstance(value, np.ndarray | jax.Array):
        array = _kept(value)
        return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    return repr(value)


def require_concrete(name: str) -> None:
    """Raise an `InputError` inside a JAX transformation."""
    if transforming():
        raise InputError(f"{name} needs concrete data. Call it outside jit, grad and vmap.")
