"""How the conclusion depends on what cannot be checked."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.checks.lost_patients import shift_of_lost
from jaxtrials.data import AnyArray, EstimationError, InputError, Trial, as_scalar, require_fraction
from jaxtrials.engine import (
    Model,
    Record,
    Result,
    Variation,
    picked,
    quiet_fit,
    require_concrete,
    require_methods,
)
from jaxtrials.engine.check import NotCheckable
from jaxtrials.engine.display import PLAIN, Block, Rounding, Table, number
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.results.margin_scales import Measure, measure_on
from jaxtrials.engine.results.non_inferiority import NonInferiority


class SensitivityCurve(Record, kind="sensitivity_curve"):
    """The effect at each assumed value of the parameter `name`; NaN where there is none.

    `fitted` is the value in the model as given, whether estimated or assumed. `lost_at` is the
    nearest value at which an interval that excludes no effect, or clears a margin, comes to reach
    it, or else NaN.
    """

    name: str
    meaning: str
    fitted: float
    values: AnyArray
    effect: AnyArray
    se: AnyArray
    low: AnyArray
    high: AnyArray
    lost_at: float = np.nan

    def rows(self) -> list[tuple[Any, ...]]:
        """Return (value, effect, se, low, high) for each value."""
        return list(zip(self.values, self.effect, self.se, self.low, self.high, strict=True))


class Sensitivity(Result, kind="sensitivity"):
    """The effect under other assumptions.

    Attributes:
        tipping_point: The amount to add to the counterfactual, or for a ratio the factor to
            multiply it by, at which the interval's nearer limit is exactly null; or, `against` a
            margin, at which its worse limit is on the margin.
        lost_patients: For each arm that lost some, the amount or factor by which their outcome
            must differ from that of like patients who were seen, for the effect to move as far
            when they are filled in and the model is refitted. It is NaN where no shift will do.
        unexamined: For an arm that lost some and has no such figure, the reason.
        against: Any test of non-inferiority. All the figures are then on the scale of its margin.
        curves: By name, one for each of the model's `variations`.
    """

    effect: float
    conf_int: tuple[float, float]
    level: float
    is_ratio: bool
    tipping_point: float
    curves: dict[str, SensitivityCurve]
    is_declared: bool = True
    lost_patients: dict[str, float] | None = None
    against: NonInferiority | None = None
    unexamined: dict[str, str] | None = None

    @property
    def bound(self) -> float:
        """The effect that the interval must exclude: no effect, or that at the margin."""
        if self.against is not None:
            return self.against.bound
        return 1.0 if self.is_ratio else 0.0

    def table(self) -> Table:
        rows = [(name, *row) for name, curve in self.curves.items() for row in curve.rows()]
        return Table(("parameter", "value", "effect", "se", "low", "high"), rows)

    def headline(self) -> dict[str, Any]:
        names = ("effect", "conf_int", "level", "is_ratio", "tipping_point", "lost_patients")
        lost_at = {name: curve.lost_at for name, curve in self.curves.items()}
        return picked(self, *names, "bound") | {"lost_at": lost_at} | super().headline()

    def blocks(self, show: Rounding = PLAIN) -> list[Block]:
        if self.against is not None:
            show = self.against.rounding(show)
        blocks: list[Block] = [self._describe_tipping_point(show)]
        for arm, amount in (self.lost_patients or {}).items():
            blocks.append(self._describe_lost_patients(arm, amount, show))
        for arm, reason in (self.unexamined or {}).items():
            blocks.append(f"Not checked: the {arm} arm's lost patients, as {reason}.")
        for name, curve in self.curves.items():
            blocks += self._curve_blocks(name, curve, show)
        if not self.is_declared:
            blocks.append(
                "Not checked: the model's own assumptions, as it declares no `variations`."
            )
        return blocks

    def _clears(self, low: AnyArray, high: AnyArray) -> bool:
        """Return whether these intervals all lie to one side of `bound`: a margin's better one."""
        is_above = bool(np.all(low > self.bound))
        is_below = bool(np.all(high < self.bound))
        if self.against is None:
            return is_above or is_below
        return is_below if self.against.better == "lower" else is_above

    @property
    def _change(self) -> str:
        """What the interval does at the tipping point, such as "reach 0"."""
        if self.against is not None:
            return "reach the margin" if self.against.holds else "just clear the margin"
        verb = "reach" if self._clears(*self.conf_int) else "just exclude"
        return f"{verb} {self.bound:g}"

    def _describe_tipping_point(self, show: Rounding) -> str:
        test = self.against
        interval = f"The {100 * self.level:g}% interval, {show.span(*self.conf_int)},"
        outcome = "odds" if test is not None and test.scale == "odds-ratio" else "outcome"
        supposing = (
            f"Were the treated patients' true {outcome} on the standard treatment "
            f"{self._describe_error(self.tipping_point, show)} the model says"
        )
        if test is not None:
            clears = "clears" if test.holds else "does not clear"
            return (
                f"The {100 * self.level:g}% interval of the {test.measure or 'effect'}, "
                f"{show.span(*self.conf_int)}, {clears} {test.describe_margin(show)}. "
                f"{supposing}, the interval would {self._change}."
            )
        if not self._clears(*self.conf_int):
            return (
                f"{interval} holds {self.bound:g}, so there is no effect to overturn. "
                f"{supposing}, it would {self._change}."
            )
        return (
            f"{interval} excludes {self.bound:g}. {supposing}, the interval would {self._change}; "
            f"were it {self._describe_error(self.effect, show)} the model says, the whole effect "
            "would be gone."
        )

    def _describe_lost_patients(self, arm: str, amount: float, show: Rounding) -> str:
        if np.isnan(amount):
            return (
                f"No shift in the outcomes of all the {arm} arm's lost patients, however large, "
                f"would make it {self._change}."
            )
        return (
            f"It would also {self._change} were the mean outcome of the {arm} arm's lost patients "
            f"about {self._describe_error(amount, show)} like patients who were seen had."
        )

    def _describe_error(self, error: float, show: Rounding) -> str:
        """Return a phrase such as "2 higher than", or for a ratio "2 times what"."""
        if self.is_ratio:
            return f"{show(error)} times what"
        direction = "higher" if error > 0 else "lower"
        return f"{show.amount(abs(error))} {direction} than"

    def _curve_blocks(self, name: str, curve: SensitivityCurve, show: Rounding) -> list[Block]:
        table = Table(
            columns=(name, "effect", "se", "low", "high"),
            rows=curve.rows(),
            title=f"The effect at other values of {name}, {curve.meaning}",
        )
        blocks: list[Block] = [show.table(table)]
        if np.isfinite(curve.lost_at):
            blocks.append(
                f"The finding is lost at {name} = {number(curve.lost_at)}; the model has "
                f"{number(curve.fitted)}."
            )
        elif self._clears(curve.low, curve.high):
            blocks.append(f"The finding holds at all these values of {name}.")
        return blocks


