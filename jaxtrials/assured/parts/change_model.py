"""What the u,v models share: the base of those of D = y - x, and tests by further u functions."""

import abc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array
from numpy.polynomial import polynomial

from jaxtrials.assured.parts.outcomes import crude_change, outcome_of
from jaxtrials.assured.parts.published import PublishedModel
from jaxtrials.data import AnyArray, Rule, Source, Trial, as_scalar
from jaxtrials.engine import Fitted, Model, Params, Root, Variation, Weights, number
from jaxtrials.engine.check import Check, NotCheckable, Verdict
from jaxtrials.engine.moment_tests import ChiSquared, linear_gmm, linearised, moment_test
from jaxtrials.engine.numerics.algebra import quantile, quotient
from jaxtrials.engine.numerics.solve import solve_linear

_ALIKE = 3.0
_MANY_ON_CUTOFF = 5
_SHARE_ON_CUTOFF = 0.02
Equations = Callable[..., list[AnyArray]]  # Those of `NormalUV`, which all normal models imply.

_SPARE = 2
_LINEARISATIONS = 2
_INFLATION = 10.0  # From simulated trials of 100 to 1,000 patients.


class ChangeModel(PublishedModel):
    """A model in which x and y measure one true level, with normal noise in x."""

    uses: ClassVar[tuple[str, ...]] = ()
    whole_cohort: ClassVar[bool] = True
    shift_names: ClassVar[tuple[str, ...]] = ("c",)
    """The parameters that are shifts: the standard arm's, then any of the treated."""

    @property
    def known_sigma(self) -> AnyArray:
        """The field `sigma`, in a model that has one."""
        return getattr(self, "sigma", None)

    def shift_terms(self, trial: Trial) -> AnyArray:
        """Return the columns that the shifts multiply."""
        return np.ones((len(trial.y), 1))

    @abc.abstractmethod
    def assuming(self, sigma: float) -> Model:
        """Return the nearest model that takes this sigma as known."""

    def estimand(self, trial: Trial) -> str:
        return "change"

    def naive(self, trial: Trial) -> tuple[str, float] | None:
        return crude_change(trial)

    def rules(self, trial: Trial) -> Iterator[Rule]:
        if (sigma := self.known_sigma) is not None:
            yield Rule("sigma", ~(sigma > 0), "is not positive", "Give the noise's sd.")

    def checks(self, fit: Fitted) -> Iterator[Check]:
        yield _on_cutoff(fit.trial)
        sigma = self.known_sigma
        yield _noise_variance(fit.params["sigma2"] if sigma is None else sigma**2, fit.trial)

    def variations(self, fit: Fitted) -> Iterator[Variation]:
        trial, sigma2, steps = fit.trial, fit.params.get("sigma2", 0.0), np.linspace(-1, 1, 9)
        sigma = self.known_sigma or (np.sqrt(sigma2) if sigma2 >= 0 else np.nan)
        values = _sd(trial.x, trial.analysis_weights) * (0.5 + 0.4 * steps)
        meaning = f"the sd of the noise in {trial.source.name('x')}"
        yield Variation("sigma", meaning, sigma, values, self.assuming)
        if np.ndim(c := fit.params[self.shift_names[0]]) == 0:
            values = c + _sd(trial.y - trial.x, trial.analysis_weights * ~trial.treated) * steps / 2
            meaning = "the mean change on the standard treatment"
            yield Variation("c", meaning, c, values, _KnownShift)


class _KnownShift(Model):
    designs: ClassVar[tuple[str, ...]] = ("band",)

    c: float

    def start(self, data: Trial) -> Params:
        return {"effect": 0.0}

    def equations(self, params: Params, data: Trial) -> list[Array]:
        return [data.y - data.x - self.c - data.treated * params["effect"]]

    def solve(self, data: Trial, weights: Weights, near: Params | None) -> Root:
        return solve_linear(lambda at: self.total(at, data, weights), self.start(data))


def measures_one_level(trial: Trial) -> bool:
    """Return whether x and y are measurements alike in size and spread."""
    weights = trial.analysis_weights
    x, y = _sd(trial.x, weights), _sd(trial.y, weights)
    shift = np.average(trial.y - trial.x, weights=weights * ~trial.treated)
    return outcome_of(trial) == "measurement" and max(x, y, abs(shift)) < _ALIKE * min(x, y)


def normal_noise(source: Source) -> str:
    """State the assumption on x."""
    return (
        f"{source.name('x')} is the patient's true level plus normal noise, whose variance is "
        "the same for everyone."
    )


def shifted_level(source: Source, shift: str = "a constant") -> str:
    """State the assumption on y."""
    return (
        f"On the standard treatment, mean {source.name('y')} is the true level plus {shift}, "
        "on both sides of the cutoff."
    )


def as_sigma(sigma: float | None) -> AnyArray:
    """Validate a known standard deviation of the noise."""
    return None if sigma is None else as_scalar(sigma, "sigma", positive=True)


