"""Plots of effects: their bootstrap distribution, model beside model, and under other beliefs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.checks.backtest import Backtest
from jaxtrials.checks.compare import ModelComparison
from jaxtrials.checks.sensitivity import Sensitivity
from jaxtrials.checks.subgroups import Subgroups
from jaxtrials.data import AnyArray, InputError, require_choice
from jaxtrials.engine import Bootstrap, Rounding, fit_of, number, p_text
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD

_Figures = tuple[float, float, float]  # An effect and its limits.
_SCALES = {False: "difference", True: "ratio"}
_Several = Backtest | ModelComparison | Subgroups


def bootstrap(result: Bootstrap, *, method: str = "percentile", ax: Axes | None = None) -> Axes:
    """Draw the replicates' effects, with the estimate and the interval by `method`.

    Replicates that failed, or that lie far out in the tails, are counted under the axis.

    >>> import jax, numpy as np, jaxtrials as jt
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 250))
    >>> trial = jt.Trial(x, x + noise - (x > 0.5), jt.above(0.5))  # Simulated.
    >>> boot = jt.bootstrap(jt.AuxiliaryRegression(), trial, key=jax.random.key(0))
    >>> ax = jt.plots.bootstrap(boot, method="bca")
    """
    canvas.require("bootstrap", result, Bootstrap, "the result of bootstrap")
    fit = canvas.own_fit("bootstrap", result)
    effects, limits = np.asarray(result.effects)[result.ok], result.conf_int(method=method)
    if not len(effects):
        raise InputError("No replicate has an estimate, so there is no distribution to draw.")
    # A weakly identified effect has tails that would squeeze all the rest into one bar.
    low, high = np.quantile(effects, [0.025, 0.975])
    shown = effects[(effects >= 2 * low - high) & (effects <= 2 * high - low)]
    ax = canvas.axes(ax)
    bins = int(np.clip(np.sqrt(len(shown)), 5, 60))
    ax.hist(shown, bins if np.ptp(shown) > 1e-9 * np.abs(shown).max() else 1, color="0.75")
    show = Rounding(fit.se)
    ax.axvline(float(fit.effect), color=INK, label=f"estimate, {show(fit.effect)}")
    label = f"95% {method} interval, {show.span(*limits)}"
    for limit, own in zip(limits, (label, None), strict=True):
        ax.axvline(float(limit), color=STANDARD, linestyle="--", label=own)
    left_out = {"failed": int(result.n_failed), "off the scale": len(effects) - len(shown)}
    note = ", ".join(f"{count} {why}" for why, count in left_out.items() if count)
    name = fit.account.meaning.removeprefix("the ").rstrip(",")
    note = f" (replicates not drawn: {note})" if note else ""
    return canvas.finish(ax, name + note, "bootstrap replicates")


class _Row(NamedTuple):
    name: str
    scale: str
    notes: list[str]
    estimate: _Figures | None
    answer: _Figures | None = None


def forest(result: _Several, *, scale: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw each model's or subgroup's effect and interval; in a backtest, the known answer too.

    Args:
        scale: "difference" or "ratio"; by default, that of the first row. The two cannot share
            an axis, so a row on the other scale is listed and not drawn.

    >>> import numpy as np, jaxtrials as jt
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 250))
    >>> cohort, rules = {"x": x, "y": x + noise}, [jt.above(0), jt.above(0.5)]  # Simulated.
    >>> found = jt.backtest(jt.AuxiliaryRegression(), cohort, x="x", y="y", allocation=rules)
    >>> ax = jt.plots.forest(found)
    """
    canvas.require("forest", result, _Several, "a backtest, subgroups, or compare's result")
    rows = [*_rows(result)]
    scale = rows[0].scale if scale is None else scale
    require_choice("scale", scale, dict.fromkeys(row.scale for row in rows))
    is_ratio, ax = scale == "ratio", canvas.axes(ax, forest_size(result))
    ax.axvline(float(is_ratio), color=FAINT, linewidth=1)
    is_cohort = isinstance(result, Backtest) and result.is_cohort
    label = "model's estimate"
    if isinstance(result, Subgroups):
        test = f"; for equal effects, {p_text(result.p_value)}" if result.df else ""
        label = f"by {result.by}{test}"
    style: dict[str, Any] = {"marker": "o", "color": STANDARD}
    series = [("estimate", label, style)]
    if isinstance(result, Backtest) and not is_cohort:
        hollow = {"markerfacecolor": "white", "markeredgecolor": INK}
        series.append(("answer", "randomised answer", {"marker": "s", "color": NEW, **hollow}))
    drawn = []
    for index, (field, label, style) in enumerate(series):
        shift = 0.3 * (index - (len(series) - 1) / 2)
        figures = [getattr(row, field) if row.scale == scale else None for row in rows]
        values = np.array([own or (np.nan,) * 3 for own in figures], float)
        values[~np.isfinite(values) | (is_ratio & (values <= 0))] = np.nan
        places = np.arange(len(rows)) + shift
        ax.plot(values[:, 0], places, linestyle="none", label=label, zorder=3, **style)
        ax.update_datalim([(value, 0) for value in values.ravel() if np.isfinite(value)])
        drawn.append((places, figures, style["color"]))
    ax.autoscale_view()
    if is_ratio:
        canvas.ratio_axis(ax, "x")
    # A limit of 0 on a log scale, or of infinity, runs to the edge.
    edges = ax.set_xlim(ax.get_xlim())
    for places, figures, colour in drawn:
        limits = np.clip([own[1:] if own else (np.nan, np.nan) for own in figures], *edges)
        ax.hlines(places, *limits.T, color=colour, linewidth=1.8)
    if isinstance(result, ModelComparison):
        for place in np.flatnonzero(np.diff([row.is_local for row in result.rows])):
            ax.axhline(place + 0.5, color=FAINT, linewidth=1, linestyle="--")
    labels = [_row_label(row, scale) for row in rows]
    ax.set_yticks(range(len(rows)), labels, fontsize="small", **canvas.VERBATIM)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    truth = f"; the truth is {int(is_ratio)}" if is_cohort else ""
    return canvas.finish(ax, f"{_effect_name(result, scale)}, with 95% intervals{truth}", "")


