"""Cox's (1972) discrete logistic model, by its exact conditional likelihood."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxtrials.data.value import Value
from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.linalg import combined
from jaxtrials.engine.numerics.solve import Root, linearise, solve_newton
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.regression import symmetric
from jaxtrials.regression.glm import Coefficients, likelihood_status
from jaxtrials.regression.risk_sets import RiskSets

_BLOCK_CELLS = 2**16

Slopes = Float[Array, "#K q"]


class RiskSet(NamedTuple):
    """One event time: every patient's log odds ratio and weight, who is at risk, and the events."""

    predictor: Float[Array, " m"]
    weights: Float[Array, " m"]
    at_risk: Bool[Array, " m"]
    events: Array

    def total(self, values: Float[Array, " m"]) -> Array:
        """Sum over those at risk. With the weights kept apart, all times are one matrix product."""
        return jnp.where(self.at_risk, values, 0) @ self.weights

    def expected(self, alpha: Array) -> Array:
        """Return the expected number of events at reference log odds `alpha`."""
        odds = jnp.exp(alpha) * jnp.exp(self.predictor)
        return self.total(odds / (1 + odds))

    def excess(self, alpha: Array) -> Array:
        """Return the expected events less those seen, which is zero at the best alpha."""
        return self.expected(alpha) - self.events

    def solve(self) -> Array:
        """Return the best alpha, starting from that of patients who are all alike."""
        size = self.total(jnp.ones_like(self.weights))
        mean_odds = self.total(jnp.exp(self.predictor)) / size
        start = jnp.log(self.events / (size - self.events) / mean_odds)
        root, status = solve_newton(lambda at: self.excess(at)[None], start)
        return jnp.where(status == Status.OK, root, jnp.nan)


