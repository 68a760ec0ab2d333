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
from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.linalg import combined
from jaxtrials.engine.numerics.solve import Root, linearise, solve_newton
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.regression import symmetric
from jaxtrials.regression.blocks import in_blocks
from jaxtrials.regression.glm import Coefficients, likelihood_status
from jaxtrials.regression.risk_sets import RiskSets, running_sum

_MOST_STEPS = 200

Slopes = Float[Array, "#K q"]


class RiskSet(NamedTuple):
    """One event time: every patient's log odds ratio and weight, who is at risk, and the events."""

    predictor: Float[Array, " m"]
    weights: Float[Array, " m"]
    at_risk: Bool[Array, " m"]
    events: Array

    def total(self, values: Float[Array, " m"], columns: Array | None = None) -> Array:
        """Sum over those at risk. With the weights kept apart, all times are one matrix product."""
        weights = self.weights if columns is None else self.weights[:, None] * columns
        return jnp.where(self.at_risk, values, 0) @ weights

    def odds(self, alpha: Array) -> Float[Array, " m"]:
        """Return each patient's odds of failing, at reference log odds `alpha`."""
        return jnp.exp(alpha) * jnp.exp(self.predictor)

    def solve(self, size: Array) -> Array:
        """Return the alpha at which the events expected of `size` patients are those seen.

        One over the expected survivors is concave in exp(alpha), and linear if all are alike.
        So Newton's method climbs from 0 to the root quickly, and needs no safeguard.
        """
        ratios, tolerance = jnp.exp(self.predictor), jnp.finfo(size.dtype).eps ** 0.4

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            odds, _, count = state
            survives = 1 / (1 + odds * ratios)
            expected = odds * self.total(ratios * survives)
            slope = self.total(ratios * survives * survives)
            step = (self.events - expected) * (size - expected) / ((size - self.events) * slope)
            return odds + step, step > tolerance * odds, count + 1

        start = jnp.zeros_like(size), jnp.bool_(True), jnp.int32(0)
        odds, moving, _ = jax.lax.while_loop(
            lambda state: state[1] & (state[2] < _MOST_STEPS), advance, start
        )
        return jnp.where(moving, jnp.nan, jnp.log(odds))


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
    def informative(self, weights: Weights) -> tuple[Bool[Array, " K"], Float[Array, " K"]]:
        """Return the times at which some fail and some survive, and the events at those."""
        failing, at_risk = self.sets.counts(weights)
        mixed = (failing > 0) & (failing < at_risk)
        return mixed, jnp.where(mixed, failing, 0)

    def each_time(
        self,
        function: Callable[..., Any],
        slopes: Slopes,
        weights: Weights,
        *more: Array,
        cells: int = 1,
        only: Bool[Array, " K"] | None = None,
    ) -> Any:
        """Apply a function to each informative risk set, and to its entry of each of `more`.

        The other times give zero, as do any outside `only`. It holds `cells` numbers a patient.
        """
        (mixed, events), own = self.informative(weights), self.sets.weights(weights)
        chosen = mixed if only is None else mixed & only

        def at_time(k: Array, chosen: Array, events: Array, varying: Any, *more: Array) -> Any:
            predictor = combined(self.columns, slopes[0] if varying is None else varying)
            # Other times get a stand-in risk set, on which every function is finite.
            at_risk = (self.sets.reach > k) | ~chosen
            risk_set = RiskSet(predictor, own, at_risk, jnp.where(chosen, events, 0.5))
            return jax.tree.map(lambda leaf: jnp.where(chosen, leaf, 0), function(risk_set, *more))

        varying = None if self.basis is None else slopes
        arguments = jnp.arange(len(mixed)), chosen, events, varying, *more
        return in_blocks(at_time, arguments, cells * len(own), chosen, rarely=only is not None)

    def alphas(self, slopes: Slopes, weights: Weights) -> Float[Array, " K"]:
        """Return the reference log odds; 0 stands in where none or all of a risk set fail."""
        return _alphas(self, slopes, weights)

    @jax.jit
    def spread(self, slopes: Slopes, weights: Weights, alphas: Array) -> tuple[Array, Array]:
        """Return 1 / W_k, the variance of each alpha, and the columns' means (Eq 27)."""

        def at_time(risk_set: RiskSet, alpha: Array) -> tuple[Array, Array]:
            odds = risk_set.odds(alpha)
            survives = 1 / (1 + odds)
            sums = risk_set.total(odds * survives * survives, self._design())
            return 1 / sums[0], sums[1:] / sums[0]

        return self.each_time(at_time, slopes, weights, alphas)

    @jax.jit
    def residuals(self, slopes: Slopes, weights: Weights, alphas: Array) -> Float[Array, "K 1+q"]:
        """Return the sums of 1 and of the columns over those who fail, less those expected."""

        def expected(risk_set: RiskSet, alpha: Array) -> Array:
            odds = risk_set.odds(alpha)
            return risk_set.total(odds / (1 + odds), self._design())

        return self._failing(weights) - self.each_time(expected, slopes, weights, alphas)

    def score(self, coefficients: Coefficients, weights: Weights) -> Coefficients:
        """Return the gradient of the log-likelihood, at whole-number weights.

        The exact likelihood has no derivative in a weight. The logistic likelihood with the alphas
        profiled out has one, and differs by a term that vanishes as risk sets grow. So the score
        takes its value from the first, and its slope in the weights from the second.
        """
        return self._in_coefficients(_scores(self, self.slopes(coefficients), weights))

    def linearised(self, coefficients: Coefficients, weights: Weights) -> tuple[Array, Array]:
        """Return the score and its Jacobian."""
        scores, information = self.by_time(self.slopes(coefficients), weights)
        if self.basis is None:
            return self._in_coefficients(scores), -jnp.sum(information, axis=0)
        _, chain = linearise(self.slopes, coefficients)
        jacobian = -jnp.einsum("kqp,kqr,krs->ps", chain, information, chain)
        return self._in_coefficients(scores), jacobian

    def solve(self, weights: Weights, near: Coefficients | None) -> Root:
        """Maximise the likelihood."""
        events = self.informative(weights)[1]
        root, status = solve_newton(
            lambda at: self.score(at, weights),
            self.zeros() if near is None else near,
            flat_below=jnp.finfo(events.dtype).eps ** 0.6 * jnp.sum(events),
            linearised=lambda at: self.linearised(at, weights),
        )
        if not self.sure:  # The series alone cannot tell its own failure from the likelihood's.
            stuck = (status == Status.NOT_CONVERGED) | (status == Status.NOT_FINITE)
            status = first_failure((stuck, Status.IMPRECISE), status)
        return Root(root, likelihood_status(status, events=jnp.sum(self.sets.counts(weights)[0])))

    @jax.jit
    def by_time(self, slopes: Slopes, weights: Weights) -> tuple[Array, Float[Array, "K q q"]]:
        """Return each time's exact score and information, in that time's slopes."""
        weights = jax.lax.stop_gradient(weights)
        events, design = self.informative(weights)[1], self._design()
        left, right = np.triu_indices(design.shape[1])
        places = np.zeros((design.shape[1],) * 2, int)
        places[left, right] = places[right, left] = np.arange(len(left))
        values = self.sets.weights(weights)[None] * design.T[left] * design.T[right]
        if self.basis is None:
            sums = self._nested_powers(slopes[0], values)
        else:
            sums = self._slotted_powers(slopes, values, events)
        first, second = sums[1 : design.shape[1]], sums[places[1:, 1:]]
        mean, covariance, precise = symmetric.by_series(sums[0], first, second, events)

        def invert(risk_set: RiskSet, size: Array) -> tuple[Array, Array]:
            # Any tilt gives the same value, so no gradient need flow through it.
            tilt = jax.lax.stop_gradient(risk_set).solve(size)
            predictor, own, at_risk, events = risk_set
            return symmetric.by_fourier(predictor + tilt, own * at_risk, self.columns, events)

        if self.sure:
            sizes, cells = self._sizes(weights, ~precise), 4 * symmetric.NODES
            rest = self.each_time(invert, slopes, weights, sizes, cells=cells, only=~precise)
            mean, covariance = mean + rest[0], covariance + rest[1]
        else:
            mean = jnp.where(precise[:, None], mean, jnp.nan)
        return self._failing(weights)[:, 1:] - mean, covariance

    def _sizes(self, weights: Weights, only: Array | bool = True) -> Float[Array, " K"]:
        """Return the size of each risk set, or of its stand-in in `each_time`."""
        chosen, at_risk = self.informative(weights)[0] & only, self.sets.counts(weights)[1]
        return jnp.where(chosen, at_risk, jnp.sum(self.sets.weights(weights)))

    def _design(self) -> Float[Array, "m 1+q"]:
        return jnp.pad(self.columns, ((0, 0), (1, 0)), constant_values=1)

    def _in_coefficients(self, scores: Float[Array, "K q"]) -> Coefficients:
        if self.basis is None:
            return jnp.sum(scores, axis=0)
        varying, constant = scores[:, : self.varying], scores[:, self.varying :]
        return jnp.append(varying.T @ self.basis, jnp.sum(constant, axis=0))

    def _failing(self, weights: Weights) -> Float[Array, "K 1+q"]:
        sums = self.sets.over_events(self.sets.weights(weights)[:, None] * self._design())
        return self.informative(weights)[0][:, None] * sums

    def _nested_powers(self, slopes: Array, values: Float[Array, "F m"]) -> Float[Array, "F J K"]:
        """Sum values times the powers of the odds over each risk set, in one pass for all times."""
        predictor = combined(self.columns, slopes)
        predictor = predictor - jnp.max(jax.lax.stop_gradient(predictor))
        powers = jnp.exp(predictor[:, None] * np.arange(1.0, self.terms + 1)[None])
        return in_blocks(
            lambda value: self.sets.over_risk_sets(value[:, None] * powers).T,
            (values,),
            powers.size,
        )

    def _slotted_powers(self, slopes: Slopes, values: Array, events: Array) -> Array:
        """Do the same where the odds change. A time with d events needs at most d of the slots."""
        needed = jnp.minimum(jnp.round(events), self.terms)
        ends, slots = running_sum(needed).astype(int), jnp.arange(self.slots)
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


