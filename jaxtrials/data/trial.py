"""The data of one trial, and the checks of what is passed for them."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import arrays, rules
from jaxtrials.data.allocation import Allocation
from jaxtrials.data.arrays import AnyArray, as_labels, as_numbers, is_traced, mispaired
from jaxtrials.data.doubts import sentinel_doubt
from jaxtrials.data.errors import InputError, collected, require_choice, warn
from jaxtrials.data.labels import cleaned, merger_notes, missing_in, numbered
from jaxtrials.data.source import Source, uncounted
from jaxtrials.data.value import Value, replaced

ROW_FIELDS = (*rules.NUMERIC_FIELDS, "cluster", "treated", "seen", "earlier")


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
        passed = locals()
        require_essentials(x, y, allocation, treated, hold_arms)
        columns, source = checked_columns({field: passed[field] for field in ROW_FIELDS}, _source)
        if allocation is not None:
            columns["x"] = allocation.snapped(columns["x"], source.precision)
            if treated is None:
                columns["x"] = warning_of_gradients(columns["x"])
                beyond = allocation.compares(columns["x"])
                columns["treated"] = beyond if earlier is None else beyond & ~columns["earlier"]
        vars(self).update(columns, allocation=allocation, source=source, chance=None)
        self.hold_arms = bool(hold_arms)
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
        from jaxtrials.data.frames import read_fields

        require_choice("incomplete", incomplete, ("drop", "weight"))
        if event is not None and censored is not None:
            raise InputError("Give either event (--event) or censored (--censored), not both.")
        event = event if censored is None else censored
        given = (x, y, auxiliary, exposure, event, None, weights, sampling_weights, received)
        pairs = zip(ROW_FIELDS, (*given, cluster, treated, None, earlier), strict=True)
        names, arms = {f: name for f, name in pairs if name is not None}, (arm, standard, new)

        def read(keep_lost: bool) -> "Trial":
            meanings = arms, positive, allocation, censored
            fields, source = read_fields(frame, names, covariates, *meanings, keep_lost)
            return cls(**fields, allocation=allocation, _source=source)

        trial = read(incomplete == "weight")
        outcomes = {str(names[field]) for field in rules.OUTCOME_FIELDS if field in names}
        if incomplete == "weight" or not outcomes & dict(trial.source.missing).keys():
            return trial
        try:
            with collected(silent=True):
                source = dataclasses.replace(trial.source, with_lost=read(True))
        except InputError as error:
            source = trial.source.noting(f"The dropped rows could not be examined. {error}")
        return unchecked(trial, source=source)

    def replace(self, **changes: Any) -> "Trial":
        """Return a validated copy with some fields changed.

        A new `x` or `allocation` settles anew who is treated, so patients may cross the cutoff.
        With `hold_arms=True` they keep their arms, as when x is a score that is being trained.
        Within a band the arms were random, so they are always kept.
        """
        fields = {f: getattr(self, f) for f in (*ROW_FIELDS, "allocation", "hold_arms")} | changes
        rule = fields["allocation"]
        is_sharp = rule is not None and not getattr(rule, "is_band", False)
        if is_sharp and not fields["hold_arms"] and changes.keys() & {"x", "allocation", "earlier"}:
            fields["treated"] = changes.get("treated")
        source = dataclasses.replace(self.source, with_lost=None)
        require_same_order(changes, source)
        if "x" in changes:
            source = dataclasses.replace(source, precision=None)
        if "covariates" in changes:
            source = dataclasses.replace(source, covariates=(), terms=())
        same = self.chance if "seen" not in changes else None
        return unchecked(Trial(**fields, _source=source), chance=same)

    def subset(self, keep: AnyArray) -> "Trial":
        """Return the rows where the concrete boolean mask `keep` holds."""
        require_same_order({"keep": keep}, self.source)
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != self.y.shape:
            raise InputError(f"keep must be {len(self.y)} booleans, one for each row.")
        rows = {f: v[keep] for f in ROW_FIELDS if (v := getattr(self, f)) is not None}
        rows["hold_arms"] = self.hold_arms
        steps = [uncounted("filtered", "outside the subset", np.sum(~keep))] * (not keep.all())
        source = dataclasses.replace(self.source, left_out=(*self.source.left_out, *steps))
        kept = Trial(**rows, allocation=self.allocation, _source=source.subset(keep))
        return unchecked(kept, chance=None if self.chance is None else self.chance[keep])

    @property
    def frequencies(self) -> AnyArray:
        """The weights, or ones where there are none."""
        return np.ones(self.y.shape) if self.weights is None else self.weights

    @property
    def shares(self) -> AnyArray:
        """How much each patient counts, by sampling and loss; 1 on average, or None if all do."""
        if self.sampling_weights is None and self.seen is None:
            return None
        shares = 1.0 if self.sampling_weights is None else self.sampling_weights
        if self.seen is not None:
            shares = shares * self.seen / (1.0 if self.chance is None else self.chance)
        return shares * (self.frequencies * (shares > 0)).sum() / (self.frequencies * shares).sum()

    @property
    def analysis_weights(self) -> AnyArray:
        """Each row's weight in an estimate: its frequency times its share."""
        return self.frequencies if (shares := self.shares) is None else self.frequencies * shares

    @property
    def analysed(self) -> AnyArray:
        """How many of each row's patients bear on an estimate: all of them, or none."""
        return self.frequencies * (self.analysis_weights > 0)

    mass = property(lambda self: self.analysis_weights, doc="Another name for `analysis_weights`.")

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
        xp: Any = jnp if is_traced(given) else np
        return xp.column_stack([np.zeros((len(self.y), 0)), *given])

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
        chance = self.allocation.probability(self.x)
        return ~self.treated / (1 - chance * (chance < 1))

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
        mask = mask if self.seen is None else mask & self.seen
        mask = mask if self.sampling_weights is None else mask & (self.sampling_weights > 0)
        return mask.sum(-1) if self.weights is None else (self.weights * mask).sum(-1)


