"""Cox's (1972) discrete logistic model, by its exact conditional likelihood.

The shapes are m patients, q columns, K event times and b terms of the time basis. The equation
numbers are those of Finkelstein, Levin and Robbins (1996).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrials.data.value import Value, replaced
from jaxtrials.engine.numerics.algebra import combined
from jaxtrials.engine.numerics.solve import linearise, solve_newton
from jaxtrials.engine.parameters import Weights
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.regression import power_sums, symmetric
from jaxtrials.regression.blocks import in_blocks
from jaxtrials.regression.glm import Coefficients, distinct_pairs, likelihood_status
from jaxtrials.regression.kaplan_meier import RiskSets
from jaxtrials.regression.reference_odds import solve_reference_odds

Slopes = Float[Array, "#K q"]  # A row for each event time, or one row if all are constant.
Alphas = Float[Array, " K"]


class Counts(NamedTuple):
    """The sums over each risk set that depend on the weights, but not on the coefficients.

    Attributes:
        weights: Those of the arm's own patients.
        informative: The times at which some fail and some survive.
        events, totals: The number who fail and the sums of their columns, or 0 at other times.
        failing, at_risk: The numbers at every time, informative or not.
    """

    weights: Float[Array, " m"]
    informative: Bool[Array, " K"]
    events: Float[Array, " K"]
    totals: Float[Array, "K q"]
    failing: Float[Array, " K"]
    at_risk: Float[Array, " K"]

    @property
    def all_fail(self) -> Bool[Array, " K"]:
        """The times at which a whole risk set fails, after which survival is 0."""
        return (self.failing > 0) & ~self.informative


class Moments(NamedTuple):
    """The mean and covariance of each time's totals, given its number of events."""

    mean: Float[Array, "K q"]
    covariance: Float[Array, "K q q"]


class Profile(NamedTuple):
    """How each alpha responds to the data and to the slopes. Both are 0 at uninformative times.

    With p a patient's hazard and w = p (1 - p), W_k is the sum of w over risk set k.

    Attributes:
        alpha_variances: 1 / W_k, the variance of alpha_k at fixed slopes (the diagonal of Eq 27).
        column_means: The risk set's means under the weights w (Eq 26). They are minus the
            derivatives of alpha_k in the slopes.
    """

    alpha_variances: Float[Array, " K"]
    column_means: Float[Array, "K q"]