# The derivatives of the alphas and of the scores are written out, since differentiating through
# their loops makes programs several times slower to compile.


@jax.custom_jvp
@jax.jit
def _alphas(cox: Cox, slopes: Slopes, weights: Weights) -> Float[Array, " K"]:
    return cox.each_time(RiskSet.solve, slopes, weights, cox._sizes(weights), cells=4)


@functools.partial(_alphas.defjvp, symbolic_zeros=True)
def _(primals: tuple[Cox, Array, Array], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (cox, slopes, weights), (of_cox, of_slopes, of_weights) = primals, tangents
    alphas = _alphas(*primals)
    variances, means = cox.spread(slopes, weights, alphas)

    def excess(columns: Array, weights: Weights) -> Array:
        return replaced(cox, columns=columns).residuals(slopes, weights, alphas)[:, 0]

    return alphas, _sum_of_changes(
        alphas,
        (lambda at: -jnp.sum(means * at, axis=1), slopes, of_slopes),
        (lambda at: variances * excess(at, weights), cox.columns, of_cox.columns),
        (lambda at: variances * excess(cox.columns, at), weights, of_weights),
    )


@jax.custom_jvp
def _scores(cox: Cox, slopes: Slopes, weights: Weights) -> Float[Array, "K q"]:
    return cox.by_time(slopes, weights)[0]


@functools.partial(_scores.defjvp, symbolic_zeros=True)
def _(primals: tuple[Cox, Array, Array], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (cox, slopes, weights), (of_cox, of_slopes, of_weights) = primals, tangents
    scores = _scores(*primals)

    def in_slopes(at: Slopes) -> Array:
        return -jnp.sum(cox.by_time(slopes, weights)[1] * at[:, None], axis=2)

    def in_columns(at: Array) -> Array:
        return replaced(cox, columns=at).by_time(slopes, weights)[0]

    def in_weights(at: Weights) -> Array:
        alphas = cox.alphas(slopes, weights)
        residuals = cox.residuals(slopes, at, alphas)
        return residuals[:, 1:] - residuals[:, :1] * cox.spread(slopes, weights, alphas)[1]

    return scores, _sum_of_changes(
        scores,
        (in_slopes, slopes, of_slopes),
        (in_columns, cox.columns, of_cox.columns),
        (in_weights, weights, of_weights),
    )


def _sum_of_changes(like: Array, *parts: tuple[Callable[[Array], Array], Array, Any]) -> Array:
    """Add up the changes in functions of one argument each, tracing only those that move."""
    changes = [
        jax.jvp(function, (at,), (change,))[1]
        for function, at, change in parts
        if not isinstance(change, SymbolicZero)
    ]
    return functools.reduce(jnp.add, changes) if changes else jnp.zeros_like(like)