def without_earlier(trial: Trial) -> Trial:
    """Return a concrete trial's own patients."""
    return trial if trial.earlier is None else trial.subset(trial.current).replace(earlier=None)


def unchecked(trial: Trial, **changes: Any) -> Trial:
    """Return a copy with fields changed, for values that are already known to be valid."""
    return replaced(trial, **changes)


def checked_columns(
    given: dict[str, Any], known: Source | None
) -> tuple[dict[str, AnyArray], Source]:
    """Return each field as an array or None, and the source. `known` is that of checked data."""
    source = _source_of(given, known)
    columns = {f: _column(f, v, source) for f, v in given.items() if f != "cluster"}
    columns["cluster"], source = _cluster_codes(given["cluster"], source)
    _require_equal_lengths(columns, source)
    if columns["earlier"] is not None:
        remedy = "Use 1 or True for the earlier cohort."
        columns["earlier"] = rules.as_booleans("earlier", columns["earlier"], remedy, source)
    if columns["seen"] is not None:
        columns |= _without_lost_outcomes(columns, source)
    if known is None:
        source = with_sentinels(columns, source)
    if (is_binary := _is_binary(given["y"], columns, source)) != source.is_binary:
        source = dataclasses.replace(source, is_binary=is_binary)
    if columns["treated"] is not None:
        remedy = "Use 1 or True for the new treatment; from a frame, name the arms' labels."
        columns["treated"] = rules.as_booleans("treated", columns["treated"], remedy, source)
    return columns, source


def require_essentials(x: Any, y: Any, allocation: Any, treated: Any, hold_arms: bool) -> None:
    if y is None:
        raise InputError("A trial needs the outcome y.")
    if allocation is None and treated is None:
        raise InputError(
            "A trial needs an allocation, such as allocation=jt.above(145), or, if it was "
            "randomised, each patient's arm."
        )
    if allocation is not None and not isinstance(allocation, Allocation):
        raise InputError(
            f"allocation is {allocation!r}. Give a rule: jt.above(cutoff), jt.at_or_above, "
            "jt.below, jt.at_or_below or jt.between."
        )
    if treated is None and (hold_arms or (allocation is not None and allocation.is_band)):
        remedy = "Give treated=, or arm= (--arm)."
        raise InputError(f"The rule does not settle every patient's arm here. {remedy}")
    if allocation is not None and x is None:
        raise InputError("A trial with an allocation rule needs x, on which the rule acts.")


def _source_of(given: dict[str, Any], known: Source | None) -> Source:
    source, index = known or Source(), arrays.shared_index(given)
    if index is not None and known is None:
        source = dataclasses.replace(source, row_labels=index.to_numpy())
    if precision := arrays.precision_of(given["x"]):
        source = dataclasses.replace(source, precision=precision)
    return source


def require_same_order(given: dict[str, Any], source: Source) -> None:
    """Refuse a series that holds the trial's rows in another order."""
    for name, values in given.items():
        if hasattr(values, "iloc") and source.row_labels is not None:
            own, theirs = source.row_labels.tolist(), values.index.tolist()
            if theirs != own and set(theirs) == set(own):
                raise mispaired("The trial", name)


