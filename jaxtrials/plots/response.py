"""The cutoff plot: the response against x, with its projection on the standard treatment."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.data import AnyArray, InputError, Trial
from jaxtrials.engine import Bootstrap, Fit, checked_estimand, number
from jaxtrials.engine.description import bandwidth_of
from jaxtrials.engine.level import shown_level
from jaxtrials.engine.runtime.functions import require_unchanged
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD
from jaxtrials.plots.projection import Prediction, Projection, Response, response_and_projection

_MOST_GROUPS = 8
_GROUP_SIZE = 30
_MOST_VECTOR_POINTS = 5000  # A larger scatter is rasterised.
_LINE_POINTS = 120

_STANDARD_LINE: dict[str, Any] = {"color": INK, "linewidth": 1.4, "zorder": 3}
_NEW_LINE: dict[str, Any] = {"color": NEW, "linewidth": 2, "zorder": 3}
_DIAMOND: dict[str, Any] = {"marker": "D", "markersize": 7, "color": INK}


class _Arm(NamedTuple):
    """An arm, and how its patients are drawn."""

    name: str
    is_new: bool
    marker: str
    colour: str
    edge_colour: str
    point_size: int


_ARMS = (
    _Arm(
        name="standard",
        is_new=False,
        marker="o",
        colour=STANDARD,
        edge_colour="white",
        point_size=9,
    ),
    _Arm(name="new", is_new=True, marker="^", colour=NEW, edge_colour=INK, point_size=16),
)


class _Groups(NamedTuple):
    """Patients in groups along x: for each, a row of weights, the mean x and the response."""

    weights: AnyArray
    x: AnyArray
    response: AnyArray


class _Band(NamedTuple):
    """Pointwise limits about a curve."""

    x: AnyArray
    low: AnyArray
    high: AnyArray


def cutoff(result: Fit | Bootstrap, *, ax: Axes | None = None) -> Axes:
    """Draw the response against x, with its projection on the standard treatment.

    The filled diamond is the treated patients' response, and the open one their projected response
    on the standard treatment. The effect is the difference, or the ratio, and the bar is the
    projection at each end of the fit's interval. Regression models add their line, and `Smooth`
    both curves, with a band that widens beyond the cutoff. The u,v models estimate no line.
    The cross of a normal model is the naive projection, which adds the standard arm's mean change.
    What is drawn follows the model's `estimand` and `counterfactual`. `AtCutoff` has each side's
    curve within its bandwidth, and the jump between them. A randomised band is shaded.

    >>> import numpy as np, jaxtrials as jt
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 250))
    >>> trial = jt.Trial(x, x + noise - (x > 0.5), jt.above(0.5))  # Simulated.
    >>> ax = jt.plots.cutoff(jt.fit(jt.AuxiliaryRegression(), trial))
    """
    fit = canvas.own_fit("cutoff", result)
    trial = fit.trial
    if trial.allocation is None:
        raise InputError("plots.cutoff needs an allocation rule. For randomised arms, plots.arms.")
    require_unchanged(fit.model)
    estimand = checked_estimand(fit.model, trial)
    response, projection = response_and_projection(fit, estimand)

    ax = canvas.axes(ax)
    _draw_allocation(ax, trial)
    if trial.earlier is not None:
        _draw_earlier_cohort(ax, trial, response)

    bands = []
    for arm in _ARMS:
        groups = _draw_patients(ax, trial, response, arm)
        if projection is None or estimand.is_local:
            continue
        if projection.is_of_x_alone:
            bands += _draw_lines(ax, trial, projection, arm)
        else:
            bands += _draw_group_predictions(ax, projection, arm, groups)

    if estimand.is_local:
        bands += _draw_jump(ax, fit, projection)
    elif estimand.quantity is not None:
        _draw_treated_means(ax, fit, response, projection)
    _shade_bands(ax, bands, response)

    x_name = trial.source.name("x")
    rule = trial.allocation.describe(x_name)
    return canvas.finish(ax, f"{x_name} (new treatment where {rule})", response.label)


def _draw_allocation(ax: Axes, trial: Trial) -> None:
    """Mark the cutoff, and shade any randomised band."""
    rule = trial.allocation
    ax.axvline(float(rule.cutoff), color=FAINT, linewidth=1, linestyle=":")
    if rule.is_band:
        low, high = np.clip([rule.low, rule.high], trial.x.min(), trial.x.max())
        ax.axvspan(low, high, color=NEW, alpha=0.09, linewidth=0, zorder=0, label="randomised")


def _draw_earlier_cohort(ax: Axes, trial: Trial, response: Response) -> None:
    groups = _groups(trial, response, trial.analysis_weights * trial.earlier)
    label = "earlier cohort, in groups"
    ax.plot(groups.x, groups.response, "s", color=FAINT, zorder=3, label=label)


def _draw_patients(ax: Axes, trial: Trial, response: Response, arm: _Arm) -> _Groups:
    """Draw an arm's patients, singly where that says anything and in groups. Return the groups."""
    weights = _weights_in(trial, arm)
    if response.points is not None:
        rows = np.flatnonzero(weights * response.exposure > 0)
        relative_weight = weights[rows] / np.median(weights[rows])
        ax.scatter(
            trial.x[rows],
            response.points[rows],
            s=arm.point_size * np.minimum(relative_weight, 20),
            marker=arm.marker,
            color=arm.colour,
            linewidths=0,
            alpha=float(np.clip(9 / np.sqrt(len(trial.y)), 0.03, 0.45)),
            rasterized=len(rows) > _MOST_VECTOR_POINTS,
        )

    groups = _groups(trial, response, weights)
    ax.plot(
        groups.x,
        groups.response,
        linestyle="none",
        marker=arm.marker,
        markersize=7,
        color=arm.colour,
        markeredgecolor=arm.edge_colour,
        markeredgewidth=0.7,
        zorder=4,
        label=f"{arm.name} treatment, in groups",
    )
    return groups