class Cox(Value):
    """The log odds of failing at event time k are alpha_k + columns . slopes_k (Eq 18-19).

    Attributes:
        basis: The time basis at each event time. Without one, all slopes are constant.
        n_varying: How many of the first columns have the slopes beta @ basis_k.
        n_terms: The length of the likelihood's series at one time.
        n_slots: With a basis, the number of terms that all times together may use.
        with_fourier: Whether to turn to Fourier inversion where the series does not suffice.
            Without it the model is quicker to compile, and fails there with the status IMPRECISE.
    """

    sets: RiskSets
    columns: Float[Array, "m q"]
    basis: Float[Array, "K b"] | None
    n_varying: int = eqx.field(static=True)
    n_terms: int = eqx.field(static=True)
    n_slots: int = eqx.field(static=True)
    with_fourier: bool = eqx.field(static=True)

    # The coefficients.

    def zeros(self) -> Coefficients:
        """Return coefficients of zero."""
        n_constant = self.columns.shape[1] - self.n_varying
        return jnp.zeros(self._n_betas() + n_constant)

    def split(self, coefficients: Coefficients) -> tuple[Float[Array, "v b"], Array]:
        """Return beta, with a row for each varying column, and the constant slopes."""
        n_betas = self._n_betas()
        return coefficients[:n_betas].reshape(self.n_varying, -1), coefficients[n_betas:]

    def slopes(self, coefficients: Coefficients) -> Slopes:
        """Return the columns' slopes at each event time (Eq 19)."""
        if self.basis is None:
            return coefficients[None]
        beta, constant = self.split(coefficients)
        varying = self.basis @ beta.T
        return jnp.concatenate([varying, jnp.tile(constant, (len(varying), 1))], axis=1)

    def _n_betas(self) -> int:
        return self.n_varying * (1 if self.basis is None else self.basis.shape[1])

    # Sums over the risk sets.

    @jax.jit
    def counts(self, weights: Weights) -> Counts:
        """Return the sums that depend on the trial's weights alone."""
        arm_weights = self.sets.weights(weights)
        sums, at_risk = self.sets.tally(arm_weights[:, None] * self._design())
        failing = sums[:, 0]
        informative = (failing > 0) & (failing < at_risk)
        informative_sums = jnp.where(informative[:, None], sums, 0)
        return Counts(
            weights=arm_weights,
            informative=informative,
            events=informative_sums[:, 0],
            totals=informative_sums[:, 1:],
            failing=failing,
            at_risk=at_risk,
        )

    def alphas(self, slopes: Slopes, counts: Counts) -> Alphas:
        """Return the reference log odds; 0 stands in where none or all of a risk set fail."""
        return _alphas(self, slopes, counts)

    def hazards(self, slopes: Slopes, counts: Counts, alphas: Alphas) -> Float[Array, "K m"]:
        """Return each patient's chance of failing at each informative time, or 0 if not at risk."""
        return self._at_each_time(_hazards, slopes, alphas, wanted=counts.informative)

    @jax.jit
    def expected(self, slopes: Slopes, counts: Counts, alphas: Alphas) -> Float[Array, "K 1+q"]:
        """Return each time's expected events, and then its expected totals."""
        # The weights stay apart from the hazards, so that a batch of them is one matrix product.
        weighted_design = counts.weights[:, None] * self._design()

        def at_time(predictor: Array, at_risk: Array, alpha: Array) -> Array:
            return _hazards(predictor, at_risk, alpha) @ weighted_design

        return self._at_each_time(at_time, slopes, alphas, wanted=counts.informative)

    @jax.jit
    def profile(self, slopes: Slopes, counts: Counts, alphas: Alphas) -> Profile:
        """Return each alpha's variance (Eq 27), and the columns' means in its risk set (Eq 26)."""
        weighted_design = counts.weights[:, None] * self._design()

        def at_time(predictor: Array, at_risk: Array, alpha: Array) -> Array:
            odds = jnp.exp(alpha) * jnp.exp(predictor)
            w = odds / (1 + odds) / (1 + odds)
            return jnp.where(at_risk, w, 0) @ weighted_design

        sums = self._at_each_time(at_time, slopes, alphas, wanted=counts.informative)
        variances = counts.informative / jnp.where(counts.informative, sums[:, 0], 1)
        return Profile(alpha_variances=variances, column_means=sums[:, 1:] * variances[:, None])

    def _design(self) -> Float[Array, "m 1+q"]:
        """Return a column of ones, and then the columns."""
        return jnp.pad(self.columns, ((0, 0), (1, 0)), constant_values=1)

    def _at_each_time(
        self,
        function: Callable[..., PyTree],
        slopes: Slopes,
        *by_time: Array,
        wanted: Bool[Array, " K"],
        cells_per_patient: int = 1,
        rarely_wanted: bool = False,
    ) -> PyTree:
        """Return function(predictor, at_risk, *entries of `by_time`) at each time.

        At a time that is not wanted, either nobody counts as at risk or the result is 0.
        """

        def at_time(k: Array, is_wanted: Array, slopes_k: Array | None, *entries: Array) -> PyTree:
            predictor = combined(self.columns, slopes[0] if slopes_k is None else slopes_k)
            at_risk = (self.sets.reach > k) & is_wanted
            return function(predictor, at_risk, *entries)

        times = jnp.arange(len(wanted), dtype=jnp.int32)
        varying_slopes = None if self.basis is None else slopes
        return in_blocks(
            at_time,
            (times, wanted, varying_slopes, *by_time),
            cells=len(self.columns) * cells_per_patient,
            wanted=wanted,
            rarely_wanted=rarely_wanted,
        )

    # The exact conditional likelihood.

    def solve(self, counts: Counts, near: Coefficients | None) -> Root:
        """Return the coefficients that maximise the likelihood, and a status."""
        events = jnp.sum(counts.failing)
        root, status = solve_newton(
            functools.partial(self.score_and_jacobian, counts=counts),
            self.zeros() if near is None else near,
            has_jacobian=True,
            flat_below=jnp.finfo(events.dtype).eps ** 0.6 * events,
        )
        if not self.with_fourier:
            # The series alone cannot tell its own failure from the likelihood's.
            is_stuck = (status == Status.NOT_CONVERGED) | (status == Status.NOT_FINITE)
            status = first_failure((is_stuck, Status.IMPRECISE), status)
        return Root(params=root, status=likelihood_status(status, events=events))

    def information(self, coefficients: Coefficients, counts: Counts) -> Float[Array, "p p"]:
        """Return the information, whose inverse is V(b) in Eq 27."""
        _, jacobian = self.score_and_jacobian(coefficients, counts)
        return -jacobian

    def score_and_jacobian(self, coefficients: Coefficients, counts: Counts) -> tuple[Array, Array]:
        """Return the score, and its derivative in the coefficients."""
        mean, covariance = self.moments(self.slopes(coefficients), counts)
        residuals = counts.totals - mean

        if self.basis is None:
            # Stacked, the two sums over the times are one matrix product.
            by_time = jnp.concatenate([residuals[:, None], -covariance], axis=1)
            sums = jnp.tensordot(counts.informative.astype(float), by_time, axes=1)
            return sums[0], sums[1:]

        _, slopes_jacobian = linearise(self.slopes, coefficients)
        score = jnp.einsum("kq,kqp->p", residuals, slopes_jacobian)
        jacobian = -jnp.einsum("kqp,kqr,krs->ps", slopes_jacobian, covariance, slopes_jacobian)
        return score, jacobian

    def conditional_means(self, coefficients: Coefficients, counts: Counts) -> Float[Array, "K q"]:
        """Return the mean of each time's totals, given its events, at whole-number weights.

        The exact likelihood has no derivative in a weight. The logistic likelihood with the alphas
        profiled out has one, and differs by a term that vanishes as risk sets grow. So the means
        take their value from the first, and their slope in the weights from the second.
        """
        return _means(self, self.slopes(coefficients), counts)

    @jax.jit
    def moments(self, slopes: Slopes, counts: Counts) -> Moments:
        """Return the exact moments: by the series where it is precise, and else by inversion."""
        counts = jax.lax.stop_gradient(counts)
        series, is_precise = self._moments_by_series(slopes, counts)
        if not self.with_fourier:
            return series._replace(mean=jnp.where(is_precise[:, None], series.mean, jnp.nan))

        # Each method gives zeros at the times that it leaves to the other.
        remaining = counts._replace(informative=counts.informative & ~is_precise)
        fourier = self._moments_by_fourier(slopes, remaining)
        return Moments(
            mean=series.mean + fourier.mean, covariance=series.covariance + fourier.covariance
        )

    def _moments_by_series(
        self, slopes: Slopes, counts: Counts
    ) -> tuple[Moments, Bool[Array, " K"]]:
        """Return the moments, and the times at which they are precise."""
        # The products of pairs of the design's columns are 1, each x, and each entry of x x'.
        design = self._design()
        left, right, place_of_pair = distinct_pairs(design.shape[1])
        products = counts.weights[None] * design.T[left] * design.T[right]

        if self.basis is None:
            sums = power_sums.with_constant_slopes(
                self.sets, self.columns, slopes[0], products, n_terms=self.n_terms
            )
        else:
            sums = power_sums.with_varying_slopes(
                self.sets,
                self.columns,
                slopes,
                products,
                events=counts.events,
                n_terms=self.n_terms,
                n_slots=self.n_slots,
            )

        is_quick = counts.events <= symmetric.STEPS_PER_ROW * len(design)
        mean, covariance, is_precise = symmetric.by_series(
            sums=sums[0],
            first=sums[1 : design.shape[1]],
            second=sums[place_of_pair[1:, 1:]],
            events=is_quick * counts.events,
        )
        return Moments(mean=mean, covariance=covariance), is_quick & is_precise

    def _moments_by_fourier(self, slopes: Slopes, counts: Counts) -> Moments:
        """Return the moments at the times that `counts` marks as informative."""

        def at_time(predictor: Array, at_risk: Array, alpha: Array, events: Array) -> Moments:
            weights = counts.weights * at_risk
            mean, cov = symmetric.by_fourier(predictor + alpha, weights, self.columns, events)
            return Moments(mean=mean, covariance=cov)

        # The alphas only centre the inversion, and cancel from its value, so they need no gradient.
        alphas = _solve_alphas(jax.lax.stop_gradient(self), jax.lax.stop_gradient(slopes), counts)
        events = jnp.where(counts.informative, counts.events, 0)
        return self._at_each_time(
            at_time,
            slopes,
            alphas,
            events,
            wanted=counts.informative,
            cells_per_patient=4 * symmetric.NODES,
            rarely_wanted=True,
        )