class _Summary(NamedTuple):
    """An effect with its standard error and its confidence limits."""

    effect: float
    se: float
    low: float
    high: float


_NO_ESTIMATE = _Summary(effect=np.nan, se=np.nan, low=np.nan, high=np.nan)


def sensitivity(
    model: Model,
    trial: Trial,
    *,
    sigma: Sequence[float] | None = None,
    c: Sequence[float] | None = None,
    level: float = 0.95,
    against: NonInferiority | None = None,
    **others: Sequence[float] | None,
) -> Sensitivity:
    """Say how far the counterfactual must be off to change the conclusion, and vary assumptions.

    The effect is observed less counterfactual, so an error of e in the counterfactual moves the
    whole interval by e; for a ratio, a factor does the same. That part suits any model (ours).
    Lost patients are filled in from a regression within their arm, and shifted until the refitted
    effect has moved as far (National Research Council 2010, chapter 5). The interval keeps its
    width throughout.

    Args:
        sigma: Values of the sd of the noise in x, for the normal models; by default 0.1 to 0.9
            times the sd of x. Each is a refit, by `NormalUV` for a model that takes no sigma.
        c: For the normal models, values of the shift on the standard treatment, which give an
            effect of sum(y - x - c) / n_new; by default within half an sd of y - x of the fitted
            c. For `AuxiliaryRegression`, values of its multiplier; by default its own +- 1/2.
        against: The result of `non_inferiority` for this model and trial. The conclusion is then
            that test's, and its margin, scale and level are used.
        others: Values for any other of the model's `variations`, by name, such as the `bend`
            and `heterogeneity` of `Smooth`; by default, from a quarter to 64 times its own.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 250))
    >>> x = 2 * level + noise
    >>> y = 2 * level + later_noise - 3 * (x > 1)  # Simulated, with an effect of -3.
    >>> trial = jt.Trial(x=x, y=y, allocation=jt.above(1))
    >>> found = jt.sensitivity(jt.NormalUV(sigma=1), trial, sigma=[0.5, 1, 1.5])
    >>> bool(np.all(found.curves["sigma"].high < 0))
    True
    """
    require_concrete("sensitivity")
    require_fraction("level", level)
    fit = quiet_fit(model, trial)
    tipping = tipping_of(fit, level, against=against)

    require_methods(model, "variations")
    variations = fit.model.variations(fit)
    requested = {"sigma": sigma, "c": c, **others}
    curves = {}
    for variation in variations or ():
        values = _values_to_try(variation, requested.get(variation.name))
        curves[variation.name] = _curve(fit, variation, values, tipping)

    for name in requested:
        if requested[name] is not None and name not in curves:
            raise InputError(
                f"{type(model).__name__} has no single {name} to vary on this trial. Leave it out."
            )

    result = dataclasses.replace(tipping, curves=curves, is_declared=variations is not None)
    return fit.pass_findings_to(result)


