"""The cutoff plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError
from jaxtrials.data.trial import Trial
from jaxtrials.engine.results.bootstrap import Bootstrap
from jaxtrials.engine.results.fit import Fit
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD
from jaxtrials.plots.projection import Projection, projection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS, _GROUP_SIZE = 8, 30
_MOST_POINTS, _LINE_POINTS = 5000, 120
_FITTED: dict[str, Any] = {"color": INK, "linewidth": 1.4, "zorder": 3}


def cutoff(result: Fit | Bootstrap, *, ax: Axes | None = None) -> Axes:
    """Draw the response against x, with its projection on the standard treatment.

    The filled diamond is the treated patients' response, and the open one their projected response
    on the standard treatment. The effect is the difference, or the ratio, and the bar is the
    projection at each end of the fit's interval. Regression models add their line. The u,v
    models estimate no line, so none is drawn. The cross of a normal model is the naive
    projection, which adds the standard arm's mean change. What is drawn follows the model's
    `estimand` and `counterfactual`.
    """
    fit = canvas.fit_of("cutoff", result)
    trial = fit.trial
    if trial.allocation is None:
        raise InputError("plots.cutoff needs an allocation rule. For randomised arms, plots.arms.")
    projected, ax = projection(fit), canvas.axes(ax)
    name, edge = trial.source.name("x"), float(trial.allocation.cutoff)
    ax.axvline(edge, color=FAINT, linewidth=1, linestyle=":")
    for is_new in (False, True):
        _draw_arm(ax, trial, projected, is_new)
    bands = [] if projected.line is None else _draw_line(ax, trial, projected)
    if projected.is_known:
        _draw_means(ax, fit, projected)
    low, high = ax.get_ylim()
    # Far from the data a band can be vast, so it does not set the scale.
    for band in bands:
        ax.fill_between(*band, color=INK, alpha=0.1, linewidth=0, zorder=0)
    from_zero = projected.points is None and low < high / 2  # A rate, a risk or a survival.
    ax.set_ylim(-0.02 * high if from_zero else low, high)
    rule = trial.allocation.describe(name)
    return canvas.finish(ax, f"{name} (new treatment where {rule})", projected.label)


def _draw_arm(ax: Axes, trial: Trial, projected: Projection, is_new: bool) -> None:
    arm, colour, marker = ("new", NEW, "^") if is_new else ("standard", STANDARD, "o")
    weights = trial.frequencies * (trial.treated == is_new)
    rows = np.flatnonzero(weights * projected.exposure > 0)
    if projected.points is not None:
        ax.scatter(
            trial.x[rows],
            projected.points[rows],
            s=(16 if is_new else 9) * np.minimum(weights[rows] / np.median(weights[rows]), 20),
            marker=marker,
            color=colour,
            alpha=float(np.clip(9 / np.sqrt(len(trial.y)), 0.03, 0.45)),
            linewidths=0,
            rasterized=len(rows) > _MOST_POINTS,
        )
    count = int(np.clip(weights.sum() // _GROUP_SIZE, 2, _MOST_GROUPS))
    group = np.full(len(weights), -1)
    group[rows] = canvas.equal_groups(trial.x[rows], weights[rows], count)
    groups = [weights * (group == index) for index in range(group.max() + 1)]
    places = [_mean(trial.x, members, projected) for members in groups]
    ax.plot(
        places,
        [projected.level(members) for members in groups],
        marker,
        color=colour,
        markeredgecolor=INK if is_new else "white",
        markeredgewidth=0.7,
        markersize=7,
        zorder=4,
        label=f"{arm} treatment, in groups",
    )
    if projected.expected is not None and projected.line is None:
        expected = [_mean(projected.expected, members, projected) for members in groups]
        label = f"{'projected' if is_new else 'fitted'} for each group's covariates"
        ax.plot(places, expected, ".--" if is_new else ".-", label=label, **_FITTED)


def _draw_line(ax: Axes, trial: Trial, projected: Projection) -> list[tuple[AnyArray, ...]]:
    """Draw the line on each side of the cutoff, and return its bands."""
    assert projected.line is not None
    edge = float(trial.allocation.cutoff)
    present, bands = trial.frequencies > 0, []
    for is_new, label in ((False, "fitted"), (True, "projected")):
        values = trial.x[present & (trial.treated == is_new)]
        x = np.linspace(edge, values[np.argmax(np.abs(values - edge))], _LINE_POINTS)
        middle, *limits = projected.line(x)
        ax.plot(x, middle, "--" if is_new else "-", label=f"standard treatment, {label}", **_FITTED)
        bands += [(x, *limits)] if limits else []
    return bands


def _draw_means(ax: Axes, fit: Fit, projected: Projection) -> None:
    trial = fit.trial
    treated = trial.frequencies * trial.treated
    x, observed = _mean(trial.x, treated, projected), projected.level(treated)
    effects = np.array([fit.effect, *fit.conf_int()[::-1]], float)
    if "effect" not in fit.ratios:
        middle, *limits = observed - effects
    elif observed > 0:
        middle, *limits = observed / np.where(effects > 0, effects, np.nan)
    else:  # A ratio of 0 says nothing of its denominator.
        each = projected.expected
        middle, limits = np.nan if each is None else _mean(each, treated, projected), [np.nan] * 2
    style: dict[str, Any] = {"marker": "D", "markersize": 7, "color": INK, "zorder": 6}
    ax.plot(x, observed, linestyle="none", label="the treated, observed", **style)
    canvas.vertical_interval(
        ax,
        x,
        middle,
        (limits[0], limits[1]),
        markerfacecolor="white",
        label="the treated, projected on standard",
        **style | {"zorder": 5},
    )
    if fit.model.estimand(trial) == "change" and fit.account.naive:
        change = np.average(trial.y - trial.x, weights=trial.frequencies * ~trial.treated)
        label = "the treated, projected naively"
        ax.plot(x, x + change, "x", color=INK, markersize=7, zorder=7, label=label)


def _mean(values: AnyArray, weights: AnyArray, projected: Projection) -> float:
    return float(np.average(values, weights=weights * projected.exposure))
