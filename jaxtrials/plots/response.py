"""The cutoff plot, and what a model says of the response on the standard treatment."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.data import AnyArray, InputError, Trial
from jaxtrials.engine import Bootstrap, Fit, Params, number
from jaxtrials.engine.compiled import Compiled, working_precision
from jaxtrials.engine.description import bandwidth_of
from jaxtrials.engine.estimand import checked_estimand
from jaxtrials.engine.runtime.functions import Function, require_unchanged
from jaxtrials.engine.runtime.tracing import trace
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD
from jaxtrials.regression.contrast import survival_at
from jaxtrials.regression.kaplan_meier import with_tolerance

_MOST_GROUPS, _GROUP_SIZE = 8, 30
_MOST_POINTS, _LINE_POINTS = 5000, 120
_FITTED: dict[str, Any] = {"color": INK, "linewidth": 1.4, "zorder": 3}
_FITTED_NEW: dict[str, Any] = _FITTED | {"color": NEW, "linewidth": 2}
# From values of x, or groups, to the response, and then its two limits where it has them.
Line = Callable[[AnyArray], tuple[AnyArray, ...]]


class Projection(NamedTuple):
    """The response on the scale of a model's effect.

    Attributes:
        level: From weights to those patients' observed response; NaN where it is unknown.
        exposure: Each patient's share in a level, beside their weight.
        points: Each patient's response, where one patient's says anything.
        standard, new: Each treatment's response, where the model has that curve: at values of x
            if it is `of_x_alone`, and otherwise in groups of patients, a row of weights to each.
        expected: The standard treatment's, always in groups.
        is_known: Whether the effect is known to compare `level` with a counterfactual.
    """

    label: str
    level: Callable[[AnyArray], float]
    exposure: AnyArray
    points: AnyArray = None
    standard: Line | None = None
    new: Line | None = None
    of_x_alone: bool = True
    expected: Line | None = None
    is_known: bool = True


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
    projected, ax = _projection(fit), canvas.axes(ax)
    name, edge = trial.source.name("x"), float(trial.allocation.cutoff)
    ax.axvline(edge, color=FAINT, linewidth=1, linestyle=":")
    if trial.allocation.is_band:
        ends = np.clip([trial.allocation.low, trial.allocation.high], trial.x.min(), trial.x.max())
        ax.axvspan(*ends, color=NEW, alpha=0.09, linewidth=0, zorder=0, label="randomised")
    if trial.earlier is not None:
        _, places, levels = _groups(trial, projected, trial.analysis_weights * trial.earlier)
        ax.plot(places, levels, "s", color=FAINT, zorder=3, label="earlier cohort, in groups")
    is_local = fit.model.is_local
    whole = projected._replace(standard=None, new=None) if is_local else projected
    bands = [band for is_new in (False, True) for band in _draw_arm(ax, trial, whole, is_new)]
    if is_local:
        bands = _draw_jump(ax, fit, projected)
    elif projected.is_known:
        _draw_means(ax, fit, projected)
    low, high = ax.get_ylim()
    # Far from the data a band can be vast, so it does not set the scale.
    for band in bands:
        ax.fill_between(*band, color=INK, alpha=0.1, linewidth=0, zorder=0)
    from_zero = projected.points is None and low < high / 2  # A rate, a risk or a survival.
    ax.set_ylim(-0.02 * high if from_zero else low, high)
    rule = trial.allocation.describe(name)
    return canvas.finish(ax, f"{name} (new treatment where {rule})", projected.label)


def _projection(fit: Fit) -> Projection:
    """Return what the fit estimates of the response, and no more."""
    require_unchanged(fit.model)
    trial, estimand = fit.trial, checked_estimand(fit.model, fit.trial).quantity
    curve, name = fit.model.counterfactual(fit), trial.source.name
    if estimand == "survival":
        seen = _survival(fit)
    elif estimand == "rate":
        y = name("y")
        label = f"mean {y}" if trial.exposure is None else f"{y} / {name('exposure')}"
        seen = _means(label, trial.y, trial.exposure)
    elif estimand == "risk":
        seen = _means(f"risk of {name('y')}", trial.y)
    else:
        label, values = (curve and curve.response) or (name("y"), trial.y)
        seen = _means(label, values)._replace(points=values, is_known=estimand is not None)
    if curve is None:
        return seen
    # A band needs no influence values.
    basis = dataclasses.replace(curve.basis or fit, inputs=None)

    def along(function: Callable[[Params], AnyArray]) -> tuple[AnyArray, ...]:
        found = _derived(basis, function, ratio=estimand == "rate")
        if estimand in ("risk", "survival"):
            found = dataclasses.replace(found, probabilities=("effect",))
        return (found.effect, *found.conf_int()) if curve.has_band else (found.effect,)

    def at_x(mean: Callable[..., AnyArray]) -> Line:
        def line(x: AnyArray) -> tuple[AnyArray, ...]:
            rule = trial.allocation
            patients = Trial(x, np.zeros(len(x)), rule.moved_to(rule.cutoff))
            return along(lambda params: mean(params, patients))

        return line

    def in_groups(mean: Callable[..., AnyArray]) -> Line:
        def averages(groups: AnyArray) -> tuple[AnyArray, ...]:
            shares = groups * seen.exposure / (groups @ seen.exposure)[:, None]
            return along(lambda params: shares @ mean(params, trial))

        return averages

    further = ["covariates", *(["auxiliary"] if curve.response is None else [])]
    of_x_alone = fit.model.is_local or all(
        getattr(trial, f) is None or f not in fit.model.uses for f in further
    )
    drawn = at_x if of_x_alone else in_groups
    seen = seen._replace(of_x_alone=of_x_alone, expected=in_groups(curve.mean))
    return seen._replace(standard=drawn(curve.mean), new=curve.new and drawn(curve.new))


def _derived(fit: Fit, function: Callable[[Params], AnyArray], *, ratio: bool) -> Fit:
    """Derive in one program, which the cache can keep. Its numbers are data, and are set apart."""
    try:
        with working_precision():
            program, numbers = trace(Function(function), fit.params, literals=True)
    except InputError:  # A user's curve may branch on its parameters.
        return fit.derive(function, ratio=ratio)
    return _derived_from_program(fit, Function(program.__call__), numbers, ratio)


@Compiled
def _derived_from_program(fit: Fit, program: Function, numbers: Any, ratio: bool) -> Fit:
    return fit.derive(lambda params: program(numbers, params), ratio=ratio)


def _means(label: str, values: AnyArray, exposure: AnyArray = None) -> Projection:
    shares = np.ones(len(values)) if exposure is None else exposure
    return Projection(label, lambda weights: weights @ values / (weights @ shares), shares)


def _survival(fit: Fit) -> Projection:
    trial, horizon = fit.trial, fit.model.compared_at

    def level(weights: AnyArray) -> float:
        survival = survival_at(trial, weights, horizon)[0]
        followed = weights @ (with_tolerance(trial.y) >= horizon) > 0
        return survival if followed or survival == 0 else np.nan

    label = f"survival to {trial.source.name('y')} = {number(horizon)}"
    return Projection(label, level, np.ones(len(trial.y)))


def _draw_arm(ax: Axes, trial: Trial, projected: Projection, is_new: bool) -> list[Any]:
    """Draw an arm's patients and the curves over it, and return any band."""
    arm, colour, marker = ("new", NEW, "^") if is_new else ("standard", STANDARD, "o")
    style: dict[str, Any] = {"marker": marker, "color": colour}
    weights = trial.analysis_weights * (trial.treated == is_new) * trial.current
    rows = np.flatnonzero(weights * projected.exposure > 0)
    if projected.points is not None:
        sizes = (16 if is_new else 9) * np.minimum(weights[rows] / np.median(weights[rows]), 20)
        alpha = float(np.clip(9 / np.sqrt(len(trial.y)), 0.03, 0.45))
        faint: dict[str, Any] = {"alpha": alpha, "rasterized": len(rows) > _MOST_POINTS}
        ax.scatter(trial.x[rows], projected.points[rows], sizes, linewidths=0, **style, **faint)
    groups, places, levels = _groups(trial, projected, weights)
    style |= {"markeredgecolor": INK if is_new else "white", "markeredgewidth": 0.7, "zorder": 4}
    label = f"{arm} treatment, in groups"
    ax.plot(places, levels, linestyle="none", markersize=7, label=label, **style)
    rule, present = trial.allocation, trial.x[weights > 0]
    edge, end = float(rule.cutoff), rule.sign * (np.max if is_new else np.min)(rule.sign * present)
    x, at, suffix, dot = np.array(places), np.array(groups), " for each group's covariates", "."
    if projected.of_x_alone:
        edge = float(np.clip(edge, trial.x.min(), trial.x.max()))
        x = at = np.linspace(edge, end, _LINE_POINTS)
        suffix = dot = ""
    if is_new and projected.new is not None:
        label = f"new treatment, fitted{suffix}"
        own = x
        if rule.is_band and projected.of_x_alone:
            own = np.linspace(present.min(), present.max(), _LINE_POINTS)
        fitted = projected.new(own if projected.of_x_alone else at)[0]
        ax.plot(own, fitted, f"{dot}-", label=label, **_FITTED_NEW)
    if projected.standard is None:
        return []
    (middle, *limits), how = projected.standard(at), "projected" if is_new else "fitted"
    label = f"standard treatment, {how}" if projected.of_x_alone else f"{how}{suffix}"
    ax.plot(x, middle, f"{dot}--" if is_new else f"{dot}-", label=label, **_FITTED)
    return [(x, *limits)] if limits else []


