"""The table of baseline characteristics."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.data import (
    AnyArray,
    Columns,
    Doubt,
    Formula,
    InputError,
    Rule,
    Source,
    enforce,
    missing_in,
)
from jaxtrials.data.absent import with_absent
from jaxtrials.data.covariates import covariate
from jaxtrials.data.frame_warnings import warn_of_blanks, warn_of_missing_codes
from jaxtrials.data.frames import visit_ids
from jaxtrials.data.imputations import require_one_imputation
from jaxtrials.data.labelled_columns import split_arms
from jaxtrials.data.labels import distinct, numbered, spelled
from jaxtrials.data.patients import NEW, OTHER, STANDARD, Patients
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

# What a column of one value and blanks holds, if it is a flag whose blanks mean no.
_MARKS = ("y", "yes", "true", "1", "x")


class _Arm(NamedTuple):
    """One arm's patients, for one variable.

    Attributes:
        counts: How many of the arm's patients each row with a value stands for.
        weights: Those counts times any sampling weights.
        missing: How many of the arm's patients have no value.
    """

    counts: AnyArray
    weights: AnyArray
    missing: int


class _Summary(NamedTuple):
    """One arm's figures in a row of the table."""

    n: int
    mean: float
    sd: float
    missing: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Sample:
    """The table's patients: the rows that are `included`, and their sampling weights or ones."""

    patients: Patients
    included: AnyArray
    shares: AnyArray

    def arms(self, has_value: AnyArray) -> list[_Arm]:
        """Return the standard arm and the new one, for a variable that is in these rows."""
        # A patient whose sampling weight is unknown cannot enter a weighted figure.
        counts = self.patients.in_each_row(has_value & np.isfinite(self.shares))[has_value]
        weights = counts * np.nan_to_num(self.shares[has_value])
        sizes = self.patients.count(self.included)

        arms = []
        for group in (STANDARD, NEW):
            in_arm = self.patients.groups[has_value] == group
            missing = int(sizes[group] - counts @ in_arm)
            arms.append(_Arm(counts=counts * in_arm, weights=weights * in_arm, missing=missing))
        return arms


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
    sampling_weights: str | None = None,
    cluster: str | None = None,
) -> BaselineTable:
    """Describe each arm at baseline, with standardised differences.

    The difference is (mean new - mean standard) / sqrt((var new + var standard) / 2), where a
    level's variance is p (1 - p) (Austin 2009). There are no p-values, since under randomisation
    any imbalance is chance. Each variable uses all patients who have it. In a flag such as Y or
    blank, a blank counts as no.

    Args:
        covariates: Column names, or a sum such as "age + C(site)". Text, categories, 0 and 1,
            and any column in C() are counted by level.
        weights: A column that says how many patients each row stands for.
        sampling_weights: A column of 1 / the chance of being included. Means, standard deviations
            and shares are weighted by it, and counts are not.
        cluster: The analysis's clusters. If they are patients, under a name such as "patient" or
            "USUBJID", each counts once, with the first value in their rows.

    >>> import jaxtrials as jt
    >>> frame = {"age": [50, 60, 70, 55, 65, 75], "arm": ["Placebo"] * 3 + ["Drug"] * 3}
    >>> table = jt.rct.baseline_table(frame, arm="arm", standard="Placebo", covariates="age")
    >>> table.to_frame()["standardised_difference"].tolist()
    [0.5]
    """
    formula = Formula(covariates)
    columns = Columns(with_absent(frame))
    require_one_imputation(columns)
    is_plain_sum = not isinstance(covariates, str) or re.fullmatch(_SUM_OF_TERMS, covariates)
    if not is_plain_sum or not formula.columns:
        raise InputError(
            f"A baseline table describes columns as they are, so it cannot use {covariates!r}. "
            'Give their names, as in "age + C(site)".'
        )

    in_standard, in_new, (standard_label, new_label) = split_arms(columns, arm, standard, new)
    in_either_arm = in_standard | in_new
    counts = _patients_in_each_row(columns, weights, among=in_either_arm, frame=frame)
    patients = Patients(
        groups=np.select([in_standard, in_new], [STANDARD, NEW], OTHER),
        weights=counts,
        ids=visit_ids(columns, cluster),
    )
    shares = _sampling_weights(columns, sampling_weights, among=in_either_arm)
    included = in_either_arm & (patients.weights > 0) & (shares != 0)
    sample = _Sample(patients=patients, included=included, shares=shares)
    n_standard, n_new, *_ = patients.count(included)
    warn_of_missing_codes(columns, formula.columns, included)

    rows: list[_Row] = []
    for name in formula.columns:
        rows += _rows_of_variable(columns, name, formula, sample)

    if patients.ids is not None:
        columns.notes.append(f"Each patient counts once, by {cluster}.")
    elif cluster is not None:
        measurements = [name for name, level, *_ in rows if level is None]
        columns.warn(_visits_doubt(columns, cluster, measurements))
    if columns.provenance.repeats and patients.ids is None:
        remedy = "Keep one row for each, or give cluster= (--cluster)."
        finding = columns.provenance.repeats
        columns.doubts.append(Doubt(finding=finding, remedy=remedy, name="repeated_id"))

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


