"""A population for each type of outcome."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data import AnyArray, InputError, as_scalar, is_traced, whole
from jaxtrials.design.planning.population import Column, Fields, Population, Treated
from jaxtrials.design.planning.requirements import require_events
from jaxtrials.engine import Model, as_function, square_root

_RANGES: dict[str, Callable[[float], bool]] = {
    "above 0": lambda value: value > 0,
    "from 0 up": lambda value: value >= 0,
    "strictly between 0 and 1": lambda value: 0 < value < 1,
    "from 0 to below 1": lambda value: 0 <= value < 1,
}


def _number(name: str, within: str | None = None, *, default: Any = dataclasses.MISSING) -> Any:
    """Declare a keyword-only field that holds one number, in the range that `within` names.

    It may hold None only if that is its default.
    """

    def checked(value: Any, name: str = name) -> AnyArray:
        if value is None and default is None:
            return None
        value = as_scalar(value, name)
        if within and not is_traced(value) and not _RANGES[within](value):
            raise InputError(f"{name} is {value:g}. Give a number {within}.")
        return value

    return eqx.field(default=default, kw_only=True, converter=checked, metadata={"check": checked})


def _as_effect(effect: Any) -> Any:
    """Return an effect that is a number, or a function of the level, as a pytree."""
    if callable(effect):
        return as_function(effect, "effect")
    return as_scalar(effect, "effect")


def _as_follow_up(periods: int) -> int:
    return whole("follow_up", periods, 1, 10**5)


def _poisson_log_likelihood(counts: Array, means: Column) -> Column:
    """Return each count's log probability, less the term that does not depend on its mean."""
    log_means = jnp.log(jnp.where(counts > 0, means, 1))  # A mean may be 0 where the count is.
    return counts.astype(float) * log_means - means


class MeasurementPopulation(Population):
    """A measurement before and after treatment, as in Robbins and Zhang (1989).

        x = level + sigma e1,      y = level + shift + T effect + sigma_y e2

    with standard normal e1 and e2, and T = 1 for the treated.

    Args:
        effect: A number, or a function of the level.
        sigma_y: By default, sigma.
        auxiliary: Take a second, independent baseline measurement like x.

    >>> import jax, jaxtrials as jt
    >>> patients = MeasurementPopulation(jt.design.NormalMixture(135, 15), sigma=8, effect=-5)
    >>> patients.true_effect(jt.above(145))
    -5.0
    >>> patients.trial(jax.random.key(0), n=200, allocation=jt.above(145)).y.shape
    (200,)
    """

    is_smooth: ClassVar[bool] = True

    sigma: AnyArray = _number("sigma", "from 0 up")
    effect: Any = eqx.field(kw_only=True, converter=_as_effect)
    sigma_y: AnyArray = _number("sigma_y", "from 0 up", default=None)
    shift: AnyArray = _number("shift", default=0.0)
    auxiliary: bool = eqx.field(default=False, kw_only=True, static=True)

    def baseline(self, key: Array, levels: Column) -> Column:
        return levels + self.sigma * jax.random.normal(key, levels.shape)

    def outcome(self, key: Array, levels: Column, x: Column, treated: Treated) -> Fields:
        y_noise, auxiliary_noise = jax.random.normal(key, (2, len(levels)))
        sigma_y = self.sigma if self.sigma_y is None else self.sigma_y
        fields = {"y": self.expected(levels, x, treated) + sigma_y * y_noise}
        if self.auxiliary:
            fields["auxiliary"] = levels + self.sigma * auxiliary_noise
        return fields

    def expected(self, levels: Column, x: Column, treated: Treated) -> Column:
        effect = jax.vmap(self.effect)(levels) if callable(self.effect) else self.effect
        return levels + self.shift + treated * effect


class CountPopulation(Population):
    """A count before and after treatment, as in Finkelstein, Levin and Robbins (1996, Eq 2).

        x ~ Poisson(level),      y ~ Poisson(a level g(x) rate_ratio^T)

    with g = 1 - exp(-b x), or g = 1 without `b`. The effect is a difference in mean count.

    >>> import jax, jaxtrials as jt
    >>> patients = CountPopulation(jt.design.NormalMixture(1, 0.5, log=True), rate_ratio=0.5)
    >>> trial = patients.trial(jax.random.key(0), n=2000, allocation=jt.above(3))
    >>> round(float(trial.x.mean()))  # exp(1 + 0.5^2 / 2)
    3
    """

    rate_ratio: AnyArray = _number("rate_ratio", "above 0")
    a: AnyArray = _number("a", "above 0", default=1.0)
    b: AnyArray = _number("b", "above 0", default=None)

    def baseline(self, key: Array, levels: Column) -> Column:
        return jax.random.poisson(key, levels)

    def outcome(self, key: Array, levels: Column, x: Column, treated: Treated) -> Fields:
        return {"y": jax.random.poisson(key, self.expected(levels, x, treated))}

    def expected(self, levels: Column, x: Column, treated: Treated) -> Column:
        g = 1 if self.b is None else -jnp.expm1(-self.b * x)
        return self.a * levels * g * jnp.where(treated, self.rate_ratio, 1)

    def _log_chance(
        self, key: Array, levels: Column, x: Column, treated: Treated, drawn: Fields
    ) -> Column:
        return _poisson_log_likelihood(drawn["y"], self.expected(levels, x, treated))

    def _require_levels(self, levels: np.ndarray) -> None:
        super()._require_levels(levels)
        if np.any(levels < 0):
            raise InputError(
                "Some true levels are negative, and a count's mean cannot be. Use positive ones, "
                "such as NormalMixture(..., log=True) (--log-levels)."
            )