def _draw_lines(ax: Axes, trial: Trial, projection: Projection, arm: _Arm) -> list[_Band]:
    """Draw the curves from the cutoff to the arm's farthest patient, and return any band."""
    in_arm = _weights_in(trial, arm) > 0
    arm_x = trial.x[in_arm]
    distance = trial.distance[in_arm]
    farthest = arm_x[distance.argmax() if arm.is_new else distance.argmin()]
    start = float(np.clip(float(trial.allocation.cutoff), trial.x.min(), trial.x.max()))
    x = np.linspace(start, farthest, _LINE_POINTS)

    curves = projection.curves
    if arm.is_new and curves.new is not None:
        new_x = x
        if trial.allocation.is_band:  # The treated then lie on both sides of the cutoff.
            new_x = np.linspace(arm_x.min(), arm_x.max(), _LINE_POINTS)
        new = projection.at_x(curves.new, new_x)
        ax.plot(new_x, new.values, "-", label="new treatment, fitted", **_NEW_LINE)

    standard = projection.at_x(curves.mean, x)
    if arm.is_new:
        ax.plot(x, standard.values, "--", label="standard treatment, projected", **_STANDARD_LINE)
    else:
        ax.plot(x, standard.values, "-", label="standard treatment, fitted", **_STANDARD_LINE)
    return _band_of(standard, x)


def _draw_group_predictions(
    ax: Axes, projection: Projection, arm: _Arm, groups: _Groups
) -> list[_Band]:
    """Draw the curves' averages over each of an arm's groups, and return any band."""
    suffix = "for each group's covariates"
    curves = projection.curves
    if arm.is_new and curves.new is not None:
        new = projection.in_groups(curves.new, groups.weights)
        ax.plot(groups.x, new.values, ".-", label=f"new treatment, fitted {suffix}", **_NEW_LINE)

    standard = projection.in_groups(curves.mean, groups.weights)
    if arm.is_new:
        ax.plot(groups.x, standard.values, ".--", label=f"projected {suffix}", **_STANDARD_LINE)
    else:
        ax.plot(groups.x, standard.values, ".-", label=f"fitted {suffix}", **_STANDARD_LINE)
    return _band_of(standard, groups.x)


