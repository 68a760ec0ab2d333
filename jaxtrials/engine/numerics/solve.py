"""Finding the roots of estimating equations, and differentiating them implicitly."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.engine.numerics.algebra import summed
from jaxtrials.engine.numerics.inversion import inverse, is_singular, swept
from jaxtrials.engine.status import Root, Status, first_failure

_MAX_EVALUATIONS = 80
_BISECTIONS = 40


def linearise(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """Return a function's value and its Jacobian, from one pass."""

    def twice(at: Array) -> tuple[Array, Array]:
        value = function(at)
        return value, value

    jacobian, value = jax.jacfwd(twice, has_aux=True)(point)
    return value, jacobian


def solve_linear(total: Callable[[Any], Array], like: Any) -> Root:
    """Solve equations that are linear in the parameters, which have the structure of `like`."""
    zeros, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, like))
    value, jacobian = linearise(lambda at: total(unravel(at)), zeros)
    step, status = _linear_root(value, jacobian)
    return Root(unravel(step), status)


def solve_linear_sum(terms: Callable[[Any], Sequence[Array]], like: Any, weights: Array) -> Root:
    """Like `solve_linear`, for a weighted sum of per-patient terms of shape (n,) or (n, m).

    The terms and their slopes do not depend on the weights, so a whole batch of replicates is
    one matrix product.
    """
    zeros, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, like))
    values, slopes = linearise(lambda flat: jnp.column_stack(terms(unravel(flat))), zeros)
    sums = summed(weights, jnp.concatenate([values[..., None], slopes], axis=-1))
    step, status = _linear_root(sums[:, 0], sums[:, 1:])
    return Root(unravel(step), status)


def _linear_root(value: Array, jacobian: Array) -> Root:
    inverted = inverse(jacobian)
    status = first_failure(
        (~_finite(value, jacobian), Status.NOT_FINITE),
        (is_singular(jacobian, inverted), Status.SINGULAR),
    )
    return Root(-_times(inverted, value), status)


class _Iterate(NamedTuple):
    """The last point that Newton's method accepted.

    Attributes:
        step: The whole Newton step from it.
        inverted: The inverse Jacobian there.
        damping: The share of that step to try next.
    """

    point: Array
    step: Array
    inverted: Array
    damping: Array
    evaluations: Array
    status: Array


