"""The pilot fit, from which Smooth takes its dispersion, its `bend` and its `heterogeneity`.

A curve that visibly bends will bend more beyond the cutoff, and an effect varies along x in
proportion to its size. So both priors grow with what a first fit, under fixed priors, shows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.assured.smooth.priors import BY_LINK, MEASUREMENT, Priors
from jaxtrials.assured.smooth.terms import Blocks, Terms
from jaxtrials.data import AnyArray, replaced
from jaxtrials.engine import constant, cross_product
from jaxtrials.engine.numerics.algebra import mean, quotient, summed, variance
from jaxtrials.engine.numerics.inversion import inverse, inverse_and_log_determinant
from jaxtrials.engine.numerics.solve import implicit
from jaxtrials.engine.parameters import Params, Weights
from jaxtrials.engine.weighting import WeightedTrial
from jaxtrials.regression.glm import Penalised

# From a regression, the weights and the coefficients, to the sums that are 0 at its root.
Score = Callable[[Penalised, Weights, Array], Array]


class Response(NamedTuple):
    """What is regressed on the terms. `y` and `exposure` have a row for each period."""

    link: str
    y: Float[Array, "J n"]
    exposure: Float[Array, "J n"]  # Or a single 1.


def regression_with_priors(
    response: Response, terms: Terms, trial: WeightedTrial, *, score: Score, given: Params
) -> tuple[Penalised, Params]:
    """Return the regression, and its `bend`, `heterogeneity` and `slope_unit`.

    The first two are those that the pilot suggests, unless they are `given`. The last is the slope
    of the outcome in x, in their own units, that a prior sd of 1 stands for.
    """
    weights = trial.weights
    columns = terms.columns(trial)
    priors, dispersion = _priors_and_dispersion(response, columns, terms, weights)

    pilot = Penalised(
        link=response.link,
        columns=columns,
        y=response.y,
        exposure=response.exposure,
        precision=priors.precision(**_pilot_scales(priors)),
        dispersion=dispersion,
    )
    # Solve without derivatives, and then take them by the implicit function theorem.
    fixed_pilot, fixed_weights = constant((pilot, weights))
    fixed_score = partial(score, fixed_pilot, fixed_weights)
    root = fixed_pilot.solve(fixed_score, fixed_weights, near=None).params
    beta = implicit(partial(score, pilot, weights), root)

    is_count = response.link == "log" and terms.n_periods == 1
    if is_count:
        pilot = replaced(pilot, dispersion=_pearson_dispersion(pilot, beta, weights))

    fitted = _PilotFit(
        priors=priors,
        beta=beta,
        precision=pilot.precision,
        information=pilot.information(beta, weights),
        missing_sampling_share=trial.missing_sampling_share,
    )
    scales = _suggested_scales(fitted) | given
    regression = replaced(pilot, precision=priors.precision(**scales), guess=root)
    return regression, scales | {"slope_unit": priors.unit / terms.spread}


def _pilot_scales(priors: Priors) -> dict[str, float]:
    return {
        "bend": priors.constants.pilot_bend,
        "heterogeneity": priors.constants.least_heterogeneity,
    }


class _Posterior(NamedTuple):
    """A normal approximation to the posterior, in the priors' unit.

    Attributes:
        products: The products of each pair of posterior means.
        variances: The posterior variances.
        log_evidence: The log marginal likelihood, less a constant that is common to all priors.
    """

    products: Float[Array, "p p"]
    variances: Float[Array, " p"]
    log_evidence: Array


class _PilotFit(NamedTuple):
    """The pilot's coefficients, with the precision of its priors and the data's information."""

    priors: Priors
    beta: Float[Array, " p"]
    precision: Float[Array, " p"]
    information: Float[Array, "p p"]
    missing_sampling_share: AnyArray

    def posterior(self, *, bend: AnyArray, heterogeneity: AnyArray) -> _Posterior:
        """Return the posterior under other priors, from the log likelihood to second order."""
        precision = self.priors.precision(bend=bend, heterogeneity=heterogeneity)
        cov, log_determinant = inverse_and_log_determinant(self.information + jnp.diag(precision))
        gradient = (self.precision - precision) * self.beta  # Of the log posterior, at the pilot.
        means = self.beta + cov @ gradient

        products = jnp.outer(means, means)
        if self.missing_sampling_share is not None:
            # A plan's rows lack some of a real trial's noise, which makes a pilot look more bent.
            products += self.missing_sampling_share * cov @ self.information @ cov

        varied = self.priors.blocks.places("effect_slopes", "hinges")
        log_volume = jnp.log(precision[varied]).sum() - log_determinant
        at_mode = gradient @ cov @ gradient - precision @ self.beta**2
        return _Posterior(
            products=products / self.priors.unit**2,
            variances=jnp.diag(cov) / self.priors.unit**2,
            log_evidence=(at_mode + log_volume) / 2,
        )


def _suggested_scales(fitted: _PilotFit) -> Params:
    """Return `bend` and `heterogeneity`. The comments give the manual's symbols."""
    constants = fitted.priors.constants
    blocks = fitted.priors.blocks
    jump = blocks.place("jump")

    pilot = fitted.posterior(**_pilot_scales(fitted.priors))
    jump_squared = pilot.products[jump, jump]  # e*^2
    jump_variance = pilot.variances[jump]  # s*^2
    hinges_mean_square = jnp.diag(pilot.products)[blocks.span("hinges")].mean()  # d*^2

    base_bend = jnp.sqrt(constants.least_bend**2 + constants.bend_per_error**2 * jump_variance)
    bend = jnp.sqrt(base_bend**2 + constants.bend_growth**2 * hinges_mean_square)

    from_effect = constants.effect_share**2 * (jump_squared + jump_variance)
    base_variance = constants.least_heterogeneity**2 + from_effect

    # A kink just at the cutoff may be a bend, or an effect that grows from there. A rival fit
    # takes it for the second, and counts in proportion to its posterior chance.
    bent = fitted.posterior(bend=bend, heterogeneity=jnp.sqrt(base_variance))
    rival = fitted.posterior(bend=base_bend, heterogeneity=constants.rival_heterogeneity)
    rival_chance = jax.nn.sigmoid(rival.log_evidence - bent.log_evidence)
    slopes = blocks.span("effect_slopes")
    rival_slope_squared = jnp.sum(rival.products[slopes, slopes]) / 2  # (g_1 + g_2)^2 / 2
    from_rival = (constants.rival_growth * rival_chance) ** 2 * rival_slope_squared  # g*^2

    return {"bend": bend, "heterogeneity": jnp.sqrt(base_variance + from_rival)}


