"""Plots of the analysis of a randomised trial."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.data import AnyArray, Trial
from jaxtrials.data.errors import InputError, require_choice
from jaxtrials.data.patients import arms_of
from jaxtrials.engine import Result
from jaxtrials.engine.level import percent, shown_level
from jaxtrials.engine.numerics.distributions import critical_value, normal_quantile
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD
from jaxtrials.rct import Calibration, LinearAnalysis, LogisticAnalysis, Proportions, Roc


class _Arm(NamedTuple):
    """An arm, and how it is drawn."""

    role: str
    treated: bool
    marker: str
    colour: str


_ARMS = (
    _Arm(role="standard", treated=False, marker="o", colour=STANDARD),
    _Arm(role="new", treated=True, marker="^", colour=NEW),
)


def arms(
    result: LinearAnalysis | LogisticAnalysis | Proportions, *, ax: Axes | None = None
) -> Axes:
    """Draw each arm's mean or risk with its interval, standardised over any covariates.

    >>> import jaxtrials as jt
    >>> ax = jt.plots.arms(jt.rct.proportions_from_counts(standard=(17, 52), new=(38, 55)))
    """
    canvas.require("arms", result, LinearAnalysis | LogisticAnalysis | Proportions, "an analysis")
    quantity = "mean" if isinstance(result, LinearAnalysis) else "risk"
    trial = _trial_of(result)
    if trial is None:
        arm_labels = ("standard", "new")
        y_label = quantity
    else:
        arm_labels = trial.source.arms
        y_label = _quantity_label(quantity, trial)

    ax = canvas.axes(ax)
    sizes = {"standard": result.n_standard, "new": result.n_new}
    if trial is not None:  # Its rows may be visits.
        standard, new = arms_of(trial)
        sizes = {"standard": standard.analysed, "new": new.analysed}
    ticks = []
    for position, (arm, label) in enumerate(zip(_ARMS, arm_labels, strict=True)):
        parameter = f"{quantity}_{arm.role}"
        estimate = result.params[parameter]
        limits = result.conf_int(shown_level(), name=parameter)
        canvas.vertical_interval(
            ax, position, estimate, limits, marker=arm.marker, color=arm.colour
        )
        title = arm.role if label == arm.role else f"{label} ({arm.role})"
        ticks.append(f"{canvas.wrapped(title, 35)}\n{sizes[arm.role]:.0f} patients")

    ax.set_xticks([0, 1], ticks, **canvas.VERBATIM)
    ax.set_xlim(-0.6, 1.6)
    if quantity == "risk":
        _, top = ax.get_ylim()
        ax.set_ylim(0, min(1.02, top))
    return canvas.finish(ax, "", f"{y_label} ({percent()} intervals)")


def _quantity_label(quantity: str, trial: Trial) -> str:
    """Return a label such as "mean pressure" or "adjusted risk of death"."""
    outcome = trial.source.name("y")
    label = f"mean {outcome}" if quantity == "mean" else f"risk of {outcome}"
    return label if trial.covariates is None else f"adjusted {label}"


def residuals(
    result: LinearAnalysis | LogisticAnalysis, *, against: str = "fitted", ax: Axes | None = None
) -> Axes:
    """Draw standardised residuals against the "fitted" values or against "normal" quantiles.

    A logistic analysis gets mean residuals in groups of like risk, since single ones take two
    values. About 95% of the groups should lie within the limits drawn.

    >>> import jaxtrials as jt
    >>> frame = {"y": [3, 5, 4, 8, 7, 9, 6, 11], "arm": [0, 0, 0, 0, 1, 1, 1, 1]}
    >>> result = jt.rct.t_test(frame, outcome="y", arm="arm", standard=0)
    >>> ax = jt.plots.residuals(result, against="normal")
    """
    wanted = "the result of t_test, ancova or logistic"
    canvas.require("residuals", result, LinearAnalysis | LogisticAnalysis, wanted)
    choices = ("fitted", "normal") if isinstance(result, LinearAnalysis) else ("fitted",)
    require_choice("against", against, choices)

    trial = result.fit.trial  # A stored result has none, and is refused before a figure is made.
    ax = canvas.axes(ax)
    if isinstance(result, LogisticAnalysis):
        return _binned_residuals(result, trial, ax)
    return _standardised_residuals(result, trial, ax, against=against)


def _standardised_residuals(
    result: LinearAnalysis, trial: Trial, ax: Axes, *, against: str
) -> Axes:
    y = result.standardised_residuals
    if against == "normal":
        x = _normal_scores(y)
        x_label = "normal quantile"
        ax.axline((0, 0), slope=1, color=FAINT, linewidth=1)
    else:
        x = result.fitted
        x_label = f"fitted {trial.source.name('y')}"
        ax.axhline(0, color=FAINT, linewidth=1)

    defined = np.isfinite(y)
    marker_size = 5 if len(y) < 500 else 3
    for arm, label in zip(_ARMS, trial.source.arms, strict=True):
        shown = defined & (trial.treated == arm.treated)
        legend = arm.role if label == arm.role else f"{arm.role} ({label})"
        ax.plot(
            x[shown],
            y[shown],
            arm.marker,
            color=arm.colour,
            markersize=marker_size,
            alpha=0.75,
            label=legend,
        )

    if not defined.all():
        x_label += f" (not drawn: {np.sum(~defined)} fitted exactly or lost)"
    return canvas.finish(ax, x_label, "standardised residual")


def _normal_scores(values: AnyArray) -> AnyArray:
    """Return the normal quantile at each value's rank, or NaN where the value is not finite."""
    defined = np.isfinite(values)
    ranks = np.argsort(np.argsort(values[defined]))
    scores = np.full(len(values), np.nan)
    scores[defined] = normal_quantile((ranks + 0.5) / max(1, len(ranks)))
    return scores


