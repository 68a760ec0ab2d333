"""Regressions on the standard arm, to project onto the treated, with tests of their terms."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.legendre import legvander

from jaxtrials.assured.parts.published import DEGREE, LOG, PublishedModel, with_functions
from jaxtrials.data import AnyArray, InputError, Source, Trial
from jaxtrials.engine import Fitted, Params, Status, Weights, p_text, quantile, second_moments
from jaxtrials.engine.check import TEST_LEVEL, Check, NotCheckable, Verdict
from jaxtrials.engine.description import Diagnostics, Flag
from jaxtrials.engine.estimand import estimand_of
from jaxtrials.engine.moment_tests import evaluated, moment_test
from jaxtrials.engine.numerics.distributions import normal_cdf
from jaxtrials.engine.runtime.functions import as_function, columns_of
from jaxtrials.engine.screening import reach
from jaxtrials.engine.uptake import has_uptake, takers
from jaxtrials.regression.glm import Design, standardised
from jaxtrials.regression.kaplan_meier import with_tolerance

_KNOTS = (0.05, 0.35, 0.65, 0.95)  # Harrell's (2015) quantiles for four knots.
_NEWTON_STEPS = 50
_CURVED = (
    "A line that bends where it can be seen will mislead beyond the cutoff. Try a transform of x, "
    "a second baseline measurement, or a u,v model."
)


class Terms(eqx.Module):
    """The design for all patients, and which of its slopes belong to x."""

    design: Design
    standard_columns: Float[Array, "n k"]  # Zero for the treated.
    treated: Float[Array, " n"]
    from_x: int = eqx.field(static=True)
    trial: Trial | None  # Where there is an uptake to report.

    def uptake(self, weights: Weights) -> Params:
        """Return any uptake, from a linear regression on these terms."""
        if self.trial is None:
            return {}
        return {"uptake": jnp.subtract(*takers(self.trial, self.design.columns[:, 1:], weights))}

    def coefficients(self, standardised_coefficients: Array) -> Params:
        """Return a, b and any covariates' gamma, in natural units."""
        intercept, slopes = self.design.natural(standardised_coefficients)
        further = slopes[self.from_x :]
        named = {"a": intercept, "b": slopes[0] if self.from_x == 1 else slopes[: self.from_x]}
        return named | ({"gamma": further} if further.size else {})

    def status(self) -> tuple[Array, Status]:
        """Return whether the transform failed for some patient."""
        return ~jnp.isfinite(jnp.sum(self.design.columns)), Status.INVALID_DATA


class Projected(NamedTuple):
    """The design for all patients, and the regression of the standard arm."""

    terms: Terms
    regression: Any


