"""Plots for planning a trial."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.data import AnyArray, require_choice
from jaxtrials.design import BestDesign, CutoffComparison, Plan, SchemeComparison, TrialSize
from jaxtrials.engine import critical_value, number
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD

_POINTS = 100


def power(result: TrialSize | Plan, *, against: str = "n_total", ax: Axes | None = None) -> Axes:
    """Draw power against "n_total" or "effect", with the planned trial marked.

    A plan adds its cautious and its simulated power, if it has them. Against the size it also adds
    the randomised trial that screens as many patients and takes those beyond the cutoff.

    >>> import jaxtrials as jt
    >>> ax = jt.plots.power(jt.design.sample_size_means(effect=3, sd=8), against="effect")
    """
    canvas.require("power", result, TrialSize | Plan, "a plan, or a sample size")
    require_choice("against", against, ("n_total", "effect"))
    ax = canvas.axes(ax)

    if against == "effect":
        values = _effects(result)
    else:
        values = _sizes(result)
        if not _is_reachable(result):
            ax.set_xscale("log")
    varied: dict[str, Any] = {against: values}
    curve_label = _design_label(result) if isinstance(result, Plan) else None
    ax.plot(values, result.power_at(**varied), color=STANDARD, label=curve_label)

    planned = getattr(result, against)
    if _is_reachable(result):
        trial = f"{result.n_total} patients, effect {number(result.effect)}"
        label = f"{trial}: power {result.power:.3f}"
        ax.plot(planned, result.power, "o", color=STANDARD, label=label)
    if result.target_power is not None:
        ax.axhline(result.target_power, color=FAINT, linewidth=1, linestyle=":")

    if isinstance(result, Plan):
        _draw_alternatives(ax, result, against, values)
        _draw_simulated_power(ax, result, planned)
    ax.set_ylim(0, 1.02)
    return canvas.finish(ax, _power_x_label(result, against), "power")


def _is_reachable(result: TrialSize | Plan) -> bool:
    """Return whether some size gives the power wanted, as one always does with randomisation."""
    return not isinstance(result, Plan) or result.is_reachable


def _sizes(result: TrialSize | Plan) -> AnyArray:
    """Return the sizes of trial at which to draw the power."""
    smallest = 4 / (1 - result.test.dropout)
    if _is_reachable(result):
        return np.linspace(smallest, 2.5 * result.n_total, _POINTS)
    return np.geomspace(smallest, result.n_total, _POINTS)


def _effects(result: TrialSize | Plan) -> AnyArray:
    """Return effects from the null to twice as far as planned, as far as a proportion can go."""
    steps = np.linspace(0, 2, _POINTS)
    if isinstance(result, Plan) and result.is_ratio:
        return result.effect**steps

    test = result.test
    if test.margin is None:
        effects = result.effect * steps
    else:
        null = -test.margin if test.better == "higher" else test.margin
        effects = null + (result.effect - null) * steps

    if test.standard is None:
        return effects
    return np.clip(effects, -test.standard, 1 - test.standard)


def _draw_alternatives(ax: Axes, plan: Plan, against: str, values: AnyArray) -> None:
    """Draw the plan's cautious power and, against the size, that of a randomised trial."""
    if not plan.is_cautious:
        varied: dict[str, Any] = {against: values}
        label = f"cautious: {plan.n_cautious} patients" if plan.n_cautious else "cautious"
        ax.plot(values, plan.cautious().power_at(**varied), "-.", color=STANDARD, label=label)

    if against == "n_total":
        randomised = plan.power_at(n_total=values * plan.share_treated, randomised=True)
        who = "among the treated" if plan.share_randomised else "beyond the cutoff"
        ax.plot(values, randomised, "--", color=NEW, label=f"randomised {who}")


def _draw_simulated_power(ax: Axes, plan: Plan, planned: float) -> None:
    """Draw any simulated power, with its Monte Carlo interval."""
    if plan.simulation is None:
        return
    simulated = plan.simulation.power["sandwich"]
    margin = critical_value(0.95) * plan.simulation.power_se["sandwich"]
    limits = (simulated - margin, simulated + margin)
    label = "assured design, simulated"
    canvas.vertical_interval(ax, planned, simulated, limits, marker="s", color=INK, label=label)


def _power_x_label(result: TrialSize | Plan, against: str) -> str:
    if not isinstance(result, Plan):
        return "patients in all" if against == "n_total" else "effect"

    label = "patients screened" if against == "n_total" else "effect"
    if result.is_biased:
        return f"{label} ({result.model} is biased here, so this power misleads)"
    if not result.is_reachable:
        return f"{label} (even {result.n_total} patients fall short)"
    return label


def _design_label(plan: Plan) -> str:
    if not plan.extrapolation_sd:
        return "assured design, by the formula"
    if plan.is_cautious:
        return "assured design, cautious"
    return "assured design, in the population described"


