"""From the columns of a data frame to the fields of a trial.

A "field" is one of a trial's, such as "y", and a "name" is that of one of the frame's columns.
"""

import dataclasses
from collections.abc import Sequence, Set
from typing import Any

import numpy as np

from jaxtrials.data import doubts
from jaxtrials.data.absent import absent_reason, with_absent
from jaxtrials.data.allocation import Allocation
from jaxtrials.data.arrays import AnyArray, as_numbers, is_traced
from jaxtrials.data.columns import Columns
from jaxtrials.data.covariates import covariate, require_finite
from jaxtrials.data.errors import Doubt, InputError, collected, listing
from jaxtrials.data.fields import LABEL_FIELDS, OUTCOME_FIELDS, WEIGHT_FIELDS
from jaxtrials.data.formula import Formula
from jaxtrials.data.frame_warnings import (
    warn_of_blanks,
    warn_of_labels,
    warn_of_layout,
    warn_of_missing_codes,
)
from jaxtrials.data.imputations import require_one_imputation
from jaxtrials.data.labelled_columns import had_event, split_arms, took_new_treatment
from jaxtrials.data.labels import Label, missing_in, numbered
from jaxtrials.data.patients import EARLIER, NEW, OTHER, STANDARD, Patients, plain_counts
from jaxtrials.data.rules import NO_OTHER_TREATMENT, Rule, enforce
from jaxtrials.data.source import Source, Tally, uncounted
from jaxtrials.data.visit_times import require_baseline_visits, visits_of


@dataclasses.dataclass(frozen=True, kw_only=True)
class FrameOptions:
    """The arguments of `Trial.from_frame` that say which columns to read, and how."""

    names: dict[str, str]  # The column of each field, but for the covariates.
    covariates: str | Sequence[str] | None
    allocation: Allocation | None
    arm: str | None
    standard: Any
    new: Any
    positive: Any
    is_censoring: bool  # Whether 0 is the event, in the column of the field "event".

    @property
    def events(self) -> list[Any]:
        """The labels of y that count as 1."""
        is_several = isinstance(self.positive, Set) or np.ndim(self.positive) > 0
        return list(self.positive) if is_several else [self.positive]

    def names_of(self, fields: Sequence[str]) -> list[str]:
        """Return the columns of those `fields` that were given."""
        return [self.names[field] for field in fields if field in self.names]


def read_fields(
    frame: Any, options: FrameOptions, *, keep_lost: bool
) -> tuple[dict[str, AnyArray], Source]:
    """Return the fields of a frame's complete rows, and a source that says what was left out.

    With `keep_lost`, the rows that miss only an outcome stay, and the field "seen" marks the rest.
    """
    reader = _Reader(Columns(frame), options)
    require_one_imputation(reader.columns)
    reader.require_baseline_visits(frame)
    reader.read_arms()
    reader.choose_rows(keep_lost=keep_lost)
    reader.warn_of_missing_values()
    if keep_lost:
        reader.columns.warn(_unweighted_absence_doubt(absent_reason(frame)))
    reader.read_received()
    reader.warn_of_kept_rows()

    source = _with_absent_patients(reader.source(), frame, options)
    fields = reader.kept_fields()
    if reader.formula:
        fields["covariates"], source = _covariates(
            reader.columns, reader.formula, reader.keep, source
        )
    return fields, reader.columns.described(source)


