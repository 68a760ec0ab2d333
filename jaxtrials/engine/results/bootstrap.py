"""The result of `bootstrap`."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import AnyArray, is_traced, replaced
from jaxtrials.data.errors import InputError, require_choice, require_fraction, warn
from jaxtrials.engine.adapter.hooks import require_methods
from jaxtrials.engine.compiled import Compiled, to_numpy, working_precision
from jaxtrials.engine.display import PLAIN, Block, Rounding, Table
from jaxtrials.engine.estimand import scale_of
from jaxtrials.engine.estimate import Estimate, reciprocal
from jaxtrials.engine.level import percent, shown_level
from jaxtrials.engine.numerics.algebra import divided, quotient, square_root
from jaxtrials.engine.numerics.bootstrap_intervals import (
    bias_corrected,
    percentile,
    spread,
    studentized,
)
from jaxtrials.engine.numerics.distributions import Interval, array_module
from jaxtrials.engine.parameters import Params
from jaxtrials.engine.record import on_demand, unstored
from jaxtrials.engine.resampling.refits import Resampling, refit, standard_errors
from jaxtrials.engine.result import Result
from jaxtrials.engine.results.batch import batch_blocks, batch_table, for_each
from jaxtrials.engine.results.fit import Fit, storable_curve
from jaxtrials.engine.results.margin_scales import measure_on
from jaxtrials.engine.results.non_inferiority import NonInferiority, against_margin
from jaxtrials.engine.runtime.functions import if_unchanged
from jaxtrials.engine.runtime.gradients import masking_gradients, nan_unless, where_finite
from jaxtrials.engine.status import Status, first_failure, tally
from jaxtrials.engine.variance import centred, independent_units

METHODS = ("normal", "percentile", "basic", "bca", "studentized")


class Bootstrap(Result, kind="bootstrap"):
    """The replicates of a bootstrap. From `vmap`, everything has the batch's axes first.

    Attributes:
        fit: The fit to the whole trial.
        estimates: One row for each replicate, in the order of `fit.names`; NaN where it failed.
        status: Each replicate's `Status`.
        seed: What the key was reduced to. With the replicate's number, it settles the draws.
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
        return xp.where(self._is_ratio_of_zero, xp.nan, spread(self.effects))[()]

    @property
    def _is_ratio_of_zero(self) -> AnyArray:
        """Whether no treated patient had an event, so that every replicate is 0 too."""
        return (self.effect == 0) & (scale_of(self.fit) == "ratio")

    @property
    def p_value(self) -> AnyArray:
        """Two-sided, against no effect. It agrees with the interval by `method="normal"`."""
        if not self.is_single():
            return for_each(lambda member: member.p_value, self, self.fit.batch_shape)
        xp = array_module(self.estimates)
        effect = self.fit.estimate()
        normal = effect.on_normal_scale()
        se = where_finite(xp.hypot, _spread_on_scale(effect, self.effects), normal.allowance)
        p_value = normal._replace(se=se).p_value
        return xp.where(self._is_ratio_of_zero, self.fit.p_value, p_value)[()]

    @on_demand
    def curve(self) -> Any:
        """A survival model's curves with bootstrap intervals and band, or else None."""
        if self.resampling is None:
            return self.stored_curve
        if not self.is_single():
            return self.fit.curve  # None, or an error that says to take it within `vmap`.
        model = self.fit.model
        require_methods(model, "curve")
        replicate = functools.partial(refit, self.fit, self.seed, self.resampling)
        curve = if_unchanged(model, model.curve(self.fit, replicate))
        return self.pass_findings_to(curve)

    @on_demand
    def acceleration(self) -> AnyArray:
        """Each parameter's BCa acceleration: a sixth of the skewness of its influence sum."""
        if self.fit.inputs is None:
            return self.stored_acceleration
        if not self.is_single():
            return for_each(lambda member: member.acceleration, self, self.fit.batch_shape)
        return self._from_influence.acceleration

    @on_demand
    def _from_influence(self) -> "_Moments":
        inputs = self.fit.kept_inputs()
        return _influence_moments(inputs.influence, inputs.trial.frequencies, inputs.trial.cluster)

    @on_demand
    def _errors(self) -> AnyArray:
        """Each replicate's own standard errors."""
        if self.resampling is None:
            raise InputError(
                "A studentized interval runs the replicates again, which a stored or a derived "
                "bootstrap cannot. Rerun it, or use another method."
            )
        errors, _ = refit(self.fit, self.seed, self.resampling, standard_errors)
        return errors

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
        if not self.is_single():
            limits = operator.methodcaller("conf_int", level, method=method, name=name)
            return for_each(limits, self, self.fit.batch_shape)
        if not is_traced(self.status) and self.ok.sum() < 2:  # It failed under a transformation.
            return np.float64(np.nan), np.float64(np.nan)
        if name in self.fit.reciprocals:
            return reciprocal(*self.conf_int(level, method=method))
        return self._interval(name, method, level)

    def _interval(self, name: str, method: str, level: float) -> Interval:
        xp = array_module(self.estimates)
        column = self.fit.names.index(name)
        value = self.fit.estimates[column]
        is_ratio = name in self.fit.ratios
        if is_ratio and not is_traced(value) and value == 0:
            return self.fit.conf_int(level, name=name)

        whole = Estimate(
            value=value,
            se=np.nan,
            allowance=self.fit.allowances[column],
            scale="log" if is_ratio else "linear",
            df=self.fit.df,
        )
        low, high = self._sampling_limits(whole, column, method, level)
        if self.fit.extrapolation_cov is not None:
            low, high = self._with_allowance(whole, name, (low, high), level)

        if is_ratio or name == "complier_effect":  # Replicates cannot show an unbounded interval.
            fits_low, fits_high = self.fit.conf_int(level, name=name)
            is_unbounded = value == 0 if is_ratio else xp.isinf(fits_low)
            low = xp.where(is_unbounded, fits_low, low)
            high = xp.where(is_unbounded, fits_high, high)
        return low[()], high[()]

    def _with_allowance(
        self, whole: Estimate, name: str, limits: Interval, level: float
    ) -> Interval:
        """Return the limits widened by the allowance, but never beyond what is possible."""
        xp = array_module(self.estimates)
        if name in self.fit.probabilities:
            whole = whole._replace(scale="logit")
        low, high = limits
        wider_low, wider_high = whole.widened(low, high, level)
        bound = 1 if name == "effect" and self.fit.difference_of else xp.inf
        low = xp.minimum(low, xp.maximum(wider_low, -bound))
        high = xp.maximum(high, xp.minimum(wider_high, bound))
        return low, high

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def _sampling_limits(self, whole: Estimate, column: int, method: str, level: float) -> Interval:
        """Return the limits that the replicates give, without any allowance."""
        replicates = self.estimates[:, column]
        if method == "percentile":
            return percentile(replicates, level)
        if method == "bca":
            return self._bca(whole, column, level)

        centre = whole.forward(whole.value)
        if method == "basic":
            lower_quantile, upper_quantile = percentile(replicates, level)
            low = 2 * centre - whole.forward(upper_quantile)
            high = 2 * centre - whole.forward(lower_quantile)
        elif method == "normal":
            normal = Estimate(value=centre, se=_spread_on_scale(whole, replicates), df=whole.df)
            low, high = normal.conf_int(level)
        else:  # The pivot is the sandwich's, whichever variance the fit has.
            se = whole._replace(se=self._from_influence.se[column]).on_normal_scale().se
            each = Estimate(value=replicates, se=self._errors[:, column], scale=whole.scale)
            each = each.on_normal_scale()
            low, high = studentized(centre, se, each.value, each.se, level)
        return whole.back(low), whole.back(high)

    def _bca(self, whole: Estimate, column: int, level: float) -> Interval:
        if self.acceleration is None:
            raise InputError("BCa needs the data. Derive before storing the bootstrap.")
        replicates = self.estimates[:, column]
        limits, is_defined = bias_corrected(
            whole.value, replicates, self.acceleration[column], level
        )
        if not is_traced(is_defined) and not is_defined:
            warn("BCa is undefined for these replicates; this is the percentile interval.")
        return limits

    def non_inferiority(
        self,
        *,
        margin: float,
        better: str,
        alpha: float = 0.025,
        method: str = "percentile",
        scale: str | None = None,
    ) -> NonInferiority:
        """Do as `Fit.non_inferiority` does, by the bootstrap interval of this `method`.

        Except by the normal method, no p-value is below 1 / (replicates + 1).
        """
        measure = measure_on(scale, self.fit)
        tested, name = measure.within(self)
        test = against_margin(
            tested.fit.estimate(name),
            functools.partial(tested.conf_int, name=name, method=method),
            margin=margin,
            better=better,
            alpha=alpha,
            is_risk=measure.is_risk,
            least_p=0.0 if method == "normal" else 1 / (tested.ok.sum() + 1),
            measure=measure,
        )
        return self.pass_findings_to(test)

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
                outcome = first_failure(status, (jnp.isnan(value).any(), Status.NOT_FINITE))
                ok = outcome == Status.OK
                return ok, (nan_unless(ok, value), outcome)

            _, derived = masking_gradients(attempt)
            return derived

        with working_precision():
            replicates = jnp.vectorize(replicate, signature="(p),()->(k),()")
            estimates, status = to_numpy(replicates(self.estimates, self.status))
        return Bootstrap(
            fit=fit,
            estimates=estimates,
            status=status,
            seed=self.seed,
            within_arms=self.within_arms,
        )

    def failures(self) -> str:
        """Say how many replicates failed, and why."""
        failed = np.sum(self.n_failed)
        total = np.size(self.status)
        if not failed:
            return f"All {total} replicates have an estimate."
        causes = tally(self.status)
        return f"{failed} of {total} replicates have no estimate and are left out ({causes})."

    def table(self) -> Table:
        """Return the interval by each method that needs no further run.

        A batch has a row for each bootstrap instead, with its percentile interval.
        """
        if self.is_single():
            rows = [(method, *limits) for method, limits in self._intervals().items()]
            return Table(
                ("method", "low", "high"), rows, f"{percent()} bootstrap intervals for the effect"
            )
        low, high = self.conf_int(shown_level())
        figures = {"effect": self.effect, "se": self.se, "low": low, "high": high}
        figures["n_failed"] = self.n_failed
        return batch_table(self.fit, figures, f"With {percent()} percentile intervals")

    def _intervals(self) -> dict[str, tuple[AnyArray, AnyArray]]:
        varies = np.all((spread(self.effects) > 0) | np.logical_not(self.fit.ok))
        methods = ["normal", "percentile", "basic"]
        if varies and self.acceleration is not None:
            methods.append("bca")
        return {method: self.conf_int(shown_level(), method=method) for method in methods}

    def blocks(self) -> list[Block]:
        if not self.is_single():
            blocks = batch_blocks(self.fit, self.fit.account.model, self.table(), "bootstraps")
            return [*blocks, self.failures()]
        return [*self.fit.summary_blocks(), *self.own_blocks()]

    def own_blocks(self, show: Rounding = PLAIN) -> list[Block]:
        """Return what the bootstrap adds to the summary of its fit."""
        how = " within arms" if self.within_arms else ""
        text = f"Bootstrap{how}: standard error {show.amount(self.se)}"
        if self.extrapolation_sd:
            text += (
                f", with the allowance for extrapolation. {self.failures()} Each interval has been "
                "widened by that allowance, which no resampling shows."
            )
        else:
            text += f". {self.failures()}"
        return [text, show.table(self.table())]

    def headline(self) -> dict[str, Any]:
        bootstrap = {
            "replicates": self.status.shape[-1],
            "n_failed": self.n_failed,
            "se": self.se,
            "conf_int": self._intervals(),
        }
        return self.fit.headline() | {"bootstrap": bootstrap}

    def for_storing(self) -> "Bootstrap":
        curve = storable_curve(self)
        return replaced(self, stored_acceleration=self.acceleration, stored_curve=curve)

    def is_single(self) -> bool:
        return self.estimates.ndim == 2


