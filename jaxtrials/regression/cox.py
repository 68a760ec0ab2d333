"""Cox's (1972) discrete logistic model, by its exact conditional likelihood."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxtrials.data.value import Value, replaced
from jaxtrials.engine.equations import Weights
from jaxtrials.engine.numerics.algebra import combined
from jaxtrials.engine.numerics.solve import linearise, solve_newton
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.regression import symmetric
from jaxtrials.regression.blocks import batch_maximum, in_blocks
from jaxtrials.regression.glm import Coefficients, likelihood_status
from jaxtrials.regression.kaplan_meier import RiskSets

_MOST_STEPS = 200
_WINDOW_CELLS = 2**15

Slopes = Float[Array, "#K q"]


class Counts(NamedTuple):
    """What one set of weights makes of the risk sets.

    Attributes:
        weights: Those of the arm's own patients.
        mixed: The informative times, at which some fail and some survive.
        events, totals: The number who fail and the sums of their columns, or 0 at other times.
        failing, at_risk: The numbers at every time.
    """

    weights: Float[Array, " m"]
    mixed: Bool[Array, " K"]
    events: Float[Array, " K"]
    totals: Float[Array, "K q"]
    failing: Float[Array, " K"]
    at_risk: Float[Array, " K"]


class Cox(Value):
    """The log odds of failing at event time k are alpha_k + columns . slopes_k.

    The first `varying` columns have slopes beta @ basis_k, and the rest have constant slopes.
    Without a basis all are constant. The likelihood's series has `terms` terms at a time, and
    with a basis `slots` terms in all. Where they do not suffice, a `sure` model turns to Fourier
    inversion, and any other fails with the status IMPRECISE but is quicker to compile.
    """

    sets: RiskSets
    columns: Float[Array, "m q"]
    basis: Float[Array, "K b"] | None
    varying: int = eqx.field(static=True)
    terms: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    sure: bool = eqx.field(static=True)

    def split(self, coefficients: Coefficients) -> tuple[Float[Array, "v b"], Array]:
        """Return beta, with a row for each varying column, and the constant slopes."""
        count = self.varying * (1 if self.basis is None else self.basis.shape[1])
        return coefficients[:count].reshape(self.varying, -1), coefficients[count:]

    def zeros(self) -> Coefficients:
        """Return coefficients of zero."""
        extra = 0 if self.basis is None else self.varying * (self.basis.shape[1] - 1)
        return jnp.zeros(self.columns.shape[1] + extra)

    def slopes(self, coefficients: Coefficients) -> Slopes:
        """Return the columns' slopes: a row for each event time, or one row if all are constant."""
        if self.basis is None:
            return coefficients[None]
        beta, constant = self.split(coefficients)
        return jnp.concatenate([self.basis @ beta.T, jnp.tile(constant, (len(self.basis), 1))], 1)

    @jax.jit
    def counts(self, weights: Weights) -> Counts:
        """Return the sums that depend on the trial's weights alone."""
        own = self.sets.weights(weights)
        sums, at_risk = self.sets.tally(own[:, None] * self._design())
        mixed = (sums[:, 0] > 0) & (sums[:, 0] < at_risk)
        kept = jnp.where(mixed[:, None], sums, 0)
        return Counts(own, mixed, kept[:, 0], kept[:, 1:], sums[:, 0], at_risk)

    def each_time(
        self,
        function: Callable[..., Any],
        slopes: Slopes,
        wanted: Bool[Array, " K"],
        *more: Array,
        **options: Any,
    ) -> Any:
        """Return function(predictor, at_risk, *entries of `more`) at wanted times, and else 0."""

        def at_time(k: Array, wanted: Array, varying: Any, *more: Array) -> Any:
            predictor = combined(self.columns, slopes[0] if varying is None else varying)
            return function(predictor, (self.sets.reach > k) & wanted, *more)

        varying = None if self.basis is None else slopes
        arguments = jnp.arange(len(wanted), dtype=jnp.int32), wanted, varying, *more
        return in_blocks(at_time, arguments, len(self.columns), wanted, **options)

    def alphas(self, slopes: Slopes, counts: Counts) -> Float[Array, " K"]:
        """Return the reference log odds; 0 stands in where none or all of a risk set fail."""
        return _alphas(self, slopes, counts)

    @jax.jit
    def spread(self, slopes: Slopes, counts: Counts, alphas: Array) -> tuple[Array, Array]:
        """Return 1 / W_k, the variance of each alpha (Eq 27), and the columns' means (Eq 26)."""

        def at_time(predictor: Array, at_risk: Array, alpha: Array) -> Array:
            odds = jnp.exp(alpha) * jnp.exp(predictor)
            return jnp.where(at_risk, odds / (1 + odds) / (1 + odds), 0) @ weighted

        weighted = counts.weights[:, None] * self._design()
        sums = self.each_time(at_time, slopes, counts.mixed, alphas)
        variances = counts.mixed / jnp.where(counts.mixed, sums[:, 0], 1)
        return variances, sums[:, 1:] * variances[:, None]

    @jax.jit
    def expected(self, slopes: Slopes, counts: Counts, alphas: Array) -> Float[Array, "K 1+q"]:
        """Return the expected events and totals. With the weights apart, it is one product."""
        weighted = counts.weights[:, None] * self._design()
        return self.each_time(lambda *at: chances(*at) @ weighted, slopes, counts.mixed, alphas)

    def conditional_means(self, coefficients: Coefficients, counts: Counts) -> Float[Array, "K q"]:
        """Return the mean of each time's totals, given its events, at whole-number weights.

        The exact likelihood has no derivative in a weight. The logistic likelihood with the alphas
        profiled out has one, and differs by a term that vanishes as risk sets grow. So the means
        take their value from the first, and their slope in the weights from the second.
        """
        return _means(self, self.slopes(coefficients), counts)

    def linearised(self, coefficients: Coefficients, counts: Counts) -> tuple[Array, Array]:
        """Return the score and its Jacobian."""
        means, information = self.moments(self.slopes(coefficients), counts)
        if self.basis is None:
            both = jnp.concatenate([(counts.totals - means)[:, None], -information], axis=1)
            both = jnp.tensordot(counts.mixed.astype(float), both, 1)
            return both[0], both[1:]
        _, chain = linearise(self.slopes, coefficients)
        jacobian = -jnp.einsum("kqp,kqr,krs->ps", chain, information, chain)
        return jnp.einsum("kq,kqp->p", counts.totals - means, chain), jacobian

    def solve(self, counts: Counts, near: Coefficients | None) -> Root:
        """Maximise the likelihood."""
        events = jnp.sum(counts.failing)
        start = self.zeros() if near is None else near
        flat = jnp.finfo(events.dtype).eps ** 0.6 * events
        linearised = functools.partial(self.linearised, counts=counts)
        root, status = solve_newton(linearised, start, has_jacobian=True, flat_below=flat)
        if not self.sure:  # The series alone cannot tell its own failure from the likelihood's.
            stuck = (status == Status.NOT_CONVERGED) | (status == Status.NOT_FINITE)
            status = first_failure((stuck, Status.IMPRECISE), status)
        return Root(root, likelihood_status(status, events=events))

    @jax.jit
    def moments(self, slopes: Slopes, counts: Counts) -> tuple[Array, Float[Array, "K q q"]]:
        """Return the exact mean and covariance of each time's totals, given its events."""
        counts, design = jax.lax.stop_gradient(counts), self._design()
        left, right = np.triu_indices(design.shape[1])
        places = np.zeros((design.shape[1],) * 2, int)
        places[left, right] = places[right, left] = np.arange(len(left))
        values = counts.weights[None] * design.T[left] * design.T[right]
        if self.basis is None:
            sums = self._nested_powers(slopes[0], values)
        else:
            sums = self._slotted_powers(slopes, values, counts.events)
        first, second = sums[1 : design.shape[1]], sums[places[1:, 1:]]
        brief = counts.events <= symmetric.STEPS_PER_ROW * len(design)
        mean, covariance, ok = symmetric.by_series(sums[0], first, second, brief * counts.events)
        precise = brief & ok
        if not self.sure:
            return jnp.where(precise[:, None], mean, jnp.nan), covariance

        def invert(predictor: Array, at_risk: Array, tilt: Array, events: Array) -> Any:
            weights = counts.weights * at_risk
            return symmetric.by_fourier(predictor + tilt, weights, self.columns, events)

        # Any tilt gives the same value, so no gradient need flow through it.
        rest = counts._replace(mixed=counts.mixed & ~precise)
        tilts = _solve_alphas(*jax.lax.stop_gradient((self, slopes)), rest)
        more = tilts, jnp.where(rest.mixed, counts.events, 0)
        found = self.each_time(invert, slopes, rest.mixed, *more, rare_cost=4 * symmetric.NODES)
        return mean + found[0], covariance + found[1]

    def _design(self) -> Float[Array, "m 1+q"]:
        return jnp.pad(self.columns, ((0, 0), (1, 0)), constant_values=1)

    def _nested_powers(self, slopes: Array, values: Float[Array, "F m"]) -> Float[Array, "F J K"]:
        """Sum values times the powers of the odds over each risk set, in one pass for all times."""
        predictor = combined(self.columns, slopes)
        predictor = predictor - jnp.max(jax.lax.stop_gradient(predictor))
        powers = jnp.exp(predictor[:, None] * np.arange(1.0, self.terms + 1)[None])
        sums = self.sets.over_risk_sets
        return in_blocks(lambda value: sums(value[:, None] * powers).T, (values,), powers.size)

    def _slotted_powers(self, slopes: Slopes, values: Array, events: Array) -> Array:
        """Do the same where the odds change. A time with d events needs at most d of the slots."""
        needed = jnp.minimum(jnp.round(events), self.terms)
        ends, slots = jnp.cumsum(needed).astype(int), jnp.arange(self.slots)
        starts = ends - needed.astype(int)
        time = jnp.sum(ends[None, :-1] <= slots[:, None], axis=1)
        power = jnp.where(slots < ends[-1], slots - starts[time] + 1, 0)
        scaled = power[:, None] * slopes[time]
        low, high = jnp.min(self.columns, axis=0)[None], jnp.max(self.columns, axis=0)[None]
        ceiling = jax.lax.stop_gradient(jnp.sum(jnp.maximum(scaled * low, scaled * high), axis=1))

        def in_slot(time: Array, scaled: Array, ceiling: Array) -> Array:
            odds = jnp.exp(combined(self.columns, scaled) - ceiling)
            return jnp.where(self.sets.reach > time, odds, 0) @ values.T

        sums = in_blocks(in_slot, (time, scaled, ceiling), len(self.columns), power > 0)
        places = jnp.minimum(starts[None] + np.arange(self.terms)[:, None], self.slots - 1)
        # The series finds sums of zero imprecise, as befits a time for which no slots are left.
        return jnp.where((ends <= self.slots)[None, None], sums.T[:, places], 0)