class _Reader:
    """The state that the steps of `read_fields` share. Each array has all of the frame's rows."""

    # These are set by `choose_rows`. Each of the three masks lies within the one before.
    wanted: AnyArray  # In one of the two arms, and with no weight of 0.
    keep: AnyArray  # In the trial.
    seen: AnyArray  # With an outcome.
    has_outcome: AnyArray  # Wanted and with an outcome, whether or not it is in the trial.
    gaps: dict[str, AnyArray]  # For each column, the wanted rows that miss it.
    required: list[str]  # The columns without which a row is dropped.

    def __init__(self, columns: Columns, options: FrameOptions) -> None:
        self.columns = columns
        self.options = options
        self.standard = options.standard
        self.new = options.new
        self.arm_labels = Source().arms
        self.n_other_arms = 0

        named_labels = {"y": options.events, "received": (options.standard, options.new)}
        self.formula = None
        if options.covariates is not None and len(options.covariates):
            self.formula = Formula(options.covariates)

        self.used: dict[str, AnyArray] = {}  # The values of each column that is read, by name.
        for field, name in options.names.items():
            self.used[name] = columns.values(name, named_labels.get(field, ()))
        if self.formula:
            for name in self.formula.columns:
                self.used[name] = columns.values(name)
        self.fields = {field: self.used[name] for field, name in options.names.items()}

        patients = _patients(columns, options)
        # A file's `where` counted rows, which say nothing of the patients in a table of counts.
        entries = [] if patients.are_tabulated else columns.provenance.filtered
        filtered = [uncounted("filtered", *entry) for entry in entries if len(entry) == 2]
        self.tally = Tally(patients, filtered)
        self.is_earlier = self.groups == EARLIER

    @property
    def groups(self) -> AnyArray:
        """Each row's place in `GROUPS`."""
        return self.tally.patients.groups

    def require_baseline_visits(self, frame: Any) -> None:
        """Refuse a covariate or an auxiliary that was measured after the treatment began."""
        names = self.options.names
        covariates = self.formula.columns if self.formula else ()
        require_baseline_visits(
            self.columns,
            visits_of(frame),
            [*covariates, *self.options.names_of(["auxiliary"])],
            outcome=names["y"],
            allocated_on=None if self.options.allocation is None else names.get("x"),
        )

    def read_arms(self) -> None:
        """Find who is treated from the column of arms, if any, and set other arms aside."""
        arm = self.options.arm
        if arm is None:
            self._require_labels_are_used()
            return
        if "treated" in self.options.names:
            raise InputError("Give either treated or arm, not both.")

        self.used[arm] = self.columns.labels(arm, (self.standard, self.new))
        in_standard, in_new, self.arm_labels = split_arms(
            self.columns, arm, self.standard, self.new
        )
        in_other = ~(in_standard | in_new | missing_in(self.used[arm]))
        cohort_had_standard = Rule(
            field=f"Column {arm!r}",
            broken=self.is_earlier & (in_other | in_new),
            problem="does not give the standard treatment to the earlier cohort",
            remedy=NO_OTHER_TREATMENT,
        )
        enforce([cohort_had_standard], self.columns.source)

        self.fields["treated"] = in_new
        self.standard = _label_for_other_columns(self.standard, self.arm_labels[0])
        self.new = _label_for_other_columns(self.new, self.arm_labels[1])

        members = [self.is_earlier, in_standard, in_new]
        groups = np.select(members, [EARLIER, STANDARD, NEW], OTHER)
        self.tally.patients = dataclasses.replace(self.tally.patients, groups=groups)
        self.tally.set_aside("filtered", "another arm", in_other)
        self.n_other_arms = int(in_other.sum())

    def _require_labels_are_used(self) -> None:
        """Without a column of arms, `standard` and `new` can only be labels of `received`."""
        if self.standard is None:
            is_unused = self.new is not None
        else:
            is_unused = not self.options.names.get("received")
        if is_unused:
            raise InputError("standard and new are labels of a column; name it with arm (--arm).")

    def choose_rows(self, *, keep_lost: bool) -> None:
        """Set aside the rows that have a weight of 0, or miss a value that is required."""
        for name in filter(None, self.options.names_of(WEIGHT_FIELDS)):
            self.tally.set_aside("filtered", f"{name} is 0", self.columns.numbers(name) == 0)
        self.wanted = self.tally.left
        self.gaps = {name: self._gaps_in(name) for name in self.used}

        outcomes = self.options.names_of(OUTCOME_FIELDS)
        self.required = [name for name in self.used if not (keep_lost and name in outcomes)]
        # A row counts as lost only if it misses nothing else, so the outcomes come last.
        for name in sorted(self.required, key=lambda name: name in outcomes):
            step = "lost" if name in outcomes else "dropped"
            self.tally.set_aside(step, f"no value of {name}", self.gaps[name])

        lacks_outcome = np.any([self.gaps[name] for name in outcomes], axis=0)
        self.has_outcome = self.wanted & ~lacks_outcome
        self.keep = self.tally.left
        self.seen = self.keep & ~lacks_outcome
        if not self.seen.any():
            raise _no_complete_rows(self.gaps)
        if keep_lost:
            self.columns.warn(_unweighted_loss_doubt(lacks_outcome, self.keep))

    def _gaps_in(self, name: str) -> AnyArray:
        """Return the wanted rows that miss a column."""
        gaps = missing_in(self.used[name]) & self.wanted
        if name in (self.options.arm, self.options.names.get("received")):
            # The earlier cohort had the standard treatment, and need not say so.
            return gaps & ~self.is_earlier
        return gaps

    def warn_of_missing_values(self) -> None:
        """Warn where a blank may be an answer, or where all patients of one kind are dropped."""
        if (self.wanted == self.seen).all():
            return

        for name, all_values in self.used.items():
            if name == self.options.arm:
                continue
            known = self.wanted & ~missing_in(all_values)
            values = all_values[known]
            is_event = self.options.positive is not None and name == self.options.names["y"]
            warn_of_blanks(self.columns, name, values, self.gaps[name], is_event=is_event)

            is_dropped = ~self.keep[known]
            groups = self.groups[known]
            self.columns.warn(doubts.vanishing_doubt(name, values, is_dropped, groups))

    def read_received(self) -> None:
        """Find who took the new treatment, if a column says so."""
        name = self.options.names.get("received")
        if not name:
            return

        took_new = took_new_treatment(
            self.columns,
            name,
            standard=self.standard,
            new=self.new,
            wanted=self.wanted,
            groups=self.groups,
            has_arm=self.options.arm is not None,
        )
        self.fields["received"] = np.where(missing_in(self.used[name]), 0, took_new)

    def warn_of_kept_rows(self) -> None:
        """Warn of codes for missing among the measurements, and of the frame's layout."""
        arm = self.options.arm
        labelled = [arm, *self.options.names_of([*LABEL_FIELDS, "received"])]
        measured = [name for name in self.used if name not in labelled]
        warn_of_missing_codes(self.columns, measured, self.keep)

        without_arm = {name: values for name, values in self.used.items() if name != arm}
        warn_of_layout(self.columns, without_arm, self.options.names, self.keep)

    def source(self) -> Source:
        """Return the source of the kept rows, which names their columns and counts the rest."""
        names = dict(self.options.names)
        if self.options.arm is not None:
            names["treated"] = self.options.arm
        n_missing = {name: int(self.gaps[name].sum()) for name in self.required}

        patients = self.tally.patients
        n_wanted = patients.count(self.wanted)
        n_incomplete = n_wanted - patients.count(self.keep)
        n_no_outcome = n_wanted - patients.count(self.keep | self.has_outcome)

        return dataclasses.replace(
            self.columns.source.subset(self.keep),
            columns=tuple((field, str(name)) for field, name in names.items()),
            precision=self.columns.precision(names["x"]) if "x" in names else None,
            arms=self.arm_labels,
            n_other_arms=self.n_other_arms,
            missing=tuple((str(name), count) for name, count in n_missing.items() if count),
            n_dropped=int((self.wanted & ~self.keep).sum()),
            left_out=tuple(self.tally.steps),
            n_incomplete=plain_counts(n_incomplete[[STANDARD, NEW]]),
            n_no_outcome=plain_counts(n_no_outcome[[STANDARD, NEW]]),
            rows_are_visits=patients.ids is not None,
            groups=np.where(self.wanted, self.groups, OTHER).astype(np.int8),
        )

    def kept_fields(self) -> dict[str, AnyArray]:
        """Return every field but the covariates, for the kept rows."""
        fields = {field: values[self._rows_of(field)] for field, values in self.fields.items()}
        for field, name in self.options.names.items():
            fields[field] = self._decoded(field, name, fields[field])
        if "event" in self.options.names:
            self._warn_of_reversed_events(self.options.names["event"])

        if (self.keep != self.seen).any():
            seen = self.seen[self.keep]
            # The latest seen outcome is a placeholder for each lost one.
            latest_seen = np.maximum(np.cumsum(seen) - 1, 0)
            for field in OUTCOME_FIELDS:
                if field in fields:
                    fields[field] = fields[field][latest_seen]
            fields["seen"] = seen
        return fields

    def _rows_of(self, field: str) -> AnyArray:
        """Return the kept rows that have a value of a field."""
        return self.seen if field in OUTCOME_FIELDS else self.keep

    def _decoded(self, field: str, name: str, values: AnyArray) -> AnyArray:
        """Return a field's values with its labels or codes read, and note how they were read."""
        if field in LABEL_FIELDS:
            return numbered(values)

        if field == "y" and self.options.positive is not None:
            return had_event(self.columns, name, self.seen, self.options.events)

        if field == "event" and self.options.is_censoring:
            seen_source = self.columns.source.subset(self.seen)
            codes = as_numbers(values, f"Column {name!r}", seen_source.rows)
            self.columns.notes.append(f"In {name}, 0 is an event and any other code is censored.")
            return codes == 0

        was_read_by_label = field == "received" and self.standard is not None
        if not was_read_by_label:
            warn_of_labels(self.columns, field, name, self._rows_of(field))
        return values

    def _warn_of_reversed_events(self, name: str) -> None:
        is_censoring = self.options.is_censoring
        event_code = 0 if is_censoring else 1
        label = self.columns.value_labels(name).get(event_code)
        self.columns.warn(doubts.censoring_doubt(name, label, is_censoring=is_censoring))