def _binned_residuals(result: LogisticAnalysis, trial: Trial, ax: Axes) -> Axes:
    seen = np.isfinite(result.residuals) & (trial.analysis_weights > 0)
    risks = result.fitted[seen]
    counts = trial.frequencies[seen]
    weights = trial.analysis_weights[seen]
    n_groups = round(counts.sum() ** 0.5)
    group = canvas.equal_groups(risks, weights, n_groups)

    sizes = np.bincount(group, weights)
    mean_risks = np.bincount(group, weights * risks) / sizes
    mean_residuals = np.bincount(group, weights * result.residuals[seen]) / sizes
    variances_of_sums = np.bincount(group, weights**2 / counts * risks * (1 - risks))
    margin = critical_value(0.95) * np.sqrt(variances_of_sums) / sizes

    ax.axhline(0, color=FAINT, linewidth=1)
    ax.plot(mean_risks, mean_residuals, "o", color=STANDARD, label="a group of like risk")
    legend = "95% limits if the model is right"
    ax.plot(mean_risks, margin, "--", color=INK, linewidth=1, label=legend)
    ax.plot(mean_risks, -margin, "--", color=INK, linewidth=1)
    outcome = trial.source.name("y")
    return canvas.finish(ax, f"fitted risk of {outcome}", "observed less fitted risk")


def roc(result: Roc | LogisticAnalysis, *, ax: Axes | None = None) -> Axes:
    """Draw the ROC curve, with the area under it.

    >>> import jaxtrials as jt
    >>> ax = jt.plots.roc(jt.rct.roc([0, 0, 0, 1, 1, 1], [1, 2, 4, 3, 5, 6]))
    """
    canvas.require("roc", result, Roc | LogisticAnalysis, "the result of roc or logistic")
    curve = result if isinstance(result, Roc) else result.roc
    if curve.sensitivity is None:
        raise InputError("A stored result holds the area and not the curve. Compute it again.")

    ax = canvas.axes(ax)
    low, high = curve.conf_int(shown_level())
    label = f"area {curve.auc:.3f} ({percent()} interval {low:.3f} to {high:.3f})"
    ax.plot(1 - curve.specificity, curve.sensitivity, color=STANDARD, label=label)
    ax.plot([0, 1], [0, 1], ":", color=FAINT, label="chance")
    ax.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), aspect="equal")

    trial = _trial_of(result)
    y_label = "sensitivity" if trial is None else f"sensitivity for {trial.source.name('y')}"
    return canvas.finish(ax, "1 - specificity", y_label, columns=1)


def calibration(result: Calibration | LogisticAnalysis, *, ax: Axes | None = None) -> Axes:
    """Draw each group's observed risk, with Wilson's interval, against its predicted risk.

    >>> import jaxtrials as jt
    >>> y, risks = [0, 0, 0, 1, 0, 1, 1, 1], [0.2] * 4 + [0.8] * 4
    >>> ax = jt.plots.calibration(jt.rct.calibration(y, risks))
    """
    wanted = "the result of calibration or logistic"
    canvas.require("calibration", result, Calibration | LogisticAnalysis, wanted)
    groups = result if isinstance(result, Calibration) else result.calibration

    ax = canvas.axes(ax)
    low, high = groups.conf_int(shown_level())
    top = min(1, 1.05 * max(high.max(), groups.predicted.max()))
    ax.plot([0, top], [0, top], ":", color=FAINT, label="perfect calibration")
    canvas.vertical_interval(
        ax,
        groups.predicted,
        groups.observed,
        (low, high),
        marker="o",
        color=STANDARD,
        label=f"a group, with its {percent()} interval",
    )
    axis_limits = (-0.02 * top, 1.02 * top)
    ax.set(xlim=axis_limits, ylim=axis_limits, aspect="equal")

    trial = _trial_of(result)
    risk = "risk" if trial is None else f"risk of {trial.source.name('y')}"
    return canvas.finish(ax, f"predicted {risk}", f"observed {risk}", columns=1)


def _trial_of(result: Result) -> Trial | None:
    """Return the trial of a regression analysis. Other results, and stored ones, have none."""
    if isinstance(result, LinearAnalysis | LogisticAnalysis) and result.fit.inputs is not None:
        return result.fit.trial
    return None