def forest_size(result: _Several) -> canvas.Size:
    """Return a figure size, in inches, that leaves room for every row's label."""
    lines = max(_row_label(row, row.scale).count("\n") + 1 for row in _rows(result))
    return canvas.SIZE[0], 1.3 + len(result.rows) * (0.2 + 0.16 * max(lines, 2))


def _rows(result: _Several) -> Iterator[_Row]:
    if isinstance(result, Subgroups):
        for group, standard, new, effect, _, low, high, flags, failure in result.rows:
            name = f"{group} ({standard:.0f} standard, {new:.0f} new)"
            estimate = None if failure else (effect, low, high)
            yield _Row(name, _SCALES[result.is_ratio], [flags] if flags else [], estimate)
    elif isinstance(result, ModelComparison):
        for compared in result.rows:
            own = compared.plain()
            name = own["model"] + " (a different question: at the cutoff)" * compared.is_local
            estimate = None if own["failure"] else (own["effect"], own["low"], own["high"])
            yield _Row(name, own["scale"], own["flags"], estimate)
    else:
        for row in result.rows:
            estimate = None if row.failure else (row.effect, *row.conf_int)
            answer = None if row.failure else (row.randomised, *row.randomised_conf_int)
            notes = [*(["misses"] if row.missed else []), *row.flags]
            yield _Row(f"{row.model}, {row.rule}", _SCALES[row.is_ratio], notes, estimate, answer)


def _row_label(row: _Row, scale: str) -> str:
    notes = row.notes
    if row.estimate is None:
        notes = ["no estimate"]
    elif row.scale != scale:
        notes = [f"a {row.scale}, so not on this axis"]
    elif scale == "ratio" and row.estimate[0] == 0:
        notes = ["a ratio of 0", *notes]
    lines = [row.name, f"[{', '.join(notes)}]"] if notes else [row.name]
    return "\n".join(canvas.wrapped(line, 42) for line in lines)


def _effect_name(result: _Several, scale: str) -> str:
    fits = []
    if isinstance(result, Backtest):
        fits = [fit_of(row.analysis) if row.analysis else None for row in result.rows]
    elif isinstance(result, ModelComparison):
        fits = [row.diagnosis.fit for row in result.rows if row.diagnosis]
    for fit in fits:
        if fit is not None and fit.inputs is not None:
            name = fit.trial.source.name("y")
            outcome = name if fit.trial.event is None else f"survival ({name})"
            return f"effect on {outcome} as a {scale}"
    return f"effect as a {scale}"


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
    if name == "counterfactual":
        values, effect, low, high = _under_errors(result)
        fitted, marker = float(result.is_ratio), ""
        how = "over" if result.is_ratio else "less"
        label = f"the true counterfactual {how} the model's"
    else:
        curve = result.curves[name]
        order = np.argsort(curve.values)
        columns = curve.values, curve.effect, curve.low, curve.high
        values, effect, low, high = (column[order] for column in columns)
        fitted, marker, label = curve.fitted, "o", f"{name}: {curve.meaning}"
    ax = canvas.axes(ax)
    ax.axhline(float(result.is_ratio), color=FAINT, linewidth=1)
    ax.plot(values, effect, marker=marker, markersize=4, color=STANDARD, label="effect")
    interval = f"{100 * result.level:g}% interval"
    ax.fill_between(values, low, high, color=STANDARD, alpha=0.18, linewidth=0, label=interval)
    if marker:  # A value with no neighbour has no band.
        ax.vlines(values, low, high, color=STANDARD, linewidth=0.6)
    if np.isfinite(fitted):
        ax.axvline(fitted, color=INK, linestyle=":", label="the model as fitted")
    if name == "counterfactual":
        tipping = f"tipping point, {number(result.tipping_point)}"
        ax.axvline(result.tipping_point, color=NEW, linestyle="--", label=tipping)
    elif np.isfinite(lost := curve.lost_at):
        ax.axvline(lost, color=NEW, linestyle="--", label=f"finding lost, {number(lost)}")
    if marker and values[0] > 0 and values[-1] > 50 * values[0]:
        canvas.ratio_axis(ax, "x")
    if result.is_ratio and name == "counterfactual":
        canvas.ratio_axis(ax, "x")
        if result.effect > 0:
            canvas.ratio_axis(ax, "y")
    return canvas.finish(ax, label, "effect")


def _under_errors(result: Sensitivity) -> tuple[AnyArray, ...]:
    """Return errors in the counterfactual, out past those that erase the effect, and the result."""
    figures = np.array([result.effect, *result.conf_int], float)
    if result.is_ratio:
        reach = np.abs(np.log(figures[np.isfinite(figures) & (figures > 0)])).max()
        factors = np.exp(np.linspace(-1.2, 1.2, 61) * reach)
        return factors, *(figures[:, None] / factors[None])
    errors = np.linspace(-1.2, 1.2, 61) * np.abs(figures).max()
    return errors, *(figures[:, None] - errors[None])
