"""Digests of jaxprs and values, which are equal when two functions compute the same.

A digest is a hash, followed by the memory address of each thing that JAX cannot look into, such as
a callback. Pickled results hold digests, so the text that is hashed must not change.
"""

import hashlib
import re
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxtrials.data.errors import collected
from jaxtrials.engine.runtime.constants import literal_value, snapshot

_DIGESTS: weakref.WeakKeyDictionary[Jaxpr, str] = weakref.WeakKeyDictionary()
_ADDRESS = re.compile(r"0x[0-9A-Fa-f]{6,}")
_DEBUG_INFO = jax.extend.core.DebugInfo(
    traced_for="a derivative", func_src_info="rule", arg_names=None, result_paths=None
)


def digest_of(*values: object) -> str:
    """Return a digest of texts, numbers and arrays. A tracer counts by its identity."""
    return _hashed(_as_text(values, with_rules=False))


def jaxpr_digest(jaxpr: Jaxpr) -> str:
    """Return a digest of what a jaxpr computes, and of any custom rules for its derivatives."""
    if jaxpr not in _DIGESTS:
        _DIGESTS[jaxpr] = _hashed("\n".join(_lines(jaxpr, with_rules=True)))
    return _DIGESTS[jaxpr]


def outline(digest: str) -> str:
    """Return a digest without its addresses, which mean nothing in another process."""
    return digest.partition(" ")[0]


def _digest_without_rules(jaxpr: Jaxpr) -> str:
    return _hashed("\n".join(_lines(jaxpr, with_rules=False)))


def _hashed(text: str) -> str:
    without_addresses = _ADDRESS.sub("", text)
    hashed = hashlib.sha256(without_addresses.encode()).hexdigest()
    return " ".join([hashed, *_ADDRESS.findall(text)])


def _as_text(value: Any, *, with_rules: bool) -> str:
    """Return a text that stands for a value. Jaxprs and arrays in it are hashed."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        jaxpr: Any = getattr(value, "jaxpr", value)
        constants = list(getattr(value, "consts", ()))
        digest = jaxpr_digest(jaxpr) if with_rules else _digest_without_rules(jaxpr)
        return f"{digest} {_as_text(constants, with_rules=with_rules)}"
    if isinstance(value, tuple | list):
        items = ",".join(_as_text(item, with_rules=with_rules) for item in value)
        return f"({items})"
    if isinstance(value, jax.core.Tracer):
        return f"tracer {id(value)}"
    if isinstance(value, np.ndarray | jax.Array):
        array = snapshot(value)
        return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    return repr(value)


def _lines(jaxpr: Any, *, with_rules: bool) -> Iterator[str]:
    """Yield a jaxpr as lines of text, with its variables numbered in order of appearance."""
    numbering: dict[Var, int] = {}

    def name(atom: Var | Literal) -> str:
        if isinstance(atom, Literal):
            return _as_text(literal_value(atom), with_rules=with_rules)
        return str(numbering.setdefault(atom, len(numbering)))

    for variables in (jaxpr.constvars, jaxpr.invars):
        yield str([(name(each), each.aval.shape, str(each.aval.dtype)) for each in variables])

    for step in jaxpr.eqns:
        options = sorted(_options(step, with_rules=with_rules).items())
        options_text = _as_text(options, with_rules=with_rules)
        inputs = [name(atom) for atom in step.invars]
        outputs = [name(atom) for atom in step.outvars]
        yield f"{outputs} = {step.primitive.name} {options_text} {inputs}"

    yield str([name(atom) for atom in jaxpr.outvars])


def _options(step: JaxprEqn, *, with_rules: bool) -> dict[str, Any]:
    """Return a step's parameters, with something comparable in place of any Python function."""
    options = dict(step.params)
    primitive = step.primitive.name

    if primitive.startswith(("custom_jvp_call", "custom_vjp_call")):
        # The rules are Python functions, so they are identified by what they compute in turn.
        options = {
            name: option
            for name, option in options.items()
            if isinstance(option, ClosedJaxpr | Jaxpr | int)
        }
        needs_rule = with_rules and not _is_gradient_mask(step)
        options["rule"] = _derivative_digest(step) if needs_rule else None

    if primitive == "custom_vmap_call":
        options.pop("rule", None)  # It is only a faster way to the same values.

    callback = options.get("callback")
    if callback:
        # Two objects may print alike, so add the address of the one that is called.
        function = getattr(callback, "callback_func", callback)
        owner = getattr(function, "__self__", function)
        options["owner"] = hex(id(owner))
    return options


def _is_gradient_mask(step: JaxprEqn) -> bool:
    """Return whether a step is from `masking_gradients`, whose rule follows from its jaxpr."""
    called: Any = step.params.get("call_jaxpr")
    return called is not None and called.jaxpr.debug_info.func_name == "behind_mask"


def _derivative_digest(step: JaxprEqn) -> str:
    """Return a digest of what a step's custom derivative computes, or the name of its error."""
    new_variable = jax.extend.core.gensym()
    inputs: list[Any] = [new_variable(atom.aval) for atom in step.invars]
    step_alone = Jaxpr(
        constvars=[],
        invars=inputs,
        outvars=step.outvars,
        eqns=[step.replace(invars=inputs)],
        effects=step.effects,
        debug_info=_DEBUG_INFO,
    )
    n_constants = step.params.get("num_consts", 0)
    differentiable = [
        index
        for index in range(n_constants, len(inputs))
        if jnp.issubdtype(inputs[index].aval.dtype, jnp.inexact)
    ]

    def derivative(*arguments: jax.Array) -> Any:
        def run_step(changes: dict[int, jax.Array]) -> list[jax.Array]:
            changed = [changes.get(index, value) for index, value in enumerate(arguments)]
            return jax.core.eval_jaxpr(step_alone, [], *changed)

        # Only shapes matter to a trace, so the values serve as their own tangents.
        point = {index: arguments[index] for index in differentiable}
        if "jvp" in step.primitive.name:
            return jax.jvp(run_step, (point,), (point,))
        outputs, pull_back = jax.vjp(run_step, point)
        return pull_back(outputs)

    shapes = [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in inputs]
    try:
        with collected(silent=True):
            return _as_text(jax.make_jaxpr(derivative)(*shapes), with_rules=False)
    except Exception as error:  # A rule may refuse, which matters only if a gradient is asked for.
        return type(error).__name__
