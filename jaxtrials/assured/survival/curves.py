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
from jaxtrials.engine.estimate import Interval
from jaxtrials.engine.numerics.algebra import one_by_one, quotient, square_root
from jaxtrials.engine.numerics.distributions import array_module, critical_value

_LEVELS = np.linspace(0, 1, 401)
_ROWS_SHOWN, _BAND_DRAWS = 12, 4000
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
        return _survival_limits(getattr(self, name), self.stderr[name], level, self.df, self.n_new)

    def band(self, level: float = 0.95) -> Interval:
        """Return limits that hold the effect at all times at once (ours).

        The half-width is a constant times `band_scale`. The constant is a quantile of the largest
        scaled deviation, over bootstrap replicates or over 4,000 fixed normal draws.
        """
        xp, pointwise = array_module(self.band_quantiles), critical_value(level, self.df)
        constant = xp.interp(level, _LEVELS.copy(), self.band_quantiles)
        constant = constant * pointwise / critical_value(level)
        return self._about_effect(xp.maximum(constant, pointwise) * band_scale(self.se))

    def with_allowance(self, sd: AnyArray) -> "Curve":
        """Return the curves with a further error in the counterfactual, of `sd` at the horizon."""
        allowance = sd * quotient(1 - self.counterfactual, 1 - self.counterfactual[-1], 0)
        wider = {name: square_root(self.stderr[name] ** 2 + allowance**2) for name in NAMES[1:]}
        return dataclasses.replace(self, stderr=self.stderr | wider)

    def at(self, x: float, *, covariates: Any = None) -> "PatientCurve":
        """Return the survival on the standard treatment of one patient with this x.

        `covariates` is a dict of raw values if the trial came from a frame, and otherwise a row.
        """
        if self.inputs is None:
            raise InputError("A stored curve holds no model. Fit again to project for one patient.")
        patient = _patient(self.inputs.trial, x, covariates)
        found = self.inputs.model.patient_curve(self, patient)
        if transforming():
            failed = jnp.isnan(self.effect[-1])
            found |= {n: jnp.where(failed, jnp.nan, found[n]) for n in ("time", "survival", "se")}
        elif not np.isfinite(found["survival"]).all():
            raise InputError(f"The transform is not finite at x = {x}. Choose another x.")
        return PatientCurve(**found, df=self.df)

    def table(self) -> Table:
        names = ("time", "observed", "counterfactual", "effect", "se")
        columns = [getattr(self, name) for name in names] + [*self.conf_int(), *self.band()]
        rows = list(zip(*columns, strict=True))
        return Table((*names, "low", "high", "band_low", "band_high"), rows)

    def blocks(self) -> list[Block]:
        title = f"Survival of the treated, with 95% {self.variance} limits"
        return [_abridged(self.table(), title)]

    def is_single(self) -> bool:
        return self.time.ndim == 1

    def _about_effect(self, margin: AnyArray) -> Interval:
        xp = array_module(self.effect, margin)
        return xp.maximum(self.effect - margin, -1), xp.minimum(self.effect + margin, 1)


class PatientCurve(Result, kind="patient_curve"):
    """One patient's projected survival on the standard treatment."""

    time: AnyArray
    survival: AnyArray
    se: AnyArray
    variance: str = eqx.field(static=True)
    df: AnyArray

    def conf_int(self, level: float = 0.95) -> Interval:
        """Return pointwise limits, from the log-log scale."""
        return _survival_limits(self.survival, self.se, level, self.df, 1)

    def table(self) -> Table:
        rows = zip(self.time, self.survival, self.se, *self.conf_int(), strict=True)
        return Table(("time", "survival", "se", "low", "high"), list(rows))

    def blocks(self) -> list[Block]:
        return [_abridged(self.table(), f"Projected survival, with 95% {self.variance} limits")]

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
    # Repeated times make the matrix singular; a trace of independent noise mends that.
    jitter = jnp.finfo(cov.dtype).eps ** 0.5 * jnp.eye(len(cov))
    factor = one_by_one(jnp.linalg.cholesky)(cov / jnp.outer(scale, scale) + jitter)
    noise = jax.random.normal(jax.random.key(0), (len(cov), _BAND_DRAWS), cov.dtype)
    return band_quantiles(jnp.max(jnp.abs(factor @ noise), axis=0))


def require_curve(fit: Fitted) -> None:
    """Raise an `InputError` unless the fit is one that has a curve."""
    if not transforming() and not (fit.is_single() and fit.ok):
        raise InputError(
            "A failed fit, or a batch of fits, has no curve. Take `fit.curve` inside the "
            "transformation, where it is NaN on failure."
        )


def _patient(trial: Trial, x: float, covariates: Any) -> Trial:
    if isinstance(covariates, Mapping) != ((formula := trial.source.formula) is not None):
        wanted = f"a dict with {listing(formula.columns)}" if formula else "an array, if any"
        raise InputError(f"Give this patient's covariates as the trial had them: {wanted}.")
    if formula:
        from jaxtrials.data.columns import Columns
        from jaxtrials.data.covariates import coded_alike

        covariates = coded_alike(Columns({k: [v] for k, v in covariates.items()}), formula)[0]
    row = None if covariates is None else [covariates]
    patient = Trial(x=[x], y=[0], treated=[1], covariates=row)
    needed = None if trial.covariates is None else (1, trial.covariates.shape[1])
    if getattr(patient.covariates, "shape", None) != needed:
        raise InputError(f"This fit needs {needed[1] if needed else 'no'} values for covariates.")
    return patient


def _survival_limits(
    survival: AnyArray, errors: AnyArray, level: float, df: AnyArray, patients: AnyArray
) -> Interval:
    require_fraction("level", level)
    xp = array_module(survival, errors)
    inside = (survival > 0) & (survival < 1 - 1e-12) & (errors > 0)
    safe = xp.where(inside, survival, 0.5)
    with np.errstate(over="ignore"):
        power = xp.exp(critical_value(level, df) * errors / (safe * -xp.log(safe)))
    # At 1 and at 0 there is no variance, so take the exact binomial limit for as many patients as
    # the nearest informative time is worth.
    worth = xp.where(inside, safe * (1 - safe) / xp.where(inside, errors, 1) ** 2, patients)
    first, last = worth[xp.argmax(inside)], worth[::-1][xp.argmax(inside[::-1])]
    last = xp.minimum(last, patients)  # A survival of nearly 0 has a tiny error, and is not sure.
    tail, ended = (1 - level) / 2, survival <= 0
    low = xp.where(inside, safe**power, xp.where(ended, 0, survival * tail ** (1 / first)))
    return low, xp.where(inside, safe ** (1 / power), xp.where(ended, 1 - tail ** (1 / last), 1))


def _abridged(table: Table, title: str) -> Table:
    count = len(table.rows)
    if count <= _ROWS_SHOWN:
        return table._replace(title=title)
    rows = [table.rows[round(place)] for place in np.linspace(0, count - 1, _ROWS_SHOWN)]
    return Table(table.columns, rows, f"{title} ({_ROWS_SHOWN} of {count} times)")
