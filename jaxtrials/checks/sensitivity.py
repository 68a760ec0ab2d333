"""How the conclusion depends on what cannot be checked."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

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
from jaxtrials.engine.display import PLAIN, Block, Rounding, Table, number
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.results.non_inferiority import NonInferiority
from jaxtrials.engine.results.summary import is_risk


class SensitivityCurve(Record, kind="sensitivity_curve"):
    """The effect at each assumed value of the parameter `name`; NaN where there is none.

    `fitted` is the value in the model as given, whether estimated or assumed. `lost_at` is the
    nearest value at which an interval that excludes no effect comes to reach it, or else NaN.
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
            multiply it by, at which the interval's nearer limit is exactly null.
        lost_patients: For each arm that lost some, the amount or factor by which their outcome
            must differ from that of like patients who were seen, for the same to happen. It is
            NaN where no outcome could differ by so much.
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

    def table(self) -> Table:
        rows = [(name, *row) for name, curve in self.curves.items() for row in curve.rows()]
        return Table(("parameter", "value", "effect", "se", "low", "high"), rows)

    def headline(self) -> dict[str, Any]:
        names = ("effect", "conf_int", "level", "is_ratio", "tipping_point", "lost_patients")
        lost_at = {name: curve.lost_at for name, curve in self.curves.items()}
        return picked(self, *names) | {"lost_at": lost_at} | super().headline()

    def blocks(self, show: Rounding = PLAIN) -> list[Block]:
        blocks: list[Block] = [self._describe_tipping_point(show)]
        for arm, amount in (self.lost_patients or {}).items():
            blocks.append(self._describe_lost_patients(arm, amount, show))
        for name, curve in self.curves.items():
            blocks += self._curve_blocks(name, curve, show)
        if not self.is_declared:
            blocks.append(
                "Not checked: the model's own assumptions, as it declares no `variations`."
            )
        return blocks

    @property
    def _null(self) -> int:
        """The effect where the treatments are alike, as it is printed."""
        return 1 if self.is_ratio else 0

    @property
    def _includes_null(self) -> bool:
        low, high = self.conf_int
        return low <= self._null <= high

    def _describe_tipping_point(self, show: Rounding) -> str:
        if self.against is not None:
            return self._describe_tipping_at_margin(self.against, show)
        null = self._null
        interval = f"The {100 * self.level:g}% interval, {show.span(*self.conf_int)},"
        supposing = (
            "Were the treated patients' true outcome on the standard treatment "
            f"{self._describe_error(self.tipping_point, show)} the model says"
        )
        if self._includes_null:
            return (
                f"{interval} holds {null}, so there is no effect to overturn. {supposing}, it "
                f"would just exclude {null}."
            )
        return (
            f"{interval} excludes {null}. {supposing}, the interval would reach {null}; were it "
            f"{self._describe_error(self.effect, show)} the model says, the whole effect would be "
            "gone."
        )

    def _describe_tipping_at_margin(self, test: NonInferiority, show: Rounding) -> str:
        change = "reach" if test.holds else "just clear"
        return (
            "Were the treated patients' true outcome on the standard treatment "
            f"{self._describe_error(self.tipping_point, show)} the model says, the interval "
            f"would {change} the margin."
        )

    def _describe_lost_patients(self, arm: str, amount: float, show: Rounding) -> str:
        verb = "just exclude" if self._includes_null else "reach"
        change = f"{verb} {self._null}"
        if np.isnan(amount):
            return f"Nothing that befell the lost patients of the {arm} arm could make it {change}."
        return (
            f"It would also {change} were the mean outcome of the {arm} arm's lost patients about "
            f"{self._describe_error(amount, show)} like patients who were seen had."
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
        elif np.all(curve.low > self._null) or np.all(curve.high < self._null):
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

    Args:
        sigma: Values of the sd of the noise in x, for the normal models; by default 0.1 to 0.9
            times the sd of x. Each is a refit, by `NormalUV` for a model that takes no sigma.
        c: For the normal models, values of the shift on the standard treatment, which give an
            effect of sum(y - x - c) / n_new; by default within half an sd of y - x of the fitted
            c. For `AuxiliaryRegression`, values of its multiplier; by default its own +- 1/2.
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

    require_methods(model, "variations")
    variations = fit.model.variations(fit)
    requested = {"sigma": sigma, "c": c, **others}
    curves = {}
    for variation in variations or ():
        values = _values_to_try(variation, requested.get(variation.name))
        curves[variation.name] = _curve(fit, variation, values, level)

    for name in requested:
        if requested[name] is not None and name not in curves:
            raise InputError(
                f"{type(model).__name__} has no single {name} to vary on this trial. Leave it out."
            )

    tipping = tipping_of(fit, level, against=against)
    result = dataclasses.replace(tipping, curves=curves, is_declared=variations is not None)
    return fit.pass_findings_to(result)


def tipping_of(
    fit: Fit, level: float = 0.95, *, against: NonInferiority | None = None
) -> Sensitivity:
    """Return the part of a sensitivity analysis that needs no further fit."""
    summary = _summary(fit, level)
    estimand = fit.estimand
    tipping_point = summary.low if summary.effect > estimand.null else summary.high
    if against is not None:
        limit = summary.high if against.better == "lower" else summary.low
        tipping_point = estimand.contrast(limit, against.bound)
    return Sensitivity(
        against=against,
        effect=summary.effect,
        conf_int=(summary.low, summary.high),
        level=float(level),
        is_ratio=estimand.is_ratio,
        tipping_point=tipping_point,
        curves={},
        lost_patients=_tipping_in_lost_patients(fit, tipping_point),
    )


def _tipping_in_lost_patients(fit: Fit, tipping_point: float) -> dict[str, float] | None:
    """Return how far each arm's lost patients must differ from those seen, to tip the finding.

    An arm's mean moves by its share of lost patients times that difference. A rise in the standard
    arm's mean raises the counterfactual, and a rise in the new arm's acts as a fall in it.
    """
    lost_standard, lost_new = fit.trial.n_lost
    arms = [("standard", 1, lost_standard, fit.n_standard), ("new", -1, lost_new, fit.n_new)]

    differences = {}
    for arm, sign, n_lost, n_seen in arms:
        if not n_lost:
            continue
        n_arm = n_lost + n_seen
        if fit.estimand.is_ratio:
            arm_factor = np.float64(tipping_point) ** sign
            difference = float(1 + (arm_factor - 1) * n_arm / n_lost)
            is_impossible = difference < 0
        else:
            difference = float(sign * tipping_point * n_arm / n_lost)
            is_impossible = abs(difference) > 1 and is_risk(fit)
        differences[arm] = np.nan if is_impossible else difference
    return differences or None


def _values_to_try(variation: Variation, requested: Sequence[float] | None) -> np.ndarray:
    """Return the values that the caller asked for, or else the model's defaults."""
    if requested is not None and (np.ndim(requested) != 1 or not len(requested)):
        raise InputError(f"{variation.name} is {requested!r}. Give a list of values.")
    values = variation.values if requested is None else requested
    return np.array([as_scalar(value, variation.name) for value in values])


def _curve(fit: Fit, variation: Variation, values: np.ndarray, level: float) -> SensitivityCurve:
    """Refit the model at each value of one of its assumptions."""
    null = fit.estimand.null
    direction = np.sign(fit.effect - null)

    def refit(value: float) -> _Summary:
        try:
            return _summary(quiet_fit(variation.assuming(value), fit.trial), level)
        except EstimationError:
            return _NO_ESTIMATE

    def margin(summary: _Summary) -> float:
        """Return how far the interval's nearer limit is from no effect, on the estimate's side."""
        nearer_limit = summary.low if direction > 0 else summary.high
        return float(direction * (nearer_limit - null))

    summaries = [refit(value) for value in values]
    effect, se, low, high = np.array(summaries).T

    lost_at = np.nan
    if margin(_summary(fit, level)) > 0:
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


def _summary(fit: Fit, level: float) -> _Summary:
    low, high = fit.conf_int(level)
    return _Summary(effect=float(fit.effect), se=float(fit.se), low=float(low), high=float(high))