def patients_needed(result: CutoffComparison, *, ax: Axes | None = None) -> Axes:
    """Draw the size of each cutoff's design, beside the randomised trial of equal power.

    Where the size was given and not solved for, each cutoff's power is written by its point.

    >>> import jaxtrials as jt
    >>> levels = jt.design.NormalMixture(135, 15)
    >>> patients = jt.design.MeasurementPopulation(levels, sigma=8, effect=-5)
    >>> rules = [jt.above(cutoff) for cutoff in (110, 140, 170)]
    >>> cutoffs = jt.design.compare_cutoffs(jt.NormalUV(sigma=8), patients, allocation=rules)
    >>> ax = jt.plots.patients_needed(cutoffs)
    """
    canvas.require("patients_needed", result, CutoffComparison, "the result of compare_cutoffs")
    plans = sorted(result.plans, key=lambda plan: plan.cutoff)
    target_power = plans[0].target_power
    ax = canvas.axes(ax)

    _draw_sizes(ax, plans, "n_total", "o-", color=STANDARD, label=_design_label(plans[0]))
    if not plans[0].is_cautious:
        _draw_sizes(ax, plans, "n_cautious", "o-.", color=FAINT, label="cautious")
    _draw_sizes(ax, plans, "n_screened", "s--", color=NEW, label="randomised trial: screened")
    _draw_sizes(ax, plans, "n_randomised", "^:", color=INK, label="randomised trial: randomised")
    # The axis must also reach the cutoffs that have no size.
    ax.update_datalim([(plan.cutoff, 0) for plan in plans])

    for plan in plans:
        notes = [f"power {plan.power:.2f}"] if target_power is None else []
        _annotate_plan(ax, plan, [*notes, *_notes_on(plan)])

    ax.margins(0.07)
    ax.set_ylim(bottom=0)
    y_label = "patients"
    if target_power is not None:
        y_label += f" for power {target_power:g}, by the formula"
    return canvas.finish(ax, "cutoff", y_label)


def _draw_sizes(ax: Axes, plans: Sequence[Plan], field: str, line: str, **style: Any) -> None:
    """Draw one of the plans' sizes against their cutoffs, with a gap where a plan has none."""
    sizes = []
    for plan in plans:
        size = getattr(plan, field) if plan.is_reachable else None
        sizes.append(size or np.nan)
    if not np.isnan(sizes).all():
        ax.plot([plan.cutoff for plan in plans], sizes, line, **style)


def _notes_on(plan: Plan) -> list[str]:
    notes = []
    if plan.is_biased:
        notes.append("biased")
    if plan.share_randomised:
        notes.append(f"{plan.share_randomised:.0%} randomised")
    if not plan.is_reachable:
        notes.append("no size")
    return notes


def _annotate_plan(ax: Axes, plan: Plan, notes: Sequence[str]) -> None:
    """Write any notes above the plan's point, or on the axis if it has no size."""
    if not notes:
        return
    height = plan.n_total if plan.is_reachable else 0
    ax.annotate(
        ", ".join(notes),
        xy=(plan.cutoff, height),
        xytext=(0, 7),
        textcoords="offset points",
        ha="center",
        size="small",
    )


def precision(result: BestDesign, *, ax: Axes | None = None) -> Axes:
    """Draw the standard error against the share randomised, and mark the best design.

    The curve runs from the sharp cutoff to the ordinary trial, with equally many treated. It is
    dotted where some who must be assured would be randomised. The best band need not be on it.

    >>> import jaxtrials as jt
    >>> patients = jt.design.MeasurementPopulation(jt.design.NormalMixture(0, 1), sigma=1, effect=1)
    >>> limits = {"assured": jt.above(2), "most_treated": 0.4, "n": 500}
    >>> ax = jt.plots.precision(jt.design.best_design(jt.AuxiliaryRegression(), patients, **limits))
    """
    canvas.require("precision", result, BestDesign, "the result of best_design")
    plan = result.plan
    allowed = result.is_allowed
    percent = 100 * result.randomised
    se = result.curve
    ax = canvas.axes(ax)

    ax.plot(percent[allowed], se[allowed], "o-", color=STANDARD, label="bands about the cutoff")
    if not allowed.all():
        # The dotted line starts at the last allowed band, so that the curve has no gap.
        start = max(0, allowed.sum() - 1)
        ax.plot(percent[start:], se[start:], ":", color=FAINT, label="those that assure too few")
    label = f"best that assures {result.assured}"
    ax.plot(100 * plan.share_randomised, result.se, "*", color=NEW, markersize=14, label=label)
    ax.set_xlim(-3, 103)
    ax.set_ylim(0, 1.1 * np.nanmax([*se, result.se]))

    x_label = f"% randomised, of {plan.n_total} patients with {plan.share_treated:.0%} treated"
    if plan.is_biased:
        x_label += f" ({plan.model} is biased here, so this precision misleads)"
    effect = "log effect" if plan.is_ratio else "effect"
    return canvas.finish(ax, x_label, f"expected standard error of the {effect}", columns=3)


def imbalance(result: SchemeComparison, *, summary: str = "mean", ax: Axes | None = None) -> Axes:
    """Draw each scheme's imbalance as patients arrive: its "mean" or "max" over the trials.

    >>> import jax, jaxtrials as jt
    >>> schemes = {"blocks": jt.design.PermutedBlocks(lengths=4)}
    >>> runs = jt.design.compare_schemes(schemes, n=30, replicates=500, key=jax.random.key(0))
    >>> ax = jt.plots.imbalance(runs, summary="max")
    """
    canvas.require("imbalance", result, SchemeComparison, "the result of compare_schemes")
    require_choice("summary", summary, ("mean", "max"))
    ax = canvas.axes(ax)

    patients = np.arange(1, result.n + 1)
    for run, style in zip(result.runs, canvas.line_styles(), strict=False):
        label = canvas.wrapped(run.name, 90)
        if label.startswith("_"):  # A legend would leave it out.
            label = f" {label}"
        path = run.mean_path if summary == "mean" else run.max_path
        ax.plot(patients, path, label=label, **style)
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True)

    statistic = "mean" if summary == "mean" else "largest"
    y_label = f"{statistic} imbalance in {result.replicates} trials"
    longest_name = max(len(run.name) for run in result.runs)
    return canvas.finish(ax, "patients randomised", y_label, columns=2 if longest_name < 40 else 1)
