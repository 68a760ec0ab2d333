"""Plots of survival over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.assured.survival.curves import Curve
from jaxtrials.data import AnyArray, InputError
from jaxtrials.engine import Bootstrap, Fit
from jaxtrials.engine.level import percent, shown_level
from jaxtrials.engine.numerics.distributions import Interval
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD
from jaxtrials.rct.survival_analysis import SurvivalAnalysis
from jaxtrials.regression.risk_table import RiskTable

# The table of numbers at risk is placed by time, and in points below the axis.
_BELOW_AXIS: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
_ROW_LABEL_OFFSET = -20
_HEADING_OFFSET = -44
_ROW_OFFSETS = {"standard": -58, "new": -72}

_COLOURS = {"standard": STANDARD, "new": NEW}
_DASHES = {"standard": "--", "new": "-"}


def survival(result: Fit | Bootstrap | Curve, *, ax: Axes | None = None) -> Axes:
    """Draw the treated patients' observed and projected survival, with pointwise bands.

    >>> import numpy as np, jaxtrials as jt
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=250)
    >>> month = rng.geometric(np.where(x > 0.5, 0.01, 0.05 * np.exp(0.3 * x)))  # Simulated.
    >>> trial = jt.Trial(x, np.minimum(month, 24), jt.above(0.5), event=month <= 24)
    >>> ax = jt.plots.survival(jt.fit(jt.DiscreteCox(horizon=12), trial))
    """
    curve, time_name = _curve_of("survival", result)
    ax = canvas.axes(ax)
    observed = "observed on the new treatment"
    projected = "projected on the standard treatment"
    _draw_survival(ax, curve, "observed", label=observed, colour=NEW, dash="-")
    _draw_survival(ax, curve, "counterfactual", label=projected, colour=STANDARD, dash="--")
    ax.set_xlim(left=0)
    _limit_to_probabilities(ax)
    return canvas.finish(ax, time_name, f"survival of the treated (pointwise {percent()} bands)")


def _draw_survival(
    ax: Axes, curve: Curve, name: str, *, label: str, colour: str, dash: str
) -> None:
    """Draw the curve's "observed" or "counterfactual" survival from time 0, with its band."""
    time = np.append(0, curve.time)
    surviving = np.append(1, getattr(curve, name))
    ax.step(time, surviving, dash, where="post", color=colour, linewidth=2, label=label)

    low, high = (np.append(1, limit) for limit in curve.conf_int(shown_level(), name=name))
    ax.fill_between(time, low, high, step="post", color=colour, alpha=0.17, linewidth=0)
    # Edges tell the two bands apart where they overlap, and in grey.
    for limit in (low, high):
        ax.step(time, limit, dash, where="post", color=colour, linewidth=0.6)


def survival_gain(result: Fit | Bootstrap | Curve, *, ax: Axes | None = None) -> Axes:
    """Draw observed less projected survival, with pointwise limits and the simultaneous band.

    >>> import numpy as np, jaxtrials as jt
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=250)
    >>> month = rng.geometric(np.where(x > 0.5, 0.01, 0.05 * np.exp(0.3 * x)))  # Simulated.
    >>> trial = jt.Trial(x, np.minimum(month, 24), jt.above(0.5), event=month <= 24)
    >>> ax = jt.plots.survival_gain(jt.fit(jt.DiscreteCox(horizon=12), trial))
    """
    curve, time_name = _curve_of("survival_gain", result)
    time = np.append(0, curve.time)
    gain = np.append(0, curve.effect)
    ax = canvas.axes(ax)
    ax.axhline(0, color=FAINT, linewidth=1)
    ax.step(time, gain, where="post", color=INK, label="observed less projected")

    def shade(limits: Interval, *, alpha: float, label: str) -> None:
        low, high = (np.append(0, limit) for limit in limits)
        ax.fill_between(
            time, low, high, step="post", color=STANDARD, alpha=alpha, linewidth=0, label=label
        )

    shade(curve.conf_int(shown_level()), alpha=0.3, label=f"{percent()} at each time")
    shade(curve.band(shown_level()), alpha=0.12, label=f"{percent()} at all times at once")
    ax.set_xlim(left=0)
    return canvas.finish(ax, time_name, "gain in survival among the treated", columns=3)


