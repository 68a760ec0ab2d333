"""The table of baseline characteristics."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.data import AnyArray, Columns, Formula, InputError, Rule, Source, enforce, missing_in
from jaxtrials.data.covariates import covariate
from jaxtrials.data.frame_warnings import warn_of_missing_codes
from jaxtrials.data.labelled_columns import split_arms
from jaxtrials.engine import DOUBTS, Check, Result, as_checks, flag_keys
from jaxtrials.engine.display import PLAIN, Block, Bullets, Numeral, Rounding, Table

_COLUMNS = (
    "variable",
    "level",
    "n_standard",
    "mean_standard",
    "sd_standard",
    "missing_standard",
    "n_new",
    "mean_new",
    "sd_new",
    "missing_new",
    "standardised_difference",
)
_Row = tuple[Any, ...]  # A value for each of _COLUMNS.

# A column's name, which may be in backticks; a name alone or in C(); and a sum of those.
_NAME = r"\s*(?:`[^`]+`|[^\W\d][\w.]*)\s*"
_TERM = rf"(?:\s*C\s*\({_NAME}\)\s*|{_NAME})"
_SUM_OF_TERMS = rf"{_TERM}(?:\+{_TERM})*"


class _Arm(NamedTuple):
    """One arm's patients, for one variable.

    Attributes:
        counts: How many of the arm's patients each row with a value stands for.
        missing: How many of the arm's patients have no value.
    """

    counts: AnyArray
    missing: int


class _Summary(NamedTuple):
    """One arm's figures in a row of the table."""

    n: int
    mean: float
    sd: float
    missing: int


class BaselineTable(Result, kind="baseline_table"):
    """One row for each measurement, and one for each level of a factor.

    In `to_frame`, a level's "n" counts the patients who have it and its "mean" is their share of
    those with a value.
    """

    rows: tuple[_Row, ...]
    arms: tuple[str, str]
    n_standard: int
    n_new: int
    n_dropped: int
    n_other_arms: int
    notes: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()

    def table(self) -> Table:
        return Table(columns=_COLUMNS, rows=self.rows)

    def blocks(self, *, rounded: bool = False) -> list[Block]:
        standard_label, new_label = self.arms
        table = Table(
            columns=(
                "variable",
                f"{standard_label} ({self.n_standard})",
                f"{new_label} ({self.n_new})",
                "std. difference",
                "missing",
            ),
            rows=[_shown_row(row, rounded=rounded) for row in self.rows],
            title="Baseline, as mean (sd) or count (%)",
        )

        notes = ["A standardised difference is new less standard, in standard deviations."]
        if self.n_dropped:
            notes.append(f"Rows with no arm were left out: {self.n_dropped}.")
        if self.n_other_arms:
            notes.append(f"Rows of other arms were left out: {self.n_other_arms}.")
        notes += self.notes

        return [table, " ".join(notes), Bullets(DOUBTS, [check.advice for check in self.checks])]

    def headline(self) -> dict[str, Any]:
        return {
            "analysis": "baseline-table",
            "n_standard": self.n_standard,
            "n_new": self.n_new,
            "n_dropped": self.n_dropped,
            **super().headline(),
            **flag_keys(self.checks),
        }


def baseline_table_keys(table: BaselineTable | None) -> dict[str, Any]:
    """Return the JSON key of any baseline table that goes with an analysis."""
    return {} if table is None else {"baseline_table": table.headline()}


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
    formula = Formula(covariates)
    columns = Columns(frame)
    is_plain_sum = not isinstance(covariates, str) or re.fullmatch(_SUM_OF_TERMS, covariates)
    if not is_plain_sum or not formula.columns:
        raise InputError(
            f"A baseline table describes columns as they are, so it cannot use {covariates!r}. "
            'Give their names, as in "age + C(site)".'
        )

    in_standard, in_new, (standard_label, new_label) = split_arms(columns, arm, standard, new)
    in_either_arm = in_standard | in_new
    counts = _patients_in_each_row(columns, weights, among=in_either_arm)
    counts_by_arm = np.where([in_standard, in_new], counts, 0).astype(int)
    n_standard, n_new = counts_by_arm.sum(axis=1)
    warn_of_missing_codes(columns, formula.columns, counts_by_arm.any(axis=0))

    rows: list[_Row] = []
    for name in formula.columns:
        rows += _rows_of_variable(columns, name, formula, counts_by_arm)

    in_no_arm = missing_in(columns.labels(arm, (standard, new)))
    in_other_arm = ~(in_either_arm | in_no_arm)
    return BaselineTable(
        rows=tuple(rows),
        arms=(str(standard_label), str(new_label)),
        n_standard=int(n_standard),
        n_new=int(n_new),
        n_dropped=int(in_no_arm.sum()),
        n_other_arms=int(in_other_arm.sum()),
        notes=columns.described(Source()).notes,
        checks=as_checks(columns.doubts),
    )