def _on_cutoff(trial: Trial) -> Check:
    count = float(trial.analysis_weights @ (trial.x == trial.allocation.cutoff))
    share = count / float(trial.n_standard + trial.n_new)
    are_many = count >= _MANY_ON_CUTOFF and share >= _SHARE_ON_CUTOFF
    return Verdict("on_cutoff", share, are_many, urgent=True).worded(
        f"Of the patients, {number(count)} ({share:.1%}) sit exactly on the cutoff.",
        f"The theory takes {trial.source.name('x')} as continuous. If it is rounded, put the "
        "cutoff halfway between the last standard value and the first treated one.",
    )


def _noise_variance(sigma2: float, trial: Trial) -> Check:
    total, name = _sd(trial.x, trial.analysis_weights) ** 2, trial.source.name("x")
    if sigma2 < 0:
        finding = "negative, which no variance can be"
    else:
        finding = f"{sigma2 / total:.0%} of the variance of {name}" if total else "all there is"
    return Verdict("sigma2", float(sigma2), not 0 <= sigma2 <= total, urgent=True).worded(
        f"The noise variance sigma2 is {number(sigma2)}: {finding}.",
        "The model may not suit these data, or they say too little about sigma. Take sigma from "
        "repeated measurements, or compare other models.",
    )


def _sd(values: AnyArray, weights: AnyArray) -> float:
    return float(np.sqrt(np.cov(values, aweights=weights, ddof=0)))


def normal_diagnostics(
    equations: Equations, model: ChangeModel, trial: Trial, fit: Fitted | None, **own: Any
) -> dict[str, Callable[[], Check]]:
    """Return the checks that all normal models have, with a model's `own`."""
    plan = {"overidentification": partial(_overidentification, equations, model, trial), **own}
    if fit is None:
        return plan
    if "j_statistic" in fit.statistics:  # The model's own spare functions have been tested.
        del plan["overidentification"]
    return plan | {"noise_with_level": partial(_noise_with_level, model, fit)}


def _overidentification(equations: Equations, model: ChangeModel, trial: Trial) -> Check:
    """Test that u (D - c) + sigma2 u' has mean zero for more u functions than unknowns."""
    constant, slopes = _normal_moments(equations, model, trial)
    root = linear_gmm(constant, slopes, trial)
    free = np.tensordot(trial.analysis_weights, slopes, 1)
    test = _corrected(moment_test(constant + slopes @ root, trial, free), constant.shape[1], trial)
    remedy = (
        "The shift may depend on the level, the noise may not be normal, or a given sigma may be "
        "wrong. Try a drift term, or x and y on another scale such as the log."
    )
    return test.check("overidentification", "further u functions give the same answer", remedy)


def count_overidentification(model: Model, fit: Fitted) -> Check:
    """Test the equations of `PoissonUV` for more u functions than it has unknowns."""
    trial, root = fit.trial, fit.live().root
    rule, count = trial.allocation, np.round(trial.allocation.cutoff)
    edge = count if rule.treats(count) else count + rule.sign
    z, previous = (np.maximum(rule.sign * (edge - x), 0) for x in (trial.x, trial.x - 1))
    width = np.average(z, weights=trial.analysis_weights * ~trial.treated)
    powers = range(1, len(root) + _SPARE)
    columns = {
        "u": _rising(z, width, powers) * trial.standing_for[:, None],
        "previous_u": _rising(previous * (trial.x >= 1), width, powers),
    }
    terms, slopes = linearised(model, trial, root, columns)
    # The effect has the last equation to itself, and is the last of the names.
    free = np.tensordot(trial.analysis_weights, slopes, 1)
    test = moment_test(terms[:, :-1], trial, free[:-1, :-1])
    remedy = (
        'g does not follow the outcome: try g="saturating" or another g. Or the baseline count '
        "has more than Poisson noise, and the model does not suit it."
    )
    return test.check("overidentification", "further u functions give the same answer", remedy)


def noise_between_visits(equations: Equations, model: ChangeModel, trial: Trial) -> Check:
    """Test E d^2 = 2 sigma2, by how much it adds to the J of the u,v equations for x alone."""
    constant, slopes = _normal_moments(equations, model, trial)
    weights, arms, change = trial.analysis_weights, model.shift_terms(trial), trial.y - trial.x
    root = unequal = linear_gmm(constant, slopes, trial)
    for _ in range(_LINEARISATIONS):
        d = change - arms @ root[:2]
        last = -2 * np.column_stack([arms * d[:, None], np.ones_like(d)])
        both = np.column_stack([constant, d**2 - 2 * root[2] - last @ root])
        both_slopes = np.concatenate([slopes, last[:, None]], axis=1)
        root = linear_gmm(both, both_slopes, trial, start=root)
    terms, free = both + both_slopes @ root, np.tensordot(weights, both_slopes, 1)
    added = moment_test(terms, trial, free).statistic
    added -= moment_test(terms[:, :-1], trial, free[:-1]).statistic
    before = unequal[2]
    after = np.average((change - arms @ unequal[:2]) ** 2, weights=weights) - before
    x, y = trial.source.name("x"), trial.source.name("y")
    return _corrected(ChiSquared(max(added, 0.0), 1), terms.shape[1], trial).check(
        "noise_between_visits",
        "the noise is the same at both visits",
        "TwoEffects is biased by unequal noise. Use NormalUV, which does not need it to be equal.",
        f" Its variance appears to be {number(before)} in {x} and {number(after)} in {y}.",
    )


