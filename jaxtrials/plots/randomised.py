"""Plots of the analysis of a randomised trial."""

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.data.errors import InputError, require_choice
from jaxtrials.engine.numerics.distributions import critical_value, normal_quantile
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD
from jaxtrials.rct import Calibration, LinearAnalysis, LogisticAnalysis, Proportions, Roc

_ARMS = (("standard", "o", STANDARD), ("new", "^", NEW))


def arms(
    result: LinearAnalysis | LogisticAnalysis | Proportions, *, ax: Axes | None = None
) -> Axes:
    """Draw each arm's mean or risk with its interval, standardised over any covariates.

    >>> import jaxtrials as jt
    >>> ax = jt.plots.arms(jt.rct.proportions_from_counts(standard=(17, 52), new=(38, 55)))
    """
    canvas.require("arms", result, LinearAnalysis | LogisticAnalysis | Proportions, "an analysis")
    quantity = name = "mean" if isinstance(result, LinearAnalysis) else "risk"
    labels = ("standard", "new")
    if not isinstance(result, Proportions) and result.fit.inputs is not None:
        trial = result.fit.trial
        labels = trial.source.arms
        adjusted = "" if trial.covariates is None else "adjusted "
        name = f"{adjusted}{'mean' if quantity == 'mean' else 'risk of'} {trial.source.name('y')}"
    ax, ticks = canvas.axes(ax), []
    for place, ((arm, marker, colour), label) in enumerate(zip(_ARMS, labels, strict=True)):
        key = f"{quantity}_{arm}"
        limits = result.conf_int(name=key)
        canvas.vertical_interval(ax, place, result.params[key], limits, marker=marker, color=colour)
        role = arm if label == arm else f"{label} ({arm})"
        ticks.append(f"{canvas.wrapped(role, 35)}\n{getattr(result, f'n_{arm}'):.0f} patients")
    ax.set_xticks([0, 1], ticks, **canvas.VERBATIM)
    ax.set_xlim(-0.6, 1.6)
    if quantity == "risk":
        ax.set_ylim(0, min(1.02, ax.get_ylim()[1]))
    return canvas.finish(ax, "", f"{name} (95% intervals)")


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
    is_linear = isinstance(result, LinearAnalysis)
    require_choice("against", against, ("fitted", "normal") if is_linear else ("fitted",))
    trial, ax = result.fit.trial, canvas.axes(ax)
    if isinstance(result, LogisticAnalysis):
        return _binned(result, ax)
    values, places = result.standardised_residuals, result.fitted
    defined, name = np.isfinite(values), f"fitted {trial.source.name('y')}"
    if against == "normal":
        places, name = np.full(len(values), np.nan), "normal quantile"
        ranks = np.argsort(np.argsort(values[defined]))
        places[defined] = normal_quantile((ranks + 0.5) / max(1, len(ranks)))
        ax.axline((0, 0), slope=1, color=FAINT, linewidth=1)
    else:
        ax.axhline(0, color=FAINT, linewidth=1)
    for (arm, marker, colour), label in zip(_ARMS, trial.source.arms, strict=True):
        own = defined & (trial.treated == (arm == "new"))
        role, size = arm if label == arm else f"{arm} ({label})", 5 if len(values) < 500 else 3
        ax.plot(places[own], values[own], marker, color=colour, ms=size, alpha=0.75, label=role)
    if not defined.all():
        name += f" (not drawn: {np.sum(~defined)} fitted exactly or lost)"
    return canvas.finish(ax, name, "standardised residual")


def _binned(result: LogisticAnalysis, ax: Axes) -> Axes:
    seen = np.isfinite(result.residuals)
    risks, counts = result.fitted[seen], result.fit.trial.frequencies[seen]
    group = canvas.equal_groups(risks, counts, round(counts.sum() ** 0.5))
    sizes = np.bincount(group, counts)
    places = np.bincount(group, counts * risks) / sizes
    means = np.bincount(group, counts * result.residuals[seen]) / sizes
    variances = np.bincount(group, counts * risks * (1 - risks))
    margin = critical_value(0.95) * np.sqrt(variances) / sizes
    ax.axhline(0, color=FAINT, linewidth=1)
    ax.plot(places, means, "o", color=STANDARD, label="a group of like risk")
    ax.plot(places, margin, "--", color=INK, linewidth=1, label="95% limits if the model is right")
    ax.plot(places, -margin, "--", color=INK, linewidth=1)
    name = result.fit.trial.source.name("y")
    return canvas.finish(ax, f"fitted risk of {name}", "observed less fitted risk")


def roc(result: Roc | LogisticAnalysis, *, ax: Axes | None = None) -> Axes:
    """Draw the ROC curve, with the area under it.

    >>> import jaxtrials as jt
    >>> ax = jt.plots.roc(jt.rct.roc([0, 0, 0, 1, 1, 1], [1, 2, 4, 3, 5, 6]))
    """
    canvas.require("roc", result, Roc | LogisticAnalysis, "the result of roc or logistic")
    curve = result if isinstance(result, Roc) else result.roc
    if curve.sensitivity is None:
        raise InputError("A stored result holds the area and not the curve. Compute it again.")
    ax, (low, high) = canvas.axes(ax), curve.conf_int()
    label = f"area {curve.auc:.3f} (95% interval {low:.3f} to {high:.3f})"
    ax.plot(1 - curve.specificity, curve.sensitivity, color=STANDARD, label=label)
    ax.plot([0, 1], [0, 1], ":", color=FAINT, label="chance")
    ax.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), aspect="equal")
    return canvas.finish(ax, "1 - specificity", f"sensitivity{_naming(' for', result)}", columns=1)


def calibration(result: Calibration | LogisticAnalysis, *, ax: Axes | None = None) -> Axes:
    """Draw each group's observed risk, with Wilson's interval, against its predicted risk.

    >>> import jaxtrials as jt
    >>> y, risks = [0, 0, 0, 1, 0, 1, 1, 1], [0.2] * 4 + [0.8] * 4
    >>> ax = jt.plots.calibration(jt.rct.calibration(y, risks))
    """
    wanted = "the result of calibration or logistic"
    canvas.require("calibration", result, Calibration | LogisticAnalysis, wanted)
    groups = result if isinstance(result, Calibration) else result.calibration
    ax, limits = canvas.axes(ax), groups.conf_int()
    top = min(1, 1.05 * max(limits[1].max(), groups.predicted.max()))
    ax.plot([0, top], [0, top], ":", color=FAINT, label="perfect calibration")
    style = {"marker": "o", "color": STANDARD, "label": "a group, with its 95% interval"}
    canvas.vertical_interval(ax, groups.predicted, groups.observed, limits, **style)
    ax.set(xlim=(-0.02 * top, 1.02 * top), ylim=(-0.02 * top, 1.02 * top), aspect="equal")
    name = _naming(" of", result)
    return canvas.finish(ax, f"predicted risk{name}", f"observed risk{name}", columns=1)


def _naming(joint: str, result: Roc | Calibration | LogisticAnalysis) -> str:
    if isinstance(result, LogisticAnalysis) and result.fit.inputs is not None:
        return f"{joint} {result.fit.trial.source.name('y')}"
    return ""
