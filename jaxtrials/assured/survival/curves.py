"""Survival curves as results: pointwise intervals, and a simultaneous band."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, InputError, Trial, listing, require_choice, require_fraction
from jaxtrials.engine import Block, Fitted, Result, Table, transforming, unstored
from jaxtrials.engine.level import percent, shown_level
from jaxtrials.engine.numerics.algebra import quotient, square_root
from jaxtrials.engine.numerics.distributions import Interval, array_module, critical_value
from jaxtrials.engine.numerics.inversion import one_by_one

_LEVELS = np.linspace(0, 1, 401)  # Those at which `band_quantiles` are kept.
_ROWS_SHOWN = 12
_BAND_DRAWS = 4000
NAMES = ("observed", "counterfactual", "effect")


class Curve(Result, kind="curve"):
    """The treated patients' survival up to the horizon: at each event time, or for `Smooth` at 40.

    Attributes:
        observed: Their Kaplan-Meier curve on the new treatment.
        counterfactual: Their projected curve on the standard treatment.
        effect: Observed less counterfactual.
        stderr: The standard errors of those three, by name.
        reference_hazard: The standard treatment's hazard since the time before, where X and any
            covariates are 0; for `Smooth`, where all its terms are.
        variance: "sandwich", "model" or "bootstrap". A jackknife fit's curve has the sandwich.

    Under a transformation the length is static, so times may repeat.
    """

    time: AnyArray
    observed: AnyArray
    counterfactual: AnyArray
    effect: AnyArray
    stderr: dict[str, AnyArray]
    reference_hazard: AnyArray
    band_quantiles: AnyArray
    n_new: AnyArray
    variance: str = eqx.field(static=True)
    df: AnyArray
    inputs: Any = unstored()

    @property
    def se(self) -> AnyArray:
        """The standard error of the effect at each time."""
        return self.stderr["effect"]

    def conf_int(self, level: float = 0.95, *, name: str = "effect") -> Interval:
        """Return pointwise limits. Those of a survival curve come from the log-log scale."""
        require_choice("name", name, self.stderr)
        if name == "effect":
            return self._about_effect(critical_value(level, self.df) * self.se)
        survival = getattr(self, name)
        return _survival_limits(survival, self.stderr[name], level, df=self.df, patients=self.n_new)

    def band(self, level: float = 0.95) -> Interval:
        """Return limits that hold the effect at all times at once (ours).

        The half-width is a constant times `band_scale`. The constant is a quantile of the largest
        scaled deviation, over bootstrap replicates or over 4,000 fixed normal draws.
        """
        xp = array_module(self.band_quantiles)
        pointwise = critical_value(level, self.df)
        quantile = xp.interp(level, _LEVELS.copy(), self.band_quantiles)
        # Widen it as Student's t widens a normal limit, and never let it be the narrower.
        constant = xp.maximum(quantile * pointwise / critical_value(level), pointwise)
        return self._about_effect(constant * band_scale(self.se))

    def with_allowance(self, sd: AnyArray) -> "Curve":
        """Return the curves with a further error in the counterfactual, of `sd` at the horizon."""
        risk = 1 - self.counterfactual
        allowance = sd * quotient(risk, risk[-1], otherwise=0)
        wider = {
            name: square_root(self.stderr[name] ** 2 + allowance**2)
            for name in ("counterfactual", "effect")
        }
        return dataclasses.replace(self, stderr=self.stderr | wider)

    def at(self, x: float, *, covariates: Any = None) -> "PatientCurve":
        """Return the survival on the standard treatment of one patient with this x.

        `covariates` is a dict of raw values if the trial came from a frame, and otherwise a row.
        """
        if self.inputs is None:
            raise InputError("A stored curve holds no model. Fit again to project for one patient.")
        patient = _patient(self.inputs.trial, x, covariates)
        fields = self.inputs.model.patient_curve(self, patient)

        if transforming():
            fit_failed = jnp.isnan(self.effect[-1])
            for name in ("time", "survival", "se"):
                fields[name] = jnp.where(fit_failed, jnp.nan, fields[name])
        elif not np.isfinite(fields["survival"]).all():
            raise InputError(f"The transform is not finite at x = {x}. Choose another x.")
        return self.pass_findings_to(PatientCurve(**fields, df=self.df))

    def table(self) -> Table:
        low, high = self.conf_int(shown_level())
        band_low, band_high = self.band(shown_level())
        return _table_of(
            time=self.time,
            observed=self.observed,
            counterfactual=self.counterfactual,
            effect=self.effect,
            se=self.se,
            low=low,
            high=high,
            band_low=band_low,
            band_high=band_high,
        )

    def blocks(self) -> list[Block]:
        title = f"Survival of the treated, with {percent()} {self.variance} limits"
        return [_abridged(self.table(), title)]

    def is_single(self) -> bool:
        return self.time.ndim == 1

    def _about_effect(self, margin: AnyArray) -> Interval:
        """Return the effect minus and plus a margin, within the range of a difference in risk."""
        xp = array_module(self.effect, margin)
        low = xp.maximum(self.effect - margin, -1)
        high = xp.minimum(self.effect + margin, 1)
        return low, high


class PatientCurve(Result, kind="patient_curve"):
    """One patient's projected survival on the standard treatment."""

    time: AnyArray
    survival: AnyArray
    se: AnyArray
    variance: str = eqx.field(static=True)
    df: AnyArray

    def conf_int(self, level: float = 0.95) -> Interval:
        """Return pointwise limits, from the log-log scale."""
        return _survival_limits(self.survival, self.se, level, df=self.df, patients=1)

    def table(self) -> Table:
        low, high = self.conf_int(shown_level())
        return _table_of(time=self.time, survival=self.survival, se=self.se, low=low, high=high)

    def blocks(self) -> list[Block]:
        return [
            _abridged(self.table(), f"Projected survival, with {percent()} {self.variance} limits")
        ]

    def is_single(self) -> bool:
        return self.time.ndim == 1