class ProjectionModel(PublishedModel):
    """A regression on a transform of x, and on the trial's covariates."""

    whole_cohort: ClassVar[bool] = False
    designs: ClassVar[tuple[str, ...]] = ("band",)
    flags: ClassVar[tuple[Flag, ...]] = (LOG, DEGREE)
    _explanations: ClassVar[dict[Status, str]] = {}

    transform: Any = eqx.field(
        default=None, kw_only=True, converter=lambda function: as_function(function, "transform")
    )

    def raw_terms(self, trial: Trial) -> tuple[Float[Array, "n k"], int]:
        """Return the transform of x and then the covariates, and how many columns x gave."""
        of_x = trial.x[:, None] if self.transform is None else columns_of(self.transform, trial.x)
        further = [] if trial.covariates is None else [trial.covariates]
        return jnp.concatenate([of_x, *further], axis=1), of_x.shape[1]

    def terms(self, trial: Trial) -> Terms:
        """Return the design, standardised over the standard arm."""
        raw, from_x = self.raw_terms(trial)
        design = standardised(raw, trial.weights * ~trial.treated)
        fitted = jnp.where(trial.treated[:, None], 0, design.columns)
        taken = trial if has_uptake(estimand_of(self, trial), trial) else None
        return Terms(design, fitted, trial.treated.astype(float), from_x, taken)

    def line(self, params: Params, trial: Trial) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
        """Return Z = (1, x, covariates) and beta = (a, b, gamma), in the user's units."""
        raw = self.raw_terms(trial)[0]
        names = ("a", "b") if trial.covariates is None else ("a", "b", "gamma")
        beta = jnp.concatenate([jnp.ravel(params[name]) for name in names])
        return jnp.concatenate([jnp.ones((len(raw), 1)), raw], axis=1), beta

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        return {"extrapolation": partial(self._reach, trial), **self.tests(fit)} if fit else {}

    def tests(self, fit: Fitted) -> dict[str, Callable[[], Check]]:
        """Return the tests of the regression's form."""
        return {}

    @classmethod
    def from_flags(cls, **given: Any) -> Self:
        return super().from_flags(**with_functions(**given))

    def validate(self, trial: Trial) -> None:
        further = 0 if trial.covariates is None else trial.covariates.shape[1]
        # Finding the width of a transform takes a trace, which only a small arm is worth.
        if trial.n_standard < further + 100 and self.transform is not None:
            further += jax.eval_shape(lambda x: columns_of(self.transform, x), trial.x).shape[1] - 1
        if trial.n_standard <= further + 2:
            raise InputError(
                f"The standard arm has {trial.n_standard:g} patients for {further + 2} "
                "coefficients, which leaves none to judge the error by. Use fewer terms."
            )

    def explain(self, status: Status, trial: Trial) -> str:
        cause, usual = self._cause(status, trial), self._explanations.get(status, status.message)
        return cause if cause and status == Status.INVALID_DATA else f"{usual} {cause}".rstrip()

    def linear_in(self, source: Source) -> str:
        """Name the terms, for a sentence on the assumptions."""
        x = source.name("x") if self.transform is None else f"the transform of {source.name('x')}"
        further = f" and {', '.join(dict.fromkeys(source.terms))}" if source.terms else ""
        return f"linear in {x}{further}, and the same line holds beyond the cutoff"

    def _reach(self, trial: Trial) -> Check:
        """Measure the extrapolation also along the transform, since that is where the line runs."""
        name, columns = trial.source.name("x"), evaluated(self.transform, trial.x)
        found = [reach(trial, trial.allocation.sign * trial.x, name)]
        if columns.shape[1] == 1:
            new, standard = (columns[arm, 0].mean() for arm in (trial.treated, ~trial.treated))
            along = np.sign(new - standard) * columns[:, 0]
            found.append(reach(trial, along, f"the transform of {name}"))
        return max(found, key=lambda check: check.statistic)

    def _cause(self, status: Status, trial: Trial) -> str:
        """Name the term that is at fault, if one is."""
        undefined = ~np.isfinite(evaluated(self.transform, trial.x))
        if status == Status.INVALID_DATA and undefined.any():
            return (
                f"The transform of {trial.source.name('x')} is not finite in "
                f"{trial.source.rows(undefined)}. Use one that suits every value, such as "
                "log(x + 1)."
            )
        return self._redundant_term(trial) if status == Status.COLLINEAR else ""

    def _redundant_term(self, trial: Trial) -> str:
        raw, from_x = self.raw_terms(trial)
        weights = trial.analysis_weights * ~trial.treated
        columns = np.asarray(standardised(raw, jnp.asarray(weights)).columns)[weights > 0]
        further = [f"covariate {j + 1}" for j in range(raw.shape[1] - from_x)]
        names = [trial.source.name("x")] * from_x + list(trial.source.covariates or further)
        for count, name in enumerate(names, start=2):
            if np.linalg.matrix_rank(columns[:, :count], rtol=1e-6) < count:
                return f"Among standard patients, {name} adds nothing to the terms before it."
        return ""


def lack_of_fit(model: Any, fit: Fitted, link: str, c: float = 0.0) -> Check:
    """Test a linear, Poisson or logistic regression against one with a spline in x added.

    `link` is "identity", "log" or "logit", and `c` multiplies an auxiliary that is taken from y.
    """
    trial, params = _standard_arm(fit.trial), fit.params
    of_x, further = _terms(model, trial)
    predictor = params["a"] + of_x @ np.ravel(params["b"]) + further @ params.get("gamma", [])
    y, mean, variance = trial.y, predictor, np.ones_like(predictor)
    if link == "logit":
        mean = _expit(predictor)
        variance = mean * (1 - mean)
    elif link == "log":
        mean = variance = np.exp(predictor) * (1 if trial.exposure is None else trial.exposure)
    elif trial.auxiliary is not None:
        y = y - c * trial.auxiliary
    own = np.column_stack([np.ones_like(y), _standardised(np.column_stack([of_x, further]))])
    columns = np.column_stack([own, _spline(trial, of_x)])
    information = (columns.T * trial.analysis_weights * variance) @ columns
    exact = information if link == "logit" and trial.has_plain_rows else None
    test = moment_test(columns * (y - mean)[:, None], trial, information[:, : own.shape[1]], exact)
    return test.check("lack_of_fit", _straight(trial), _CURVED)