def chances(predictor: Array, at_risk: Array, alpha: Array) -> Float[Array, " m"]:
    """Return each patient's chance of failing at one time."""
    odds = jnp.exp(alpha) * jnp.exp(predictor)
    return jnp.where(at_risk, odds / (1 + odds), 0)


@jax.jit
def _solve_alphas(cox: Cox, slopes: Slopes, counts: Counts) -> Float[Array, " K"]:
    """Make the expected events equal those seen.

    One over the expected survivors is concave in exp(alpha), and linear if all are alike. So
    Newton's method climbs from 0 to the root quickly, and needs no safeguard. Each step is taken
    in a window that opens at the first unsolved time, so that slow times hold back few others.
    """
    times, tolerance = len(counts.mixed), jnp.finfo(slopes.dtype).eps ** 0.4
    width = min(times, max(4, _WINDOW_CELLS // len(cox.columns)))

    def first_of(unsolved: Array) -> Array:
        return jnp.argmax(jnp.append(batch_maximum(unsolved), True))

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, first = state
        start = jnp.minimum(first, times - width)

        def window(values: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(values, start, width, allow_negative_indices=False)

        odds, steps_left = window(table).T
        events, size = window(counts.events), window(counts.at_risk)
        own = slopes if cox.basis is None else window(slopes)
        ratios = jnp.exp(jax.vmap(combined, (None, 0))(cox.columns, own))
        at_risk = cox.sets.reach[None] > (start + jnp.arange(width)[:, None]).astype(jnp.int32)
        survives = jnp.where(at_risk, 1 / (1 + odds[:, None] * ratios), 0)
        expected = odds * ((ratios * survives) @ counts.weights)
        slope = (ratios * survives * survives) @ counts.weights
        step = (events - expected) * (size - expected) / ((size - events) * slope)
        step = jnp.where(steps_left > 1, step, jnp.where(steps_left > 0, jnp.nan, 0))
        rows = jnp.stack([odds + step, jnp.where(step > tolerance * odds, steps_left - 1, 0)], 1)
        table = jax.lax.dynamic_update_slice_in_dim(
            table, rows, start, 0, allow_negative_indices=False
        )
        return table, first_of(table[:, 1] > 0)

    table = jnp.where(counts.mixed[:, None], np.array([[0.0, _MOST_STEPS]]), np.array([[1.0, 0]]))
    state = table, first_of(counts.mixed)
    return jnp.log(jax.lax.while_loop(lambda at: at[1] < times, advance, state)[0][:, 0])


# The derivatives of the alphas and of the exact means are written out, since differentiating
# through their loops makes programs far slower to compile and to run.

_alphas = jax.custom_jvp(_solve_alphas)


@functools.partial(_alphas.defjvp, symbolic_zeros=True)
def _(primals: tuple[Cox, Array, Counts], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (cox, slopes, counts), (of_cox, of_slopes, of_counts) = primals, tangents
    alphas = _alphas(*primals)
    variances, means = cox.spread(slopes, counts, alphas)

    def pull(cox: Cox, counts: Counts) -> Array:
        return -variances * cox.expected(slopes, counts, alphas)[:, 0]

    return alphas, _sum_of_changes(
        alphas,
        (lambda at: -jnp.sum(means * at, axis=1), slopes, of_slopes),
        (lambda at: variances * at, counts.events, of_counts.events),
        (lambda at: pull(cox, counts._replace(weights=at)), counts.weights, of_counts.weights),
        (lambda at: pull(replaced(cox, columns=at), counts), cox.columns, of_cox.columns),
    )


@jax.custom_jvp
def _means(cox: Cox, slopes: Slopes, counts: Counts) -> Float[Array, "K q"]:
    """Return the exact means, with the slope in the weights that `conditional_means` describes."""
    return cox.moments(slopes, counts)[0]


@functools.partial(_means.defjvp, symbolic_zeros=True)
def _(primals: tuple[Cox, Array, Counts], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (cox, slopes, counts), (of_cox, of_slopes, of_counts) = primals, tangents
    means = _means(*primals)

    def in_slopes(at: Slopes) -> Array:
        return jnp.sum(cox.moments(slopes, counts)[1] * at[:, None], axis=2)

    def in_columns(at: Array) -> Array:
        return replaced(cox, columns=at).moments(slopes, counts)[0]

    def in_weights(at: tuple[Array, Array]) -> Array:
        alphas = cox.alphas(slopes, counts)
        expected = cox.expected(slopes, counts._replace(weights=at[0]), alphas)
        excess = (expected[:, 0] - at[1])[:, None]
        return expected[:, 1:] - excess * cox.spread(slopes, counts, alphas)[1]

    fixed = isinstance(of_counts.weights, SymbolicZero)
    of_both = of_counts.weights if fixed else (of_counts.weights, of_counts.events)
    return means, _sum_of_changes(
        means,
        (in_slopes, slopes, of_slopes),
        (in_columns, cox.columns, of_cox.columns),
        (in_weights, (counts.weights, counts.events), of_both),
    )


def _sum_of_changes(like: Array, *parts: tuple[Callable[[Any], Array], Any, Any]) -> Array:
    """Add up the changes in functions of one argument each, tracing only those that move."""
    changes = [
        jax.jvp(function, (at,), (change,))[1]
        for function, at, change in parts
        if not isinstance(change, SymbolicZero)
    ]
    return functools.reduce(jnp.add, changes) if changes else jnp.zeros_like(like)
