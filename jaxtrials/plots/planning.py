"""Plots for planning a trial."""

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
    ax, by_size, planned = canvas.axes(ax), against == "n_total", getattr(result, against)
    least = 4 / (1 - result.test.dropout)
    is_advised = not isinstance(result, Plan) or result.is_reachable
    values = np.linspace(least, 2.5 * planned, _POINTS) if by_size else _effects(result)
    if by_size and not is_advised:
        values = np.geomspace(least, planned, _POINTS)
        ax.set_xscale("log")
    at: dict[str, Any] = {against: values}
    label = _assured(result) if isinstance(result, Plan) else None
    ax.plot(values, result.power_at(**at), color=STANDARD, label=label)
    label = f"{result.n_total} patients, effect {number(result.effect)}: power {result.power:.3f}"
    if is_advised:
        ax.plot(planned, result.power, "o", color=STANDARD, label=label)
    if result.target_power is not None:
        ax.axhline(result.target_power, color=FAINT, linewidth=1, linestyle=":")
    name = "patients in all" if by_size else "effect"
    if isinstance(result, Plan):
        if not result.is_cautious:
            label = "cautious" + f": {result.n_cautious} patients" * bool(result.n_cautious)
            ax.plot(values, result.cautious().power_at(**at), "-.", color=STANDARD, label=label)
        if by_size:
            name = "patients screened"
            randomised = result.power_at(n_total=values * result.share_treated, randomised=True)
            who = "among the treated" if result.share_randomised else "beyond the cutoff"
            ax.plot(values, randomised, "--", color=NEW, label=f"randomised {who}")
        if (check := result.simulation) is not None:
            found = check.power["sandwich"]
            margin = critical_value(0.95) * check.power_se["sandwich"]
            limits = found - margin, found + margin
            label = "assured design, simulated"
            canvas.vertical_interval(ax, planned, found, limits, marker="s", color=INK, label=label)
        if result.is_biased:
            name += f" ({result.model} is biased here, so this power misleads)"
        elif not is_advised:
            name += f" (even {result.n_total} patients fall short)"
    ax.set_ylim(0, 1.02)
    return canvas.finish(ax, name, "power")


def _assured(plan: Plan) -> str:
    which = "cautious" if plan.is_cautious else "in the population described"
    return f"assured design, {which if plan.extrapolation_sd else 'by the formula'}"


def _effects(result: TrialSize | Plan) -> AnyArray:
    """Return effects from none to twice that planned, as far as a proportion can go."""
    steps = np.linspace(0, 2, _POINTS)
    if isinstance(result, Plan) and result.is_ratio:
        return result.effect**steps
    standard, margin = result.test.standard, result.test.margin
    effects = result.effect * steps
    if margin is not None:  # From the margin instead.
        worst = -margin if result.test.better == "higher" else margin
        effects = worst + (result.effect - worst) * steps
    return effects if standard is None else np.clip(effects, -standard, 1 - standard)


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
    ax, plans = canvas.axes(ax), sorted(result.plans, key=lambda plan: plan.cutoff)
    cutoffs = [plan.cutoff for plan in plans]
    for field, style, colour, label in (
        ("n_total", "o-", STANDARD, _assured(plans[0])),
        *[("n_cautious", "o-.", FAINT, "cautious")] * (not plans[0].is_cautious),
        ("n_screened", "s--", NEW, "randomised trial: screened"),
        ("n_randomised", "^:", INK, "randomised trial: randomised"),
    ):
        sizes = [(plan.is_reachable and getattr(plan, field)) or np.nan for plan in plans]
        if not np.isnan(sizes).all():
            ax.plot(cutoffs, sizes, style, color=colour, label=label)
    ax.update_datalim([(cutoff, 0) for cutoff in cutoffs])  # Those without a size too.
    target = plans[0].target_power
    for plan in plans:
        notes = [f"power {plan.power:.2f}"] * (target is None) + ["biased"] * plan.is_biased
        notes += [f"{plan.share_randomised:.0%} randomised"] * bool(plan.share_randomised)
        if notes := notes + ["no size"] * (not plan.is_reachable):
            text, point = ", ".join(notes), (plan.cutoff, plan.n_total if plan.is_reachable else 0)
            ax.annotate(text, point, (0, 7), textcoords="offset points", ha="center", size="small")
    ax.margins(0.07)
    ax.set_ylim(bottom=0)
    name = "patients" if target is None else f"patients for power {target:g}, by the formula"
    return canvas.finish(ax, "cutoff", name)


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
    ax, plan, allowed = canvas.axes(ax), result.plan, result.is_allowed
    shares, curve = 100 * result.randomised, result.curve
    ax.plot(shares[allowed], curve[allowed], "o-", color=STANDARD, label="bands about the cutoff")
    if not allowed.all():
        rest = slice(max(0, allowed.sum() - 1), None)
        ax.plot(shares[rest], curve[rest], ":", color=FAINT, label="those that assure too few")
    best = 100 * plan.share_randomised, result.se
    ax.plot(*best, "*", color=NEW, markersize=14, label=f"best that assures {result.assured}")
    ax.set_xlim(-3, 103)
    ax.set_ylim(0, 1.1 * np.nanmax([*curve, result.se]))
    name = f"% randomised, of {plan.n_total} patients with {plan.share_treated:.0%} treated"
    name += f" ({plan.model} is biased here, so this precision misleads)" * plan.is_biased
    se = f"expected standard error of the {'log ' * plan.is_ratio}effect"
    return canvas.finish(ax, name, se, columns=3)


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
    for run, style in zip(result.runs, canvas.line_styles(), strict=False):
        label = canvas.wrapped(run.name, 90)
        # A legend leaves out any label that starts with an underscore.
        label = f" {label}" if label.startswith("_") else label
        ax.plot(np.arange(1, result.n + 1), getattr(run, f"{summary}_path"), label=label, **style)
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True)
    name = f"{'mean' if summary == 'mean' else 'largest'} imbalance in {result.replicates} trials"
    short = max(len(run.name) for run in result.runs) < 40
    return canvas.finish(ax, "patients randomised", name, columns=2 if short else 1)