class Cox(Value):
    """The log odds of failing at event time k are alpha_k + columns . slopes_k.

    The first `varying` columns have slopes beta @ basis_k, and the rest have constant slopes.
    Without a basis all are constant. `ties` is the largest tie that power sums are to handle, or
    0 for the Fourier route, and `slots` bounds the number of events for power sums with a basis.
    """

    sets: RiskSets
    columns: Float[Array, "m q"]
    basis: Float[Array, "K b"] | None
    varying: int = eqx.field(static=True)
    ties: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)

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
        self, function: Callable[..., Any], slopes: Slopes, weights: Weights, *more: Array
    ) -> Any:
        """Apply a function to each informative risk set, and to its entry of each of `more`.

        The other times give zero.
        """
        (mixed, events), own = self.informative(weights), self.sets.weights(weights)

        def at_time(k: Array) -> Any:
            predictor = combined(self.columns, slopes[0 if self.basis is None else k])
            # Other times get a stand-in risk set, on which every function is finite.
            at_risk = (self.sets.reach > k) | ~mixed[k]
            risk_set = RiskSet(predictor, own, at_risk, jnp.where(mixed[k], events[k], 0.5))
            value = function(risk_set, *(values[k] for values in more))
            return jax.tree.map(lambda leaf: jnp.where(mixed[k], leaf, 0), value)

        return _in_blocks(at_time, jnp.isfinite(self.sets.times), len(own))

    @jax.jit
    def alphas(self, slopes: Slopes, weights: Weights) -> Float[Array, " K"]:
        """Return the reference log odds; 0 stands in where none or all of a risk set fail."""
        mixed, _ = self.informative(weights)

        def equations(alphas: Array) -> Array:
            return jnp.where(mixed, self.each_time(RiskSet.excess, slopes, weights, alphas), alphas)

        def divide(linear: Callable[[Array], Array], value: Array) -> Array:
            return value / linear(jnp.ones(len(mixed)))  # Each equation has one alpha in it.

        found = _solve_alphas(*jax.lax.stop_gradient((self, slopes, weights)))
        return jax.lax.custom_root(equations, found, lambda _, at: at, divide)

    def log_likelihoods(self, slopes: Slopes, weights: Weights) -> Float[Array, " K"]:
        """Return, for each time, the failing patients' predictors less log e_d."""
        if self.ties:
            events = self.informative(weights)[1]
            denominators = symmetric.log_by_power_sums(self._powers(slopes, weights), events)
        else:
            # Any tilt gives the same value, so no gradient need flow through it.
            tilts = _solve_alphas(*jax.lax.stop_gradient((self, slopes, weights)))
            denominators = self.each_time(_log_denominator, slopes, weights, tilts)
        return jnp.sum(self._failing(weights) * slopes, axis=1) - denominators

    def score(self, coefficients: Coefficients, weights: Weights) -> Coefficients:
        """Return the gradient of the log-likelihood, at whole-number weights.

        The exact likelihood has no derivative in a weight. The logistic likelihood with the alphas
        profiled out has one, and differs by a term that vanishes as risk sets grow. So the score
        takes its value from the first, and its slope in the weights from the second.
        """
        slopes, pull_back = jax.vjp(self.slopes, coefficients)
        exact = self._in_slopes(slopes, jax.lax.stop_gradient(weights))
        return pull_back(exact + _slope_in_weights(self, slopes, weights))[0]

    @jax.jit
    def linearised(self, coefficients: Coefficients, weights: Weights) -> tuple[Array, Array]:
        """Return the score and its Jacobian.

        A time's term depends on that time's slopes only, so one pass for each column serves
        however many coefficients the time basis has.
        """
        slopes, chain = linearise(self.slopes, coefficients)
        shift = jnp.zeros(slopes.shape[1])
        first, second = linearise(lambda by: self._in_slopes(slopes + by[None], weights), shift)
        score = jnp.einsum("kq,kqp->p", first, chain)
        return score, jnp.einsum("kqp,kqr,krs->ps", chain, second, chain)

    def solve(self, weights: Weights, near: Coefficients | None) -> Root:
        """Maximise the likelihood."""
        events = self.informative(weights)[1]
        root, status = solve_newton(
            lambda at: self.score(at, weights),
            self.zeros() if near is None else near,
            flat_below=jnp.finfo(events.dtype).eps ** 0.6 * jnp.sum(events),
            linearised=lambda at: self.linearised(at, weights),
        )
        status = likelihood_status(status, events=self.sets.weights(weights) @ self.sets.event)
        if self.ties:
            too_many = jnp.max(events) > self.ties
            too_many |= self.basis is not None and jnp.sum(events) > self.slots
            precise = symmetric.is_precise(self._powers(self.slopes(root), weights), events)
            status = first_failure(
                (too_many, Status.BOUND_TOO_SMALL), (~precise, Status.IMPRECISE), status
            )
        return Root(root, status)

    def profile_gradient(self, slopes: Slopes, weights: Weights) -> Slopes:
        """Return the logistic likelihood's gradient in the slopes, at the best alphas."""

        def expected(risk_set: RiskSet, alpha: Array) -> Array:
            in_predictor = jax.grad(lambda at: risk_set.total(jax.nn.softplus(alpha + at)))
            return in_predictor(risk_set.predictor) @ self.columns

        alphas = self.alphas(slopes, weights)
        return self._pooled(
            self._failing(weights) - self.each_time(expected, slopes, weights, alphas)
        )

    @jax.jit
    def _in_slopes(self, slopes: Slopes, weights: Weights) -> Slopes:
        """Return the log-likelihood's gradient, by forward mode while the columns are few."""
        if slopes.shape[1] > 2:
            return jax.grad(lambda at: jnp.sum(self.log_likelihoods(at, weights)))(slopes)
        shift = jnp.zeros(slopes.shape[1])
        return self._pooled(
            jax.jacfwd(lambda by: self.log_likelihoods(slopes + by[None], weights))(shift)
        )

    def _pooled(self, by_time: Float[Array, "K q"]) -> Slopes:
        return jnp.sum(by_time, axis=0, keepdims=True) if self.basis is None else by_time

    def _failing(self, weights: Weights) -> Float[Array, "K q"]:
        sums = self.sets.over_events(self.sets.weights(weights)[:, None] * self.columns)
        return self.informative(weights)[0][:, None] * sums

    def _powers(self, slopes: Slopes, weights: Weights) -> Float[Array, "K D"]:
        """Return each risk set's sums of the odds to the powers 1, ..., d."""
        own, orders = self.sets.weights(weights), jnp.arange(1, self.ties + 1)
        if self.basis is None:
            exponents = combined(self.columns, slopes[0])[:, None] * orders[None]
            return self.sets.over_risk_sets(own[:, None] * _capped_exp(exponents))

        # A time with d events needs d sums, so there is one slot for each event.
        events = self.informative(weights)[1].astype(int)
        ends, slots = jnp.cumsum(events), jnp.arange(self.slots)
        time = jnp.minimum(jnp.sum(ends[None] <= slots[:, None], axis=1), len(ends) - 1)
        power = jnp.where(slots < ends[-1], slots - (ends - events)[time] + 1, 0)
        scaled = power[:, None] * slopes[time]

        def in_slot(slot: Array) -> Array:
            odds = _capped_exp(combined(self.columns, scaled[slot]))
            return jnp.where(self.sets.reach > time[slot], odds, 0) @ own

        sums = _in_blocks(in_slot, jnp.ones(self.slots, bool), len(own))
        return sums[jnp.minimum((ends - events)[:, None] + orders[None] - 1, self.slots - 1)]