def _patients_in_each_row(columns: Columns, weights: str | None, *, among: AnyArray) -> AnyArray:
    """Return the column `weights`, which must hold counts in the rows `among`, or else ones."""
    if weights is None:
        return np.ones(columns.n_rows)
    counts = columns.numbers(weights)
    is_count = (counts >= 0) & (counts % 1 == 0)
    rule = Rule(
        field=f"Column {weights!r}",
        broken=among & ~is_count,
        problem="is no count of patients",
        remedy="Give whole numbers.",
    )
    enforce([rule], columns.source)
    return counts


def _rows_of_variable(
    columns: Columns, name: str, formula: Formula, counts_by_arm: AnyArray
) -> list[_Row]:
    """Return one row for a measurement, or one for each level of a factor."""
    import pandas as pd

    has_value = counts_by_arm.any(axis=0) & ~missing_in(columns.values(name))
    source = columns.source.subset(has_value)
    arms = [
        _Arm(counts=counts[has_value], missing=int(counts @ ~has_value)) for counts in counts_by_arm
    ]
    if not has_value.any():
        return [_measurement_row(name, np.zeros(0), arms)]

    values = covariate(columns, name, has_value, formula, source)
    if isinstance(values, pd.Categorical):
        return [
            _level_row(name, level, np.asarray(values == level), arms)
            for level in values.categories
        ]

    if np.isinf(values).any():
        where = source.rows(np.isinf(values))
        raise InputError(f"Column {name!r} is infinite in {where}. Correct it or leave it blank.")

    if name in formula.factors or np.isin(values, (0, 1)).all():
        # Each level is labelled as the frame has it, such as True and not 1.
        as_given = columns.values(name)[has_value]
        levels = dict(zip(values.tolist(), as_given.tolist(), strict=True))
        return [_level_row(name, levels[code], values == code, arms) for code in sorted(levels)]
    return [_measurement_row(name, values, arms)]


def _measurement_row(name: str, values: AnyArray, arms: Sequence[_Arm]) -> _Row:
    standard, new = (_summarise_measurement(values, arm) for arm in arms)
    return str(name), None, *standard, *new, _standardised_difference(standard, new)


def _level_row(name: str, level: object, has_level: AnyArray, arms: Sequence[_Arm]) -> _Row:
    if isinstance(level, float) and level.is_integer():
        level = int(level)
    standard, new = (_summarise_level(has_level, arm) for arm in arms)
    return str(name), str(level), *standard, *new, _standardised_difference(standard, new)


def _summarise_measurement(values: AnyArray, arm: _Arm) -> _Summary:
    n = int(arm.counts.sum())
    if n == 0:
        return _Summary(n=0, mean=math.nan, sd=math.nan, missing=arm.missing)

    # Measured from one of its own values, a constant column has a variance of exactly zero.
    origin = float(values[arm.counts.argmax()])
    shifted = values - origin
    shifted_mean = float(arm.counts @ shifted / n)
    sum_of_squares = arm.counts @ (shifted - shifted_mean) ** 2
    sd = math.sqrt(sum_of_squares / (n - 1)) if n > 1 else math.nan
    return _Summary(n=n, mean=origin + shifted_mean, sd=sd, missing=arm.missing)


def _summarise_level(has_level: AnyArray, arm: _Arm) -> _Summary:
    """Return the count of a level, its share p as the mean, and sqrt(p (1 - p)) as the sd."""
    n_with_value = int(arm.counts.sum())
    if n_with_value == 0:
        return _Summary(n=0, mean=math.nan, sd=math.nan, missing=arm.missing)

    n = int(arm.counts @ has_level)
    share = n / n_with_value
    variance = arm.counts @ (has_level - share) ** 2 / n_with_value
    return _Summary(n=n, mean=share, sd=math.sqrt(variance), missing=arm.missing)


def _standardised_difference(standard: _Summary, new: _Summary) -> float:
    """Return the difference in means over the pooled sd. If that sd is 0, it is 0 or infinite."""
    difference = new.mean - standard.mean
    pooled_sd = math.hypot(standard.sd, new.sd) / math.sqrt(2)
    if pooled_sd == 0:
        return 0.0 if difference == 0 else difference * math.inf
    return difference / pooled_sd


def _shown_row(row: _Row, *, rounded: bool) -> tuple[str | float, ...]:
    """Return a row as it is printed, or `rounded` as for a paper."""
    name, level, *figures, difference = row
    standard = _Summary(*figures[:4])
    new = _Summary(*figures[4:])

    if level is None:
        show = Rounding(se=max(standard.sd, new.sd) / 2) if rounded else PLAIN
        label = name
        cells = [_mean_and_sd(standard, show), _mean_and_sd(new, show)]
    else:
        label = f"{name} = {level}"
        cells = [_count_and_share(standard), _count_and_share(new)]

    if rounded and not math.isnan(difference):
        difference = Numeral(f"{difference:.2f}")

    if standard.missing or new.missing:
        missing = f"{standard.missing}, {new.missing}"
    else:
        missing = "none" if rounded else ""
    return label, *cells, difference, missing


def _mean_and_sd(summary: _Summary, show: Rounding) -> str:
    return "n/a" if math.isnan(summary.mean) else f"{show(summary.mean)} ({show(summary.sd)})"


def _count_and_share(summary: _Summary) -> str:
    return "n/a" if math.isnan(summary.mean) else f"{summary.n} ({summary.mean:.1%})"