def normal_levels(trial: Trial) -> Check:
    """Test that x is normal, by Neyman's (1937) smooth test of order 4."""
    weights = trial.analysis_weights
    centred = trial.x - np.average(trial.x, weights=weights)
    z = centred / np.sqrt(np.average(centred**2, weights=weights))

    def terms(z: AnyArray) -> AnyArray:
        return legvander(2 * normal_cdf(z) - 1, 4)[:, 1:]

    # A change of the mean or the variance moves the sums by their covariance with its score.
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    free = (terms(nodes).T * masses) @ np.stack([nodes, nodes**2 - 1], 1)
    exact = np.diag(weights.sum() / np.array([3, 5, 7, 9])) if trial.has_plain_rows else None
    return moment_test(terms(z), trial, free, exact).check(
        "normal_levels",
        f"{trial.source.name('x')} is normally distributed",
        "NormalDensity is biased unless the true levels are normal. Use NormalUV.",
    )


def bend_from_levels(fit: Fitted) -> Check:
    """Test for the bend that noise gives a regression on x where true levels are not normal.

    By Tweedie's formula the mean true level at x is x + sigma^2 f'/f, which is straight only for a
    normal f. The p-value is the larger of two: that x is normal, and, one-sided, that y has no
    term in f'/f beside a separate line in each arm. Either would make the regression right.
    """
    trial = fit.trial.subset(fit.trial.analysis_weights > 0)
    weights, (of_x, further) = trial.analysis_weights, _terms(fit.model, trial)
    x = _standardised(of_x)[:, 0]
    knots = np.unique(quantile(x, np.linspace(0.05, 0.95, 5), weights))
    if len(knots) < 3:
        raise NotCheckable("the data take too few distinct values")
    # Score matching (Hyvarinen 2005) estimates f'/f by least squares.
    basis = np.column_stack([np.ones_like(x), x, _natural_spline(x, knots)])
    slopes = np.append([0, weights.sum()], weights @ _natural_spline(x, knots, derivative=True))
    score = -basis @ np.linalg.lstsq((basis.T * weights) @ basis, slopes)[0]

    line = np.column_stack([basis[:, :2], _standardised(further)])
    lines = np.hstack([line * arm[:, None] for arm in (trial.treated, ~trial.treated)])
    both, root = np.column_stack([trial.y, score]), np.sqrt(weights)[:, None]
    terms = np.prod(both - lines @ np.linalg.lstsq(root * lines, root * both)[0], axis=1)
    if not (variance := second_moments(terms, trial)[0, 0]) > 0:
        raise NotCheckable("its terms do not vary")
    z = float(np.sign(fit.params["b"]) * (weights @ terms) / np.sqrt(variance))
    shape = normal_levels(trial.replace(x=x, allocation=None)).p_value
    p_value = max(float(normal_cdf(-z)), shape or 0.0)
    return Verdict("normal_levels", z, p_value < TEST_LEVEL, p_value).worded(
        f"A test that {trial.source.name('x')} is normal, or else that its shape leaves no bend "
        f"in {trial.source.name('y')}, gives {p_text(p_value)}.",
        "Without an auxiliary the regression is then biased, unless the bend is in the effect "
        "itself. Use a second baseline measurement, or NormalUV.",
    )


def cox_lack_of_fit(fit: Fitted) -> Check:
    """Test the Cox model against one with a spline in x added."""
    trial = _standard_arm(fit.trial)
    spline = _spline(trial, _terms(fit.model, trial)[0])
    test = _cox_test(fit, trial, spline, trend=False)
    return test.check("lack_of_fit", _straight(trial), _CURVED)


def proportional_odds(fit: Fitted) -> Check:
    """Test the Cox model against one whose slope in x also drifts with the rank of the time."""
    trial = _standard_arm(fit.trial)
    slope = "is constant" if fit.model.time_basis is None else "follows the time basis"
    return _cox_test(fit, trial, _standardised(_terms(fit.model, trial)[0]), trend=True).check(
        "proportional_odds",
        f"the slope in {trial.source.name('x')} {slope} over time",
        "Let the slope change with time, by time_basis= (--knot), or choose an earlier horizon.",
    )


