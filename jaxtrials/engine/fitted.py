"""The figures of a fit, and the interval that suits each parameter. `Fit` adds the words."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import AnyArray, InputError, Trial, Value, is_traced, require_choice
from jaxtrials.engine.equations import Layout, Params, entry, flat_names, unflatten
from jaxtrials.engine.estimand import Estimand, estimand_of, scale_of
from jaxtrials.engine.estimate import Estimate, difference_of_risks, fieller, reciprocal
from jaxtrials.engine.numerics.algebra import square_root
from jaxtrials.engine.numerics.distributions import array_module, critical_value
from jaxtrials.engine.runtime.gradients import where_finite
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.status import Status


class Inputs(NamedTuple):
    """What a live fit keeps and a stored one does not: code, and patient-level data."""

    model_parts: Partitioned
    sized_parts: Partitioned
    trial: Trial
    root: Params
    influence: AnyArray
    further_checks: Partitioned | None = None  # Those that took more fits.

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self.model_parts.open()

    @property
    def sized(self) -> Any:
        """The form of the model that found the root."""
        return self.sized_parts.open()


class Fitted(Value):
    """A `Fit` as a model's own methods see it: all that it has but its summary."""

    estimates: AnyArray
    cov: AnyArray
    status: AnyArray
    n_standard: AnyArray
    n_new: AnyArray
    statistics: Params
    layout: Layout = eqx.field(static=True)
    ratios: tuple[str, ...] = eqx.field(static=True)
    variance: str = eqx.field(static=True)
    df: AnyArray
    reciprocals: tuple[str, ...] = eqx.field(static=True, default=())
    probabilities: tuple[str, ...] = eqx.field(static=True, default=())
    aliases: tuple[tuple[str, str], ...] = eqx.field(static=True, default=(), kw_only=True)
    extrapolation_cov: AnyArray = eqx.field(default=None, kw_only=True)
    difference_of: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)
    is_derived: bool = eqx.field(static=True, default=False)
    inputs: eqx.AbstractVar[Inputs | None]  # type: ignore[misc]

    @property
    def effect(self) -> AnyArray:
        """New against standard, averaged over the treated patients."""
        return entry(self.layout, "effect", self.estimates)

    @property
    def se(self) -> AnyArray:
        """The effect's standard error, on the natural scale even for a ratio."""
        return self._error("effect")

    @property
    def extrapolation_sd(self) -> AnyArray:
        """The part of `se` that allows for extrapolation. It is 0 in a model that counts none."""
        return entry(self.layout, "effect", self.allowances)

    @property
    def sampling_se(self) -> AnyArray:
        """The part of `se` that is chance: se^2 = sampling_se^2 + extrapolation_sd^2."""
        if self.extrapolation_cov is None:
            return self.se
        return square_root(self.se**2 - self.extrapolation_sd**2)

    @property
    def allowances(self) -> AnyArray:
        """Each parameter's extrapolation sd, in the order of `names`."""
        if self.extrapolation_cov is None:
            return array_module(self.estimates).zeros_like(self.estimates)
        return square_root(self.extrapolation_cov.diagonal(axis1=-2, axis2=-1))

    @property
    def ok(self) -> AnyArray:
        """Whether there is an estimate."""
        return self.status == Status.OK

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes that `vmap` added, or () for one fit."""
        return self.estimates.shape[:-1]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the rows and columns of `cov`."""
        return flat_names(self.layout)

    @property
    def params(self) -> Params:
        """Every estimate, by name."""
        return self.by_name(self.estimates)

    @property
    def stderr(self) -> Params:
        """Every standard error, by name. It is NaN for a value at the edge of its range."""
        return self._aliased({name: self._error(name) for name, _ in self.layout})

    @property
    def influence(self) -> Params:
        """The derivative of each parameter in each row's weight, by name, with rows first."""
        return self.by_name(self.live().influence.swapaxes(-1, -2))

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self.live().model

    @property
    def trial(self) -> Trial:
        """The trial that it was fitted to."""
        return self.live().trial

    @property
    def estimand(self) -> Estimand:
        """What the effect compares, on what scale, and among whom.

        A derived or a stored fit does not know its quantity or its horizon, which are None.
        """
        if self.inputs is None:
            return Estimand(quantity=None, scale=scale_of(self), among="treated")
        declared = estimand_of(self.model, self.trial)
        if self.is_derived:
            return Estimand(quantity=None, scale=scale_of(self), among=declared.among)
        return declared

    @property
    def p_value(self) -> AnyArray:
        """Two-sided, against no effect: a difference of 0 or a ratio of 1."""
        xp, effect = array_module(self.estimates, self.cov), self.estimate()
        if effect.scale == "log":
            with np.errstate(divide="ignore", invalid="ignore"):
                none_seen = where_finite(
                    lambda expected, shape: xp.minimum(1, 2 * (1 + expected / shape) ** -shape),
                    *_events_expected(self, effect.value),
                )
            return xp.where(effect.value == 0, none_seen, effect.p_value)[()]
        if not self.difference_of:
            return effect.p_value
        risks, cov, usable = _risks(self)
        signs = np.reshape([1, -1], (*[1] * (risks.ndim - 1), 2))
        log_odds = Estimate(risks, signs, scale="logit").on_normal_scale()
        error = xp.sqrt(xp.einsum("...i,...ij,...j", log_odds.se, cov, log_odds.se))
        odds_ratio = Estimate(xp.sum(signs * log_odds.value, axis=-1), error, df=self.df)
        return xp.where(usable, odds_ratio.p_value, effect.p_value)[()]

    def conf_int(self, level: float = 0.95, *, name: str = "effect") -> tuple[AnyArray, AnyArray]:
        """Return (low, high) for the effect, or for the parameter `name`.

        A ratio's interval comes from the log scale. Where no treated patient had an event, it
        runs from 0 to the ratio at which seeing none has probability (1 - level) / 2. A number
        needed to treat is unbounded where the effect's interval holds 0. The complier effect's
        interval is Fieller's, and that of a difference of two risks comes from their log odds.
        """
        name = dict(self.aliases).get(name, name)
        require_choice("name", name, dict(self.layout))
        if name in self.reciprocals:
            return reciprocal(*self.conf_int(level))
        if name == "complier_effect" and "uptake" in self.names and name not in self.ratios:
            return fieller(*_pair(self, "effect", "uptake"), critical_value(level, self.df))
        own = self.estimate(name)
        (low, high), xp = own.conf_int(level), array_module(self.estimates, self.cov)
        if name == "effect" and self.difference_of:
            risks, cov, usable = _risks(self)
            least, most = difference_of_risks(risks, cov, critical_value(level, self.df))
            low, high = xp.maximum(low, -1), xp.minimum(high, 1)
            return xp.where(usable, least, low)[()], xp.where(usable, most, high)[()]
        if own.scale != "log":
            return low, high
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            limit = where_finite(
                lambda expected, shape: (
                    shape * xp.expm1(-np.log((1 - level) / 2) / shape) / expected
                ),
                *_events_expected(self, own.value),
            )
        if name == "complier_effect":  # At an end of its range, the data do not bound it.
            limit, low = xp.inf, xp.where(xp.isinf(own.value), 0.0, low)
            high = xp.where(xp.isinf(own.value), xp.inf, high)
        return xp.where(own.value == 0, 0.0, low)[()], xp.where(own.value == 0, limit, high)[()]

    def estimate(self, name: str = "effect", *, with_influence: bool = False) -> Estimate:
        """Return a parameter with its errors and its scale, and if asked its influence values."""
        value = entry(self.layout, name, self.estimates)
        scale = "log" if name in self.ratios else "linear"
        scale = "logit" if name in self.probabilities else scale
        errors = self._error(name), entry(self.layout, name, self.allowances)
        rows = (self.influence[name], self.trial) if with_influence else ()
        return Estimate(value, *errors, scale, _for_each_entry(self.df, value), *rows)

    def by_name(self, values: AnyArray) -> Params:
        """Split the last axis of `values`, which is in the order of `names`."""
        return self._aliased(unflatten(self.layout, values))

    def live(self) -> Inputs:
        """Return the model and the data, which a fit read from JSON does not have."""
        if self.inputs is None:
            raise InputError("A stored result holds no model and no patient's data. Fit again.")
        return self.inputs

    def is_single(self) -> bool:
        return self.estimates.ndim == 1

    def _aliased(self, values: Params) -> Params:
        return values | {alias: values[name] for alias, name in self.aliases}

    def _error(self, name: str) -> AnyArray:
        xp, value = array_module(self.cov, self.estimates), entry(self.layout, name, self.estimates)
        variance = entry(self.layout, name, self.cov.diagonal(axis1=-2, axis2=-1))
        undefined = ~xp.isfinite(value) | ((value == 0) & (name in self.ratios))
        if name != "effect":  # Such as a risk of 0. An effect that cannot vary gets a warning.
            undefined |= variance == 0
        if xp is np:
            return np.where(undefined, np.nan, np.sqrt(np.abs(variance)))[()]
        undefined |= jnp.isnan(variance)
        return jnp.where(undefined, jnp.nan, square_root(jnp.where(undefined, 1, abs(variance))))