def _groups(trial: Trial, projected: Projection, weights: AnyArray) -> tuple[list[Any], ...]:
    """Return the weights of groups along x, with each one's mean x and its response."""
    rows = np.flatnonzero(weights * projected.exposure > 0)
    count = int(np.clip(weights.sum() // _GROUP_SIZE, 2, _MOST_GROUPS))
    group = np.full(len(weights), -1)
    group[rows] = canvas.equal_groups(trial.x[rows], weights[rows], count)
    groups = [weights * (group == index) for index in range(group.max() + 1)]
    places = [_mean(trial.x, members, projected) for members in groups]
    return groups, places, [projected.level(members) for members in groups]


def _draw_jump(ax: Axes, fit: Fit, projected: Projection) -> list[Any]:
    """Draw each side's curve within the bandwidth and the jump, and return any bands."""
    if projected.standard is None or projected.new is None:
        return []
    trial, edge, bands, ends = fit.trial, float(fit.trial.allocation.cutoff), [], []
    for arm, curve, style, side in (
        ("standard", projected.standard, _FITTED, -1),
        ("new", projected.new, _FITTED_NEW, 1),
    ):
        side *= trial.allocation.sign
        reach = min(bandwidth_of(fit), np.max(side * (trial.x[trial.analysis_weights > 0] - edge)))
        x = np.linspace(edge, edge + side * reach, _LINE_POINTS)
        middle, *limits = curve(x)
        ax.plot(x, middle, label=f"{arm} treatment, fitted", **style)
        bands += [(x, *limits)] if limits else []
        ends.append(middle[0])
    label = f"the jump at the cutoff, {number(fit.effect)}"
    ax.plot([edge, edge], ends, "D-", color=INK, markersize=6, linewidth=2, zorder=6, label=label)
    return bands


def _draw_means(ax: Axes, fit: Fit, projected: Projection) -> None:
    trial = fit.trial
    treated = trial.analysis_weights * trial.treated
    x, observed = _mean(trial.x, treated, projected), projected.level(treated)
    effects = np.array([fit.effect, *fit.conf_int()[::-1]], float)
    if "effect" not in fit.ratios:
        middle, *limits = observed - effects
    elif observed > 0:
        middle, *limits = observed / np.where(effects > 0, effects, np.nan)
    else:  # A ratio of 0 says nothing of its denominator.
        middle = projected.expected(treated[None])[0][0] if projected.expected else np.nan
        limits = [np.nan] * 2
    style: dict[str, Any] = {"marker": "D", "markersize": 7, "color": INK, "zorder": 6}
    ax.plot(x, observed, linestyle="none", label="the treated, observed", **style)
    style |= {"markerfacecolor": "white", "zorder": 5}
    label = "the treated, projected on standard"
    canvas.vertical_interval(ax, x, middle, limits, label=label, **style)
    if fit.model.estimand(trial) == "change" and fit.account.naive:
        change = np.average(trial.y - trial.x, weights=trial.analysis_weights * ~trial.treated)
        label = "the treated, projected naively"
        ax.plot(x, x + change, "x", color=INK, markersize=7, zorder=7, label=label)


def _mean(values: AnyArray, weights: AnyArray, projected: Projection) -> float:
    return float(np.average(values, weights=weights * projected.exposure))
