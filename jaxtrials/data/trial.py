"""The data of one trial."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxtrials.data import rules
from jaxtrials.data.allocation import Allocation
from jaxtrials.data.arrays import AnyArray, array_module, is_traced
from jaxtrials.data.errors import InputError, collected, require_choice
from jaxtrials.data.fields import FIELDS, OUTCOME_FIELDS, ROW_FIELDS
from jaxtrials.data.patients import Patients
from jaxtrials.data.source import Source, Step, Tally, uncounted
from jaxtrials.data.validation import (
    checked_columns,
    require_essentials,
    require_same_order,
    warn_if_differentiated,
)
from jaxtrials.data.value import Value, replaced


class Trial(Value):
    """One row for each patient, and the rule that gave out the treatments.

    Args:
        x: The baseline measurement on which patients were allocated.
        y: The outcome: a measurement, a count, 0 or 1, or a time.
        allocation: `above(cutoff)` or a sibling. Without it the trial is a randomised one,
            `treated` gives the arms, and `x` may be left out.
        auxiliary: A second baseline measurement, taken independently of x.
        exposure: Time at risk, for counts.
        event: 1 where the time `y` ends in an event, 0 where it is censored.
        covariates: Further baseline variables, one column each.
        weights: How many patients each row stands for.
        sampling_weights: The inverse of each patient's chance of being included. A row is still
            one patient, so the sandwich squares these, and their scale does not matter.
        seen: False where the outcome was lost, and may be NaN. The others are weighted by
            1 / P(seen | arm, x, covariates, auxiliary), from a logistic regression.
        received: The treatment really taken, where some did not get what the rule said.
        earlier: True for the rows of an earlier cohort, who had the standard treatment at any x.
        hold_arms: Keep `treated` as given, though x may no longer agree with the rule.
        cluster: Labels of groups whose patients are not independent.
        treated: The recorded treatment, which must agree with the rule.

    Who is treated is settled here, and is held fixed under differentiation. An x that equals
    the cutoff but for rounding is put on it: within 3e-13 of the cutoff's size (of x's mean size,
    for a cutoff of 0), within 1.2e-7 of it in float32, and where it rounds to the same number in
    half precision. Two different whole numbers never count as equal. Any pandas series must share
    one index.

    >>> import jaxtrials as jt
    >>> trial = jt.Trial(x=[130, 140, 150], y=[133, 138, 139], allocation=jt.above(145))
    >>> trial.treated.tolist()
    [False, False, True]
    """

    # Each array has a row in `fields.FIELDS`. A new one needs a default, for older pickles.
    x: AnyArray
    y: AnyArray
    allocation: Any
    auxiliary: AnyArray
    exposure: AnyArray
    event: AnyArray
    covariates: AnyArray
    weights: AnyArray
    cluster: AnyArray
    treated: AnyArray
    source: Source = eqx.field(static=True)
    sampling_weights: AnyArray = None
    received: AnyArray = None
    seen: AnyArray = None
    earlier: AnyArray = None
    hold_arms: bool = eqx.field(static=True, default=False)
    chance: AnyArray = None  # Of being seen, once a fit has estimated it.

    def __init__(
        self,
        x: Any = None,
        y: Any = None,
        allocation: Allocation | None = None,
        *,
        auxiliary: Any = None,
        exposure: Any = None,
        event: Any = None,
        covariates: Any = None,
        weights: Any = None,
        cluster: Any = None,
        treated: Any = None,
        sampling_weights: Any = None,
        received: Any = None,
        seen: Any = None,
        earlier: Any = None,
        hold_arms: bool = False,
        _source: Source | None = None,
    ) -> None:
        arguments = locals()
        given = {name: arguments[name] for name in ROW_FIELDS}
        require_essentials(x=x, y=y, allocation=allocation, treated=treated, hold_arms=hold_arms)
        columns, source = checked_columns(given, _source)

        if allocation is not None:
            columns["x"] = allocation.snapped(columns["x"], source.precision)
            if treated is None:
                columns["x"] = warn_if_differentiated(columns["x"])
                columns["treated"] = _treated_by_rule(allocation, columns)

        vars(self).update(columns)
        self.allocation = allocation
        self.source = source
        self.hold_arms = bool(hold_arms)
        self.chance = None

        rules.enforce(rules.trial_rules(self), source)
        if treated is not None and allocation is not None and not hold_arms:
            rules.enforce([rules.contradiction(self, margin=0)], source)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        y: str,
        x: str | None = None,
        allocation: Allocation | None = None,
        auxiliary: str | None = None,
        exposure: str | None = None,
        event: str | None = None,
        covariates: str | Sequence[str] | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        treated: str | None = None,
        arm: str | None = None,
        standard: Any = None,
        new: Any = None,
        positive: Any = None,
        sampling_weights: str | None = None,
        received: str | None = None,
        earlier: str | None = None,
        incomplete: str = "drop",
        censored: str | None = None,
    ) -> "Trial":
        """Take a trial from the named columns of a pandas or polars frame, or of a dict.

        Rows that miss any of the columns, or have a weight of 0, are left out, and are counted in
        every result's `flow`.

        Args:
            covariates: Column names, or a formula such as "age + C(site)".
            treated: A column of 0 and 1. For other labels, use `arm`.
            arm: A column of arm labels, of which `standard` and `new` name two. Rows of other
                arms are left out and counted. `new` may be omitted where there are only two.
            positive: The label of `y` that counts as 1, or a list of several.
            received: A column of the labels `standard` and `new`, or else of 1 or yes for the new
                treatment. It is part of the outcome: a patient without it is lost.
            censored: In place of `event`: 0 is an event, and any other code is censored, as in
                CDISC's CNSR.
            incomplete: "weight" keeps the patients who miss only the outcome, and weights the
                others to stand for them. It assumes that, given the arm and the baseline, being
                lost says nothing of the outcome.

        >>> import jaxtrials as jt
        >>> frame = {"before": [130, 140, 150], "after": [133, None, 139]}
        >>> jt.Trial.from_frame(frame, x="before", y="after", allocation=jt.above(145)).n_dropped
        1
        """
        from jaxtrials.data.frames import FrameOptions, read_fields

        arguments = dict(locals())
        require_choice("incomplete", incomplete, ("drop", "weight"))
        if censored is not None:
            if event is not None:
                raise InputError("Give either event (--event) or censored (--censored), not both.")
            arguments["event"] = censored

        options = FrameOptions(
            names=_column_names(arguments),
            covariates=covariates,
            allocation=allocation,
            arm=arm,
            standard=standard,
            new=new,
            positive=positive,
            is_censoring=censored is not None,
        )

        def read(*, keep_lost: bool) -> "Trial":
            fields, source = read_fields(frame, options, keep_lost=keep_lost)
            return cls(**fields, allocation=allocation, _source=source)

        if incomplete == "weight":
            return read(keep_lost=True)

        trial = read(keep_lost=False)
        if not _dropped_for_outcomes(trial.source):
            return trial

        # The checks on lost outcomes need the patients who were dropped.
        try:
            with collected(silent=True):
                with_lost = read(keep_lost=True)
            source = dataclasses.replace(trial.source, with_lost=with_lost)
        except InputError as error:
            source = trial.source.noting(f"The dropped rows could not be examined. {error}")
        return unchecked(trial, source=source)

    def replace(self, **changes: Any) -> "Trial":
        """Return a validated copy with some fields changed.

        A new `x` or `allocation` settles anew who is treated, so patients may cross the cutoff.
        With `hold_arms=True` they keep their arms, as when x is a score that is being trained.
        Within a band the arms were random, so they are always kept.
        """
        arguments = self._arguments() | changes
        allocation = arguments["allocation"]
        is_sharp = allocation is not None and not getattr(allocation, "is_band", False)
        may_change_arms = changes.keys() & {"x", "allocation", "earlier"}
        if is_sharp and may_change_arms and not arguments["hold_arms"]:
            arguments["treated"] = changes.get("treated")

        source = dataclasses.replace(self.source, with_lost=None)
        require_same_order(changes, source)
        if "x" in changes:
            source = dataclasses.replace(source, precision=None)
        if "cluster" in changes:
            source = dataclasses.replace(source, rows_are_visits=False)
        if changes.keys() & {"allocation", "treated"}:  # Those who were left out had other arms.
            source = dataclasses.replace(source, n_incomplete=(0, 0), n_no_outcome=(0, 0))
        if "covariates" in changes:
            source = dataclasses.replace(source, covariates=(), terms=())

        changed = Trial(**arguments, _source=source)
        return unchecked(changed, chance=None if "seen" in changes else self.chance)

    def subset(self, keep: AnyArray) -> "Trial":
        """Return the rows where the concrete boolean mask `keep` holds."""
        require_same_order({"keep": keep}, self.source)
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != self.y.shape:
            raise InputError(f"keep must be {len(self.y)} booleans, one for each row.")

        source = self.source.subset(keep)
        if not keep.all():
            step = _outside(self, keep)
            source = dataclasses.replace(source, left_out=(*source.left_out, step))

        rows = take_rows(self, keep)
        checked = Trial(**rows._arguments(), _source=source)
        return unchecked(checked, chance=rows.chance)

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments with which the constructor would make this trial again."""
        columns = {name: getattr(self, name) for name in ROW_FIELDS}
        return columns | {"allocation": self.allocation, "hold_arms": self.hold_arms}

    @property
    def frequencies(self) -> AnyArray:
        """The weights, or ones where there are none."""
        return np.ones(self.y.shape) if self.weights is None else self.weights

    @property
    def shares(self) -> AnyArray:
        """Each patient's weight for sampling and loss, scaled to average 1; None if unweighted."""
        if self.sampling_weights is None and self.seen is None:
            return None

        shares = 1.0 if self.sampling_weights is None else self.sampling_weights
        if self.seen is not None:
            chance_seen = 1.0 if self.chance is None else self.chance
            shares = shares * self.seen / chance_seen

        n_analysed = (self.frequencies * (shares > 0)).sum()
        total = (self.frequencies * shares).sum()
        return shares * n_analysed / total

    @property
    def analysis_weights(self) -> AnyArray:
        """Each row's weight in an estimate: its frequency times its share."""
        shares = self.shares
        return self.frequencies if shares is None else self.frequencies * shares

    @property
    def analysed(self) -> AnyArray:
        """How many of each row's patients bear on an estimate: all of them, or none."""
        return self.frequencies * (self.analysis_weights > 0)

    @property
    def mass(self) -> AnyArray:
        """Another name for `analysis_weights`."""
        return self.analysis_weights

    @property
    def distance(self) -> AnyArray:
        """How far each patient's x lies beyond their cutoff: positive on the treated side.

        With a randomised band it is measured from the edge past which all are treated.
        """
        if self.allocation is None:
            raise InputError("A randomised trial has no cutoff to measure a distance from.")
        return self.allocation.sign * (self.x - self.allocation.cutoff)

    @property
    def further_terms(self) -> AnyArray:
        """The covariates and then the auxiliary, as columns. There may be none."""
        given = [part for part in (self.covariates, self.auxiliary) if part is not None]
        no_columns = np.zeros((len(self.y), 0))
        return array_module(given).column_stack([no_columns, *given])

    @property
    def current(self) -> AnyArray:
        """Which rows are of the trial itself, and not of an earlier cohort."""
        return np.ones(self.y.shape, bool) if self.earlier is None else ~self.earlier

    @property
    def controls(self) -> AnyArray:
        """Which rows are of the trial's own standard arm."""
        return ~self.treated if self.earlier is None else ~self.treated & ~self.earlier

    @property
    def standing_for(self) -> AnyArray:
        """How many patients at their x each standard one stands for: 1 / P(standard | x), or 0."""
        if not self.allocation.is_band:
            return 1.0 * ~self.treated
        chance_new = self.allocation.probability(self.x)
        # Where all are treated this is 1 and not 0, which avoids 0 / 0.
        chance_standard = 1 - chance_new * (chance_new < 1)
        return ~self.treated / chance_standard

    @property
    def has_plain_rows(self) -> bool:
        """Whether the patients are independent and count alike, as a likelihood assumes."""
        return self.cluster is None and self.sampling_weights is None and self.seen is None

    @property
    def n_new(self) -> AnyArray:
        """The number of patients with an outcome on the new treatment."""
        return self._count(self.treated)

    @property
    def n_standard(self) -> AnyArray:
        """The number of patients with an outcome on the standard treatment."""
        return self._count(self.controls)

    @property
    def n_earlier(self) -> AnyArray:
        """The number of patients with an outcome in an earlier cohort."""
        return self._count(~self.current)

    @property
    def n_lost(self) -> tuple[float, float]:
        """The standard and the treated patients with no outcome, whether dropped or weighted."""
        whole = self.source.with_lost or self
        if whole.seen is None:
            return 0.0, 0.0
        lost = whole.frequencies * ~whole.seen
        return lost @ whole.controls, lost @ whole.treated

    @property
    def n_dropped(self) -> int:
        """The number of rows that `from_frame` dropped for missing values."""
        return self.source.n_dropped

    def _count(self, mask: AnyArray) -> AnyArray:
        """Return how many patients with an outcome are in the rows where `mask` holds."""
        if self.seen is not None:
            mask = mask & self.seen
        if self.sampling_weights is not None:
            mask = mask & (self.sampling_weights > 0)
        return mask.sum(-1) if self.weights is None else (self.weights * mask).sum(-1)