def _hazards(predictor: Array, at_risk: Array, alpha: Array) -> Float[Array, " m"]:
    """Return each patient's chance of failing at one time."""
    odds = jnp.exp(alpha) * jnp.exp(predictor)
    return jnp.where(at_risk, odds / (1 + odds), 0)


def _solve_alphas(cox: Cox, slopes: Slopes, counts: Counts) -> Alphas:
    odds = solve_reference_odds(
        cox.columns,
        slopes,
        reach=cox.sets.reach,
        weights=counts.weights,
        events=counts.events,
        at_risk=counts.at_risk,
        wanted=counts.informative,
    )
    return jnp.log(odds)


# The derivatives of the alphas and of the exact means are written out, since differentiating
# through their loops makes programs far slower to compile and to run. A name that starts with d_
# is a tangent: a small change in the thing named.

_Arguments = tuple[Cox, Slopes, Counts]
_alphas = jax.custom_jvp(_solve_alphas)


@functools.partial(_alphas.defjvp, symbolic_zeros=True)
def _alphas_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Alphas, Alphas]:
    """Differentiate the equation `expected events = events` implicitly. Its slope is W_k."""
    cox, slopes, counts = primals
    d_cox, d_slopes, d_counts = tangents
    alphas = _alphas(cox, slopes, counts)
    variances, column_means = cox.profile(slopes, counts, alphas)

    def through_slopes(slopes: Slopes) -> Array:
        return -jnp.sum(column_means * slopes, axis=1)

    def through_events(events: Array) -> Array:
        return variances * events

    def through_weights(weights: Array) -> Array:
        return -variances * cox.expected(slopes, counts._replace(weights=weights), alphas)[:, 0]

    def through_columns(columns: Array) -> Array:
        return -variances * replaced(cox, columns=columns).expected(slopes, counts, alphas)[:, 0]

    changes = [
        _change(through_slopes, slopes, d_slopes),
        _change(through_events, counts.events, d_counts.events),
        _change(through_weights, counts.weights, d_counts.weights),
        _change(through_columns, cox.columns, d_cox.columns),
    ]
    return alphas, _total(changes, like=alphas)