def _column(field: str, values: Any, source: Source) -> AnyArray:
    if values is None:
        return None
    array = as_numbers(values, source.mention(field), source.rows)
    if field == "covariates" and array.ndim in (1, 2):
        return array[:, None] if array.ndim == 1 else array
    if array.ndim != 1:
        raise InputError(
            f"{source.mention(field)} has shape {array.shape}. Give one entry for each patient; "
            "for many trials, use jax.vmap."
        )
    return array


def _cluster_codes(labels: Any, source: Source) -> tuple[AnyArray, Source]:
    if labels is None:
        return None, source
    if is_traced(labels):
        return jnp.unique(labels, size=len(labels), return_inverse=True)[1], source
    values = as_labels(labels)
    if values.ndim != 1:
        raise InputError(f"cluster has shape {values.shape}. Give one label for each patient.")
    if values.dtype == object:
        values, merged = cleaned(values)
        source = source.noting(*merger_notes("cluster", merged))
    remedy = "Give every patient a cluster."
    rules.enforce([rules.Rule("cluster", missing_in(values), "has missing values", remedy)], source)
    return numbered(values), source


def _require_equal_lengths(columns: dict[str, AnyArray], source: Source) -> None:
    lengths = {source.name(f): len(v) for f, v in columns.items() if v is not None}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"The columns have unequal lengths: {sizes}. Give one row a patient.")
    if not len(columns["y"]):
        raise InputError("The trial has no patients. Check the data that was passed.")


def _without_lost_outcomes(columns: dict[str, AnyArray], source: Source) -> dict[str, AnyArray]:
    """Return `seen` as booleans, and a seen patient's outcome in place of each lost one."""
    remedy = "Use 1 or True where the outcome is known."
    seen = rules.as_booleans("seen", columns["seen"], remedy, source)
    rules.enforce([rules.Rule("seen", ~seen.any(), "is never 1", remedy)], source)
    xp: Any = jnp if is_traced(columns) else np
    outcomes = {f: xp.asarray(v) for f in rules.OUTCOME_FIELDS if (v := columns[f]) is not None}
    standing_in = {f: 0 if f == "received" else v[seen.argmax()] for f, v in outcomes.items()}
    return {f: xp.where(seen, v, standing_in[f]) for f, v in outcomes.items()} | {"seen": seen}


def with_sentinels(columns: dict[str, AnyArray], source: Source) -> Source:
    """Warn of codes for missing in arrays, and return the source with those doubts."""
    for field, values in columns.items():
        is_measured = field not in ("cluster", "weights", "sampling_weights")
        if is_measured and isinstance(values, np.ndarray) and values.size:
            for column in values.reshape(len(values), -1).T:
                # Arrays are often made by a program, in which one digit is just a number.
                is_large = np.fmax.reduce(abs(column)) > 9
                if is_large and (doubt := sentinel_doubt(field, column, source.rows)):
                    warn(doubt)
                    source = source.doubting(doubt)
    return source


def _is_binary(given: Any, columns: dict[str, AnyArray], source: Source) -> bool:
    if is_traced(y := columns["y"]):
        return source.is_binary or getattr(given, "dtype", None) == np.bool_
    for weights in (columns["weights"], columns["sampling_weights"]):
        if isinstance(weights, np.ndarray):  # A row of weight zero is no row.
            y = np.where(weights > 0, y, y[weights.argmax()])
    low, high = y.min(), y.max()
    return bool(((y == low) | (y == high)).all() and (low < high or low in (0, 1)))


def warning_of_gradients(x: AnyArray) -> AnyArray:
    """Return an x by which the arms are settled, and which warns if it is differentiated."""
    return _settling_arms(jnp.copy(x)) if is_traced(x) else x


@jax.custom_jvp
def _settling_arms(x: AnyArray) -> AnyArray:
    return x


@functools.partial(_settling_arms.defjvp, symbolic_zeros=True)
def _(values: tuple[AnyArray], tangents: tuple[AnyArray]) -> tuple[AnyArray, AnyArray]:
    if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        warn(
            "Moving x moves patients across the cutoff, which this gradient cannot see, so it may "
            "even have the wrong sign. If the arms are fixed, give treated= or hold_arms=True. To "
            "choose a design, differentiate jt.design.expected_se."
        )
    return values[0], tangents[0]