def _priors_and_dispersion(
    response: Response, columns: Array, terms: Terms, weights: Weights
) -> tuple[Priors, Array]:
    """Return what is known before the pilot. For a measurement it comes from parallel lines."""
    if terms.density is None:  # Only a measurement has one.
        constants = BY_LINK[response.link]
        priors = Priors(constants=constants, blocks=terms.blocks, unit=jnp.ones(()), tweedie=None)
        return priors, jnp.ones(())

    lines = _parallel_lines(columns, response.y[0], terms.blocks, weights)
    two_peaks = terms.density.trough() * jnp.minimum(lines.standardised_slope**2, 1)  # p
    tweedie = jnp.hypot(MEASUREMENT.least_tweedie, MEASUREMENT.tweedie_growth * two_peaks)
    priors = Priors(constants=MEASUREMENT, blocks=terms.blocks, unit=lines.sd_of_y, tweedie=tweedie)
    return priors, lines.residual_variance


class _Lines(NamedTuple):
    """Parallel lines through the arms and any earlier cohort.

    Attributes:
        sd_of_y: The sd of y without the jumps between those groups.
        residual_variance: The mean squared residual.
        standardised_slope: The slope in v, over `sd_of_y`.
    """

    sd_of_y: Array
    residual_variance: Array
    standardised_slope: Array


def _parallel_lines(
    columns: Float[Array, "n k"], y: Float[Array, " n"], blocks: Blocks, weights: Weights
) -> _Lines:
    """Fit parallel lines by least squares."""
    levels = blocks.places("level", "jump", "cohort_level")
    slopes = blocks.places("slope", "covariates", "tails")
    design = columns[:, np.concatenate([levels, slopes])]
    n_levels = len(levels)

    gram = cross_product(design, design, weights)
    eps = jnp.finfo(gram.dtype).eps
    # A trace of ridge keeps it invertible where nobody is past a fence.
    gram += eps**0.6 * jnp.sum(weights) * jnp.eye(len(gram))
    coefficients = inverse(gram) @ summed(weights * y, design)

    rounding = eps * variance(y, weights)
    without_jumps = y - design[:, :n_levels] @ coefficients[:n_levels]
    sd_of_y = jnp.sqrt(variance(without_jumps, weights) + rounding)
    residuals = y - design @ coefficients
    slope_in_v = coefficients[n_levels]
    return _Lines(
        sd_of_y=sd_of_y,
        residual_variance=mean(residuals**2, weights) + rounding,
        standardised_slope=slope_in_v / sd_of_y,
    )


def _pearson_dispersion(counts: Penalised, beta: Array, weights: Weights) -> Array:
    """Return the mean squared Pearson residual, or 1 if that is more."""
    means = counts.mean(beta)[0]
    squares = quotient((counts.y[0] - means) ** 2, means, otherwise=0)
    return jnp.maximum(mean(squares, weights * (means > 0)), 1)