def _outside(trial: Trial, keep: AnyArray) -> Step:
    """Return the step of the flow that leaves out the patients who have none of the rows `keep`."""
    reason = "outside the subset"
    if is_traced((trial.treated, trial.weights, trial.cluster, trial.earlier)):
        return uncounted("filtered", reason, np.sum(~keep))
    tally = Tally(Patients.of(trial))
    tally.set_aside("filtered", reason, ~keep)
    return tally.steps[0]


def _treated_by_rule(allocation: Allocation, columns: Mapping[str, AnyArray]) -> AnyArray:
    """Return who gets the new treatment under a sharp rule. Nobody in an earlier cohort does."""
    is_beyond = allocation.compares(columns["x"])
    return is_beyond if columns["earlier"] is None else is_beyond & ~columns["earlier"]


def _column_names(arguments: Mapping[str, Any]) -> dict[str, str]:
    """Return the frame's column for each field that the arguments of `from_frame` name."""
    return {
        field: arguments[field]
        for field in ROW_FIELDS
        if arguments.get(field) is not None and FIELDS[field].kind != "matrix"
    }


def _dropped_for_outcomes(source: Source) -> bool:
    """Return whether any row of a frame was dropped because it misses an outcome."""
    outcomes = {column for field, column in source.columns if field in OUTCOME_FIELDS}
    return any(column in outcomes for column, _ in source.missing)


