"""A curve that may bend, with an interval that counts what the data cannot settle."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.assured.parts import smooth_curves, smooth_terms
from jaxtrials.assured.parts.smooth_curves import FollowUp, follow_up, in_periods
from jaxtrials.assured.parts.smooth_description import ESTIMANDS, DescribedSmooth, misfit
from jaxtrials.assured.parts.smooth_terms import EFFECT_SLOPES, HINGES, JUMP, LEVEL, LINES, RANK
from jaxtrials.data import AnyArray, Trial, as_scalar, replaced, require_choice
from jaxtrials.engine import Fitted, Root, Status, constant, first_failure, quotient, summed
from jaxtrials.engine.description import OWN_METHOD, Counterfactual
from jaxtrials.engine.equations import parts_of_total
from jaxtrials.engine.estimand import estimand_of
from jaxtrials.engine.numerics.algebra import is_collinear, mean
from jaxtrials.engine.numerics.inversion import inverse_and_log_determinant
from jaxtrials.engine.numerics.solve import implicit
from jaxtrials.engine.parameters import Params, Weights
from jaxtrials.engine.traits import Traits
from jaxtrials.engine.uptake import has_uptake
from jaxtrials.regression.glm import Penalised


def equations(
    weights: Array, Z: Array, y: Array, mu: Array, phi: Array, P: Array, beta: Array
) -> Array:
    """The penalised score, Z' (y - mu) / phi - P beta, where P is 1 / (prior sd)^2.

    y and its mean mu have a row for each period of follow-up: three for survival, whose later two
    have a level of their own, and otherwise one.
    """
    excess = mu - y
    periods = jnp.sum(weights[None] * excess, axis=1)
    return -jnp.append(summed(weights * excess.sum(axis=0), Z), periods[1:]) / phi - P * beta


class Priors(NamedTuple):
    """The constants of one column of the table in `Smooth`'s docstring."""

    jump: float  # The sd of e, and of an earlier cohort's level.
    slope: float
    rank: float
    pilot_bend: float
    least_bend: float
    bend_per_error: float
    least_heterogeneity: float
    bend_growth: float
    effect_share: float
    cohort_slope: float


MEASUREMENT = Priors(np.inf, 10, 0.15, 0.4, 0.15, 2.5, 0.02, 2, 0.3, 0.1)  # In sds of y.
ON_LINK = Priors(10, 1.5, 0.5, 1.2, 0.5, 1, 0.15, 2.25, 0.4, 0.15)  # On the log or logit scale.
_RIVAL_HETEROGENEITY, _RIVAL_GROWTH = 0.3, 1.5
_TWEEDIE, _TWEEDIE_GROWTH = 0.5, 80.0
_PERIOD, _LOG_ODDS = 3.0, 100.0  # These only keep a group without events finite.


class Data(NamedTuple):
    """A trial as Smooth sees it: a regression for y, and one for any treatment `received`."""

    terms: smooth_terms.Terms
    regressions: dict[str, Penalised]
    scales: Params  # The prior sds of the first, as they came out, and the slope that is 1.
    shift: Array  # What was taken from a measurement.
    follow_up: FollowUp | None
    trial: Trial