def _patients_in_each_row(
    columns: Columns, weights: str | None, *, among: AnyArray, frame: Any
) -> AnyArray:
    """Return the column `weights`, which must hold counts in the rows `among`, or else ones."""
    if weights is None:
        return np.ones(columns.n_rows)
    counts = columns.numbers(weights)
    # A patient who has no row in the `frame` itself may have no count, and is then one patient.
    is_absent = np.arange(columns.n_rows) >= Columns(frame).n_rows
    counts = np.where(is_absent & np.isnan(counts), 1, counts)
    is_count = (counts >= 0) & (counts % 1 == 0)
    rule = Rule(
        field=f"Column {weights!r}",
        broken=among & ~is_count,
        problem="is no count of patients",
        remedy="Give whole numbers.",
    )
    enforce([rule], columns.source)
    return counts


def _sampling_weights(columns: Columns, name: str | None, *, among: AnyArray) -> AnyArray:
    """Return the column `name`, which must hold weights or blanks in the rows `among`, or ones."""
    if name is None:
        return np.ones(columns.n_rows)
    weights = columns.numbers(name)
    is_weight = (weights >= 0) & np.isfinite(weights)
    rule = Rule(
        field=f"Column {name!r}",
        broken=among & ~is_weight & ~missing_in(columns.values(name)),
        problem="is no sampling weight",
        remedy="Give 1 / the chance of being included.",
    )
    enforce([rule], columns.source)
    columns.notes.append(f"Means and percentages are weighted by {name}, and counts are not.")
    return weights


def _visits_doubt(columns: Columns, cluster: str, measurements: Sequence[str]) -> Doubt | None:
    """Return a doubt if clusters may be patients, since no measurement changes within one."""
    has_cluster = ~missing_in(columns.values(cluster))
    clusters = numbered(columns.values(cluster)[has_cluster])
    if not measurements or len(np.unique(clusters)) == len(clusters):
        return None
    if any(_changes(columns.numbers(name)[has_cluster], clusters) for name in measurements):
        return None
    return Doubt(
        finding=(
            f"The baseline table counts each row as a patient, but {measurements[0]} never changes "
            f"within a {cluster}."
        ),
        remedy=f"If each {cluster} is one patient, rename that column to patient (--rename).",
        name="repeated_id",
    )


def _changes(values: AnyArray, ids: AnyArray) -> bool:
    """Say whether any rows that share an id have two values."""
    known = ~missing_in(values)
    pairs = set(zip(ids[known].tolist(), values[known].tolist(), strict=True))
    return len(pairs) > len(np.unique(ids[known]))


def _rows_of_variable(columns: Columns, name: str, formula: Formula, sample: _Sample) -> list[_Row]:
    """Return one row for a measurement, or one for each level of a factor."""
    import pandas as pd

    cells = columns.values(name)
    has_value = sample.included & ~missing_in(cells)
    ids = sample.patients.ids
    if ids is not None and _changes(cells[has_value], ids[has_value]):
        finding = f"Column {name!r} changes between a patient's rows. The table has their first."
        columns.warn(Doubt(finding=finding, remedy="Check that it is the value at baseline."))

    source = columns.source.subset(has_value)
    arms = sample.arms(has_value)
    levels_in_use = distinct(columns.labels(name)[has_value])
    if len(levels_in_use) == 1 and any(arm.missing for arm in arms):
        mark = spelled(levels_in_use[0])
        if mark.casefold() in _MARKS:
            columns.notes.append(f"In {name}, which is {mark} or blank, a blank counts as no.")
            return [_flag_row(name, mark, has_value, sample)]
        if cells.dtype == object:
            is_blank = sample.included & ~has_value
            warn_of_blanks(columns, name, cells[has_value], is_blank, is_event=False)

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


def _flag_row(name: str, mark: str, is_marked: AnyArray, sample: _Sample) -> _Row:
    """Return the row of a flag, as a share of all patients. A mark at any visit counts."""
    ids = sample.patients.ids
    if ids is not None:
        is_marked = np.isin(ids, ids[is_marked])
    return _level_row(name, mark, is_marked[sample.included], sample.arms(sample.included))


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

    weights = arm.weights * (n / arm.weights.sum())
    # Measured from one of its own values, a constant column has a variance of exactly zero.
    origin = float(values[arm.counts.argmax()])
    shifted = values - origin
    shifted_mean = float(weights @ shifted / n)
    sum_of_squares = weights @ (shifted - shifted_mean) ** 2
    sd = math.sqrt(sum_of_squares / (n - 1)) if n > 1 else math.nan
    return _Summary(n=n, mean=origin + shifted_mean, sd=sd, missing=arm.missing)


def _summarise_level(has_level: AnyArray, arm: _Arm) -> _Summary:
    """Return the count of a level, its share p as the mean, and sqrt(p (1 - p)) as the sd."""
    n_with_value = int(arm.counts.sum())
    if n_with_value == 0:
        return _Summary(n=0, mean=math.nan, sd=math.nan, missing=arm.missing)

    n = int(arm.counts @ has_level)
    with_level = arm.weights @ has_level
    share = float(with_level / (with_level + arm.weights @ ~has_level))
    variance = share * (1 - share)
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
        difference = Numeral(f"{difference:z.2f}")

    if standard.missing or new.missing:
        missing = f"{standard.missing}, {new.missing}"
    else:
        missing = "none" if rounded else ""
    return label, *cells, difference, missing


def _mean_and_sd(summary: _Summary, show: Rounding) -> str:
    return "n/a" if math.isnan(summary.mean) else f"{show(summary.mean)} ({show(summary.sd)})"


def _count_and_share(summary: _Summary) -> str:
    return "n/a" if math.isnan(summary.mean) else f"{summary.n} ({summary.mean:.1%})"
