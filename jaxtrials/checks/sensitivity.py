"""How the conclusion depends on what cannot be checked."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtrials.data import AnyArray, EstimationError, InputError, Trial, as_scalar, require_fraction
from jaxtrials.engine import Model, Record, Result, Variation, picked, quiet_fit, require_concrete
from jaxtrials.engine.display import PLAIN, Block, Rounding, Table, number
from jaxtrials.engine.results.fit import Fit, is_risk

_Point = tuple[float, float, float, float]  # The effect, its standard error and its limits.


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

    def table(self) -> Table:
        rows = [(name, *row) for name, curve in self.curves.items() for row in curve.rows()]
        return Table(("parameter", "value", "effect", "se", "low", "high"), rows)

    def headline(self) -> dict[str, Any]:
        names = ("effect", "conf_int", "level", "is_ratio", "tipping_point", "lost_patients")
        lost_at = {"lost_at": {name: curve.lost_at for name, curve in self.curves.items()}}
        return picked(self, *names) | lost_at | super().headline()

    def blocks(self, show: Rounding = PLAIN) -> list[Block]:
        tables: list[Block] = []
        for name, curve in self.curves.items():
            title = f"The effect at other values of {name}, {curve.meaning}"
            table = Table((name, "effect", "se", "low", "high"), curve.rows(), title)
            tables.append(show.table(table))
            if np.isfinite(curve.lost_at):
                lost, fitted = number(curve.lost_at), number(curve.fitted)
                tables.append(f"The finding is lost at {name} = {lost}; the model has {fitted}.")
            elif np.all(curve.low > self.is_ratio) or np.all(curve.high < self.is_ratio):
                tables.append(f"The finding holds at all these values of {name}.")
        unchecked = "Not checked: the model's own assumptions, as it declares no `variations`."
        tables += [] if self.is_declared else [unchecked]
        return [self._tipping(show), *self._lost(show), *tables]

    def _tipping(self, show: Rounding) -> str:
        (low, high), null = self.conf_int, int(self.is_ratio)
        opening = f"The {100 * self.level:g}% interval, {show.span(low, high)},"
        outcome = "Were the treated patients' true outcome on the standard treatment"
        tipping, whole = self._off(self.tipping_point, show), self._off(self.effect, show)
        if low <= null <= high:
            return (
                f"{opening} holds {null}, so there is no effect to overturn. {outcome} "
                f"{tipping} the model says, it would just exclude {null}."
            )
        return (
            f"{opening} excludes {null}. {outcome} {tipping} the model says, the interval would "
            f"reach {null}; were it {whole} the model says, the whole effect would be gone."
        )

    def _lost(self, show: Rounding) -> list[str]:
        (low, high), null = self.conf_int, int(self.is_ratio)
        change = "just exclude" if low <= null <= high else "reach"
        return [
            f"Nothing that befell the lost patients of the {arm} arm could make it {change} {null}."
            if np.isnan(amount)
            else f"It would also {change} {null} were the mean outcome of the {arm} arm's "
            f"lost patients about {self._off(amount, show)} like patients who were seen had."
            for arm, amount in (self.lost_patients or {}).items()
        ]

    def _off(self, error: float, show: Rounding) -> str:
        if self.is_ratio:
            return f"{show(error)} times what"
        return f"{show.amount(abs(error))} {'higher' if error > 0 else 'lower'} than"


def sensitivity(
    model: Model,
    trial: Trial,
    *,
    sigma: Sequence[float] | None = None,
    c: Sequence[float] | None = None,
    level: float = 0.95,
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
    declared, given = fit.model.variations(fit), {"sigma": sigma, "c": c, **others}
    curves = {v.name: _curve(v, given.get(v.name), fit, level) for v in declared or ()}
    if idle := [name for name in given if given[name] is not None and name not in curves]:
        raise InputError(
            f"{type(model).__name__} has no single {idle[0]} to vary on this trial. Leave it out."
        )
    found = tipping_of(fit, level)
    return dataclasses.replace(found, curves=curves, is_declared=declared is not None)


def tipping_of(fit: Fit, level: float = 0.95) -> Sensitivity:
    """Return the part of a sensitivity analysis that needs no further fit."""
    effect, _, low, high = _point(fit, level)
    is_ratio = "effect" in fit.ratios
    tipping = low if effect > is_ratio else high
    figures = effect, (low, high), float(level), is_ratio, tipping
    return Sensitivity(*figures, {}, lost_patients=_lost_tipping(fit, tipping))


def _lost_tipping(fit: Fit, tipping: float) -> dict[str, float] | None:
    """Invert the change in an arm's mean, which is its share lost times their difference."""
    found, (standard, new) = {}, fit.trial.n_lost
    arms = ("standard", 1, standard, fit.n_standard), ("new", -1, new, fit.n_new)
    for arm, sign, lost, seen in arms:
        if lost and "effect" in fit.ratios:
            factor = 1 + (np.float64(tipping) ** sign - 1) * (lost + seen) / lost
            found[arm] = float(factor) if factor >= 0 else np.nan
        elif lost:
            amount = float(sign * tipping * (lost + seen) / lost)
            found[arm] = np.nan if abs(amount) > 1 and is_risk(fit) else amount
    return found or None


def _curve(variation: Variation, given: Any, fit: Fit, level: float) -> SensitivityCurve:
    name, meaning, fitted, values, assuming = variation
    if given is not None and (np.ndim(given) != 1 or not len(given)):
        raise InputError(f"{name} is {given!r}. Give a list of values.")
    values = np.array([as_scalar(value, name) for value in (values if given is None else given)])

    def at(value: float) -> _Point:
        try:
            return _point(quiet_fit(assuming(value), fit.trial), level)
        except EstimationError:
            return np.nan, np.nan, np.nan, np.nan

    points, null = np.array([*map(at, values)]), float("effect" in fit.ratios)
    side = np.sign(fit.effect - null)

    def margin(point: Any) -> float:
        """Return how far the interval's nearer limit is from no effect, on the estimate's side."""
        return float(side * (point[2 if side > 0 else 3] - null))

    (effect, se, low, high), lost_at = points.T, np.nan
    if margin(_point(fit, level)) > 0 and np.isfinite(fitted):
        lost = values[[margin(point) <= 0 for point in points]]
        # The model that is told its own fitted value may be another, and may have lost it there.
        if lost.size and fitted != 0 and margin(at(fitted)) > 0:
            from scipy.optimize import brentq

            nearest = lost[np.argmin(abs(lost - fitted))]
            with contextlib.suppress(ValueError):  # No estimate exists somewhere between.
                lost_at = brentq(lambda v: margin(at(v)), fitted, nearest, rtol=1e-6, xtol=1e-300)
    return SensitivityCurve(name, meaning, float(fitted), values, effect, se, low, high, lost_at)


def _point(fit: Fit, level: float) -> _Point:
    low, high = fit.conf_int(level)
    return float(fit.effect), float(fit.se), float(low), float(high)