def kaplan_meier(result: Fit | Bootstrap | SurvivalAnalysis, *, ax: Axes | None = None) -> Axes:
    """Draw each arm's Kaplan-Meier survival, with the numbers at risk below the axis.

    In an assured design the arms differ at baseline, so the gap between them is not the effect.
    A randomised trial's curves also have pointwise bands, marks for censoring, and the horizon.

    >>> import numpy as np, jaxtrials as jt
    >>> x, month = np.linspace(-2, 2, 250), np.arange(250) % 30 + 1  # Made up.
    >>> trial = jt.Trial(x, np.minimum(month, 24), jt.above(0.5), event=month <= 24)
    >>> ax = jt.plots.kaplan_meier(jt.fit(jt.DiscreteCox(horizon=12), trial))
    """
    if isinstance(result, SurvivalAnalysis):
        return _randomised_curves(result, ax)

    trial = canvas.own_fit("kaplan_meier", result).trial
    if trial.event is None:
        raise InputError("plots.kaplan_meier needs censored times. Give the trial event=.")

    counts = trial.analysed * trial.current
    ax = _time_axes(ax, last_time=trial.y[counts > 0].max())
    for arm, members in (("standard", trial.controls), ("new", trial.treated)):
        weighted = RiskTable.of(trial.y, trial.event, trial.analysis_weights * members)
        _draw_steps(ax, weighted, arm, label=arm)
        _write_at_risk(ax, RiskTable.of(trial.y, trial.event, counts * members), arm)
    _limit_to_probabilities(ax)
    return canvas.finish(ax, trial.source.name("y"), "survival (Kaplan-Meier)")


def _randomised_curves(result: SurvivalAnalysis, ax: Axes | None) -> Axes:
    curves = {"standard": result.standard, "new": result.new}
    ax = _time_axes(ax, last_time=max(curve.time[-1] for curve in curves.values()))
    for (arm, curve), name in zip(curves.items(), result.arms, strict=True):
        _draw_steps(ax, curve, arm, label=arm if name == arm else f"{arm} ({name})")
        _draw_band_and_censoring(ax, curve, arm)
        _write_at_risk(ax, curve, arm)
    ax.axvline(result.horizon, color=FAINT, linewidth=1, linestyle=":", label="horizon")
    _limit_to_probabilities(ax)
    vertical = f"survival (Kaplan-Meier, pointwise {percent()} bands)"
    return canvas.finish(ax, result.outcome, vertical, columns=3)


def _time_axes(ax: Axes | None, *, last_time: float) -> Axes:
    """Return axes whose ticks are settled, with the heading of the numbers at risk."""
    ax = canvas.axes(ax)
    ax.set_xlim(0, last_time)
    ax.set_xticks([time for time in ax.get_xticks() if time <= last_time])
    offset = (_ROW_LABEL_OFFSET, _HEADING_OFFSET)
    ax.annotate("at risk", xy=(0, 0), xytext=offset, ha="right", fontweight="bold", **_BELOW_AXIS)
    return ax


def _draw_steps(ax: Axes, curve: RiskTable, arm: str, *, label: str) -> None:
    times = np.append(0, curve.time)
    surviving = np.append(1, curve.survival)
    ax.step(times, surviving, _DASHES[arm], where="post", color=_COLOURS[arm], label=label)


def _draw_band_and_censoring(ax: Axes, curve: RiskTable, arm: str) -> None:
    colour = _COLOURS[arm]
    times = np.append(0, curve.time)
    # Where the curve ends at 0 its limits are NaN, which would hide the band's last step.
    low, high = (np.append(1, np.nan_to_num(limit)) for limit in curve.band(shown_level()))
    ax.fill_between(times, low, high, step="post", color=colour, alpha=0.17, linewidth=0)

    has_censoring = curve.censored > 0
    marks = curve.time[has_censoring], curve.survival[has_censoring]
    ax.plot(*marks, "|", color=colour, markersize=5, markeredgewidth=0.6)


def _write_at_risk(ax: Axes, curve: RiskTable, arm: str) -> None:
    """Write one arm's number at risk below each tick."""
    row = _ROW_OFFSETS[arm]
    offset = (_ROW_LABEL_OFFSET, row)
    ax.annotate(arm, xy=(0, 0), xytext=offset, ha="right", color=_COLOURS[arm], **_BELOW_AXIS)
    for time in ax.get_xticks():
        at_risk = curve.at_risk_at(time)
        ax.annotate(f"{at_risk:.0f}", xy=(time, 0), xytext=(0, row), ha="center", **_BELOW_AXIS)


def steps_of_survival(
    times: AnyArray, ended: AnyArray, weights: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return the distinct times, and the product-limit estimate after each, without compiling."""
    curve = RiskTable.of(times, ended, weights)
    return curve.time, curve.survival


def _limit_to_probabilities(ax: Axes) -> None:
    bottom, _ = ax.get_ylim()
    ax.set_ylim(max(0, bottom), 1.005)


def _curve_of(plot: str, result: Fit | Bootstrap | Curve) -> tuple[Curve, str]:
    """Return the result's curves over time, and the name of the column of times."""
    canvas.require(plot, result, Fit | Bootstrap | Curve, "a fit or bootstrap of censored times")
    curve = result if isinstance(result, Curve) else result.curve
    if curve is None:
        remedy = "Fit Smooth or DiscreteCox to times."
        raise InputError(f"plots.{plot} needs curves over time. {remedy}")
    columns = {} if curve.inputs is None else dict(curve.inputs.trial.source.columns)
    return curve, columns.get("y", "time")
