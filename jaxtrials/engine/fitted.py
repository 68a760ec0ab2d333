"""The figures of a fit, and the interval that suits each parameter. `Fit` adds the words."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import AnyArray, InputError, Trial, Value, require_choice
from jaxtrials.engine.estimand import Estimand, estimand_of, scale_of
from jaxtrials.engine.estimate import Estimate, difference_of_risks, fieller, reciprocal
from jaxtrials.engine.numerics.algebra import square_root
from jaxtrials.engine.numerics.distributions import Interval, array_module, critical_value
from jaxtrials.engine.parameters import Layout, Params, entry, flat_names, unflatten
from jaxtrials.engine.runtime.gradients import where_finite
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.status import Status

_OLDER_RELEASE = (
    "This result was pickled by an older jaxtrials, whose models solved for other parameters, so "
    "nothing new can be computed from it. Fit again; its patients are in fit.trial."
)


class Inputs(NamedTuple):
    """What a live fit keeps and a stored one does not: code, and patient-level data.

    Attributes:
        model_parts, sized_parts: `model` and `sized`, in a form that JAX can carry.
        root: The parameters as they were solved for, which may be in other units than the report.
            It is None in a fit that was pickled before results recorded their version.
        influence: A row for each estimate, and a column for each patient.
        further_checks: Checks that took more fits, or a bootstrap, to make.
    """

    model_parts: Any
    sized_parts: Partitioned
    trial: Trial
    root: Any
    influence: AnyArray
    further_checks: Partitioned | None = None

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        if self.model_parts is None:
            raise InputError(_OLDER_RELEASE)
        return self.model_parts.open()

    @property
    def sized(self) -> Any:
        """The form of the model that found the root."""
        return self.with_root().sized_parts.open()

    def with_root(self) -> Self:
        """Return these inputs, or raise an `InputError` if they have no root to compute from."""
        if self.root is None:
            raise InputError(_OLDER_RELEASE)
        return self


class Fitted(Value):
    """A `Fit` as a model's own methods see it: all that it has but its summary.

    Its fields are described under `Fit`.
    """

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
    def is_live(self) -> bool:
        """Whether it can compute more from its model and data, as a stored fit cannot."""
        return self.inputs is not None and self.inputs.root is not None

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
        return self.by_name(self.kept_inputs().influence.swapaxes(-1, -2))

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self.kept_inputs().model

    @property
    def trial(self) -> Trial:
        """The trial that it was fitted to."""
        return self.kept_inputs().trial

    @property
    def estimand(self) -> Estimand:
        """What the effect compares, on what scale, and among whom.

        A derived or a stored fit does not know its quantity or its horizon, which are None.
        """
        if not self.is_live:
            return Estimand(quantity=None, scale=scale_of(self), among="treated")
        declared = estimand_of(self.model, self.trial)
        if self.is_derived:
            return Estimand(quantity=None, scale=scale_of(self), among=declared.among)
        return declared

    @property
    def p_value(self) -> AnyArray:
        """Two-sided, against no effect: a difference of 0 or a ratio of 1."""
        effect = self.estimate()
        if effect.scale == "log":
            return _p_value_of_ratio(self, effect)
        if self.difference_of:
            return _p_value_of_two_risks(self, effect)
        return effect.p_value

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
            values, cov = _pair(self, "effect", "uptake")
            return fieller(values, cov, critical_value(level, self.df))
        if name == "effect" and self.difference_of:
            return _interval_of_two_risks(self, level)

        estimate = self.estimate(name)
        if estimate.scale != "log":
            return estimate.conf_int(level)
        if name == "complier_effect":
            return _interval_of_complier_ratio(estimate, level)
        return _interval_of_ratio(self, estimate, level)

    def estimate(self, name: str = "effect", *, with_influence: bool = False) -> Estimate:
        """Return a parameter with its errors and its scale, and if asked its influence values."""
        value = entry(self.layout, name, self.estimates)
        return Estimate(
            value=value,
            se=self._error(name),
            allowance=entry(self.layout, name, self.allowances),
            scale=self._scale(name),
            df=_for_each_entry(self.df, value),
            influence=self.influence[name] if with_influence else None,
            trial=self.trial if with_influence else None,
        )

    def by_name(self, values: AnyArray) -> Params:
        """Split the last axis of `values`, which is in the order of `names`."""
        return self._aliased(unflatten(self.layout, values))

    def live(self) -> Inputs:
        """Return the model, the data and the root, from which to compute more."""
        return self.kept_inputs().with_root()

    def is_single(self) -> bool:
        """Return whether this is one fit, and not a batch that `vmap` returned."""
        return self.estimates.ndim == 1

    def kept_inputs(self) -> Inputs:
        """Return the model and the data, which a fit read from JSON does not have."""
        if self.inputs is None:
            raise InputError("A stored result holds no model and no patient's data. Fit again.")
        return self.inputs

    def _aliased(self, values: Params) -> Params:
        return values | {alias: values[name] for alias, name in self.aliases}

    def _scale(self, name: str) -> str:
        """Return the scale on which a parameter is taken to be normal."""
        if name in self.probabilities:
            return "logit"
        return "log" if name in self.ratios else "linear"

    def _error(self, name: str) -> AnyArray:
        xp = array_module(self.cov, self.estimates)
        value = entry(self.layout, name, self.estimates)
        variance = entry(self.layout, name, self.cov.diagonal(axis1=-2, axis2=-1))

        is_undefined = ~xp.isfinite(value)
        if name in self.ratios:
            is_undefined |= value == 0
        if name != "effect":  # Such as a risk of 0. An effect that cannot vary gets a warning.
            is_undefined |= variance == 0
        if xp is np:
            return np.where(is_undefined, np.nan, np.sqrt(np.abs(variance)))[()]

        is_undefined |= jnp.isnan(variance)
        safe_variance = jnp.where(is_undefined, 1, abs(variance))  # So that no gradient is NaN.
        return jnp.where(is_undefined, jnp.nan, square_root(safe_variance))


class _TwoRisks(NamedTuple):
    """The two risks whose difference is the effect. Where one is 0 or 1, these are stand-ins."""

    values: AnyArray
    cov: AnyArray
    is_usable: AnyArray


def _two_risks(fit: Fitted) -> _TwoRisks:
    risks, cov = _pair(fit, *fit.difference_of)
    xp = array_module(risks, cov)
    variances = cov.diagonal(axis1=-2, axis2=-1)
    is_usable = ((risks > 0) & (risks < 1 - 1e-12) & (variances > 0)).all(axis=-1)
    return _TwoRisks(
        values=xp.where(is_usable[..., None], risks, 0.5),
        cov=xp.where(is_usable[..., None, None], cov, xp.broadcast_to(np.eye(2), cov.shape)),
        is_usable=is_usable,
    )


def _p_value_of_two_risks(fit: Fitted, effect: Estimate) -> AnyArray:
    """Test that the log odds are equal or, where a risk is 0 or 1, that the difference is 0."""
    xp = array_module(fit.estimates, fit.cov)
    risks = _two_risks(fit)
    signs = np.array([1, -1], ndmin=risks.values.ndim)
    # Errors of 1 and -1 become, on the logit scale, the slopes of the log odds ratio in the risks.
    log_odds = Estimate(value=risks.values, se=signs, scale="logit").on_normal_scale()
    slopes = log_odds.se
    log_odds_ratio = Estimate(
        value=xp.sum(signs * log_odds.value, axis=-1),
        se=xp.sqrt(xp.einsum("...i,...ij,...j", slopes, risks.cov, slopes)),
        df=fit.df,
    )
    return xp.where(risks.is_usable, log_odds_ratio.p_value, effect.p_value)[()]


def _interval_of_two_risks(fit: Fitted, level: float) -> Interval:
    xp = array_module(fit.estimates, fit.cov)
    wald_low, wald_high = fit.estimate().conf_int(level)
    risks = _two_risks(fit)
    low, high = difference_of_risks(risks.values, risks.cov, critical_value(level, fit.df))
    low = xp.where(risks.is_usable, low, xp.maximum(wald_low, -1))
    high = xp.where(risks.is_usable, high, xp.minimum(wald_high, 1))
    return low[()], high[()]


def _p_value_of_ratio(fit: Fitted, ratio: Estimate) -> AnyArray:
    """Test on the log scale or, where the ratio is 0, by twice the chance of seeing no event."""
    xp = array_module(fit.estimates, fit.cov)

    def with_no_event(expected: AnyArray, shape: AnyArray) -> AnyArray:
        return xp.minimum(1, 2 * (1 + expected / shape) ** -shape)

    with np.errstate(divide="ignore", invalid="ignore"):
        exact = where_finite(with_no_event, *_events_expected(fit, ratio.value))
    return xp.where(ratio.value == 0, exact, ratio.p_value)[()]


def _interval_of_ratio(fit: Fitted, ratio: Estimate, level: float) -> Interval:
    xp = array_module(fit.estimates, fit.cov)
    low, high = ratio.conf_int(level)

    def limit_with_no_event(expected: AnyArray, shape: AnyArray) -> AnyArray:
        return shape * xp.expm1(-np.log((1 - level) / 2) / shape) / expected

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        limit = where_finite(limit_with_no_event, *_events_expected(fit, ratio.value))
    is_zero = ratio.value == 0
    return xp.where(is_zero, 0.0, low)[()], xp.where(is_zero, limit, high)[()]


def _interval_of_complier_ratio(ratio: Estimate, level: float) -> Interval:
    """Return the interval, which is unbounded where the ratio is at an end of its range."""
    xp = array_module(ratio.value, ratio.se)
    low, high = ratio.conf_int(level)
    is_at_end = (ratio.value == 0) | xp.isinf(ratio.value)
    return xp.where(is_at_end, 0.0, low)[()], xp.where(is_at_end, xp.inf, high)[()]


def _events_expected(fit: Fitted, ratio: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the mean and the gamma shape of the treated patients' expected events.

    The gamma law carries the error of the projection into the exact Poisson limit.
    """
    if "expected_events" not in fit.statistics:
        return np.nan, np.nan
    # A fit stored by the first release calls the parameter "expected".
    name = "counterfactual" if "counterfactual" in fit.params else "expected"
    shape = where_finite(lambda value, se: (value / se) ** 2, fit.params[name], fit.stderr[name])
    expected = fit.statistics["expected_events"]
    return _for_each_entry(expected, ratio), _for_each_entry(shape, ratio)


def _for_each_entry(figure: AnyArray, values: AnyArray) -> AnyArray:
    """Line up a figure that each fit of a batch has one of with a parameter that is an array."""
    if not getattr(figure, "ndim", 0):
        return figure
    return figure.reshape(figure.shape + (1,) * (values.ndim - figure.ndim))


def _pair(fit: Fitted, *names: str) -> tuple[AnyArray, AnyArray]:
    """Return two scalar parameters and their covariance."""
    places = np.array([fit.names.index(name) for name in names])
    return fit.estimates[..., places], fit.cov[..., places[:, None], places[None]]
