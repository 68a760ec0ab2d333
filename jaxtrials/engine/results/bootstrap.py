"""The result of `bootstrap`."""

import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.arrays import AnyArray, is_traced
from jaxtrials.data.errors import InputError, require_choice, warn
from jaxtrials.engine.numerics import intervals
from jaxtrials.engine.numerics.distributions import array_module, critical_value
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.resampling.refits import Resampling, refit, standard_errors
from jaxtrials.engine.results.base import Result, unstored
from jaxtrials.engine.results.display import Block, Table, number
from jaxtrials.engine.results.fit import Fit, storable_curve
from jaxtrials.engine.runtime.functions import unmixed
from jaxtrials.engine.runtime.memo import on_demand
from jaxtrials.engine.runtime.precision import compiled, delivered, working_precision
from jaxtrials.engine.status import Status
from jaxtrials.engine.variance import independent_units

METHODS = ("normal", "percentile", "basic", "bca", "studentized")


class Bootstrap(Result):
    """The replicates of a bootstrap.

    Attributes:
        fit: The fit to the whole trial.
        estimates: One row for each replicate, in the order of `fit.names`; NaN where it failed.
        status: Each replicate's `Status`.
    """

    kind: ClassVar[str] = "bootstrap"

    fit: Fit
    estimates: AnyArray
    status: AnyArray
    seed: AnyArray
    within_arms: bool = eqx.field(static=True)
    stored_acceleration: AnyArray = None
    stored_curve: Any = None
    resampling: Resampling | None = unstored()

    @property
    def effect(self) -> AnyArray:
        """The estimate from the whole trial."""
        return self.fit.effect

    @property
    def effects(self) -> AnyArray:
        """Each replicate's effect, NaN where it failed."""
        return self.estimates[..., 0]

    @property
    def params(self) -> Params:
        """Each replicate's parameters, by name."""
        return self.fit.by_name(self.estimates)

    @property
    def ok(self) -> AnyArray:
        """For each replicate, whether it has an estimate."""
        return self.status == Status.OK

    @property
    def n_failed(self) -> AnyArray:
        """The number of replicates without an estimate."""
        return (~self.ok).sum(-1)

    @property
    def se(self) -> AnyArray:
        """The standard error: `sampling_se`, with any allowance for extrapolation."""
        if self.fit.extrapolation_cov is None:
            return self.sampling_se
        return (self.sampling_se**2 + self.extrapolation_sd**2) ** 0.5

    @property
    def extrapolation_sd(self) -> AnyArray:
        """That of the fit, since resampling cannot show it."""
        return self.fit.extrapolation_sd

    @property
    def sampling_se(self) -> AnyArray:
        """The standard deviation of the replicates' effects; NaN for a ratio of 0."""
        xp = array_module(self.estimates)
        degenerate = (self.effect == 0) & ("effect" in self.fit.ratios)
        return xp.where(degenerate, xp.nan, xp.nanstd(self.effects, axis=-1, ddof=1))[()]

    @on_demand
    def curve(self) -> Any:
        """A survival model's curves with bootstrap intervals and band, or else None."""
        if self.resampling is None:
            return self.stored_curve
        replicate = functools.partial(refit, self.fit, self.seed, self.resampling)
        return unmixed(self.fit.model, self.fit.model.curve(self.fit, replicate))

    @on_demand
    def acceleration(self) -> AnyArray:
        """Each parameter's BCa acceleration: a sixth of the skewness of its influence sum."""
        if self.resampling is None:
            return self.stored_acceleration
        return self._moments[1]

    @on_demand
    def _moments(self) -> tuple[AnyArray, AnyArray]:
        trial, values = self.fit.trial, self.fit.live().influence
        with working_precision():
            return delivered(_influence_moments(values, trial.frequencies, trial.cluster))

    @on_demand
    def _errors(self) -> AnyArray:
        if self.resampling is None:
            raise InputError("A studentized interval needs the data, which is not stored. Rerun.")
        return refit(self.fit, self.seed, self.resampling, standard_errors)[0]

    def conf_int(
        self, level: float = 0.95, *, method: str = "percentile", name: str = "effect"
    ) -> tuple[AnyArray, AnyArray]:
        """Return (low, high) for the effect, or for another of `fit.names`.

        Args:
            method: "normal", "percentile", "basic", "bca" or "studentized". The last runs the
                replicates again, each with its own sandwich. Where BCa is undefined, as when
                all replicates are equal, it warns and gives the percentile interval.

        A ratio's intervals come from the log scale. A ratio of 0 has the fit's one-sided limit.
        Each half of an interval is widened, in quadrature, by any allowance for extrapolation.
        """
        method = "studentized" if method == "studentised" else method
        require_choice("method", method, METHODS)
        name = dict(self.fit.aliases).get(name, name)
        require_choice("name", name, self.fit.names)
        z, column = critical_value(level, self.fit.df), self.fit.names.index(name)
        if not self.is_single():
            raise InputError("This is a batch of bootstraps. Call conf_int inside jax.vmap.")
        if name in self.fit.reciprocals:
            return intervals.reciprocal(*self.conf_int(level, method=method))
        xp, is_ratio = array_module(self.estimates), name in self.fit.ratios
        estimate, values = self.fit.estimates[column], self.estimates[:, column]
        if is_ratio and not is_traced(estimate) and estimate == 0:
            return self.fit.conf_int(level, name=name)
        scale, unscale = (xp.log, xp.exp) if is_ratio else (xp.asarray, xp.asarray)

        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if method == "percentile":
                low, high = intervals.percentile(values, level)
            elif method == "bca":
                acceleration = self.acceleration[column]
                (low, high), defined = intervals.bias_corrected(
                    estimate, values, acceleration, level
                )
                if not is_traced(defined) and not defined:
                    warn("BCa is undefined for these replicates; this is the percentile interval.")
            elif method == "basic":
                bounds = intervals.percentile(values, level)[::-1]
                low, high = (unscale(2 * scale(estimate) - scale(bound)) for bound in bounds)
            elif method == "normal":
                spread = xp.nanstd(scale(values), ddof=1)
                if is_ratio:  # A replicate of 0 has no logarithm, so use the delta method.
                    spread = xp.where(xp.any(values == 0), xp.nanstd(values) / estimate, spread)
                low, high = (unscale(scale(estimate) + side * z * spread) for side in (-1, 1))
            else:
                # The pivot is the sandwich's, whichever variance the fit has.
                errors, se = self._errors[:, column], self._moments[0][column]
                if is_ratio:
                    se, errors = se / estimate, errors / values
                pivoted = intervals.studentized(scale(estimate), se, scale(values), errors, level)
                low, high = map(unscale, pivoted)
            if self.fit.extrapolation_cov is not None:
                margin = z * self.fit.allowances[column] / (estimate if is_ratio else 1)
                wider = intervals.widened(scale(estimate), scale(low), scale(high), margin)
                low, high = map(unscale, wider)
        if is_ratio or name == "complier_effect":  # Replicates cannot show an unbounded interval.
            limits = self.fit.conf_int(level, name=name)
            theirs = estimate == 0 if is_ratio else xp.isinf(limits[0])
            low, high = xp.where(theirs, xp.array(limits), xp.array([low, high]))
        return low[()], high[()]

    def failures(self) -> str:
        """Say how many replicates failed, and why."""
        codes, counts = np.unique(self.status[~self.ok], return_counts=True)
        reasons = ", ".join(
            f"{n} {Status(int(c)).name}" for c, n in zip(codes, counts, strict=True)
        )
        total = len(self.status)
        if not self.n_failed:
            return f"All {total} replicates have an estimate."
        return (
            f"{self.n_failed} of {total} replicates have no estimate and are left out ({reasons})."
        )

    def table(self) -> Table:
        """Return the 95% interval by each method that needs no further run."""
        methods = [m for m in METHODS[:-1] if m != "bca" or np.nanstd(self.effects) > 0]
        rows = [(method, *self.conf_int(method=method)) for method in methods]
        return Table(("method", "low", "high"), rows, "95% bootstrap intervals for the effect")

    def blocks(self) -> list[Block]:
        return [*self.fit.blocks(), *self.own_blocks()]

    def own_blocks(self) -> list[Block]:
        """Return what the bootstrap adds to the summary of its fit."""
        how = " within arms" if self.within_arms else ""
        allowed = ", with the allowance for extrapolation" if self.extrapolation_sd else ""
        return [
            f"Bootstrap{how}: standard error {number(self.se)}{allowed}. {self.failures()}",
            self.table(),
        ]

    def headline(self) -> dict[str, Any]:
        summary = {
            "replicates": len(self.status),
            "n_failed": self.n_failed,
            "se": self.se,
            "conf_int": {method: (low, high) for method, low, high in self.table().rows},
        }
        return self.fit.headline() | {"bootstrap": summary}

    def for_storing(self) -> "Bootstrap":
        return dataclasses.replace(
            self, stored_acceleration=self.acceleration, stored_curve=storable_curve(self)
        )

    def is_single(self) -> bool:
        return self.estimates.ndim == 2


@compiled
def _influence_moments(
    influence: AnyArray, weights: AnyArray, cluster: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return the sandwich standard errors and the BCa accelerations."""
    centred, counts = independent_units(influence, weights, cluster)
    errors = jnp.sqrt(centred**2 @ counts)
    return errors, jnp.nan_to_num(centred**3 @ counts / (6 * errors**3))