class Smooth(DescribedSmooth):
    """A penalised regression on both arms, whose interval allows for extrapolation.

    The method is ours. With T = 1 for the treated, and the identity, logit or log link,

        link(mean y) = a + b v + c w + sum_j d_j (v - k_j)+ / sqrt(10) + r m(v)
                       + T (e + (g_1 v + g_2 w) / sqrt(2))

    v is x from the cutoff towards the treated side, in sds. Beyond fences at five times the
    distance between the arms' medians, x has slopes of its own. w is the normal score of x's rank.
    Within the last bracket, both are taken from their means among the treated. The knots k are
    the deciles of v and the cutoff. m, for a measurement only, follows f'/f, by which regression
    to the mean bends the curve (Tweedie's formula; Efron 2011). The priors are normal about 0:

        sd of                a measurement, in sds of y       on the log or logit scale
        e; b; c              flat; 10; 0.15                   10; 1.5; 0.5
        d (`bend`)           hypot(0.15, 2.5 s*, 2 d*)        hypot(0.5, s*, 2.25 d*)
        g (`heterogeneity`)  hypot(0.02, 0.3 e*, 0.3 s*, g*)  hypot(0.15, 0.4 e*, 0.4 s*, g*)
        r                    hypot(0.5, 80 p)
        the pilot's d; g     0.4; 0.02                        1.2; 0.15

    A pilot fit gives d*, the root mean square of its d; and e* and s*, the mean and sd of its
    posterior for e. A kink just at the cutoff may be a varying effect, so a rival fit has no d* and
    an sd of 0.3 for g. g* is 1.5 times its (g_1 + g_2) / sqrt(2), times its posterior chance
    against the fit with g* = 0. p is the depth of any trough in x's density near the cutoff, times
    the squared standardised slope. The dispersion is the variance about parallel lines, or for
    counts the pilot's Pearson statistic. `parts/smooth_terms.py` builds the terms.

    The effect compares the treated patients' mean outcome, "observed", with their mean
    "counterfactual" at T = 0: a difference, or for counts a ratio. Survival is censored at the
    horizon, and the regression is of hazards that may change at a quarter and at half of it. Its
    "observed" is Kaplan-Meier's, and its counterfactual steps at the standard arm's events.

    What the priors leave unsettled is `fit.extrapolation_sd`, and is part of `fit.se`. Influence
    values, the jackknife and the bootstrap hold the terms, the priors and the dispersion fixed.
    Gradients count them all.

    It assumes that the curve bends, and the effect changes with x, by no more than in the real
    trials on which the priors were chosen. So its 95% is an average over such trials, and no
    guarantee for one population. `calibrate` chooses the scales from trials of your own.

    Args:
        outcome: "measurement", "binary", "count" or "survival". By default it is survival where
            there is an event column, a count where there is an exposure, binary where y has two
            values, and otherwise a measurement. Give it where a binary y is traced.
        horizon: For survival, the time of comparison. `fit.curve` has the times up to it.
        bend, heterogeneity: A fixed prior sd, in place of the one above. `fit.statistics` has
            those that were used.

    Covariates and an auxiliary are further terms like v. With a randomised band, v is measured from
    its middle. An earlier cohort shares the curve, with a free shift and a small change of slope.
    With `received`, "uptake" is the effect in the same model of that binary outcome.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 1000))
    >>> x = 2 * level + noise
    >>> y = 2 * level + later_noise - 3 * (x > 1)  # Simulated, with an effect of -3.
    >>> fit = jt.fit(jt.Smooth(), jt.Trial(x=x, y=y, allocation=jt.above(1)))
    >>> round(float(fit.effect)), bool(fit.se > fit.sampling_se)
    (-3, True)
    """

    attribution: ClassVar[str] = OWN_METHOD
    traits: ClassVar[Traits] = Traits(nuisance="fixed", flexible_curve=True)

    outcome: Any = eqx.field(static=True)
    horizon: AnyArray
    bend: AnyArray
    heterogeneity: AnyArray
    is_inferred: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        outcome: str | None = None,
        horizon: float | None = None,
        *,
        bend: float | None = None,
        heterogeneity: float | None = None,
    ) -> None:
        if outcome is not None:
            require_choice("outcome", outcome, ESTIMANDS)
        self.outcome, self.is_inferred = outcome, outcome is None
        given = {"horizon": horizon, "bend": bend, "heterogeneity": heterogeneity}
        self.horizon, self.bend, self.heterogeneity = (
            None if value is None else as_scalar(value, name, positive=True)
            for name, value in given.items()
        )

    def prepare(self, trial: Trial) -> Data:
        terms = smooth_terms.terms_of(trial, is_measurement=self.outcome == "measurement")
        shift, followed = jnp.zeros(()), None
        link, y, exposure = "log", trial.y[None], jnp.ones((1, 1))
        if self.outcome == "measurement":
            shift = jax.lax.stop_gradient(mean(trial.y, trial.weights))
            link, y = "identity", y - shift
        elif self.outcome == "binary":
            link = "logit"
        elif self.outcome == "survival":
            y, exposure = in_periods(trial, self.horizon)
            followed = follow_up(trial, self.horizon)
        elif trial.exposure is not None:
            exposure = trial.exposure[None]
        own, scales = _with_priors(link, y, exposure, terms, trial, self._given())
        regressions = {"coefficients": own}
        if has_uptake(estimand_of(self, trial), trial):
            taken = "logit", trial.received[None], jnp.ones((1, 1)), terms._replace(density=None)
            regressions["uptake_coefficients"] = _with_priors(*taken, trial, {})[0]
        return Data(terms, regressions, scales, shift, followed, trial)

    def start(self, data: Data) -> Params:
        return {name: jnp.zeros_like(each.precision) for name, each in data.regressions.items()}

    def total(self, params: Params, data: Data, weights: Weights) -> Array:
        scores = [_score(each, weights, params[name]) for name, each in data.regressions.items()]
        return jnp.concatenate(scores)

    def solve(self, data: Data, weights: Weights, near: Params | None) -> Root:
        root, statuses = {}, []
        for name, each in data.regressions.items():
            start = near[name] if near else None
            root[name], status = each.solve(partial(_score, each, weights), weights, start)
            statuses.append(status)
        # The priors would share a repeated term's slope out in silence.
        Z = data.regressions["coefficients"].columns
        repeated = near is None and is_collinear(Z[:, data.terms.straight(Z.shape[1])], weights)
        return Root(root, first_failure((repeated, Status.COLLINEAR), *statuses))

    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        hazards = data.follow_up and data.follow_up.hazards(weights)[0]
        return self._report(params, data, weights, hazards)

    def patient_terms(self, params: Params, data: Data, trial: Trial) -> list[Array]:
        root = params | {"coefficients": params["coefficients"].at[LEVEL].add(-data.shift)}
        return [parts_of_total(self, root, data, trial.weights)]

    def penalty(self, data: Data) -> Array:
        return jnp.diag(jnp.concatenate([each.precision for each in data.regressions.values()]))

    def model_cov(self, params: Params, data: Data, weights: Weights, sensitivity: Array) -> Array:
        return smooth_curves.model_cov(self._report, params, data, weights, sensitivity)

    def statistics(self, params: Params, data: Data, weights: Weights) -> Params:
        own = data.regressions["coefficients"]
        groups = misfit(own, params["coefficients"], data.trial)
        return {"dispersion": own.dispersion, **data.scales, **groups}

    def cost(self, rows: int) -> int:
        return rows if self.outcome == "measurement" else (2 if rows < 10_000 else 16) * rows

    def scales(self) -> Params:
        usual = MEASUREMENT if self.outcome == "measurement" else ON_LINK
        # Where the data set them, `calibrate` starts from values that are typical of real trials.
        return {"bend": usual.pilot_bend, "heterogeneity": 2 * usual.cohort_slope} | self._given()

    def counterfactual(self, fit: Fitted) -> Counterfactual:
        return smooth_curves.along_x(fit)

    def curve(self, fit: Fitted, replicate: Callable[..., Any] | None) -> Any:
        return smooth_curves.over_time(fit, replicate) if self.outcome == "survival" else None

    def patient_curve(self, curve: Any, patient: Trial) -> dict[str, Any]:
        """Return one patient's times, survival and standard errors, for `Curve.at`."""
        return smooth_curves.of_patient(curve, patient)

    def _report(self, params: Params, data: Data, weights: Weights, hazards: Any) -> Params:
        own, beta = data.regressions["coefficients"], params["coefficients"]
        new, standard = _among_treated(own, beta, weights)
        found = {"observed": new + data.shift, "counterfactual": standard + data.shift}
        found["effect"] = new / standard if own.link == "log" else new - standard
        if self.outcome == "binary":
            found |= {"risk_ratio": new / standard, "nnt": quotient(jnp.ones(()), new - standard)}
        if data.follow_up is not None:
            r = own.response(smooth_terms.without_treatment(beta), own.columns)[0]
            found = {"hazard_ratio": new / standard} | data.follow_up.compared(hazards, r, weights)
            found["effect"] = found["observed"] - found["counterfactual"]
        if taken := data.regressions.get("uptake_coefficients"):
            took, anyway = _among_treated(taken, params["uptake_coefficients"], weights)
            found["uptake"] = took - anyway
        return params | found | {"coefficients": beta.at[LEVEL].add(data.shift)}