def _noise_with_level(model: ChangeModel, fit: Fitted) -> Check:
    """Test E u (d^2 - w2) = sigma^4 E u'', where u(0) = u'(0) = 0 and w2 is the variance of d.

    This is Stein's identity applied twice. Unlike the spread of d against x, it holds for any
    distribution of true levels.
    """
    trial, weights = fit.trial, fit.trial.analysis_weights
    names, drift, known = model.shift_names, model.shift_terms(trial), model.known_sigma
    d = trial.y - trial.x - drift @ np.hstack([fit.params[name] for name in names])
    sigma2 = fit.params["sigma2"] if known is None else known**2
    u, bend = (_u_functions(model, trial, (2, 4), order) for order in (0, 2))
    raw = u * d[:, None] ** 2 - sigma2**2 * bend
    terms = raw - u * np.sum(weights @ raw) / np.sum(weights @ u)
    of_shifts = np.column_stack([fit.influence[name] for name in names])
    estimated = -2 * of_shifts @ ((drift.T * weights * d) @ u)
    if known is None:
        estimated -= 2 * sigma2 * np.outer(fit.influence["sigma2"], weights @ bend)
    level, standard = trial.x + trial.y, weights * ~trial.treated
    upper = level > quantile(level, 0.5, standard)
    if not standard @ upper:
        raise NotCheckable("the data take too few distinct values")
    low, high = (np.sqrt(np.cov(d, aweights=standard * half, ddof=0)) for half in (~upper, upper))
    if trial.shares is not None:  # The influence values hold the shares already.
        estimated = quotient(estimated, trial.shares[:, None], 0)
    test = moment_test(terms + estimated, trial, (weights @ u)[:, None])
    return _corrected(test, terms.shape[1], trial).check(
        "noise_with_level",
        "the noise is the same at all levels",
        "The model needs constant noise in x. Try x and y on a log or square-root scale.",
        f" The change has sd {number(low)} in the lower half of the standard arm and "
        f"{number(high)} in the upper.",
    )


def _corrected(test: ChiSquared, equations: int, trial: Trial) -> ChiSquared:
    """Apply a Bartlett-type factor, since these skewed terms inflate a test in a small trial."""
    factor = 1 + _INFLATION * equations / float(trial.analysis_weights.sum())
    return test._replace(statistic=test.statistic / factor)


def _normal_moments(equations: Equations, model: ChangeModel, trial: Trial) -> tuple[Any, Any]:
    """Return the u,v equations as a constant and slopes in the shifts and, last, sigma2."""
    drift, sigma = model.shift_terms(trial), model.known_sigma
    count = 3 if len(model.shift_names) > 1 else drift.shape[1] + (sigma is None) + _SPARE
    u, du = (_u_functions(model, trial, range(1, count + 1), order) for order in (0, 1))

    def at(D: AnyArray, c: AnyArray, sigma2: float) -> AnyArray:
        return equations(D, trial.treated, u, du, c=c, sigma2=sigma2, effect=0)[0]

    zero = np.zeros_like(trial.y)
    slopes = [at(zero, term, 0) for term in drift.T] + ([] if sigma else [at(zero, zero, 1)])
    return at(trial.y - trial.x, zero, (sigma or 0) ** 2), np.stack(slopes, axis=2)


def _u_functions(model: ChangeModel, trial: Trial, powers: Any, order: int) -> AnyArray:
    """Return a derivative in x of u functions on each side where the model's shift is constant."""
    sides = [(trial.standing_for, -trial.allocation.sign)]
    if len(model.shift_names) > 1:
        sides.append((trial.treated, trial.allocation.sign))
    z, columns = np.abs(trial.x - trial.allocation.cutoff), []
    for members, direction in sides:
        if not (width := np.average(z, weights=trial.analysis_weights * members)):
            raise NotCheckable("a whole arm sits on the cutoff")
        columns.append(members[:, None] * direction**order * _rising(z, width, powers, order))
    return np.concatenate(columns, axis=1)


def _rising(z: AnyArray, width: float, powers: Any, order: int = 0) -> AnyArray:
    """Return powers of t = 1 - exp(-z / width), or a derivative of them in z.

    They are bounded, so that a few distant patients cannot decide a test.
    """
    coefficients = np.eye(max(powers) + 1)[:, list(powers)]
    for _ in range(order):  # dt/dz is (1 - t) / width.
        slope = polynomial.polyder(coefficients) / width
        coefficients = np.diff(slope, axis=0, prepend=0, append=0)
    return polynomial.polyvander(-np.expm1(-z / width), max(powers)) @ coefficients
