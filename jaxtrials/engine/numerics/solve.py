"""Finding the roots of estimating equations, and differentiating them implicitly."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.engine.numerics.algebra import inverse, is_singular, summed, swept
from jaxtrials.engine.status import Root, Status, first_failure

_MAX_EVALUATIONS = 80
_BISECTIONS = 40


def linearise(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """Return a function's value and its Jacobian, from one pass."""
    jacobian, value = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(point)
    return value, jacobian


def solve_linear(total: Callable[[Any], Array], like: Any) -> Root:
    """Solve equations that are linear in the parameters, which have the structure of `like`."""
    zeros, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, like))
    step, status = _linear_root(*linearise(lambda at: total(unravel(at)), zeros))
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
    point: Array
    step: Array
    inverted: Array  # The inverse Jacobian at `point`.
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
    A slope under `flat_below` counts as singular; SINGULAR is returned only if the start is so.
    With `warm`, the first evaluation stands outside the loop, so that a batch can share it.
    With `has_jacobian`, `total` returns that too. One that `is_definite` needs no pivoting.
    """
    flat, unravel = ravel_pytree(start)
    tolerance = jnp.finfo(flat.dtype).eps ** 0.4
    derived = functools.partial(linearise, lambda at: total(unravel(at)))

    def advance(old: _Iterate, point: Array) -> _Iterate:
        value, jacobian = total(point) if has_jacobian else derived(point)
        inverted = swept(jacobian)[0] if is_definite else inverse(jacobian)
        step = -_times(inverted, value)
        is_flat = flat_below is not None and jnp.max(jnp.abs(inverted)) * flat_below > 1
        status = first_failure(
            (~_finite(value, jacobian), Status.NOT_FINITE),
            (is_singular(jacobian, inverted) | is_flat, Status.SINGULAR),
            (jnp.any(jnp.abs(step) > tolerance * (jnp.abs(point) + scale)), Status.NOT_CONVERGED),
        )
        units = jnp.abs(old.point) + scale + jnp.finfo(flat.dtype).tiny
        remaining = jnp.sum((_times(old.inverted, value) / units) ** 2)
        nearer = remaining < jnp.sum((old.step / units) ** 2)
        usable = (status == Status.OK) | ((status == Status.NOT_CONVERGED) & nearer)
        count = old.evaluations + 1
        accepted = _Iterate(point, step, inverted, jnp.minimum(1, 4 * old.damping), count, status)
        halved = old._replace(damping=old.damping / 2, evaluations=count)
        keep = usable | (old.evaluations == 0)
        return jax.tree.map(lambda a, b: jnp.where(keep, a, b), accepted, halved)

    zeros = jnp.zeros_like(flat)
    unsolved = jnp.int32(Status.NOT_CONVERGED)
    state = _Iterate(flat, zeros, jnp.diag(zeros), jnp.ones((), flat.dtype), jnp.int32(0), unsolved)
    state = jax.lax.while_loop(
        lambda at: (at.status == Status.NOT_CONVERGED) & (at.evaluations < _MAX_EVALUATIONS),
        lambda at: advance(at, at.point + at.damping * at.step),
        advance(state, flat) if warm else state,
    )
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

    same = jax.lax.custom_root(lambda at: total(unravel(at)), flat, lambda _, at: at, tangent_solve)
    return unravel(same)


def _finite(value: Array, jacobian: Array) -> Array:
    return jnp.isfinite(jnp.sum(value) + jnp.sum(jacobian))


def _times(matrix: Array, vector: Array) -> Array:
    """Multiply elementwise, which fuses under `vmap` where a tiny matrix product does not."""
    return jnp.sum(matrix * vector[None, :], axis=1)