class _RiskPopulation(Population):
    """Risk is log-linear in the level. With `sigma` above 0, x measures that level with noise."""

    slope: AnyArray = _number("slope")
    at: AnyArray = _number("at", default=0.0)
    sigma: AnyArray = _number("sigma", "from 0 up", default=0.0)

    def baseline(self, key: Array, levels: Column) -> Column:
        return levels + self.sigma * jax.random.normal(key, levels.shape)

    def _log_ratio(self, levels: Column, treated: Treated, ratio: AnyArray) -> Column:
        """Return the log of each rate or odds, relative to an untreated patient's at `at`."""
        return self.slope * (levels - self.at) + treated * jnp.log(ratio)

    def _log_density_of_x(self, levels: Column, x: Column) -> Column:
        # At sigma = 0 any constant serves, since by symmetry nothing has a slope in sigma there.
        sigma = jnp.where(self.sigma > 0, self.sigma, 1)
        return jax.scipy.stats.norm.logpdf(x, levels, sigma)


class _RateFactors(NamedTuple):
    """The random multipliers of each patient's mean count. Both have a mean of 1."""

    frailty: Column
    relative_exposure: Column


class RatePopulation(_RiskPopulation):
    """Events in a time at risk. The effect is `rate_ratio`.

        x = level + sigma e
        y ~ Poisson(exposure frailty rate exp(slope (level - at)) rate_ratio^T)

    Args:
        frailty: The coefficient of variation of a lognormal factor of mean 1: overdispersion.
        exposure, exposure_spread: Times at risk are uniform on exposure (1 +- exposure_spread).

    >>> import jaxtrials as jt
    >>> patients = RatePopulation(jt.design.NormalMixture(0, 1), rate=2, slope=0.3, rate_ratio=0.7)
    >>> patients.true_effect(jt.above(0.5))
    0.7
    """

    is_ratio: ClassVar[bool] = True

    rate: AnyArray = _number("rate", "above 0")
    rate_ratio: AnyArray = _number("rate_ratio", "above 0")
    frailty: AnyArray = _number("frailty", "from 0 up", default=0.0)
    exposure: AnyArray = _number("exposure", "above 0", default=1.0)
    exposure_spread: AnyArray = _number("exposure_spread", "from 0 to below 1", default=0.0)

    def outcome(self, key: Array, levels: Column, x: Column, treated: Treated) -> Fields:
        for_factors, for_events = jax.random.split(key)
        factors = self._draw_factors(for_factors, len(levels))
        means = self.expected(levels, x, treated) * factors.frailty * factors.relative_exposure
        return {
            "y": jax.random.poisson(for_events, means),
            "exposure": self.exposure * factors.relative_exposure,
        }

    def expected(self, levels: Column, x: Column, treated: Treated) -> Column:
        ratio = jnp.exp(self._log_ratio(levels, treated, self.rate_ratio))
        return self.exposure * self.rate * ratio

    def _draw_factors(self, key: Array, n: int) -> _RateFactors:
        for_frailty, for_exposure = jax.random.normal(key, (2, n))
        log_variance = jnp.log1p(self.frailty**2)
        uniform = jax.lax.erf(for_exposure / math.sqrt(2))  # From -1 to 1.
        return _RateFactors(
            frailty=jnp.exp(square_root(log_variance) * for_frailty - log_variance / 2),
            relative_exposure=1 + self.exposure_spread * uniform,
        )

    def _log_chance(
        self, key: Array, levels: Column, x: Column, treated: Treated, drawn: Fields
    ) -> Column:
        for_factors, _ = jax.random.split(key)
        factors = self._draw_factors(for_factors, len(levels))
        means = self.expected(levels, x, treated) * factors.frailty * factors.relative_exposure
        return self._log_density_of_x(levels, x) + _poisson_log_likelihood(drawn["y"], means)


