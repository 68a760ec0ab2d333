"""Tracing a function into a program, and asking how JAX is tracing the caller."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
from jax.extend.core import Jaxpr
from jaxtyping import PyTree

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError
from jaxtrials.engine.runtime.constants import as_type_of, snapshot, without_literals
from jaxtrials.engine.runtime.digests import (
    jaxpr_digest,
)


class Program(NamedTuple):
    """A traced function without its constants. Programs with equal digests compute the same.

    Attributes:
        outputs: The tree structure of the function's results.
        n_literals: How many of the last constants were numbers written in Python.
    """

    digest: str
    jaxpr: Jaxpr
    outputs: Any
    n_literals: int

    def __call__(self, constants: Sequence[AnyArray], *arguments: PyTree) -> PyTree:
        variables = [*self.jaxpr.constvars, *self.jaxpr.invars]
        given = [*constants, *jax.tree.leaves(arguments)]
        values = [as_type_of(*pair) for pair in zip(variables, given, strict=True)]

        # A slope in an exponent can be NaN, and would spoil the others even when multiplied by 0.
        n_constants = len(constants)
        for index in range(n_constants - self.n_literals, n_constants):
            values[index] = jax.lax.stop_gradient(values[index])

        results = jax.core.eval_jaxpr(self.jaxpr, values[:n_constants], *values[n_constants:])
        return self.outputs.unflatten(results)


def trace(
    function: Callable[..., PyTree], *arguments: PyTree, literals: bool = False
) -> tuple[Program, tuple[AnyArray, ...]]:
    """Return what the function computes now, and copies of the arrays that it reads.

    With `literals` its single numbers become constants too, outside any loop or `jit` of its own.
    """
    # JAX remembers the trace of a function that it has seen, so it is shown a new one.
    make_jaxpr = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
    closed, output_shapes = make_jaxpr(*arguments)

    jaxpr = closed.jaxpr
    literal_values: list[AnyArray] = []
    if literals:
        jaxpr, literal_values = without_literals(jaxpr)

    program = Program(
        digest=jaxpr_digest(jaxpr),
        jaxpr=jaxpr,
        outputs=jax.tree.structure(output_shapes),
        n_literals=len(literal_values),
    )
    constants = [*closed.consts, *literal_values]
    return program, tuple(snapshot(constant) for constant in constants)


def transforming() -> bool:
    """Return whether the caller is inside `jit`, `grad`, `vmap` or the like."""
    return bool(jax.extend.core.get_opaque_trace_state() != _untransformed_state())


@functools.cache
def _untransformed_state() -> object:
    with jax.core.eval_context():
        return jax.extend.core.get_opaque_trace_state()


def require_concrete(name: str) -> None:
    """Raise an `InputError` inside a JAX transformation."""
    if transforming():
        raise InputError(f"{name} needs concrete data. Call it outside jit, grad and vmap.")


def is_double() -> bool:
    """Return whether JAX now computes in float64."""
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
