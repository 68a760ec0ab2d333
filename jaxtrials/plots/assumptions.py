"""The plot of a sensitivity analysis: the effect under other assumptions."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.checks.sensitivity import Sensitivity
from jaxtrials.data import AnyArray, require_choice
from jaxtrials.engine import number
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD


class _EffectCurve(NamedTuple):
    """The effect and its limits, at increasing `values` of an assumption."""

    values: AnyArray
    effect: AnyArray
    low: AnyArray
    high: AnyArray


def sensitivity(
    result: Sensitivity, *, name: str = "counterfactual", ax: Axes | None = None
) -> Axes:
    """Draw the effect and its interval against an assumption.

    Args:
        name: "counterfactual", for an error in the projection; or one of the result's `curves`.

    >>> import numpy as np, jaxtrials as jt
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 250))
    >>> trial = jt.Trial(x, x + noise - (x > 0.5), jt.above(0.5))  # Simulated.
    >>> ax = jt.plots.sensitivity(jt.sensitivity(jt.AuxiliaryRegression(), trial))
    """
    canvas.require("sensitivity", result, Sensitivity, "the result of sensitivity")
    require_choice("name", name, ("counterfactual", *result.curves))
    ax = canvas.axes(ax)
    ax.axhline(_null(result), color=FAINT, linewidth=1)
    if result.against is not None:
        ax.axhline(result.bound, color=INK, linestyle="-.", linewidth=1, label="margin")
    if name == "counterfactual":
        return _against_projection_error(ax, result)
    return _against_assumption(ax, result, name)


def _against_projection_error(ax: Axes, result: Sensitivity) -> Axes:
    _draw_effect(ax, _under_projection_errors(result), result.level, marker="")
    _mark_fitted(ax, _null(result))
    label = f"tipping point, {number(result.tipping_point)}"
    ax.axvline(result.tipping_point, color=NEW, linestyle="--", label=label)

    if result.is_ratio:
        canvas.ratio_axis(ax, "x")
        if result.effect > 0:
            canvas.ratio_axis(ax, "y")
    compared = "over" if result.is_ratio else "less"
    return canvas.finish(ax, f"the true counterfactual {compared} the model's", "effect")


def _against_assumption(ax: Axes, result: Sensitivity, name: str) -> Axes:
    varied = result.curves[name]
    order = np.argsort(varied.values)
    curve = _EffectCurve(
        values=varied.values[order],
        effect=varied.effect[order],
        low=varied.low[order],
        high=varied.high[order],
    )
    _draw_effect(ax, curve, result.level, marker="o")
    # A value with no neighbour has no band, so each also gets a bar.
    ax.vlines(curve.values, curve.low, curve.high, color=STANDARD, linewidth=0.6)

    if np.isfinite(varied.fitted):
        _mark_fitted(ax, varied.fitted)
    if np.isfinite(varied.lost_at):
        label = f"finding lost, {number(varied.lost_at)}"
        ax.axvline(varied.lost_at, color=NEW, linestyle="--", label=label)

    if curve.values[0] > 0 and curve.values[-1] > 50 * curve.values[0]:
        canvas.ratio_axis(ax, "x")
    return canvas.finish(ax, f"{name}: {varied.meaning}", "effect")


def _draw_effect(ax: Axes, curve: _EffectCurve, level: float, *, marker: str) -> None:
    ax.plot(curve.values, curve.effect, marker=marker, markersize=4, color=STANDARD, label="effect")
    label = f"{100 * level:g}% interval"
    ax.fill_between(
        curve.values, curve.low, curve.high, color=STANDARD, alpha=0.18, linewidth=0, label=label
    )


def _mark_fitted(ax: Axes, value: float) -> None:
    ax.axvline(value, color=INK, linestyle=":", label="the model as fitted")


def _null(result: Sensitivity) -> float:
    """Return the value that means no effect, and also no error in the projection."""
    return 1.0 if result.is_ratio else 0.0


def _under_projection_errors(result: Sensitivity) -> _EffectCurve:
    """Return the effect under errors in the projection, out past those that would erase it."""
    figures = np.array([result.effect, *result.conf_int, result.tipping_point], float)
    effect, low, high, _ = figures
    steps = np.linspace(-1.2, 1.2, 61)

    if result.is_ratio:
        positive = figures[np.isfinite(figures) & (figures > 0)]
        factors = np.exp(steps * np.abs(np.log(positive)).max())
        return _EffectCurve(
            values=factors, effect=effect / factors, low=low / factors, high=high / factors
        )

    errors = steps * np.abs(figures).max()
    return _EffectCurve(values=errors, effect=effect - errors, low=low - errors, high=high - errors)