def _score(regression: Penalised, weights: Weights, beta: Array) -> Array:
    Z, y, phi, P = regression.columns, regression.y, regression.dispersion, regression.precision
    return equations(weights, Z, y, regression.mean(beta), phi, P, beta)


def _among_treated(regression: Penalised, beta: Array, weights: Weights) -> list[Array]:
    """Return the treated patients' mean outcome or rate, on the new and the standard treatment."""
    Z = regression.columns
    shares = regression.exposure * (weights * Z[:, JUMP])[None]
    both = beta, smooth_terms.without_treatment(beta)
    if regression.link == "identity":
        return [mean(Z, shares[0]) @ each for each in both]
    return [jnp.sum(shares * regression.response(each, Z)) / jnp.sum(shares) for each in both]


def _with_priors(
    link: str, y: Array, exposure: Array, terms: smooth_terms.Terms, trial: Any, given: Params
) -> tuple[Penalised, Params]:
    """Return the regression with the priors that its pilot suggests, or those `given`."""
    Z, weights = terms.columns(trial), trial.weights
    usual, unit, dispersion, tweedie = ON_LINK, jnp.ones(()), jnp.ones(()), jnp.zeros(())
    if link == "identity":
        unit, dispersion, slope = smooth_terms.parallel_lines(Z, y[0], terms, weights)
        peaks = terms.trough() * jnp.minimum(slope**2, 1)
        usual, tweedie = MEASUREMENT, jnp.hypot(_TWEEDIE, _TWEEDIE_GROWTH * peaks)

    def regression(bend: AnyArray, heterogeneity: AnyArray, dispersion: Array) -> Penalised:
        sds = [_LOG_ODDS if link == "logit" else np.inf, usual.jump, *[heterogeneity] * 2]
        sds += [*[usual.slope] * (RANK - LINES.start), usual.rank, *[bend] * len(terms.knots)]
        sds += [usual.slope] * len(terms.centres) + [tweedie] * (terms.density is not None)
        sds += [usual.jump, usual.cohort_slope] * (terms.earlier is not None)
        precision = jnp.array([sd**-2.0 for sd in sds + [_PERIOD] * (len(y) - 1)], float)
        return Penalised(link, Z, y, exposure, precision / unit**2, dispersion)

    pilot = regression(usual.pilot_bend, usual.least_heterogeneity, dispersion)
    frozen, counts = constant((pilot, weights))
    root = frozen.solve(partial(_score, frozen, counts), counts, None).params
    beta = implicit(partial(_score, pilot, weights), root)
    if link == "log" and len(y) == 1:
        means = pilot.mean(beta)[0]
        pearson = quotient((y[0] - means) ** 2, means, 0)
        dispersion = jnp.maximum(mean(pearson, weights * (means > 0)), 1)
    information = replaced(pilot, dispersion=dispersion).information(beta, weights)

    def posterior(bend: AnyArray, heterogeneity: AnyArray) -> tuple[Array, Array, Array]:
        """Return the means' products, the variances, and the log evidence, to second order."""
        P = regression(bend, heterogeneity, dispersion).precision
        cov, log_determinant = inverse_and_log_determinant(information + jnp.diag(P))
        pull = (pilot.precision - P) * beta
        products = jnp.outer(moved := beta + cov @ pull, moved)
        if (
            trial.missing_sampling_share is not None
        ):  # A plan's pilot must look as bent as a real one will.
            products += trial.missing_sampling_share * cov @ information @ cov
        volume = jnp.log(P[np.r_[EFFECT_SLOPES, HINGES]]).sum() - log_determinant
        evidence = (pull @ cov @ pull - P @ beta**2 + volume) / 2
        return products / unit**2, jnp.diag(cov) / unit**2, evidence

    products, variances, _ = posterior(usual.pilot_bend, usual.least_heterogeneity)
    least_bend = jnp.sqrt(usual.least_bend**2 + usual.bend_per_error**2 * variances[JUMP])
    bend = jnp.sqrt(least_bend**2 + usual.bend_growth**2 * jnp.diag(products)[HINGES].mean())
    effect = products[JUMP, JUMP] + variances[JUMP]
    g2 = usual.least_heterogeneity**2 + usual.effect_share**2 * effect
    rival, _, its_evidence = posterior(least_bend, _RIVAL_HETEROGENEITY)
    chance = jax.nn.sigmoid(its_evidence - posterior(bend, jnp.sqrt(g2))[2])
    g2 += (_RIVAL_GROWTH * chance) ** 2 * jnp.sum(rival[EFFECT_SLOPES, EFFECT_SLOPES]) / 2
    scales = {"bend": bend, "heterogeneity": jnp.sqrt(g2)} | given
    final = replaced(regression(**scales, dispersion=dispersion), guess=root)
    return final, scales | {"slope_unit": unit / terms.spread}
