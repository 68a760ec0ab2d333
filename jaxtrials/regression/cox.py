"""Cox's (1972) discrete logistic model, by its exact conditional likelihood."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxtrials.engine.model import Weights
from jaxtrials.engine.solve import Root, implicit, solve_newton
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.regression import symmetric
from jaxtrials.regression.glm import Coefficients, likelihood_status
from jaxtrials.regression.risk_sets import RiskSets

_BLOCK_CELLS = 2**16


class RiskSet(NamedTuple):
    """One event time: each patient's log odds ratio and weight at risk, and the events."""

    predictor: Float[Array, " m"]
    weights: Float[Array, " m"]
    events: Array

    def expected(self, alpha: Array) -> Array:
        """Return the expected number of events at reference log odds `alpha`."""
        odds = jnp.exp(alpha) * jnp.exp(self.predictor)
        return self.weights @ (odds / (1 + odds))

    def alpha(self) -> Array:
        """Return the reference log odds at which the expected events are those seen."""
        held = jax.lax.stop_gradient(self)
        at_risk = jnp.sum(held.weights)
        mean_odds = held.weights @ jnp.exp(held.predictor) / at_risk
        start = jnp.log(held.events / (at_risk - held.events) / mean_odds)
        root, status = solve_newton(lambda at: (held.expected(at) - held.events)[None], start)
        root = jnp.where(status == Status.OK, root, jnp.nan)
        return implicit(lambda at: (self.expected(at) - self.events)[None], root)