def band_scale(errors: AnyArray) -> AnyArray:
    """Return the standard errors, raised to at least half of that at the horizon.

    Early errors rest on a few events, and a band in proportion to them would cover too seldom.
    """
    return array_module(errors).maximum(errors, errors[-1] / 2 + 1e-15)


def band_quantiles(maxima: AnyArray) -> AnyArray:
    """Summarise draws of the largest scaled deviation, so that a band of any level can be had."""
    return array_module(maxima).nanquantile(maxima, _LEVELS.copy())


def simulated_quantiles(cov: Float[Array, "J J"]) -> Array:
    """Return quantiles of the largest scaled deviation of a normal curve with this covariance."""
    scale = band_scale(square_root(jnp.diag(cov)))
    scaled_cov = cov / jnp.outer(scale, scale)
    # Repeated times make the matrix singular; a trace of independent noise mends that.
    jitter = jnp.finfo(cov.dtype).eps ** 0.5 * jnp.eye(len(cov))
    factor = one_by_one(jnp.linalg.cholesky)(scaled_cov + jitter)

    noise = jax.random.normal(jax.random.key(0), (len(cov), _BAND_DRAWS), cov.dtype)
    deviations = jnp.abs(factor @ noise)
    return band_quantiles(jnp.max(deviations, axis=0))


def require_curve(fit: Fitted) -> None:
    """Raise an `InputError` unless the fit is one that has a curve."""
    if not transforming() and not (fit.is_single() and fit.ok):
        raise InputError(
            "A failed fit, or a batch of fits, has no curve. Take `fit.curve` inside the "
            "transformation, where it is NaN on failure."
        )


def _patient(trial: Trial, x: float, covariates: Any) -> Trial:
    """Return a trial of one patient, whose covariates are coded as those of `trial` were."""
    formula = trial.source.formula
    if isinstance(covariates, Mapping) != (formula is not None):
        wanted = f"a dict with {listing(formula.columns)}" if formula else "an array, if any"
        raise InputError(f"Give this patient's covariates as the trial had them: {wanted}.")
    if formula:
        # These load the libraries for data frames and formulas, which are slow to import.
        from jaxtrials.data.columns import Columns
        from jaxtrials.data.covariates import coded_alike

        one_row = Columns({name: [value] for name, value in covariates.items()})
        covariates = coded_alike(one_row, formula)[0]

    rows = None if covariates is None else [covariates]
    patient = Trial(x=[x], y=[0], treated=[1], covariates=rows)

    given_shape = None if patient.covariates is None else patient.covariates.shape
    needed_shape = None if trial.covariates is None else (1, trial.covariates.shape[1])
    if given_shape != needed_shape:
        count = needed_shape[1] if needed_shape else "no"
        raise InputError(f"This fit needs {count} values for covariates.")
    return patient


def _survival_limits(
    survival: AnyArray, errors: AnyArray, level: float, *, df: AnyArray, patients: AnyArray
) -> Interval:
    """Return limits from the log-log scale, or exact binomial ones where that has no variance."""
    require_fraction("level", level)
    xp = array_module(survival, errors)
    is_interior = (survival > 0) & (survival < 1 - 1e-12) & (errors > 0)
    interior = xp.where(is_interior, survival, 0.5)  # 0.5 keeps the unused branch finite.
    with np.errstate(over="ignore"):
        power = xp.exp(critical_value(level, df) * errors / (interior * -xp.log(interior)))

    # A survival of 1 or 0 takes the effective sample size of the nearest interior time.
    variances = xp.where(is_interior, errors, 1) ** 2
    effective_n = xp.where(is_interior, interior * (1 - interior) / variances, patients)
    n_at_start = effective_n[xp.argmax(is_interior)]
    n_at_end = effective_n[::-1][xp.argmax(is_interior[::-1])]
    # A survival of nearly 0 has a tiny error, which would overstate the sample size.
    n_at_end = xp.minimum(n_at_end, patients)

    tail = (1 - level) / 2
    has_ended = survival <= 0
    binomial_low = xp.where(has_ended, 0, survival * tail ** (1 / n_at_start))
    binomial_high = xp.where(has_ended, 1 - tail ** (1 / n_at_end), 1)

    low = xp.where(is_interior, interior**power, binomial_low)
    high = xp.where(is_interior, interior ** (1 / power), binomial_high)
    return low, high


def _table_of(**columns: AnyArray) -> Table:
    rows = list(zip(*columns.values(), strict=True))
    return Table(columns=tuple(columns), rows=rows)


def _abridged(table: Table, title: str) -> Table:
    """Return the table under a title, cut to a few evenly spaced rows if it is long."""
    count = len(table.rows)
    if count <= _ROWS_SHOWN:
        return table._replace(title=title)
    rows = [table.rows[round(place)] for place in np.linspace(0, count - 1, _ROWS_SHOWN)]
    title = f"{title} ({_ROWS_SHOWN} of {count} times)"
    return Table(columns=table.columns, rows=rows, title=title)