@jax.custom_jvp
def _means(cox: Cox, slopes: Slopes, counts: Counts) -> Float[Array, "K q"]:
    return cox.moments(slopes, counts).mean


@functools.partial(_means.defjvp, symbolic_zeros=True)
def _means_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    """Differentiate the exact means, in the weights as `Cox.conditional_means` describes."""
    cox, slopes, counts = primals
    d_cox, d_slopes, d_counts = tangents
    means = _means(cox, slopes, counts)

    def through_slopes(moved: Slopes) -> Array:
        return jnp.sum(cox.moments(slopes, counts).covariance * moved[:, None], axis=2)

    def through_columns(columns: Array) -> Array:
        return replaced(cox, columns=columns).moments(slopes, counts).mean

    def through_weights(weights_and_events: tuple[Array, Array]) -> Array:
        weights, events = weights_and_events
        alphas = cox.alphas(slopes, counts)
        expected = cox.expected(slopes, counts._replace(weights=weights), alphas)
        # The alphas move to remove any excess of expected events, and the totals move with them.
        excess = expected[:, 0] - events
        column_means = cox.profile(slopes, counts, alphas).column_means
        return expected[:, 1:] - excess[:, None] * column_means

    changes = [
        _change(through_slopes, slopes, d_slopes),
        _change(through_columns, cox.columns, d_cox.columns),
    ]
    if not isinstance(d_counts.weights, SymbolicZero):
        d_weights_and_events = (d_counts.weights, d_counts.events)
        changes.append(
            _change(through_weights, (counts.weights, counts.events), d_weights_and_events)
        )
    return means, _total(changes, like=means)


def _change(function: Callable[[PyTree], Array], value: PyTree, d_value: PyTree) -> Array | None:
    """Return the change in a function's result or, without tracing it, None if nothing moves."""
    if isinstance(d_value, SymbolicZero):
        return None
    _, change = jax.jvp(function, (value,), (d_value,))
    return change


def _total(changes: list[Array | None], *, like: Array) -> Array:
    moving = [change for change in changes if change is not None]
    return functools.reduce(jnp.add, moving) if moving else jnp.zeros_like(like)