def unchecked(trial: Trial, **changes: Any) -> Trial:
    """Return a copy with fields changed, for values that are already known to be valid."""
    return replaced(trial, **changes)


def without_earlier(trial: Trial) -> Trial:
    """Return a concrete trial's own patients."""
    if trial.earlier is None:
        return trial
    return trial.subset(trial.current).replace(earlier=None)


def take_rows(trial: Trial, rows: AnyArray) -> Trial:
    """Return the rows that a mask, a slice or an array of positions picks from every column.

    Unlike `Trial.subset` this checks nothing, and leaves the source and its row labels as they are.
    """
    columns = {name: values[rows] for name, values in _given_columns(trial).items()}
    return unchecked(trial, **columns)


def padded(trial: Trial, size: int) -> Trial:
    """Return a concrete trial with explicit weights, lengthened to `size` by rows of weight zero.

    Its source is left as it is.
    """
    n_rows = len(trial.y)
    given = _given_columns(trial)
    given["weights"] = np.asarray(trial.frequencies, float)

    columns = {}
    for name, values in given.items():
        values = np.asarray(values)
        padding = FIELDS[name].padding
        longer = np.empty((size, *values.shape[1:]), values.dtype)
        longer[:n_rows] = values
        longer[n_rows:] = values[0] if padding is None else padding
        columns[name] = longer
    return unchecked(trial, **columns)


def _given_columns(trial: Trial) -> dict[str, AnyArray]:
    """Return each array that a trial has, by name."""
    columns = {name: getattr(trial, name) for name in FIELDS}
    return {name: values for name, values in columns.items() if values is not None}