class Cox(eqx.Module):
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

    def slopes(self, coefficients: Coefficients) -> Float[Array, "K q"]:
        """Return the columns' slopes at each event time."""
        beta, constant = self.split(coefficients)
        times = len(self.sets.times)
        varying = jnp.tile(beta.T, (times, 1)) if self.basis is None else self.basis @ beta.T
        return jnp.concatenate([varying, jnp.tile(constant, (times, 1))], axis=1)

    def informative(self, weights: Weights) -> tuple[Bool[Array, " K"], Float[Array, " K"]]:
        """Return the times at which some fail and some survive, and the events at those."""
        failing, at_risk = self.sets.counts(weights)
        mixed = (failing > 0) & (failing < at_risk)
        return mixed, jnp.where(mixed, failing, 0)

    def each_time(
        self, function: Callable[[RiskSet], Any], coefficients: Coefficients, weights: Weights
    ) -> Any:
        """Apply a function to each informative risk set, a block at a time; others give zero."""
        (mixed, events), own = self.informative(weights), self.sets.weights(weights)
        slopes, rows = self.slopes(coefficients), len(own)

        def at_time(k: Array) -> Any:
            predictor = self.columns @ (coefficients if self.basis is None else slopes[k])
            # Other times get a stand-in risk set, on which every function is finite.
            at_risk = jnp.where(mixed[k], own * (self.sets.reach > k), 1)
            value = function(RiskSet(predictor, at_risk, jnp.where(mixed[k], events[k], 1)))
            return jax.tree.map(lambda leaf: jnp.where(mixed[k], leaf, 0), value)

        return _in_blocks(at_time, jnp.isfinite(self.sets.times), rows)

    def log_likelihood(self, coefficients: Coefficients, weights: Weights) -> Array:
        """Return the sum over times of the failing patients' predictors, less log e_d."""
        if self.ties:
            events = self.informative(weights)[1]
            denominators = symmetric.log_by_power_sums(self._powers(coefficients, weights), events)
        else:
            denominators = self.each_time(_log_denominator, coefficients, weights)
        return self._numerator(coefficients, weights) - jnp.sum(denominators)

    def score(self, coefficients: Coefficients, weights: Weights) -> Coefficients:
        """Return the gradient of the log-likelihood, at whole-number weights.

        The exact likelihood has no derivative in a weight. The logistic likelihood with the alphas
        profiled out has one, and differs by a term that vanishes as risk sets grow. So the score
        takes its value from the first, and its slope in the weights from the second.
        """
        gradient = jax.jacfwd if len(coefficients) <= 2 else jax.grad
        exact = gradient(self.log_likelihood)(coefficients, jax.lax.stop_gradient(weights))
        return exact + _slope_in_weights(self, coefficients, weights)

    def solve(self, weights: Weights, near: Coefficients | None) -> Root:
        """Maximise the likelihood."""
        events = self.informative(weights)[1]
        root, status = solve_newton(
            lambda at: self.score(at, weights),
            self.zeros() if near is None else near,
            flat_below=jnp.finfo(events.dtype).eps ** 0.6 * jnp.sum(events),
        )
        status = likelihood_status(status, events=self.sets.weights(weights) @ self.sets.event)
        if self.ties:
            too_many = jnp.max(events) > self.ties
            too_many |= self.basis is not None and jnp.sum(events) > self.slots
            precise = symmetric.is_precise(self._powers(root, weights), events)
            status = first_failure(
                (too_many, Status.BOUND_TOO_SMALL), status, (~precise, Status.IMPRECISE)
            )
        return Root(root, status)

    def profile_score(self, coefficients: Coefficients, weights: Weights) -> Coefficients:
        """Return the logistic likelihood's gradient in the coefficients, at the best alphas."""

        def slope_gradient(risk_set: RiskSet) -> Array:
            alpha = risk_set.alpha()
            in_predictor = jax.grad(lambda at: jax.nn.softplus(alpha + at) @ risk_set.weights)
            return in_predictor(risk_set.predictor) @ self.columns

        expected = self.each_time(slope_gradient, coefficients, weights)
        return jax.grad(
            lambda at: self._numerator(at, weights) - jnp.sum(expected * self.slopes(at))
        )(coefficients)

    def _numerator(self, coefficients: Coefficients, weights: Weights) -> Array:
        sums = self.sets.over_events(self.sets.weights(weights)[:, None] * self.columns)
        return jnp.sum(self.informative(weights)[0][:, None] * sums * self.slopes(coefficients))

    def _powers(self, coefficients: Coefficients, weights: Weights) -> Float[Array, "K D"]:
        """Return each risk set's sums of the odds to the powers 1, ..., d."""
        own, orders = self.sets.weights(weights), jnp.arange(1, self.ties + 1)
        ceiling = 0.92 * jnp.log(jnp.finfo(own.dtype).max)  # `is_precise` notices this cap.
        if self.basis is None:
            exponents = (self.columns @ coefficients)[:, None] * orders[None]
            return self.sets.over_risk_sets(own[:, None] * jnp.exp(jnp.minimum(exponents, ceiling)))

        # A time with d events needs d sums, so there is one slot for each event.
        events, slopes = self.informative(weights)[1].astype(int), self.slopes(coefficients)
        ends, slots = jnp.cumsum(events), jnp.arange(self.slots)
        time = jnp.minimum(jnp.sum(ends[None] <= slots[:, None], axis=1), len(ends) - 1)
        power = jnp.where(slots < ends[-1], slots - (ends - events)[time] + 1, 0)
        scaled = power[:, None] * slopes[time]

        def in_slot(slot: Array) -> Array:
            odds = jnp.exp(jnp.minimum(self.columns @ scaled[slot], ceiling))
            return jnp.sum(jnp.where(self.sets.reach > time[slot], own, 0) * odds)

        sums = _in_blocks(in_slot, jnp.ones(self.slots, bool), len(own))
        return sums[jnp.minimum((ends - events)[:, None] + orders[None] - 1, self.slots - 1)]


def _log_denominator(risk_set: RiskSet) -> Array:
    tilt = jax.lax.stop_gradient(risk_set).alpha()  # Any tilt gives the same value.
    tilted = symmetric.log_by_fourier(risk_set.predictor + tilt, risk_set.weights, risk_set.events)
    return tilted - risk_set.events * tilt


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
def _slope_in_weights(cox: Cox, coefficients: Coefficients, weights: Weights) -> Coefficients:
    """Zero, with the profile score's derivative in the weights."""
    return jnp.zeros_like(coefficients)


@functools.partial(_slope_in_weights.defjvp, symbolic_zeros=True)
def _(primals: tuple[Cox, Array, Array], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (cox, coefficients, weights), change = primals, tangents[2]
    zero = _slope_in_weights(*primals)
    if isinstance(change, SymbolicZero):
        return zero, jnp.zeros_like(zero)
    return zero, jax.jvp(lambda at: cox.profile_score(coefficients, at), (weights,), (change,))[1]
