"""The result of `fit`."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError, require_choice, warn
from jaxtrials.data.trial import Trial
from jaxtrials.engine.numerics.distributions import array_module, critical_value, two_sided_p
from jaxtrials.engine.numerics.intervals import (
    difference_of_risks,
    fieller,
    on_logit_scale,
    reciprocal,
)
from jaxtrials.engine.numerics.layout import Layout, Params, entry, flat_names, unflatten
from jaxtrials.engine.numerics.scaling import square_root
from jaxtrials.engine.results.base import Result, unstored
from jaxtrials.engine.results.display import Block, Table
from jaxtrials.engine.results.fit_summary import Account, describe, fit_blocks
from jaxtrials.engine.runtime.functions import as_function, unmixed
from jaxtrials.engine.runtime.memo import on_demand
from jaxtrials.engine.runtime.precision import Boxed, delivered, working_precision
from jaxtrials.engine.status import Status


def storable_curve(result: Any) -> Any:
    """Return the curve of a fit or a bootstrap, or None where it cannot be had."""
    try:
        return result.curve
    except InputError as error:
        warn(f"The result is stored without its curves. {error}")
        return None


class Inputs(NamedTuple):
    """What a live fit keeps and a stored one does not: code, and patient-level data."""

    model: Boxed
    sized: Boxed  # The form of the model that found the root.
    trial: Trial
    root: Params
    influence: AnyArray
    uneven_loss: Boxed | None = None  # A check that took a second fit.


class Fit(Result):
    """Estimates and their covariance.

    Attributes:
        estimates: All parameters as one vector, in the order of `names`.
        cov: Their covariance matrix, in the same order.
        extrapolation_cov: The part of `cov` that allows for extrapolation, or None.
        status: `Status.OK`, or under a transformation the reason for NaN estimates.
        statistics: The model's further figures, such as a J statistic.
        df: The degrees of freedom of t intervals, or None for normal ones.
    """

    kind: ClassVar[str] = "fit"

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
    stored_account: Account | None = None
    stored_curve: Any = None
    inputs: Inputs | None = unstored()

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
        return self.live().model.open()

    @property
    def trial(self) -> Trial:
        """The trial that it was fitted to."""
        return self.live().trial

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self.trial.n_dropped if self.inputs else self.account.n_dropped

    @on_demand
    def curve(self) -> Any:
        """The curves over time of a survival model, or else None."""
        if self.inputs is None or self.is_derived:
            return self.stored_curve
        return unmixed(self.model, self.model.curve(self, None))

    @on_demand
    def account(self) -> Account:
        """The words of the summary, and the cheap checks."""
        return self.stored_account or unmixed(self.model, describe(self))

    @property
    def p_value(self) -> AnyArray:
        """Two-sided, against no effect: a difference of 0 or a ratio of 1."""
        xp, effect, se = array_module(self.estimates, self.cov), self.effect, self.se
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.difference_of:
                risks, cov, usable = self._risks()
                slopes = np.reshape([1, -1], (*[1] * (risks.ndim - 1), 2)) / (risks * (1 - risks))
                log_odds = xp.log(risks / (1 - risks))
                error = xp.sqrt(xp.einsum("...i,...ij,...j", slopes, cov, slopes))
                z = xp.where(usable, (log_odds[..., 0] - log_odds[..., 1]) / error, effect / se)
                return two_sided_p(z[()], self.df)
            if "effect" not in self.ratios:
                return two_sided_p(effect / se, self.df)
            wald = two_sided_p(xp.log(effect) * effect / se, self.df)
            expected, shape = self._events_expected()
            none_seen = xp.minimum(1, 2 * (1 + expected / shape) ** -shape)
            return xp.where(effect == 0, none_seen, wald)[()]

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
        critical = critical_value(level, self.df)
        if name == "complier_effect" and "uptake" in self.names:
            return fieller(*self._pair("effect", "uptake"), critical)
        value, error = self.params[name], self.stderr[name]
        margin = error * (critical if np.ndim(critical) in (0, error.ndim) else critical[..., None])
        if name == "effect" and self.difference_of:
            risks, cov, usable = self._risks()
            limits, xp = difference_of_risks(risks, cov, critical), array_module(usable, critical)
            low, high = (
                xp.where(usable, *both)[()]
                for both in zip(limits, (value - margin, value + margin), strict=True)
            )
            return low, high
        if name in self.probabilities:
            return on_logit_scale(value, margin)
        if name not in self.ratios:
            return value - margin, value + margin
        xp = array_module(value, margin)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            factor = xp.exp(margin / value)
            expected, shape = self._events_expected()
            limit = shape * xp.expm1(-np.log((1 - level) / 2) / shape) / expected
        low, high = value / factor, value * factor
        return xp.where(value == 0, 0.0, low)[()], xp.where(value == 0, limit, high)[()]

    def derive(self, function: Callable[[Params], Any], *, ratio: bool = False) -> "Fit":
        """Return the fit of a function of the parameters, by the delta method.

        The function's value, a number or a vector, is the new fit's `effect`. With `ratio`, its
        interval and p-value come from the log scale.
        """

        traceable = as_function(function, "function")

        def value_of(estimates: AnyArray) -> AnyArray:
            return jnp.asarray(traceable(self.by_name(estimates)), float)

        with working_precision():
            estimates = jnp.asarray(self.estimates)
            value = value_of(estimates)
            slopes = jax.jacfwd(value_of)(estimates).reshape(value.size, -1)
            errors = jnp.concatenate([jnp.ravel(self._error(name)) for name, _ in self.layout])
            known = ~jnp.isnan(errors)
            unknown = jnp.any((slopes != 0) & ~known[None], axis=1)

            def carried(cov: AnyArray) -> AnyArray:
                cov = slopes @ jnp.where(jnp.outer(known, known), cov, 0) @ slopes.T
                return jnp.where(unknown[:, None] | unknown[None], jnp.nan, cov)

            covs = jax.tree.map(carried, (self.cov, self.extrapolation_cov))
            inputs = self.inputs and self.inputs._replace(
                influence=delivered(slopes @ self.inputs.influence)
            )
            value, (cov, extrapolation_cov) = delivered((value, covs))
        return dataclasses.replace(
            self,
            estimates=value.ravel(),
            cov=cov,
            extrapolation_cov=extrapolation_cov,
            statistics={},
            layout=(("effect", value.shape),),
            ratios=("effect",) if ratio else (),
            aliases=(),
            difference_of=(),
            is_derived=True,
            stored_curve=None,
            inputs=inputs,
        )

    def by_name(self, values: AnyArray) -> Params:
        """Split the last axis of `values`, which is in the order of `names`."""
        return self._aliased(unflatten(self.layout, values))

    def live(self) -> Inputs:
        """Return the model and the data, which a fit read from JSON does not have."""
        if self.inputs is None:
            raise InputError("A stored result holds no model and no patient's data. Fit again.")
        return self.inputs

    def table(self) -> Table:
        """Return each parameter with its standard error and 95% interval."""
        params, stderr = self.params, self.stderr
        parts = [(params[n], stderr[n], *self.conf_int(name=n)) for n, _ in self.layout]
        columns = [np.concatenate([np.ravel(part) for part in c]) for c in zip(*parts, strict=True)]
        rows = list(zip(self.names, *columns, strict=True))
        return Table(("parameter", "estimate", "se", "low", "high"), rows, "With 95% intervals")

    def blocks(self) -> list[Block]:
        return fit_blocks(self)

    def headline(self) -> dict[str, Any]:
        account = self.account
        return {
            "model": account.model,
            "effect": self.effect,
            "se": self.se,
            "sampling_se": self.sampling_se,
            "extrapolation_sd": self.extrapolation_sd,
            "conf_int": self.conf_int(),
            "p_value": self.p_value,
            "n_standard": self.n_standard,
            "n_new": self.n_new,
            "n_dropped": account.n_dropped,
            "variance": self.variance,
            "status": Status(int(self.status)).name,
            "params": self.params,
            "stderr": self.stderr,
            "statistics": self.statistics,
            "flags": [check.name for check in account.checks if check.flagged],
            "remarks": account.remarks,
        }

    def for_storing(self) -> "Fit":
        return dataclasses.replace(
            self, stored_account=self.account, stored_curve=storable_curve(self)
        )

    def is_single(self) -> bool:
        return self.estimates.ndim == 1

    def _pair(self, *names: str) -> tuple[AnyArray, AnyArray]:
        """Return two scalar parameters and their covariance."""
        places = np.array([self.names.index(name) for name in names])
        return self.estimates[..., places], self.cov[..., places[:, None], places[None]]

    def _risks(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return the two risks and their covariance, or stand-ins at 0 or 1, and which it is."""
        risks, cov = self._pair(*self.difference_of)
        xp, variances = array_module(risks, cov), cov.diagonal(axis1=-2, axis2=-1)
        usable = ((risks > 0) & (risks < 1 - 1e-12) & (variances > 0)).all(axis=-1)
        stand_in = xp.broadcast_to(np.eye(2), cov.shape)
        return (
            xp.where(usable[..., None], risks, 0.5),
            xp.where(usable[..., None, None], cov, stand_in),
            usable,
        )

    def _aliased(self, values: Params) -> Params:
        return values | {alias: values[name] for alias, name in self.aliases}

    def _error(self, name: str) -> AnyArray:
        xp, value = array_module(self.cov, self.estimates), entry(self.layout, name, self.estimates)
        variance = entry(self.layout, name, self.cov.diagonal(axis1=-2, axis2=-1))
        undefined = ~xp.isfinite(value) | ((value == 0) & (name in self.ratios))
        if name != "effect":  # Such as a risk of 0. An effect that cannot vary gets a warning.
            undefined |= variance == 0
        return xp.where(undefined, xp.nan, xp.sqrt(xp.abs(variance)))[()]

    def _events_expected(self) -> tuple[AnyArray, AnyArray]:
        """Return the mean and the gamma shape of the treated patients' expected events.

        The gamma law carries the error of the projection into the exact Poisson limit.
        """
        if "expected_events" not in self.statistics:
            return np.nan, np.nan
        name = "counterfactual" if "counterfactual" in self.params else "expected"  # As stored.
        shape = (self.params[name] / self.stderr[name]) ** 2
        return self.statistics["expected_events"], shape
