"""The result of `bootstrap`."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import AnyArray, is_traced, replaced
from jaxtrials.data.errors import InputError, require_choice, require_fraction, warn
from jaxtrials.engine import estimate
from jaxtrials.engine.compiled import Compiled, to_numpy, working_precision
from jaxtrials.engine.display import PLAIN, Block, Rounding, Table
from jaxtrials.engine.equations import Params
from jaxtrials.engine.estimate import Estimate, Interval, bias_corrected, percentile, spread
from jaxtrials.engine.fitted import for_each
from jaxtrials.engine.numerics.algebra import quotient, square_root
from jaxtrials.engine.numerics.distributions import array_module
from jaxtrials.engine.records import Result, on_demand, unstored
from jaxtrials.engine.resampling.refits import Resampling, refit, standard_errors
from jaxtrials.engine.results.fit import Fit, batch_blocks, batch_table, is_risk, storable_curve
from jaxtrials.engine.results.non_inferiority import NonInferiority, against_margin
from jaxtrials.engine.runtime.functions import if_unchanged
from jaxtrials.engine.runtime.gradients import masking_gradients, nan_unless, where_finite
from jaxtrials.engine.status import Status, first_failure, tally
from jaxtrials.engine.variance import independent_units

METHODS = ("normal", "percentile", "basic", "bca", "studentized")


class Bootstrap(Result, kind="bootstrap"):
    """The replicates of a bootstrap. From `vmap`, everything has the batch's axes first.

    Attributes:
        fit: The fit to the whole trial.
        estimates: One row for each replicate, in the order of `fit.names`; NaN where it failed.
        status: Each replicate's `Status`.
    """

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
        return square_root(self.sampling_se**2 + self.extrapolation_sd**2)

    @property
    def extrapolation_sd(self) -> AnyArray:
        """That of the fit, since resampling cannot show it."""
        return self.fit.extrapolation_sd

    @property
    def sampling_se(self) -> AnyArray:
        """The standard deviation of the replicates' effects; NaN for a ratio of 0."""
        xp = array_module(self.estimates)
        degenerate = (self.effect == 0) & ("effect" in self.fit.ratios)
        return xp.where(degenerate, xp.nan, spread(self.effects))[()]

    @property
    def p_value(self) -> AnyArray:
        """Two-sided, against no effect. It agrees with the interval by `method="normal"`."""
        if not self.is_single():
            return for_each(lambda member: member.p_value, self, self.fit.batch_shape)
        xp, effect = array_module(self.estimates), self.fit.estimate()
        normal = effect.on_normal_scale()
        error = where_finite(xp.hypot, _spread(effect, self.effects), normal.allowance)
        none_seen = (effect.value == 0) & (effect.scale == "log")
        return xp.where(none_seen, self.fit.p_value, normal._replace(se=error).p_value)[()]

    @on_demand
    def curve(self) -> Any:
        """A survival model's curves with bootstrap intervals and band, or else None."""
        if self.resampling is None:
            return self.stored_curve
        if not self.is_single():
            return self.fit.curve  # None, or an error that says to take it within `vmap`.
        replicate = functools.partial(refit, self.fit, self.seed, self.resampling)
        return if_unchanged(self.fit.model, self.fit.model.curve(self.fit, replicate))

    @on_demand
    def acceleration(self) -> AnyArray:
        """Each parameter's BCa acceleration: a sixth of the skewness of its influence sum."""
        if self.fit.inputs is None:
            return self.stored_acceleration
        if not self.is_single():
            return for_each(lambda member: member.acceleration, self, self.fit.batch_shape)
        return self._moments[1]

    @on_demand
    def _moments(self) -> tuple[AnyArray, AnyArray]:
        trial, values = self.fit.trial, self.fit.live().influence
        return _influence_moments(values, trial.frequencies, trial.cluster)

    @on_demand
    def _errors(self) -> AnyArray:
        if self.resampling is None:
            raise InputError(
                "A studentized interval runs the replicates again, which a stored or a derived "
                "bootstrap cannot. Rerun it, or use another method."
            )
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
        require_fraction("The confidence level", level)
        column = self.fit.names.index(name)
        if not self.is_single():
            limits = operator.methodcaller("conf_int", level, method=method, name=name)
            return for_each(limits, self, self.fit.batch_shape)
        if not is_traced(self.status) and self.ok.sum() < 2:  # It failed under a transformation.
            return np.float64(np.nan), np.float64(np.nan)
        if name in self.fit.reciprocals:
            return estimate.reciprocal(*self.conf_int(level, method=method))
        is_ratio, value = name in self.fit.ratios, self.fit.estimates[column]
        if is_ratio and not is_traced(value) and value == 0:
            return self.fit.conf_int(level, name=name)
        xp, scale = array_module(self.estimates), "log" if is_ratio else "linear"
        own = Estimate(value, np.nan, self.fit.allowances[column], scale, self.fit.df)
        low, high = self._for_chance(own, column, method, level)
        if self.fit.extrapolation_cov is not None:
            own = own._replace(scale="logit") if name in self.fit.probabilities else own
            least, most = own.widened(low, high, level)
            bound = 1 if name == "effect" and self.fit.difference_of else xp.inf
            low = xp.minimum(low, xp.maximum(least, -bound))
            high = xp.maximum(high, xp.minimum(most, bound))
        if is_ratio or name == "complier_effect":  # Replicates cannot show an unbounded interval.
            least, most = self.fit.conf_int(level, name=name)
            theirs = value == 0 if is_ratio else xp.isinf(least)
            low, high = xp.where(theirs, least, low), xp.where(theirs, most, high)
        return low[()], high[()]

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def _for_chance(self, own: Estimate, column: int, method: str, level: float) -> Interval:
        """Return the limits that the replicates give, without any allowance."""
        centre, values = own.forward(own.value), self.estimates[:, column]
        if method == "percentile":
            return percentile(values, level)
        if method == "bca":
            if self.acceleration is None:
                raise InputError("BCa needs the data. Derive before storing the bootstrap.")
            limits, defined = bias_corrected(own.value, values, self.acceleration[column], level)
            if not is_traced(defined) and not defined:
                warn("BCa is undefined for these replicates; this is the percentile interval.")
            return limits
        if method == "basic":
            high, low = (2 * centre - own.forward(end) for end in percentile(values, level))
        elif method == "normal":
            low, high = Estimate(centre, _spread(own, values), df=own.df).conf_int(level)
        else:  # The pivot is the sandwich's, whichever variance the fit has.
            se = own._replace(se=self._moments[0][column]).on_normal_scale().se
            each = Estimate(values, self._errors[:, column], scale=own.scale).on_normal_scale()
            low, high = estimate.studentized(centre, se, each.value, each.se, level)
        return own.back(low), own.back(high)

    def non_inferiority(
        self, *, margin: float, better: str, alpha: float = 0.025, method: str = "percentile"
    ) -> NonInferiority:
        """Do as `Fit.non_inferiority` does, by the bootstrap interval of this `method`.

        But for the normal method, no p-value is below 1 / (replicates + 1).
        """
        least = 0.0 if method == "normal" else 1 / (self.ok.sum() + 1)
        given = functools.partial(self.conf_int, method=method), margin, better, alpha
        return against_margin(self.fit.estimate(), *given, is_risk=is_risk(self.fit), least_p=least)

    def derive(self, function: Callable[[Params], Any], *, ratio: bool = False) -> "Bootstrap":
        """Return the bootstrap of a function of the parameters, as `Fit.derive` does for a fit.

        It has no studentized interval. A replicate at which the function is NaN counts as failed.
        """
        fit = self.fit.derive(function, ratio=ratio)
        if fit.names != ("effect",):
            raise InputError("The function gives a vector. Derive one number at a time.")
        value_of = self.fit.as_function_of_estimates(function)

        def replicate(estimates: AnyArray, status: AnyArray) -> tuple[AnyArray, AnyArray]:
            def attempt() -> tuple[AnyArray, Any]:
                value = jnp.ravel(value_of(estimates))
                found = first_failure(status, (jnp.isnan(value).any(), Status.NOT_FINITE))
                return found == Status.OK, (nan_unless(found == Status.OK, value), found)

            return masking_gradients(attempt)[1]

        with working_precision():
            replicates = jnp.vectorize(replicate, signature="(p),()->(k),()")
            estimates, status = to_numpy(replicates(self.estimates, self.status))
        return Bootstrap(fit, estimates, status, self.seed, self.within_arms)

    def failures(self) -> str:
        """Say how many replicates failed, and why."""
        failed, total, why = np.sum(self.n_failed), np.size(self.status), tally(self.status)
        if not failed:
            return f"All {total} replicates have an estimate."
        return f"{failed} of {total} replicates have no estimate and are left out ({why})."

    def table(self) -> Table:
        """Return the 95% interval by each method that needs no further run.

        A batch has a row for each bootstrap instead, with its percentile interval.
        """
        if self.is_single():
            rows = [(method, *limits) for method, limits in self._intervals().items()]
            return Table(("method", "low", "high"), rows, "95% bootstrap intervals for the effect")
        low, high = self.conf_int()
        figures = {"effect": self.effect, "se": self.se, "low": low, "high": high}
        figures["n_failed"] = self.n_failed
        return batch_table(self.fit, figures, "With 95% percentile intervals")

    def _intervals(self) -> dict[str, tuple[AnyArray, AnyArray]]:
        varies = np.all((spread(self.effects) > 0) | np.logical_not(self.fit.ok))
        has_bca = varies and self.acceleration is not None
        return {m: self.conf_int(method=m) for m in METHODS[:-1] if m != "bca" or has_bca}

    def blocks(self) -> list[Block]:
        if not self.is_single():
            blocks = batch_blocks(self.fit, self.fit.account.model, self.table(), "bootstraps")
            return [*blocks, self.failures()]
        return [*self.fit.blocks(), *self.own_blocks()]

    def own_blocks(self, show: Rounding = PLAIN) -> list[Block]:
        """Return what the bootstrap adds to the summary of its fit."""
        how = " within arms" if self.within_arms else ""
        allowed = ", with the allowance for extrapolation" if self.extrapolation_sd else ""
        widened = " Each interval has been widened by that allowance, which no resampling shows."
        said = f"Bootstrap{how}: standard error {show.amount(self.se)}{allowed}. {self.failures()}"
        return [said + widened * bool(allowed), show.table(self.table())]

    def headline(self) -> dict[str, Any]:
        summary = {"replicates": self.status.shape[-1], "n_failed": self.n_failed, "se": self.se}
        return self.fit.headline() | {"bootstrap": summary | {"conf_int": self._intervals()}}

    def for_storing(self) -> "Bootstrap":
        curve = storable_curve(self)
        return replaced(self, stored_acceleration=self.acceleration, stored_curve=curve)

    def is_single(self) -> bool:
        return self.estimates.ndim == 2


def fit_of(result: Fit | Bootstrap) -> Fit:
    """Return the fit to the whole trial."""
    return result.fit if isinstance(result, Bootstrap) else result


def _spread(own: Estimate, values: AnyArray) -> AnyArray:
    """Return the standard deviation of the replicates, or for a ratio that of their logarithms."""
    if own.scale != "log":
        return spread(values)
    xp, count = array_module(values), (values == values).sum()
    # A replicate of 0 has no logarithm, so use the delta method.
    uncorrected = spread(values) * square_root(quotient(count - 1, count, 0))
    logs = where_finite(xp.log, xp.where(values == 0, 1, values))
    return xp.where(xp.any(values == 0), estimate.divided(uncorrected, own.value), spread(logs))


@Compiled
def _influence_moments(
    influence: AnyArray, weights: AnyArray, cluster: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return the sandwich standard errors and the BCa accelerations."""
    known = jnp.isfinite(influence).all(axis=1)
    centred, counts = independent_units(jnp.where(known[:, None], influence, 0), weights, cluster)
    errors = square_root(centred**2 @ counts)
    skewness = (quotient(centred, errors[:, None], 0) ** 3) @ counts
    return jnp.where(known, errors, jnp.nan), skewness / 6