def solve_newton(
    total: Callable[[Any], Any],
    start: Any,
    *,
    scale: Array | float = 1.0,
    flat_below: Array | None = None,
    warm: bool = False,
    has_jacobian: bool = False,
    is_definite: bool = False,
) -> Root:
    """Solve total(params) = 0 by Newton's method, halving steps that do not bring the root nearer.

    A step is judged by the natural monotonicity test (Deuflhard 2004), which does not depend on
    the equations' units. Convergence is judged by the size of the step beside `scale` and the
    parameters, never by the residual: that also vanishes as a parameter runs off to infinity.

    Args:
        flat_below: A slope under this counts as singular. SINGULAR is returned only if the start
            is so; elsewhere the step is halved.
        warm: Make the first evaluation outside the loop, so that a batch can share it.
        has_jacobian: `total` takes the flat parameters, and returns its Jacobian too.
        is_definite: The Jacobian is definite, so inverting it needs no pivoting.
    """
    flat, unravel = ravel_pytree(start)
    precision = jnp.finfo(flat.dtype)
    tolerance = precision.eps**0.4

    def evaluate(point: Array) -> tuple[Array, Array]:
        if has_jacobian:
            return total(point)
        return linearise(lambda at: total(unravel(at)), point)

    def advance(old: _Iterate, point: Array) -> _Iterate:
        value, jacobian = evaluate(point)
        inverted = swept(jacobian)[0] if is_definite else inverse(jacobian)
        step = -_times(inverted, value)

        is_flat = flat_below is not None and jnp.max(jnp.abs(inverted)) * flat_below > 1
        is_moving = jnp.any(jnp.abs(step) > tolerance * (jnp.abs(point) + scale))
        status = first_failure(
            (~_finite(value, jacobian), Status.NOT_FINITE),
            (is_singular(jacobian, inverted) | is_flat, Status.SINGULAR),
            (is_moving, Status.NOT_CONVERGED),
        )

        # The old Jacobian measures the way to the root from both points.
        units = jnp.abs(old.point) + scale + precision.tiny
        remaining = jnp.sum((_times(old.inverted, value) / units) ** 2)
        is_nearer = remaining < jnp.sum((old.step / units) ** 2)
        is_progress = (status == Status.OK) | ((status == Status.NOT_CONVERGED) & is_nearer)
        is_accepted = is_progress | (old.evaluations == 0)

        accepted = _Iterate(
            point=point,
            step=step,
            inverted=inverted,
            damping=jnp.minimum(1, 4 * old.damping),
            evaluations=old.evaluations + 1,
            status=status,
        )
        halved = old._replace(damping=old.damping / 2, evaluations=accepted.evaluations)
        return jax.tree.map(functools.partial(jnp.where, is_accepted), accepted, halved)

    def is_unfinished(state: _Iterate) -> Array:
        return (state.status == Status.NOT_CONVERGED) & (state.evaluations < _MAX_EVALUATIONS)

    def take_step(state: _Iterate) -> _Iterate:
        return advance(state, state.point + state.damping * state.step)

    zeros = jnp.zeros_like(flat)
    state = _Iterate(
        point=flat,
        step=zeros,
        inverted=jnp.diag(zeros),
        damping=jnp.ones((), flat.dtype),
        evaluations=jnp.int32(0),
        status=jnp.int32(Status.NOT_CONVERGED),
    )
    if warm:
        state = advance(state, flat)
    state = jax.lax.while_loop(is_unfinished, take_step, state)
    return Root(unravel(state.point + state.step), state.status)


def solve_bracketed(function: Callable[[Array], Array], grid: Float[Array, " g"]) -> Root:
    """Find the root of a scalar function within the first sign change along an ordered grid.

    Bisection narrows the bracket to 1e-12 of its width. Values that are not finite are passed by.
    """
    values = jax.lax.map(function, grid)
    signs = jnp.sign(values)
    # A root on the grid counts only where the sign changes across it, unlike a flat stretch.
    on_grid = (signs[1:-1] == 0) & (signs[:-2] * signs[2:] < 0)
    changes = (signs[:-1] * signs[1:] < 0) | jnp.append(on_grid, False)
    first = jnp.argmax(changes)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        same = jnp.sign(function(middle)) == signs[first]
        return jnp.where(same, middle, low), jnp.where(same, high, middle)

    low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, (grid[first], grid[first + 1]))
    root = (low + high) / 2
    # The sign also changes at a pole or a jump, where the function does not get small.
    small = jnp.abs(function(root)) <= 1e-3 * jnp.abs(values[first] - values[first + 1])
    return Root(root, first_failure((~(jnp.any(changes) & small), Status.NO_ROOT)))


def implicit(total: Callable[[Any], Array], root: Any) -> Any:
    """Return a known root of `total`, with the derivatives of the implicit function theorem."""
    flat, unravel = ravel_pytree(jax.lax.stop_gradient(root))

    def tangent_solve(linear: Callable[[Array], Array], value: Array) -> Array:
        return inverse(jax.jacfwd(linear)(jnp.zeros_like(flat))) @ value

    differentiable = jax.lax.custom_root(
        lambda at: total(unravel(at)),
        initial_guess=flat,
        solve=lambda _, known: known,
        tangent_solve=tangent_solve,
    )
    return unravel(differentiable)


def _finite(value: Array, jacobian: Array) -> Array:
    return jnp.isfinite(jnp.sum(value) + jnp.sum(jacobian))


def _times(matrix: Array, vector: Array) -> Array:
    """Multiply elementwise, which fuses under `vmap` where a tiny matrix product does not."""
    return jnp.sum(matrix * vector[None, :], axis=1)