class BinaryPopulation(_RiskPopulation):
    """An event that happens or does not. The effect is a difference in risk.

        x = level + sigma e,      odds of y = odds(risk) exp(slope (level - at)) odds_ratio^T

    >>> import jaxtrials as jt
    >>> patients = BinaryPopulation(jt.design.NormalMixture(0, 1), risk=0.5, slope=0, odds_ratio=3)
    >>> patients.true_effect(jt.above(0.5))
    0.25
    """

    risk: AnyArray = _number("risk", "strictly between 0 and 1")
    odds_ratio: AnyArray = _number("odds_ratio", "above 0")

    def outcome(self, key: Array, levels: Column, x: Column, treated: Treated) -> Fields:
        return {"y": jax.random.bernoulli(key, self.expected(levels, x, treated))}

    def expected(self, levels: Column, x: Column, treated: Treated) -> Column:
        return jax.nn.sigmoid(self._log_odds(levels, treated))

    def _log_odds(self, levels: Column, treated: Treated) -> Column:
        log_ratio = self._log_ratio(levels, treated, self.odds_ratio)
        return jax.scipy.special.logit(self.risk) + log_ratio

    def _log_chance(
        self, key: Array, levels: Column, x: Column, treated: Treated, drawn: Fields
    ) -> Column:
        log_odds = self._log_odds(levels, treated)
        log_chance_of_y = jax.nn.log_sigmoid(jnp.where(drawn["y"], log_odds, -log_odds))
        return self._log_density_of_x(levels, x) + log_chance_of_y


class SurvivalPopulation(_RiskPopulation):
    """Times to an event, in whole periods such as months or days. In each period,

        odds of the event = odds(hazard) exp(slope (level - at)) odds_ratio^T

    and x = level + sigma e. The effect is the gain in survival to the model's horizon, or
    without a model to the end of follow-up.

    Args:
        follow_up: The number of periods, after which everyone is censored.
        censoring: The chance of being lost at the end of each period.

    >>> import jaxtrials as jt
    >>> levels = jt.design.NormalMixture(0, 1)
    >>> patients = SurvivalPopulation(levels, hazard=0.5, slope=0, odds_ratio=1 / 3, follow_up=2)
    >>> patients.true_effect(jt.above(0.5))  # 0.75^2 - 0.5^2
    0.3125
    """

    hazard: AnyArray = _number("hazard", "strictly between 0 and 1")
    odds_ratio: AnyArray = _number("odds_ratio", "above 0")
    follow_up: int = eqx.field(kw_only=True, static=True, converter=_as_follow_up)
    censoring: AnyArray = _number("censoring", "from 0 to below 1", default=0.0)

    def outcome(self, key: Array, levels: Column, x: Column, treated: Treated) -> Fields:
        for_event, for_loss = jax.random.exponential(key, (2, len(levels)))
        loss_intensity = abs(jnp.log1p(-self.censoring))

        # The whole part of an exponential time is geometric.
        event_time = 1 + jnp.floor(for_event / self._intensity(levels, treated))
        loss_time = 1 + jnp.floor(for_loss / loss_intensity)
        censoring_time = jnp.fmin(loss_time, self.follow_up)
        return {"y": jnp.minimum(event_time, censoring_time), "event": event_time <= censoring_time}

    def expected(self, levels: Column, x: Column, treated: Treated) -> Column:
        return jnp.exp(-self.follow_up * self._intensity(levels, treated))

    def _intensity(self, levels: Column, treated: Treated) -> Column:
        """Return the cumulative hazard of one period: -log P(no event in it)."""
        log_ratio = self._log_ratio(levels, treated, self.odds_ratio)
        return jax.nn.softplus(jax.scipy.special.logit(self.hazard) + log_ratio)

    def _log_chance(
        self, key: Array, levels: Column, x: Column, treated: Treated, drawn: Fields
    ) -> Column:
        y = jax.lax.stop_gradient(drawn["y"])
        event = drawn["event"]
        intensity = self._intensity(levels, treated)

        is_lost = ~event & (y < self.follow_up)
        chance_of_censoring = jnp.where(is_lost, self.censoring, 1)
        chance_of_ending = jnp.where(event, -jnp.expm1(-intensity), chance_of_censoring)

        periods_survived = jnp.where(event, y - 1, y)
        log_chance_of_staying = (y - 1) * jnp.log1p(-self.censoring) - periods_survived * intensity

        # Where nobody is lost, the sample cannot show what a loss would do, so that slope is NaN.
        nan_without_loss = self.censoring * jnp.where(self.censoring > 0, 0, jnp.nan)
        log_chance_of_y = jnp.log(chance_of_ending) + log_chance_of_staying + nan_without_loss
        return self._log_density_of_x(levels, x) + log_chance_of_y

    def _for_estimand_of(self, model: Model) -> Population:
        require_events(model)
        horizon = float(self.follow_up if model.compared_at is None else model.compared_at)
        if not 1 <= horizon <= self.follow_up:
            raise InputError(
                f"The model's horizon is {horizon:g}, and the population is followed over periods "
                f"1 to {self.follow_up}. Choose a horizon among those."
            )
        return dataclasses.replace(self, follow_up=int(horizon))