@jax.jit
def _solve_alphas(cox: Cox, slopes: Slopes, weights: Weights) -> Float[Array, " K"]:
    return cox.each_time(RiskSet.solve, slopes, weights)


def _capped_exp(exponents: Array) -> Array:
    """Stay finite for powers that are not needed. `is_precise` notices a cap on one that is."""
    ceiling = 0.92 * jnp.log(jnp.finfo(exponents.dtype).max)
    return jnp.exp(jnp.where(exponents > ceiling, ceiling, exponents))


def _log_denominator(risk_set: RiskSet, tilt: Array) -> Array:
    predictor, weights, at_risk, events = risk_set
    return symmetric.log_by_fourier(predictor + tilt, weights * at_risk, events) - events * tilt


def _in_blocks(function: Callable[[Array], Any], wanted: Bool[Array, " K"], rows: int) -> Any:
    """Map over 0, ..., K - 1 in bounded memory. A block with nothing wanted gives zeros."""
    count, batched = len(wanted), jax.vmap(function)
    blocks = -(-count // max(1, _BLOCK_CELLS // rows))
    if blocks == 1:
        return batched(jnp.arange(count))
    size = -(-count // blocks)
    indices = jnp.minimum(jnp.arange(blocks * size), count - 1).reshape(blocks, size)
    batched = jax.jit(batched)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(batched, indices[0]))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def run(block: Array) -> Any:
        return jax.lax.cond(wanted[block[0]], batched, lambda _: zeros, block)

    results = jax.lax.map(run, indices)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


@jax.custom_jvp
def _slope_in_weights(cox: Cox, slopes: Slopes, weights: Weights) -> Slopes:
    """Zero, with the profile gradient's derivative in the weights."""
    return jnp.zeros_like(slopes)


@functools.partial(_slope_in_weights.defjvp, symbolic_zeros=True)
def _(primals: tuple[Cox, Array, Array], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (cox, slopes, weights), change = primals, tangents[2]
    zero = _slope_in_weights(*primals)
    if isinstance(change, SymbolicZero):
        return zero, jnp.zeros_like(zero)
    return zero, jax.jvp(lambda at: cox.profile_gradient(slopes, at), (weights,), (change,))[1]