def _patients(columns: Columns, options: FrameOptions) -> Patients:
    """Return whom each row stands for, as far as is known without a column of arms."""
    weights = options.names.get("weights")
    return Patients(
        groups=_groups(columns, options),
        weights=None if weights is None else columns.numbers(weights),
        ids=visit_ids(columns, options.names.get("cluster")),
    )


def visit_ids(columns: Columns, cluster: str | None) -> AnyArray:
    """Return a number for each row's patient if the clusters are patients, or else None."""
    if cluster is None or not doubts.identifies_patients(cluster):
        return None
    labels = columns.values(cluster)
    has_id = ~missing_in(labels)
    ids = len(labels) + np.arange(len(labels))  # A row with no id is a patient of its own.
    ids[has_id] = numbered(labels[has_id])
    return ids if len(np.unique(ids)) < len(ids) else None


def _with_absent_patients(source: Source, frame: Any, options: FrameOptions) -> Source:
    """Count as lost, in their arms, the patients who have no row at the visit that was chosen."""
    reason = absent_reason(frame)
    if reason is None:
        return source

    columns = Columns(with_absent(frame))
    is_absent = np.arange(columns.n_rows) >= len(frame)
    with collected(silent=True):
        patients = _patients(columns, options)
        if options.arm is not None:
            in_standard, in_new, _ = split_arms(columns, options.arm, *source.arms)
            groups = np.select([in_standard, in_new], [STANDARD, NEW], OTHER)
            patients = dataclasses.replace(patients, groups=groups)

    groups = patients.groups
    for name in options.names_of(WEIGHT_FIELDS):
        groups = np.where(columns.numbers(name) == 0, OTHER, groups)

    tally = Tally(patients, source.left_out)
    tally.set_aside("filtered", reason, is_absent & (groups == OTHER))
    tally.set_aside("lost", reason, is_absent)
    n_lost = patients.count(is_absent & (groups != OTHER))[[STANDARD, NEW]]
    return dataclasses.replace(
        source,
        left_out=tuple(tally.steps),
        n_incomplete=plain_counts(n_lost + source.n_incomplete),
        n_no_outcome=plain_counts(n_lost + source.n_no_outcome),
        groups=np.append(source.groups, groups[is_absent]),
    )


