"""The table of baseline characteristics."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtrials.data import AnyArray, Columns, Formula, InputError, Rule, Source, enforce, missing_in
from jaxtrials.data.covariates import covariate
from jaxtrials.data.frames import speak_doubts, split_arms
from jaxtrials.engine import DOUBTS, Check, Result, as_checks, flag_keys
from jaxtrials.engine.display import Block, Bullets, Numeral, Rounding, Table

_FIGURES = [f"{f}_{arm}" for arm in ("standard", "new") for f in ("n", "mean", "sd", "missing")]
_COLUMNS = ("variable", "level", *_FIGURES, "standardised_difference")
_Row = tuple[Any, ...]
_NAME = r"\s*(?:`[^`]+`|[^\W\d][\w.]*)\s*"
_TERM = rf"(?:\s*C\s*\({_NAME}\)\s*|{_NAME})"


class BaselineTable(Result, kind="baseline_table"):
    """One row for each measurement, and one for each level of a factor.

    In `to_frame`, a level's "n" counts the patients who have it and its "mean" is their share of
    those with a value.
    """

    rows: tuple[tuple[Any, ...], ...]
    arms: tuple[str, str]
    n_standard: int
    n_new: int
    n_dropped: int
    n_other_arms: int
    notes: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()

    def table(self) -> Table:
        return Table(_COLUMNS, self.rows)

    def blocks(self, *, rounded: bool = False) -> list[Block]:
        lines = []
        for name, level, *figures, difference in self.rows:
            show = Rounding(max(figures[2], figures[6]) / 2 if rounded else None)
            arms = [_cell(level, show, *figures[start : start + 3]) for start in (0, 4)]
            if rounded and not math.isnan(difference):
                difference = Numeral(f"{difference:.2f}")
            gaps = f"{figures[3]}, {figures[7]}" if figures[3] + figures[7] else "none" * rounded
            lines.append((name if level is None else f"{name} = {level}", *arms, difference, gaps))
        standard, new = f"{self.arms[0]} ({self.n_standard})", f"{self.arms[1]} ({self.n_new})"
        note = "A standardised difference is new less standard, in standard deviations."
        if self.n_dropped:
            note += f" Rows with no arm were left out: {self.n_dropped}."
        if self.n_other_arms:
            note += f" Rows of other arms were left out: {self.n_other_arms}."
        columns = ("variable", standard, new, "std. difference", "missing")
        return [
            Table(columns, lines, "Baseline, as mean (sd) or count (%)"),
            " ".join([note, *self.notes]),
            Bullets(DOUBTS, [check.advice for check in self.checks]),
        ]

    def headline(self) -> dict[str, Any]:
        sizes = {"n_standard": self.n_standard, "n_new": self.n_new, "n_dropped": self.n_dropped}
        return {"analysis": "baseline-table"} | sizes | super().headline() | flag_keys(self.checks)


def baseline_table(
    frame: Any,
    *,
    arm: str,
    standard: Any = None,
    new: Any = None,
    covariates: str | Sequence[str],
    weights: str | None = None,
) -> BaselineTable:
    """Describe each arm at baseline, with standardised differences.

    The difference is (mean new - mean standard) / sqrt((var new + var standard) / 2), where a
    level's variance is p (1 - p) (Austin 2009). There are no p-values, since under randomisation
    any imbalance is chance. Each variable uses all patients who have it.

    Args:
        covariates: Column names, or a sum such as "age + C(site)". Text, categories, 0 and 1,
            and any column in C() are counted by level.
        weights: A column that says how many patients each row stands for.

    >>> import jaxtrials as jt
    >>> frame = {"age": [50, 60, 70, 55, 65, 75], "arm": ["Placebo"] * 3 + ["Drug"] * 3}
    >>> table = jt.rct.baseline_table(frame, arm="arm", standard="Placebo", covariates="age")
    >>> table.to_frame()["standardised_difference"].tolist()
    [0.5]
    """
    formula, columns = Formula(covariates), Columns(frame)
    is_sum = not isinstance(covariates, str) or re.fullmatch(rf"{_TERM}(?:\+{_TERM})*", covariates)
    if not is_sum or not formula.columns:
        raise InputError(
            f"A baseline table describes columns as they are, so it cannot use {covariates!r}. "
            'Give their names, as in "age + C(site)".'
        )
    in_standard, in_new, labels = split_arms(columns, arm, standard, new)
    counts = np.ones(columns.n_rows) if weights is None else columns.numbers(weights)
    broken = ~((counts >= 0) & (counts % 1 == 0)) & (in_standard | in_new)
    rule = Rule(f"Column {weights!r}", broken, "is no count of patients", "Give whole numbers.")
    enforce([rule], columns.source)
    arms = np.where([in_standard, in_new], counts, 0).astype(int)
    speak_doubts(columns, formula.columns, arms.any(axis=0))
    rows = [row for name in formula.columns for row in _describe(columns, name, formula, arms)]
    no_arm = missing_in(columns.labels(arm, (standard, new)))
    return BaselineTable(
        rows=tuple(rows),
        arms=(str(labels[0]), str(labels[1])),
        n_standard=int(arms[0].sum()),
        n_new=int(arms[1].sum()),
        n_dropped=int(no_arm.sum()),
        n_other_arms=int((~(in_standard | in_new | no_arm)).sum()),
        notes=columns.described(Source()).notes,
        checks=as_checks(columns.doubts),
    )


def _describe(columns: Columns, name: str, formula: Formula, counts: AnyArray) -> list[_Row]:
    import pandas as pd

    keep = counts.any(axis=0) & ~missing_in(columns.values(name))
    source = columns.source.subset(keep)
    values = covariate(columns, name, keep, formula, source) if keep.any() else np.zeros(0)
    arms = [(own[keep], int(own @ ~keep)) for own in counts]

    def row(level: str | None, figures: AnyArray) -> _Row:
        first, second = ((*_moments(figures, own, level), missing) for own, missing in arms)
        gap, spread = second[1] - first[1], math.hypot(first[2], second[2]) / math.sqrt(2)
        # Without any spread, a gap is infinite and no gap is none.
        return str(name), level, *first, *second, gap / spread if spread else gap and gap * math.inf

    if isinstance(values, pd.Categorical):
        return [row(_label(level), np.asarray(values == level)) for level in values.categories]
    if np.isinf(values).any():
        where = source.rows(np.isinf(values))
        raise InputError(f"Column {name!r} is infinite in {where}. Correct it or leave it blank.")
    if keep.any() and (name in formula.factors or np.isin(values, (0, 1)).all()):
        as_given = dict(zip(values.tolist(), columns.values(name)[keep].tolist(), strict=True))
        return [row(_label(as_given[level]), values == level) for level in sorted(as_given)]
    return [row(None, values)]


def _moments(values: AnyArray, counts: AnyArray, level: str | None) -> tuple[int, float, float]:
    ddof, n = int(level is None), int(counts.sum())
    # Measured from one of its values, a constant column has exactly no spread.
    moved = values - (origin := float(values[counts.argmax()]) if ddof and n else 0.0)
    mean = float(counts @ moved / n) if n else math.nan
    sd = math.sqrt(counts @ (moved - mean) ** 2 / (n - ddof)) if n > ddof else math.nan
    return n if level is None else int(counts @ values), origin + mean, sd


def _label(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def _cell(level: str | None, show: Rounding, n: int, mean: float, sd: float) -> str:
    if math.isnan(mean):
        return "n/a"
    return f"{show(mean)} ({show(sd)})" if level is None else f"{n} ({mean:.1%})"