def _for_each_entry(figure: AnyArray, values: AnyArray) -> AnyArray:
    """Line up a figure that each fit of a batch has one of with a parameter that is an array."""
    if not getattr(figure, "ndim", 0):
        return figure
    return figure.reshape(figure.shape + (1,) * (values.ndim - figure.ndim))


def _pair(fit: Fitted, *names: str) -> tuple[AnyArray, AnyArray]:
    """Return two scalar parameters and their covariance."""
    places = np.array([fit.names.index(name) for name in names])
    return fit.estimates[..., places], fit.cov[..., places[:, None], places[None]]


def _risks(fit: Fitted) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the two risks and their covariance, or stand-ins at 0 or 1, and which it is."""
    risks, cov = _pair(fit, *fit.difference_of)
    xp, variances = array_module(risks, cov), cov.diagonal(axis1=-2, axis2=-1)
    usable = ((risks > 0) & (risks < 1 - 1e-12) & (variances > 0)).all(axis=-1)
    cov = xp.where(usable[..., None, None], cov, xp.broadcast_to(np.eye(2), cov.shape))
    return xp.where(usable[..., None], risks, 0.5), cov, usable


def _events_expected(fit: Fitted, ratio: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the mean and the gamma shape of the treated patients' expected events.

    The gamma law carries the error of the projection into the exact Poisson limit.
    """
    if "expected_events" not in fit.statistics:
        return np.nan, np.nan
    name = "counterfactual" if "counterfactual" in fit.params else "expected"  # As stored.
    shape = where_finite(lambda value, se: (value / se) ** 2, fit.params[name], fit.stderr[name])
    return _for_each_entry(fit.statistics["expected_events"], ratio), _for_each_entry(shape, ratio)


def for_each(function: Callable[[Any], Any], batch: Any, shape: tuple[int, ...]) -> Any:
    """Apply a function to each member of a batch, and stack the arrays that it returns."""
    if is_traced(batch):
        for _ in shape:
            function = eqx.filter_vmap(function)
        return function(batch)
    arrays, rest = eqx.partition(batch, eqx.is_array)
    leaves, structure = jax.tree.flatten(jax.device_get(arrays))
    members = (jax.tree.unflatten(structure, [a[i] for a in leaves]) for i in np.ndindex(shape))

    def stacked(*parts: AnyArray) -> AnyArray:
        return array_module(parts).stack(parts).reshape(shape + np.shape(parts[0]))

    return jax.tree.map(stacked, *(function(eqx.combine(member, rest)) for member in members))
