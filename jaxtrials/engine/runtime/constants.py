"""The constants of a traced function: setting them apart, copying them, and giving them back."""

from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from jaxtrials.data.arrays import AnyArray

_KEY_IMPLEMENTATIONS = ("threefry2x32", "rbg", "unsafe_rbg")


def snapshot(constant: AnyArray) -> AnyArray:
    """Return a NumPy copy of a constant, or of a key's raw words. A tracer stays as it is."""
    if isinstance(constant, jax.core.Tracer):
        return constant
    if isinstance(constant, jax.Array) and _is_key(constant):
        with jax.core.eval_context():
            constant = jax.random.key_data(constant)
    return np.array(constant)


def as_type_of(variable: Var, value: AnyArray) -> AnyArray:
    """Convert a value to the type of a jaxpr's variable. Raw words become a key again."""
    wanted: Any = variable.aval
    if not _is_key(wanted):
        return jnp.asarray(value, wanted.dtype)
    if _is_key(value):
        return value

    implementations = {_key_dtype(name): name for name in _KEY_IMPLEMENTATIONS}
    return jax.random.wrap_key_data(value, impl=implementations.get(wanted.dtype))


def literal_value(literal: Any) -> np.ndarray:
    """Return the number that a jaxpr's `Literal` holds, in its own type."""
    return np.array(literal.val, literal.aval.dtype)


def without_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """Return a jaxpr in which each literal has become a further constant, and their values."""
    new_variable = jax.extend.core.gensym()
    variables = []
    values = []

    def as_variable(atom: Var | Literal) -> Var | Literal:
        if not isinstance(atom, Literal):
            return atom
        value = literal_value(atom)
        if value.dtype == jax.dtypes.float0:
            return atom
        variable = new_variable(atom.aval)
        variables.append(variable)
        values.append(value)
        return variable

    steps = []
    for step in jaxpr.eqns:
        steps.append(step.replace(invars=[as_variable(atom) for atom in step.invars]))
    outputs = [as_variable(atom) for atom in jaxpr.outvars]
    constants = [*jaxpr.constvars, *variables]
    return jaxpr.replace(constvars=constants, eqns=steps, outvars=outputs), values


def _is_key(value: AnyArray) -> bool:
    return bool(jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key))


def _key_dtype(implementation: str) -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl=implementation)).dtype
