"""The forest plot: effects and their intervals, a row to each model or subgroup."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.checks.backtest_result import Backtest
from jaxtrials.checks.compare import ModelComparison
from jaxtrials.checks.subgroups import Subgroups
from jaxtrials.data import AnyArray, require_choice
from jaxtrials.engine import p_text
from jaxtrials.engine.level import percent
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD

_Several = Backtest | ModelComparison | Subgroups
_Figures = tuple[float, float, float]  # An effect, and its lower and upper limits.

_ESTIMATE_STYLE: dict[str, Any] = {"marker": "o", "color": STANDARD}
_ANSWER_STYLE: dict[str, Any] = {
    "marker": "s",
    "color": NEW,
    "markerfacecolor": "white",
    "markeredgecolor": INK,
}
_SERIES_GAP = 0.3  # Between an estimate and its known answer, in rows.


class _Row(NamedTuple):
    """A model or a subgroup. Only a backtest's row has a known `answer`."""

    name: str
    scale: str
    notes: list[str]
    estimate: _Figures | None
    answer: _Figures | None = None


class _Series(NamedTuple):
    """The points of one style: for each row, its height and its figures, NaN where it has none."""

    label: str
    style: dict[str, Any]
    heights: AnyArray
    figures: AnyArray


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
    rows = _rows(result)
    if scale is None:
        scale = rows[0].scale
    require_choice("scale", scale, dict.fromkeys(row.scale for row in rows))

    null = 1 if scale == "ratio" else 0
    ax = canvas.axes(ax, forest_size(result))
    ax.axvline(null, color=FAINT, linewidth=1)
    _draw_series(ax, _series(result, rows, scale), scale)
    if isinstance(result, ModelComparison):
        _separate_local_models(ax, result)

    labels = [_row_label(row, scale) for row in rows]
    ax.set_yticks(range(len(rows)), labels, fontsize="small", **canvas.VERBATIM)
    ax.set_ylim(len(rows) - 0.5, -0.5)

    level = None if isinstance(result, ModelComparison) else result.level
    x_label = f"{_effect_name(result)} as a {scale}, with {percent(level)} intervals"
    if isinstance(result, Backtest) and result.is_cohort:
        x_label += f"; the truth is {null}"
    return canvas.finish(ax, x_label, "")


def forest_size(result: _Several) -> canvas.Size:
    """Return a figure size, in inches, that leaves room for every row's label."""
    labels = [_row_label(row, row.scale) for row in _rows(result)]
    most_lines = max(label.count("\n") + 1 for label in labels)
    row_height = 0.2 + 0.16 * max(most_lines, 2)
    width, _ = canvas.SIZE
    return width, 1.3 + len(labels) * row_height


def _series(result: _Several, rows: Sequence[_Row], scale: str) -> list[_Series]:
    """Return the estimates on this scale and, for a backtest on a trial, the known answers."""
    heights = np.arange(len(rows), dtype=float)
    has_answers = isinstance(result, Backtest) and not result.is_cohort
    shift = _SERIES_GAP / 2 if has_answers else 0.0

    estimates = _Series(
        label=_estimate_label(result),
        style=_ESTIMATE_STYLE,
        heights=heights - shift,
        figures=_as_array([row.estimate if row.scale == scale else None for row in rows]),
    )
    if not has_answers:
        return [estimates]

    answers = _Series(
        label="randomised answer",
        style=_ANSWER_STYLE,
        heights=heights + shift,
        figures=_as_array([row.answer if row.scale == scale else None for row in rows]),
    )
    return [estimates, answers]


def _as_array(figures: Sequence[_Figures | None]) -> AnyArray:
    return np.array([row or (np.nan, np.nan, np.nan) for row in figures], float)


def _estimate_label(result: _Several) -> str:
    if not isinstance(result, Subgroups):
        return "model's estimate"
    if np.isfinite(result.p_value):
        return f"by {result.by}; for equal effects, {p_text(result.p_value)}"
    return f"by {result.by}"