def fit_of(result: Fit | Bootstrap) -> Fit:
    """Return the fit to the whole trial."""
    return result.fit if isinstance(result, Bootstrap) else result


def _spread_on_scale(whole: Estimate, replicates: AnyArray) -> AnyArray:
    """Return the standard deviation of the replicates, or for a ratio that of their logarithms."""
    if whole.scale != "log":
        return spread(replicates)

    xp = array_module(replicates)
    logs = where_finite(xp.log, xp.where(replicates == 0, 1, replicates))
    # A replicate of 0 has no logarithm, so where there is one the delta method serves.
    count = (~xp.isnan(replicates)).sum()
    uncorrected = spread(replicates) * square_root(quotient(count - 1, count, 0))
    return xp.where(xp.any(replicates == 0), divided(uncorrected, whole.value), spread(logs))


class _Moments(NamedTuple):
    """Each parameter's sandwich standard error, and its BCa acceleration."""

    se: AnyArray
    acceleration: AnyArray


@Compiled
def _influence_moments(influence: AnyArray, weights: AnyArray, cluster: AnyArray) -> _Moments:
    is_finite = jnp.isfinite(influence).all(axis=1)
    values, counts = independent_units(
        jnp.where(is_finite[:, None], influence, 0), weights, cluster
    )
    values = centred(values, counts)
    se = square_root(values**2 @ counts)
    skewness = quotient(values, se[:, None], 0) ** 3 @ counts
    return _Moments(se=jnp.where(is_finite, se, jnp.nan), acceleration=skewness / 6)
