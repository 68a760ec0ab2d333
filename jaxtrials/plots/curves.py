"""Plots of survival over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.assured.survival.curves import Curve
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError
from jaxtrials.engine.results.bootstrap import Bootstrap
from jaxtrials.engine.results.fit import Fit
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD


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
    ax, time = canvas.axes(ax), _from(0, curve.time)
    for name, label, colour, dash in (
        ("observed", "observed on the new treatment", NEW, "-"),
        ("counterfactual", "projected on the standard treatment", STANDARD, "--"),
    ):
        values = _from(1, getattr(curve, name))
        ax.step(time, values, dash, where="post", color=colour, linewidth=2, label=label)
        low, high = (_from(1, limit) for limit in curve.conf_int(name=name))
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
    ax, time = canvas.axes(ax), _from(0, curve.time)
    ax.axhline(0, color=FAINT, linewidth=1)
    ax.step(time, _from(0, curve.effect), where="post", color=INK, label="observed less projected")
    shaded: dict[str, Any] = {"step": "post", "color": STANDARD, "linewidth": 0}
    for limits, alpha, label in (
        (curve.conf_int(), 0.3, "95% at each time"),
        (curve.band(), 0.12, "95% at all times at once"),
    ):
        low, high = (_from(0, limit) for limit in limits)
        ax.fill_between(time, low, high, alpha=alpha, label=label, **shaded)
    ax.set_xlim(left=0)
    return canvas.finish(ax, time_name, "gain in survival among the treated", columns=3)


def _curve_of(plot: str, result: Fit | Bootstrap | Curve) -> tuple[Curve, str]:
    canvas.require(plot, result, Fit | Bootstrap | Curve, "a fit or bootstrap of censored times")
    curve = result if isinstance(result, Curve) else result.curve
    if curve is None:
        raise InputError(
            f"plots.{plot} needs curves over time. Fit Smooth or DiscreteCox to times."
        )
    columns = {} if curve.inputs is None else dict(curve.inputs.trial.source.columns)
    return curve, columns.get("y", "time")


def _from(start: float, values: AnyArray) -> AnyArray:
    return np.append(start, values)