def _groups(columns: Columns, options: FrameOptions) -> AnyArray:
    """Return each row's place in `GROUPS`, as far as is known without a column of arms."""
    names = options.names
    allocation = options.allocation

    treated: AnyArray = np.full(columns.n_rows, np.nan)
    if "treated" in names:
        treated = columns.numbers(names["treated"])
    elif "x" in names and type(allocation) is Allocation and not is_traced(allocation):
        x = allocation.snapped(columns.numbers(names["x"]), columns.precision(names["x"]))
        treated = np.where(np.isnan(x), np.nan, allocation.compares(x))

    is_earlier = "earlier" in names and columns.numbers(names["earlier"]) == 1
    return np.select([is_earlier, treated == 0, treated == 1], [EARLIER, STANDARD, NEW], OTHER)


def _label_for_other_columns(typed: Any, in_arm_column: str) -> Any:
    """Return how to find an arm's treatment in another column.

    A file's value label goes by its text, since that column may give it another code.
    """
    return in_arm_column if type(in_arm_column) is Label or typed is None else typed


def _no_complete_rows(gaps: dict[str, AnyArray]) -> InputError:
    missed = listing(f"{name!r} misses {rows.sum()}" for name, rows in gaps.items() if rows.any())
    return InputError(f"No complete row is left ({missed or 'no rows'}). Check the columns.")


def _unweighted_loss_doubt(lacks_outcome: AnyArray, keep: AnyArray) -> Doubt | None:
    """Return a doubt if over a fifth of the rows with no outcome are dropped, and not weighted."""
    n_lost = lacks_outcome.sum()
    n_dropped = (lacks_outcome & ~keep).sum()
    if n_dropped <= n_lost / 5:
        return None
    return Doubt(
        finding=(
            f"Of the {n_lost} rows with no outcome, {n_dropped} lack another value too and "
            "are dropped, and nobody is weighted to stand for them."
        ),
        remedy="Fill in those values, or leave that column out.",
        name="unweighted_loss",
    )


def _unweighted_absence_doubt(reason: str | None) -> Doubt | None:
    """Return a doubt if there is a `reason` for which some patients have no row to be weighted."""
    if reason is None:
        return None
    return Doubt(
        finding=f"Some patients have {reason}, and nobody is weighted to stand for them.",
        remedy="In place of choosing a visit, pair them with id= (--id) and visit= (--visit).",
        name="unweighted_loss",
    )


def _covariates(
    columns: Columns, formula: Formula, keep: AnyArray, source: Source
) -> tuple[AnyArray, Source]:
    """Return the formula's matrix for the kept rows, and the source with its columns' names."""
    values = {name: covariate(columns, name, keep, formula, source) for name in formula.columns}
    matrix, names, terms = formula.matrix(values)
    require_finite(matrix, formula, source)
    return matrix, dataclasses.replace(source, covariates=names, terms=terms, formula=formula)
