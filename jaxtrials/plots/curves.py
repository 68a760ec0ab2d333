"""Plots of survival over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.assured.survival.curves import Curve
from jaxtrials.data import AnyArray, InputError
from jaxtrials.engine import Bootstrap, Fit
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD
from jaxtrials.regression.kaplan_meier import with_tolerance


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
    ax, time = canvas.axes(ax), np.append(0, curve.time)
    for name, label, colour, dash in (
        ("observed", "observed on the new treatment", NEW, "-"),
        ("counterfactual", "projected on the standard treatment", STANDARD, "--"),
    ):
        values = np.append(1, getattr(curve, name))
        ax.step(time, values, dash, where="post", color=colour, linewidth=2, label=label)
        low, high = (np.append(1, limit) for limit in curve.conf_int(name=name))
        ax.fill_between(time, low, high, step="post", color=colour, alpha=0.17, linewidth=0)
        # Edges tell the two bands apart where they overlap, and in grey.
        for limit in (low, high):
            ax.step(time, limit, dash, where="post", color=colour, linewidth=0.6)
    ax.set_xlim(left=0)
    ax.set_ylim(max(0, ax.get_ylim()[0]), 1.005)
    return canvas.finish(ax, time_name, "survival of the treated (pointwise 95% bands)")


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
    ax, time = canvas.axes(ax), np.append(0, curve.time)
    ax.axhline(0, color=FAINT, linewidth=1)
    ax.step(
        time, np.append(0, curve.effect), where="post", color=INK, label="observed less projected"
    )
    shaded: dict[str, Any] = {"step": "post", "color": STANDARD, "linewidth": 0}
    for limits, alpha, label in (
        (curve.conf_int(), 0.3, "95% at each time"),
        (curve.band(), 0.12, "95% at all times at once"),
    ):
        low, high = (np.append(0, limit) for limit in limits)
        ax.fill_between(time, low, high, alpha=alpha, label=label, **shaded)
    ax.set_xlim(left=0)
    return canvas.finish(ax, time_name, "gain in survival among the treated", columns=3)


def kaplan_meier(result: Fit | Bootstrap, *, ax: Axes | None = None) -> Axes:
    """Draw each arm's Kaplan-Meier survival, with the numbers at risk below the axis.

    In an assured design the arms differ at baseline, so the gap between them is not the effect.

    >>> import numpy as np, jaxtrials as jt
    >>> x, month = np.linspace(-2, 2, 250), np.arange(250) % 30 + 1  # Made up.
    >>> trial = jt.Trial(x, np.minimum(month, 24), jt.above(0.5), event=month <= 24)
    >>> ax = jt.plots.kaplan_meier(jt.fit(jt.DiscreteCox(horizon=12), trial))
    """
    if (trial := canvas.own_fit("kaplan_meier", result).trial).event is None:
        raise InputError("plots.kaplan_meier needs censored times. Give the trial event=.")
    ax = canvas.axes(ax)
    counts = trial.analysed * trial.current
    ax.set(xlim=(0, last := trial.y[counts > 0].max()))
    ax.set_xticks(ticks := [time for time in ax.get_xticks() if time <= last])
    below: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
    ax.annotate("at risk", (0, 0), (-20, -44), ha="right", fontweight="bold", **below)
    arms = ("standard", trial.controls, STANDARD, "--"), ("new", trial.treated, NEW, "-")
    for depth, (name, arm, colour, dash) in zip((-58, -72), arms, strict=True):
        times, alive = steps_of_survival(trial.y, trial.event, trial.analysis_weights * arm)
        ax.step(
            np.append(0, times), np.append(1, alive), dash, where="post", color=colour, label=name
        )
        ax.annotate(name, (0, 0), (-20, depth), ha="right", color=colour, **below)
        for time in ticks:
            at_risk = counts @ (arm & (with_tolerance(trial.y) >= time))
            ax.annotate(f"{at_risk:.0f}", (time, 0), (0, depth), ha="center", **below)
    ax.set_ylim(max(0, ax.get_ylim()[0]), 1.005)
    return canvas.finish(ax, trial.source.name("y"), "survival (Kaplan-Meier)")


def steps_of_survival(times: AnyArray, ended: AnyArray, weights: AnyArray) -> tuple[AnyArray, ...]:
    """Return the distinct times, and the product-limit estimate after each, without compiling."""
    present = weights > 0
    grid, place = np.unique(times[present], return_inverse=True)
    leaving, failing = (np.bincount(place, each[present]) for each in (weights, weights * ended))
    return grid, np.cumprod(1 - failing / np.cumsum(leaving[::-1])[::-1])


def _curve_of(plot: str, result: Fit | Bootstrap | Curve) -> tuple[Curve, str]:
    canvas.require(plot, result, Fit | Bootstrap | Curve, "a fit or bootstrap of censored times")
    curve = result if isinstance(result, Curve) else result.curve
    if curve is None:
        remedy = "Fit Smooth or DiscreteCox to times."
        raise InputError(f"plots.{plot} needs curves over time. {remedy}")
    columns = {} if curve.inputs is None else dict(curve.inputs.trial.source.columns)
    return curve, columns.get("y", "time")