def _draw_jump(ax: Axes, fit: Fit, projection: Projection | None) -> list[_Band]:
    """Draw each side's curve within the bandwidth and the jump, and return any bands."""
    if projection is None or projection.curves.new is None:
        return []
    trial = fit.trial
    edge = float(trial.allocation.cutoff)
    distance = trial.distance[trial.analysis_weights > 0]
    bandwidth = bandwidth_of(fit)
    standard_reach = min(bandwidth, -distance.min())
    new_reach = min(bandwidth, distance.max())

    standard_x = np.linspace(edge, edge - trial.allocation.sign * standard_reach, _LINE_POINTS)
    standard = projection.at_x(projection.curves.mean, standard_x)
    ax.plot(standard_x, standard.values, label="standard treatment, fitted", **_STANDARD_LINE)

    new_x = np.linspace(edge, edge + trial.allocation.sign * new_reach, _LINE_POINTS)
    new = projection.at_x(projection.curves.new, new_x)
    ax.plot(new_x, new.values, label="new treatment, fitted", **_NEW_LINE)

    ends = [standard.values[0], new.values[0]]
    label = f"the jump at the cutoff, {number(fit.effect)}"
    ax.plot([edge, edge], ends, "D-", color=INK, markersize=6, linewidth=2, zorder=6, label=label)
    return _band_of(standard, standard_x) + _band_of(new, new_x)


def _draw_treated_means(
    ax: Axes, fit: Fit, response: Response, projection: Projection | None
) -> None:
    """Draw the two diamonds that the effect compares, and any naive projection."""
    trial = fit.trial
    estimand = fit.estimand
    treated = trial.analysis_weights * trial.treated
    x = _mean_x(trial, response, treated)
    observed = response.of_group(treated)

    # The larger the effect, the lower the projection, so the limits change places.
    low, high = fit.conf_int(shown_level())
    effects = np.array([fit.effect, high, low], float)
    if not estimand.is_ratio:
        projected, *limits = observed - effects
    elif observed > 0:
        projected, *limits = observed / np.where(effects > 0, effects, np.nan)
    else:  # A ratio of 0 says nothing of its denominator, so only a curve can give that.
        projected = np.nan
        limits = [np.nan, np.nan]
        if projection is not None:
            projected = projection.in_groups(projection.curves.mean, treated[None]).values[0]

    ax.plot(x, observed, linestyle="none", zorder=6, label="the treated, observed", **_DIAMOND)
    label = "the treated, projected on standard"
    canvas.vertical_interval(
        ax, x, projected, limits, markerfacecolor="white", zorder=5, label=label, **_DIAMOND
    )

    if estimand.quantity == "change" and fit.account.naive:
        untreated = trial.analysis_weights * ~trial.treated
        mean_change = np.average(trial.y - trial.x, weights=untreated)
        label = "the treated, projected naively"
        ax.plot(x, x + mean_change, "x", color=INK, markersize=7, zorder=7, label=label)


def _shade_bands(ax: Axes, bands: list[_Band], response: Response) -> None:
    """Shade the bands without letting them set the scale: far from the data they can be vast."""
    bottom, top = ax.get_ylim()
    for band in bands:
        ax.fill_between(band.x, band.low, band.high, color=INK, alpha=0.1, linewidth=0, zorder=0)

    # A rate, a risk or a survival is shown from 0, unless that would waste half the axis.
    if response.points is None and bottom < top / 2:
        bottom = -0.02 * top
    ax.set_ylim(bottom, top)


def _band_of(prediction: Prediction, x: AnyArray) -> list[_Band]:
    """Return a list of the prediction's band, which is empty if it has no limits."""
    if prediction.limits is None:
        return []
    low, high = prediction.limits
    return [_Band(x=x, low=low, high=high)]


def _weights_in(trial: Trial, arm: _Arm) -> AnyArray:
    """Return the weights of an arm's patients, with 0 for the rest and for an earlier cohort."""
    return trial.analysis_weights * (trial.treated == arm.is_new) * trial.current


def _groups(trial: Trial, response: Response, weights: AnyArray) -> _Groups:
    """Divide the patients who have these weights into groups of about equal size along x."""
    rows = np.flatnonzero(weights * response.exposure > 0)
    count = int(np.clip(weights.sum() // _GROUP_SIZE, 2, _MOST_GROUPS))
    group = np.full(len(weights), -1)
    group[rows] = canvas.equal_groups(trial.x[rows], weights[rows], count)

    group_weights = [weights * (group == index) for index in range(group.max() + 1)]
    return _Groups(
        weights=np.array(group_weights),
        x=np.array([_mean_x(trial, response, members) for members in group_weights]),
        response=np.array([response.of_group(members) for members in group_weights]),
    )


def _mean_x(trial: Trial, response: Response, weights: AnyArray) -> float:
    return float(np.average(trial.x, weights=weights * response.exposure))
