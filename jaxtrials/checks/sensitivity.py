"""How the conclusion depends on what cannot be checked."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxtrials.assured.auxiliary_regression import AuxiliaryRegression
from jaxtrials.assured.normal_density import NormalDensity
from jaxtrials.assured.normal_uv import NormalUV
from jaxtrials.assured.parts.change_model import ChangeModel
from jaxtrials.assured.u.interface import Family
from jaxtrials.checks import naming as support
from jaxtrials.data.arrays import AnyArray, as_scalar
from jaxtrials.data.errors import EstimationError, InputError, require_fraction
from jaxtrials.data.trial import Trial
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.distributions import critical_value
from jaxtrials.engine.results.base import Record, Result
from jaxtrials.engine.results.display import Block, Table, number
from jaxtrials.engine.results.fit import Fit

_STEPS = np.linspace(-1, 1, 9)
_Point = tuple[float, float, float, float]  # The effect, its standard error and its limits.


class SensitivityCurve(Record):
    """The effect at each assumed value of the parameter `name`; NaN where there is none.

    `fitted` is the value in the model as given, whether estimated or assumed.
    """

    kind: ClassVar[str] = "sensitivity_curve"

    name: str
    meaning: str
    fitted: float
    values: AnyArray
    effect: AnyArray
    se: AnyArray
    low: AnyArray
    high: AnyArray

    def rows(self) -> list[tuple[Any, ...]]:
        """Return (value, effect, se, low, high) for each value."""
        return list(zip(self.values, self.effect, self.se, self.low, self.high, strict=True))


class Sensitivity(Result):
    """The effect under other assumptions.

    Attributes:
        tipping_point: The amount to add to the counterfactual, or for a ratio the factor to
            multiply it by, at which the interval's nearer limit is exactly null.
        curves: By name, "sigma" and "c" where the model has them.
    """

    kind: ClassVar[str] = "sensitivity"

    effect: float
    conf_int: tuple[float, float]
    level: float
    is_ratio: bool
    tipping_point: float
    curves: dict[str, SensitivityCurve]

    def table(self) -> Table:
        rows = [(name, *row) for name, curve in self.curves.items() for row in curve.rows()]
        return Table(("parameter", "value", "effect", "se", "low", "high"), rows)

    def headline(self) -> dict[str, Any]:
        names = ("effect", "conf_int", "level", "is_ratio", "tipping_point")
        return {name: getattr(self, name) for name in names} | super().headline()

    def blocks(self) -> list[Block]:
        tables = [
            Table(
                (name, "effect", "se", "low", "high"),
                curve.rows(),
                f"The effect if {name}, {curve.meaning}, were known",
            )
            for name, curve in self.curves.items()
        ]
        return [self._tipping(), *tables]

    def _tipping(self) -> str:
        (low, high), null = self.conf_int, int(self.is_ratio)
        opening = f"The {100 * self.level:g}% interval, {number(low)} to {number(high)},"
        outcome = "Were the treated patients' true outcome on the standard treatment"
        if low <= null <= high:
            return (
                f"{opening} holds {null}, so there is no effect to overturn. {outcome} "
                f"{self._off(self.tipping_point)} the model says, it would just exclude {null}."
            )
        return (
            f"{opening} excludes {null}. {outcome} {self._off(self.tipping_point)} the model "
            f"says, the interval would reach {null}; were it {self._off(self.effect)} the model "
            "says, the whole effect would be gone."
        )

    def _off(self, error: float) -> str:
        if self.is_ratio:
            return f"{number(error)} times what"
        return f"{number(abs(error))} {'higher' if error > 0 else 'lower'} than"


def sensitivity(
    model: Model,
    trial: Trial,
    *,
    sigma: Sequence[float] | None = None,
    c: Sequence[float] | None = None,
    level: float = 0.95,
) -> Sensitivity:
    """Say how far the counterfactual must be off to change the conclusion, and vary sigma and c.

    The effect is observed less counterfactual, so an error of e in the counterfactual moves the
    whole interval by e; for a ratio, a factor does the same. That part suits any model (ours).

    Args:
        sigma: Values of the sd of the noise in x, for the normal models; by default 0.1 to 0.9
            times the sd of x. Each is a refit, by `NormalUV` for a model that takes no sigma.
        c: For the normal models, values of the shift on the standard treatment, which give an
            effect of sum(y - x - c) / n_new; by default within half an sd of y - x of the fitted
            c. For `AuxiliaryRegression`, values of its multiplier; by default its own +- 1/2.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 250))
    >>> x = 2 * level + noise
    >>> y = 2 * level + later_noise - 3 * (x > 1)  # Simulated, with an effect of -3.
    >>> trial = jt.Trial(x=x, y=y, allocation=jt.above(1))
    >>> found = jt.sensitivity(jt.NormalUV(sigma=1), trial, sigma=[0.5, 1, 1.5])
    >>> bool(np.all(found.curves["sigma"].high < 0))
    True
    """
    support.require_concrete("sensitivity")
    require_fraction("level", level)
    fit = support.quiet_fit(model, trial)
    curves = {}
    for name, given, make in (("sigma", sigma, _sigma_curve), ("c", c, _c_curve)):
        if (curve := make(fit, _values(name, given), level)) is not None:
            curves[name] = curve
        elif given is not None:
            raise InputError(
                f"{type(model).__name__} has no single {name} to vary on this trial. Leave it out."
            )
    effect, _, low, high = _point(fit, level)
    is_ratio = "effect" in model.ratios
    tipping = low if effect > is_ratio else high
    return Sensitivity(effect, (low, high), float(level), is_ratio, tipping, curves)


def _values(name: str, given: Any) -> AnyArray:
    if given is None:
        return None
    if np.ndim(given) != 1 or not len(given):
        raise InputError(f"{name} is {given!r}. Give a list of values.")
    return np.array([as_scalar(value, name, positive=name == "sigma") for value in given])


def _sigma_curve(fit: Fit, values: AnyArray, level: float) -> SensitivityCurve | None:
    model, trial = support.inner(fit.model), fit.trial
    if not isinstance(model, ChangeModel):
        return None
    u, drift = getattr(model, "u", None), getattr(model, "drift", None)

    def assuming(sigma: float) -> Model:
        if isinstance(model, NormalDensity):
            return NormalDensity(sigma=sigma)
        # A family's parameters may be shaped for an unknown sigma.
        return NormalUV(None if isinstance(u, Family) else u, sigma, drift)

    known, sigma2 = getattr(model, "sigma", None), fit.params.get("sigma2", 0.0)
    fitted = known or (np.sqrt(sigma2) if sigma2 >= 0 else np.nan)
    if values is None:
        values = _sd(trial.x, trial.frequencies) * (0.5 + 0.4 * _STEPS)
    meaning = f"the sd of the noise in {trial.source.name('x')}"
    return _curve("sigma", meaning, fitted, values, _refits(assuming, trial, level))


def _c_curve(fit: Fit, values: AnyArray, level: float) -> SensitivityCurve | None:
    model, trial = support.inner(fit.model), fit.trial
    if isinstance(model, AuxiliaryRegression) and trial.auxiliary is not None:
        fitted = fit.params["c"] if model.c is None else model.c
        refit = _refits(lambda c: AuxiliaryRegression(c, transform=model.transform), trial, level)
        values = fitted + _STEPS / 2 if values is None else values
        return _curve(
            "c", f"the multiplier of {trial.source.name('auxiliary')}", fitted, values, refit
        )
    if not isinstance(model, ChangeModel) or getattr(model, "drift", None) is not None:
        return None
    change, fitted = trial.y - trial.x, fit.params["c" if "c" in fit.params else "c_standard"]

    def at(c: float) -> _Point:
        effect = trial.frequencies @ (change - c) / trial.n_new
        se = support.standard_error((change - c - trial.treated * effect) / trial.n_new, trial)
        margin = critical_value(level, fit.df) * se
        return effect, se, effect - margin, effect + margin

    if values is None:
        values = fitted + _sd(change, trial.frequencies * ~trial.treated) * _STEPS / 2
    return _curve("c", "the mean change on the standard treatment", fitted, values, at)


def _refits(assuming: Callable[..., Model], trial: Trial, level: float) -> Callable[..., _Point]:
    def at(value: float) -> _Point:
        try:
            return _point(support.quiet_fit(assuming(value), trial), level)
        except EstimationError:
            return np.nan, np.nan, np.nan, np.nan

    return at


def _curve(
    name: str, meaning: str, fitted: Any, values: AnyArray, at: Callable[..., _Point]
) -> SensitivityCurve:
    points = np.array([at(value) for value in values], float)
    return SensitivityCurve(name, meaning, float(fitted), values, *points.T)


def _point(fit: Fit, level: float) -> _Point:
    low, high = fit.conf_int(level)
    return float(fit.effect), float(fit.se), float(low), float(high)


def _sd(values: AnyArray, weights: AnyArray) -> float:
    return float(np.sqrt(np.cov(values, aweights=weights, ddof=0)))