def tipping_of(
    fit: Fit, level: float = 0.95, *, against: NonInferiority | None = None
) -> Sensitivity:
    """Return the tipping points: to no effect, or to the margin of a test of this fit."""
    measure = _measure(fit, against)
    if against is None:
        effect, _, low, high = _summary(fit, level, measure)
        tipping_point = low if effect > fit.estimand.null else high
    else:
        level = 1 - 2 * against.alpha
        effect = against.effect
        low, high = against.conf_int
        worse_limit = high if against.better == "lower" else low
        contrast = np.divide if against.is_ratio else np.subtract
        tipping_point = float(contrast(worse_limit, against.bound))

    shifts = {}
    unexamined = {}
    for arm, n_lost in zip(("standard", "new"), fit.trial.n_lost, strict=True):
        if not n_lost:
            continue
        try:
            shifts[arm] = shift_of_lost(fit, arm, measure, tipping_point)
        except NotCheckable as reason:
            unexamined[arm] = str(reason)

    return Sensitivity(
        effect=effect,
        conf_int=(low, high),
        level=float(level),
        is_ratio=measure.scale != "difference",
        tipping_point=tipping_point,
        curves={},
        lost_patients=shifts or None,
        unexamined=unexamined or None,
        against=against,
    )


def _measure(fit: Fit, against: NonInferiority | None) -> Measure:
    """Return what the conclusion is about: the effect, or what a test of this fit has tested."""
    if against is None:
        return measure_on(None, fit)
    if not isinstance(against, NonInferiority):
        raise InputError(
            f"against is {against!r}. Give a test, as in against=fit.non_inferiority(margin=0.1, "
            'better="lower").'
        )
    measure = measure_on(against.scale, fit)
    if not np.isclose(measure.value(fit.params), against.effect, rtol=1e-6, atol=0):
        raise InputError("against is a test of another estimate. Test this model on this trial.")
    return measure


def _values_to_try(variation: Variation, requested: Sequence[float] | None) -> np.ndarray:
    """Return the values that the caller asked for, or else the model's defaults."""
    if requested is not None and (np.ndim(requested) != 1 or not len(requested)):
        raise InputError(f"{variation.name} is {requested!r}. Give a list of values.")
    values = variation.values if requested is None else requested
    return np.array([as_scalar(value, variation.name) for value in values])


def _curve(
    fit: Fit, variation: Variation, values: np.ndarray, tipping: Sensitivity
) -> SensitivityCurve:
    """Refit the model at each value of one of its assumptions."""
    level = tipping.level
    measure = _measure(fit, tipping.against)
    direction = np.sign(tipping.effect - tipping.bound)
    if tipping.against is not None:
        direction = -1 if tipping.against.better == "lower" else 1

    def refit(value: float) -> _Summary:
        try:
            return _summary(quiet_fit(variation.assuming(value), fit.trial), level, measure)
        except EstimationError:
            return _NO_ESTIMATE

    def margin(summary: _Summary) -> float:
        """Return how far the interval's nearer limit is from the bound, on the finding's side."""
        nearer_limit = summary.low if direction > 0 else summary.high
        return float(direction * (nearer_limit - tipping.bound))

    summaries = [refit(value) for value in values]
    effect, se, low, high = np.array(summaries).T

    lost_at = np.nan
    if margin(_summary(fit, level, measure)) > 0:
        is_lost = [margin(summary) <= 0 for summary in summaries]
        lost_at = _nearest_crossing(
            lambda value: margin(refit(value)), fitted=variation.fitted, lost=values[is_lost]
        )

    return SensitivityCurve(
        name=variation.name,
        meaning=variation.meaning,
        fitted=float(variation.fitted),
        values=values,
        effect=effect,
        se=se,
        low=low,
        high=high,
        lost_at=lost_at,
    )


def _nearest_crossing(
    margin_at: Callable[[float], float], *, fitted: float, lost: np.ndarray
) -> float:
    """Return where the margin reaches 0 between `fitted` and the nearest of `lost`, or NaN."""
    if not lost.size or not np.isfinite(fitted) or fitted == 0:
        return np.nan
    # The refit may use another model, whose interval can reach no effect even at `fitted`.
    if not margin_at(fitted) > 0:
        return np.nan

    from scipy.optimize import brentq

    nearest = lost[np.argmin(abs(lost - fitted))]
    try:
        return brentq(margin_at, fitted, nearest, rtol=1e-6, xtol=1e-300)
    except ValueError:  # No estimate exists somewhere between.
        return np.nan


def _summary(fit: Fit, level: float, measure: Measure) -> _Summary:
    measured, name = measure.within(fit)
    estimate = measured.estimate(name)
    low, high = measured.conf_int(level, name=name)
    return _Summary(
        effect=float(estimate.value), se=float(estimate.se), low=float(low), high=float(high)
    )
