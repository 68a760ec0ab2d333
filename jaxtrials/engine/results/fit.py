"""The result of `fit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError, require_choice, warn
from jaxtrials.data.trial import Trial
from jaxtrials.engine.estimate import nan_unless
from jaxtrials.engine.numerics.distributions import array_module
from jaxtrials.engine.numerics.layout import Layout, Params, entry, flat_names, unflatten
from jaxtrials.engine.numerics.scaling import square_root
from jaxtrials.engine.results import wald
from jaxtrials.engine.results.base import Result, unstored
from jaxtrials.engine.results.batch import batch_blocks, batch_table, status_names
from jaxtrials.engine.results.display import Block, Table
from jaxtrials.engine.results.fit_summary import Account, describe, fit_blocks
from jaxtrials.engine.runtime.functions import as_function, unmixed
from jaxtrials.engine.runtime.memo import on_demand
from jaxtrials.engine.runtime.precision import Boxed, delivered, working_precision
from jaxtrials.engine.runtime.slopes import shielded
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
    """Estimates and their covariance. From `vmap`, each has the batch's axes first.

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
        return wald.p_value(self)

    def conf_int(self, level: float = 0.95, *, name: str = "effect") -> tuple[AnyArray, AnyArray]:
        """Return (low, high) for the effect, or for the parameter `name`.

        A ratio's interval comes from the log scale. Where no treated patient had an event, it
        runs from 0 to the ratio at which seeing none has probability (1 - level) / 2. A number
        needed to treat is unbounded where the effect's interval holds 0. The complier effect's
        interval is Fieller's, and that of a difference of two risks comes from their log odds.
        """
        name = dict(self.aliases).get(name, name)
        require_choice("name", name, dict(self.layout))
        return wald.conf_int(self, level, name)

    def derive(self, function: Callable[[Params], Any], *, ratio: bool = False) -> "Fit":
        """Return the fit of a function of the parameters, by the delta method.

        The function's value, a number or a vector, is the new fit's `effect`. With `ratio`, its
        interval and p-value come from the log scale.
        """
        with working_precision():
            errors = [self._error(name).reshape(*self.batch_shape, -1) for name, _ in self.layout]
            known = ~jnp.isnan(jnp.concatenate(errors, axis=-1))
            covs = self.cov, self.extrapolation_cov
            influence = self.inputs and self.inputs.influence
            carry = functools.partial(_delta_method, self.as_function_of_estimates(function))
            for _ in self.batch_shape:
                carry = jax.vmap(carry)
            found = carry(self.ok, jnp.asarray(self.estimates), known, covs, influence)
            value, (cov, extrapolation_cov), influence = delivered(found)
        return dataclasses.replace(
            self,
            estimates=value.reshape(*self.batch_shape, -1),
            cov=cov,
            extrapolation_cov=extrapolation_cov,
            statistics={},
            layout=(("effect", value.shape[len(self.batch_shape) :]),),
            ratios=("effect",) if ratio else (),
            aliases=(),
            difference_of=(),
            is_derived=True,
            stored_curve=None,
            inputs=self.inputs and self.inputs._replace(influence=influence),
        )

    def as_function_of_estimates(self, function: Callable[[Params], Any]) -> Callable[..., Any]:
        """Turn a function of the parameters by name into one of their flat vector."""
        traceable = as_function(function, "function")
        return lambda estimates: jnp.asarray(traceable(self.by_name(estimates)), float)

    def by_name(self, values: AnyArray) -> Params:
        """Split the last axis of `values`, which is in the order of `names`."""
        return self._aliased(unflatten(self.layout, values))

    def live(self) -> Inputs:
        """Return the model and the data, which a fit read from JSON does not have."""
        if self.inputs is None:
            raise InputError("A stored result holds no model and no patient's data. Fit again.")
        return self.inputs

    def table(self) -> Table:
        """Return each parameter with its standard error and 95% interval; of a batch, each fit."""
        if not self.is_single():
            low, high = self.conf_int()
            figures = {"effect": self.effect, "se": self.se, "low": low, "high": high}
            return batch_table(self, figures | {"p_value": self.p_value}, "With 95% intervals")
        params, stderr = self.params, self.stderr
        parts = [(params[n], stderr[n], *self.conf_int(name=n)) for n, _ in self.layout]
        columns = [np.concatenate([np.ravel(part) for part in c]) for c in zip(*parts, strict=True)]
        rows = list(zip(self.names, *columns, strict=True))
        return Table(("parameter", "estimate", "se", "low", "high"), rows, "With 95% intervals")

    def blocks(self) -> list[Block]:
        return fit_blocks(self) if self.is_single() else batch_blocks(self, self.table(), "fits")

    def headline(self) -> dict[str, Any]:
        account = self.account
        flags = [check.name for check in account.checks if check.flagged]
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
            "status": status_names(self.status),
            "params": self.params,
            "stderr": self.stderr,
            "statistics": self.statistics,
            "flags": flags if self.is_single() else None,
            "remarks": account.remarks,
        }

    def for_storing(self) -> "Fit":
        return dataclasses.replace(
            self, stored_account=self.account, stored_curve=storable_curve(self)
        )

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


def _delta_method(
    function: Callable[[AnyArray], AnyArray],
    ok: AnyArray,
    estimates: AnyArray,
    known: AnyArray,
    covs: Any,
    influence: AnyArray,
) -> Any:
    """Return a function's value, covariances and influence. `known` estimates have a variance."""

    def attempt() -> tuple[AnyArray, Any]:
        value = function(estimates)
        slopes = jax.jacfwd(function)(estimates).reshape(value.size, -1)
        unknown = jnp.any((slopes != 0) & ~known[None], axis=1)

        def carried(cov: AnyArray) -> AnyArray:
            cov = slopes @ jnp.where(jnp.outer(known, known), cov, 0) @ slopes.T
            return jnp.where(unknown[:, None] | unknown[None], jnp.nan, cov)

        pulls = None if influence is None else slopes @ influence
        return jnp.asarray(ok), nan_unless(ok, (value, jax.tree.map(carried, covs), pulls))

    return shielded(attempt)[1]