def _draw_series(ax: Axes, all_series: Sequence[_Series], scale: str) -> None:
    """Draw the points, fit the axis to every figure that it can show, then draw the intervals."""
    for series in all_series:
        can_show = np.isfinite(series.figures)
        if scale == "ratio":
            can_show &= series.figures > 0
        effects = np.where(can_show, series.figures, np.nan)[:, 0]
        ax.plot(
            effects, series.heights, linestyle="none", label=series.label, zorder=3, **series.style
        )
        ax.update_datalim([(value, 0) for value in series.figures[can_show]])

    ax.autoscale_view()
    if scale == "ratio":
        canvas.ratio_axis(ax, "x")

    # A limit of 0 on a log scale, or of infinity, runs to the edge.
    left, right = ax.get_xlim()
    ax.set_xlim(left, right)
    for series in all_series:
        _, low, high = np.clip(series.figures, left, right).T
        ax.hlines(series.heights, low, high, color=series.style["color"], linewidth=1.8)


def _separate_local_models(ax: Axes, result: ModelComparison) -> None:
    """Rule off the effects at the cutoff from those among all the treated."""
    is_local = [row.is_local for row in result.rows]
    for last_above in np.flatnonzero(np.diff(is_local)):
        ax.axhline(last_above + 0.5, color=FAINT, linewidth=1, linestyle="--")


def _rows(result: _Several) -> list[_Row]:
    if isinstance(result, Subgroups):
        return list(_subgroup_rows(result))
    if isinstance(result, ModelComparison):
        return list(_comparison_rows(result))
    return list(_backtest_rows(result))


def _subgroup_rows(result: Subgroups) -> Iterator[_Row]:
    for group, n_standard, n_new, effect, _, low, high, flags, failure in result.rows:
        yield _Row(
            name=f"{group} ({n_standard:.0f} standard, {n_new:.0f} new)",
            scale="ratio" if result.is_ratio else "difference",
            notes=[flags] if flags else [],
            estimate=None if failure else (effect, low, high),
        )


def _comparison_rows(result: ModelComparison) -> Iterator[_Row]:
    for row in result.rows:
        cells = row.plain()
        name = cells["model"]
        if row.is_local:
            name += " (a different question: at the cutoff)"
        yield _Row(
            name=name,
            scale=cells["scale"],
            notes=cells["flags"],
            estimate=None if cells["failure"] else (cells["effect"], cells["low"], cells["high"]),
        )


def _backtest_rows(result: Backtest) -> Iterator[_Row]:
    for row in result.rows:
        yield _Row(
            name=f"{row.model}, {row.rule}",
            scale="ratio" if row.is_ratio else "difference",
            notes=["misses", *row.flags] if row.missed else list(row.flags),
            estimate=None if row.failure else (row.effect, *row.conf_int),
            answer=None if row.failure else (row.randomised, *row.randomised_conf_int),
        )


def _row_label(row: _Row, scale: str) -> str:
    """Return the row's name, and below it any notes or the reason that it is not drawn."""
    notes = row.notes
    if row.estimate is None:
        notes = ["no estimate"]
    elif row.scale != scale:
        notes = [f"a {row.scale}, so not on this axis"]
    elif scale == "ratio" and row.estimate[0] == 0:
        notes = ["a ratio of 0", *notes]

    lines = [row.name]
    if notes:
        lines.append(f"[{', '.join(notes)}]")
    return "\n".join(canvas.wrapped(line, 42) for line in lines)


def _effect_name(result: _Several) -> str:
    """Name the effect by its outcome, if some fit still holds its trial."""
    fits = [] if isinstance(result, Subgroups) else result.fits()
    for fit in fits:
        if fit.inputs is not None:
            name = fit.trial.source.name("y")
            outcome = name if fit.trial.event is None else f"survival ({name})"
            return f"effect on {outcome}"
    return "effect"