def _cox_test(fit: Fitted, trial: Trial, added: AnyArray, *, trend: bool) -> Any:
    """Sum the scores of a logistic regression in each risk set, with its intercept profiled out."""
    model, weights = fit.model, trial.analysis_weights
    of_x, further = _terms(model, trial)
    times = np.unique(trial.y[trial.event == 1])
    times = times[np.append(True, times[1:] > with_tolerance(times[:-1]))]
    basis = np.ones((len(times), 1))
    if model.time_basis is not None:
        basis = evaluated(model.time_basis, times)
    beta = np.reshape(fit.params["beta"], (of_x.shape[1], -1))
    constant = further @ fit.params.get("gamma", [])
    own = beta.size + further.shape[1]
    terms = np.zeros((len(weights), own + added.shape[1]))
    information, seen = np.zeros((terms.shape[1],) * 2), 0.0
    for time, at_time in zip(times, basis, strict=True):
        rows = np.flatnonzero(with_tolerance(trial.y) >= time)
        w, fails = weights[rows], trial.event[rows] * (trial.y[rows] <= with_tolerance(time))
        events = w @ fails
        rank, seen = (seen + events / 2) / (weights @ trial.event), seen + events
        if events == w.sum():
            continue
        risk = _risks(of_x[rows] @ (beta @ at_time) + constant[rows], w, events)
        varying = (of_x[rows, :, None] * at_time).reshape(len(rows), -1)
        columns = np.hstack([varying, further[rows], added[rows] * (rank - 0.5 if trend else 1)])
        variance = w * risk * (1 - risk)
        columns -= variance @ columns / variance.sum()
        terms[rows] += columns * (fails - risk)[:, None]
        information += (columns.T * variance) @ columns
    exact = information if trial.has_plain_rows else None
    return moment_test(terms, trial, information[:, :own], exact)


def _risks(predictor: AnyArray, weights: AnyArray, events: float) -> AnyArray:
    """Return the risks, at the intercept that makes the expected events those seen."""
    predictor = predictor - predictor.max()
    alpha = np.log(events / (weights @ np.exp(predictor)))
    for _ in range(_NEWTON_STEPS):
        risk = _expit(alpha + predictor)
        step = (events - weights @ risk) / (weights @ (risk * (1 - risk)))
        if abs(step) < 1e-9:
            break
        alpha += np.clip(step, -1, 1)
    return risk


def _spline(trial: Trial, of_x: AnyArray) -> AnyArray:
    """Return the curved terms of a natural cubic spline, which are linear in the tails."""
    x = _standardised(of_x if of_x.shape[1] == 1 else trial.x[:, None])[:, 0]
    knots = np.unique(quantile(x, _KNOTS, trial.analysis_weights))
    if len(knots) < 3:  # Most patients share a value, so place the knots among distinct ones.
        knots = np.unique(np.quantile(np.unique(x), _KNOTS, method="nearest"))
    if len(knots) < 3:
        raise NotCheckable("the standard arm has fewer than three values of x")
    return _standardised(_natural_spline(x, knots))


def _natural_spline(x: AnyArray, knots: AnyArray, *, derivative: bool = False) -> AnyArray:
    beyond = np.maximum(x[:, None] - knots, 0)
    cubes = 3 * beyond**2 if derivative else beyond**3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return slopes[:, :-1] - slopes[:, -1:]


def _standard_arm(trial: Trial) -> Trial:
    return trial.subset(~trial.treated & (trial.analysis_weights > 0))


def _terms(model: Any, trial: Trial) -> tuple[AnyArray, AnyArray]:
    further = np.zeros((len(trial.y), 0)) if trial.covariates is None else trial.covariates
    return evaluated(model.transform, trial.x), further


def _standardised(columns: AnyArray) -> AnyArray:
    return (columns - columns.mean(0)) / np.maximum(columns.std(0), 1e-300)


def _straight(trial: Trial) -> str:
    return f"the regression follows the standard arm over all of {trial.source.name('x')}"


def _expit(predictor: AnyArray) -> AnyArray:
    return np.exp(-np.logaddexp(0, -predictor))
