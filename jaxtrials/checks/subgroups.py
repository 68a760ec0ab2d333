"""The effect within each subgroup of a trial."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxtrials.checks.equal_binary_effects import equal_odds_ratios
from jaxtrials.checks.equal_effects import COCHRAN, EqualEffects, Group, cochran_q
from jaxtrials.checks.several import labelled
from jaxtrials.data import Columns, Trial, unchecked
from jaxtrials.data.arrays import AnyArray, mispaired
from jaxtrials.data.errors import InputError, JaxtrialsError, listing, require_choice, warn
from jaxtrials.data.labels import Label, distinct, label_key, missing_in, spelled
from jaxtrials.data.patients import arms_of
from jaxtrials.data.trial import take_rows
from jaxtrials.engine import Check, Model, Result, as_checks, flag_keys, picked, require_concrete
from jaxtrials.engine.check import DOUBTS, Finding
from jaxtrials.engine.display import PLAIN, Block, Bullets, Rounding, Table, p_text
from jaxtrials.engine.estimand import estimand_of
from jaxtrials.engine.estimate import Estimate
from jaxtrials.engine.fit import VARIANCES, quiet_fit
from jaxtrials.engine.level import percent, shown_level
from jaxtrials.engine.numerics.distributions import Interval
from jaxtrials.engine.results.fit import DATA_FLAGS
from jaxtrials.engine.traits import traits_of
from jaxtrials.engine.validation import validate_inputs

_MOST_GROUPS = 50

Analyse: TypeAlias = Callable[[Trial], tuple[Estimate, Interval, Sequence[Check]]]
Test: TypeAlias = Callable[[Trial, Sequence[Group]], EqualEffects]


class _Row(NamedTuple):
    """One group's row of the table. `Subgroups` stores it as a plain tuple."""

    group: str
    n_standard: float
    n_new: float
    effect: float = np.nan
    se: float = np.nan
    low: float = np.nan
    high: float = np.nan
    flags: str = ""
    failure: str | None = None


class Subgroups(Result, kind="subgroups"):
    """A row of `to_frame` for each group, in which `failure` says why it has no estimate.

    Attributes:
        statistic, df, p_value: The test that the effects of the groups `tested` are equal. With
            fewer than two of those, `statistic` and `p_value` are NaN. `p_value` is NaN too, with
            the flag "small_groups", where the groups are too small for the test to hold its level.
        test, scale: That test's name, and the measure of effect that it compares.
        checks: Those that fired in any group, or in reading the data.
    """

    by: str
    rows: tuple[tuple[Any, ...], ...]
    is_ratio: bool
    tested: tuple[str, ...]
    statistic: float
    df: int
    p_value: float
    checks: tuple[Check, ...]
    notes: tuple[str, ...]
    level: float = 0.95
    test: str = COCHRAN
    scale: str = ""

    def table(self) -> Table:
        return Table(
            _Row._fields,
            self.rows,
            f"The effect by {self.by}, with {percent(self.level)} intervals",
        )

    def headline(self) -> dict[str, Any]:
        names = ("by", "is_ratio", "tested", "statistic", "df", "p_value", "notes", "level")
        return picked(self, *names, "test", "scale") | super().headline() | flag_keys(self.checks)

    def blocks(self, show: Rounding = PLAIN) -> list[Block]:
        columns, rows, title = self.table()
        # The last two columns, the flags and the failure, are printed as sentences.
        figures = Table(columns[:-2], [row[:-2] for row in rows], title)
        failures = [f"{group}: {failure}" for group, *_, failure in rows if failure]
        return [
            show.table(figures),
            Bullets("No estimate", failures),
            " ".join([self._describe_test(), *self.notes]),
            Bullets(DOUBTS, [check.advice for check in self.checks]),
        ]

    def _describe_test(self) -> str:
        if not self.df:
            return "Fewer than two groups can be compared, so there is no test of equal effects."
        if np.isnan(self.p_value):
            return (
                "The test of equal effects has no p-value. Do not judge instead by which intervals "
                "exclude no effect."
            )
        scale = self.scale or ("ratio" if self.is_ratio else "difference")
        return (
            f"The test that the {scale}s are equal in {listing(self.tested, _MOST_GROUPS)} gives "
            f"{p_text(self.p_value)} ({self.test}: {self.statistic:.2f} on {self.df} df). Judge "
            "by that test, and not by which intervals exclude no effect. Unless the groups "
            "were named in advance, a difference is only a question for another trial."
        )


def subgroups(model: Model, trial: Trial, *, by: Any, variance: str = "sandwich") -> Subgroups:
    """Fit the model within each group, and test that the groups' effects are equal.

        Q = min over m of (e - m)' V^-1 (e - m), chi-squared on one less than the number of groups

    e has the effects, or the logs of ratios, and V their squared standard errors (Cochran 1954).
    Where the fits use t, Q has Welch's (1951) correction. Two additions are ours. Groups that share
    clusters have the correlation of their influence values. And each group's allowance for
    extrapolation counts as an error of its own, so the test is cautious if their curves bend alike.
    Where the groups are too small for Q to hold its level, it has no p-value. A logistic regression
    of independent patients has the score test of the interaction instead, which suits small groups.

    It assumes that the groups were named in advance, from what was known before treatment. A
    covariate that is constant or redundant within a group is left out of that group's fit.

    Args:
        by: A label for each row of the trial. A pandas series is matched by its index, so it may
            be a column of the frame from which incomplete rows were dropped.

    >>> import numpy as np, jaxtrials as jt
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> sex = np.array(["f", "m"] * 250)
    >>> y = x + noise - 2 * (x > 0.5) * (sex == "f")  # Simulated, with an effect in women only.
    >>> found = jt.subgroups(jt.AuxiliaryRegression(), jt.Trial(x, y, jt.above(0.5)), by=sex)
    >>> [round(effect) for effect in found.to_frame()["effect"]], found.p_value < 0.01
    ([-2, 0], True)
    """
    require_concrete("subgroups")
    require_choice("variance", variance, VARIANCES)
    model, trial = validate_inputs(model, trial)  # So that every group has one kind of outcome.

    def analyse(group: Trial) -> tuple[Estimate, Interval, Sequence[Check]]:
        fit = quiet_fit(model, group, variance=variance)
        return fit.estimate(with_influence=True), fit.conf_int(shown_level()), fit.account.checks

    def test(whole: Trial, groups: Sequence[Group]) -> EqualEffects:
        has_likelihood = whole.has_plain_rows and whole.received is None
        if traits_of(model).logistic_in_arm and has_likelihood and not _has_allowance(groups):
            return equal_odds_ratios(whole, groups)
        return cochran_q(whole, groups, variance=variance)

    return by_group(analyse, trial, by, is_ratio=estimand_of(model, trial).is_ratio, test=test)


def by_group(
    analyse: Analyse, trial: Trial, by: Any, *, is_ratio: bool, test: Test = cochran_q
) -> Subgroups:
    """Return the subgroups of any analysis that gives an effect, its interval and its checks."""
    name = str(getattr(by, "name", None) or "group")
    masks, notes = _groups(by, name, trial)

    rows = []
    groups: dict[str, Group] = {}
    fired = list(as_checks(trial.source.doubts))
    for label, members in masks.items():
        group = take_rows(trial, members)  # Unchecked, so that any group can be counted.
        shown_label = label or "(no label)"
        n_standard, n_new = (arm.analysed for arm in arms_of(group))
        try:
            if label is None:
                raise InputError(f"These patients have no {name}, and so are in no group.")
            if n_standard + n_new == 0:
                raise InputError("No patient in this group has an outcome.")
            group = trial.subset(members)
            groups[label] = Group(label=label, members=members, trial=group)
            group, redundant = _without_redundant_covariates(group)
            effect, (low, high), checks = analyse(group)
        except JaxtrialsError as error:
            row = _Row(group=shown_label, n_standard=n_standard, n_new=n_new, failure=str(error))
            rows.append(row)
            continue

        if redundant:
            notes.append(f"In {label}, {listing(redundant)} added nothing and was left out.")
        if effect.se > 0:
            groups[label] = Group(label=label, members=members, trial=group, effect=effect)

        # Doubts about how the data were read belong to the whole trial, and have been warned of.
        flagged = [check for check in checks if check.flagged and check.name not in DATA_FLAGS]
        fired += labelled(flagged, f"In {label}")

        row = _Row(
            group=shown_label,
            n_standard=n_standard,
            n_new=n_new,
            effect=float(effect.value),
            se=float(effect.se),
            low=float(low),
            high=float(high),
            flags=", ".join(flag_keys(flagged)["flags"]),
        )
        rows.append(row)

    equal = test(trial, list(groups.values()))
    if equal.df and np.isnan(equal.p_value):
        fired.append(_small_groups())
    for check in fired:
        if check.urgent:
            warn(check.advice)
    notes += _notes_on_test(rows, groups, equal)

    return Subgroups(
        by=name,
        rows=tuple(tuple(row) for row in rows),
        is_ratio=is_ratio,
        tested=equal.tested,
        statistic=equal.statistic,
        df=equal.df,
        p_value=equal.p_value,
        checks=tuple(fired),
        notes=tuple(notes),
        level=shown_level(),
        test=equal.test,
        scale=equal.scale,
    )


def _has_allowance(groups: Iterable[Group]) -> bool:
    return any(group.effect.allowance for group in groups if group.effect is not None)


def _small_groups() -> Check:
    finding = Finding(
        flag="small_groups",
        finding=(
            "The subgroups have too few patients, events or clusters for the test of equal "
            "effects, which would find a difference too often."
        ),
        remedy="Merge small groups.",
    )
    return finding.as_check(urgent=True)


def _notes_on_test(rows: list[_Row], groups: dict[str, Group], equal: EqualEffects) -> list[str]:
    """Return notes on how the test treats the groups, and warn if it leaves any out."""
    notes = []
    if untested := [row.group for row in rows if row.group not in equal.tested]:
        note = (
            f"The test leaves out {listing(untested)}, for want of patients, events or an estimate."
        )
        warn(f"{note} The table of subgroups has more.")
        notes.append(note)
    if unfitted := [row.group for row in rows if row.failure and row.group in equal.tested]:
        notes.append(f"The test needs no estimate from a group, so it keeps {listing(unfitted)}.")
    if _has_allowance(groups.values()):
        notes.append(
            "Each group's allowance for extrapolation counts in the test as an error of its own, "
            "which is cautious if the groups' curves bend alike."
        )
    return notes


def _groups(by: Any, name: str, trial: Trial) -> tuple[dict[str | None, AnyArray], list[str]]:
    """Return a mask of each label's rows, and any notes on how the labels are spelled.

    The rows that have no label come last, under None.
    """
    columns = Columns({name: _aligned_with(trial, by)})
    labels = columns.values(name)
    present = trial.frequencies > 0

    # A categorical column keeps its own order, and a file's value labels that of their codes.
    given = distinct(columns[name])
    codes = {str(label): label.code for label in given if isinstance(label, Label)}
    position = {level: i for i, level in enumerate(columns.categories(name) or ())}
    levels = sorted(
        distinct(labels[present]),
        key=lambda level: (position.get(level, 0), _natural_key(codes.get(level, level))),
    )
    if not 2 <= len(levels) <= _MOST_GROUPS:
        raise InputError(
            f"Subgroups need 2 to {_MOST_GROUPS} labels, and {name} has {len(levels)}. Choose "
            "another column, or cut a measurement into ranges."
        )

    groups: dict[str | None, AnyArray] = {
        spelled(level): present & (labels == level) for level in levels
    }
    unlabelled = present & missing_in(labels)
    if unlabelled.any():
        groups[None] = unlabelled
    return groups, columns.notes + _note_on_lost_groups(by, name, trial, analysed=levels)


def _note_on_lost_groups(by: Any, name: str, trial: Trial, *, analysed: list[Any]) -> list[str]:
    """Name any groups that have no row because all their patients were dropped for no outcome."""
    everyone = trial.source.with_lost
    if everyone is None or not hasattr(by, "iloc"):
        return []
    labels = Columns({name: by[by.index.isin(everyone.source.row_labels)]}).values(name)
    known = {label_key(level) for level in analysed}
    lost = [spelled(level) for level in distinct(labels) if label_key(level) not in known]
    return [f"No patient with {name} {listing(lost)} has an outcome."] if lost else []


def _natural_key(level: Any) -> tuple[Any, ...]:
    """Return a key that puts numbers before text, and "site 2" before "site 10"."""
    if not isinstance(level, str):
        return False, level
    # Text and numbers alternate, so two keys always compare like with like.
    parts: list[Any] = re.split(r"(\d+(?:\.\d+)?)", level.casefold())
    parts[1::2] = map(float, parts[1::2])
    return True, parts, level


def _aligned_with(trial: Trial, by: Any) -> Any:
    """Return one label for each row of the trial. A pandas series is matched by its index."""
    row_labels = trial.source.row_labels
    is_series = hasattr(by, "iloc")
    if is_series and row_labels is not None and by.index.tolist() != row_labels.tolist():
        if not (by.index.is_unique and set(row_labels.tolist()) <= set(by.index)):
            raise mispaired("The trial", "by")
        by = by.loc[row_labels]

    if np.shape(by) != trial.y.shape:
        raise InputError(
            f"by must hold {len(trial.y)} labels, one for each row of the trial. Give the column "
            "itself: as a pandas series, if from_frame left rows out."
        )
    return by


def _without_redundant_covariates(group: Trial) -> tuple[Trial, list[str]]:
    """Leave out, and name, the covariates that a constant and the earlier ones give exactly."""
    if group.covariates is None:
        return group, []

    kept = _independent_columns(group.covariates)
    source = group.source
    names = source.covariates or [f"covariates[{j}]" for j in range(group.covariates.shape[1])]
    redundant = [name for j, name in enumerate(names) if j not in kept]

    source = dataclasses.replace(
        source,
        covariates=tuple(names[j] for j in kept),
        terms=tuple(source.terms[j] for j in kept) if source.terms else (),
    )
    covariates = group.covariates[:, kept] if kept else None
    return unchecked(group, covariates=covariates, source=source), redundant


def _independent_columns(matrix: AnyArray) -> list[int]:
    """Return the columns that are linearly independent of a constant and of those before them."""
    # Subtracting a row, unlike the mean, makes a constant column exactly 0.
    shifted = matrix - matrix[0]
    scaled = shifted / np.where(shifted.any(axis=0), abs(shifted).max(axis=0), 1)

    independent: list[int] = []
    for column in range(scaled.shape[1]):
        if np.linalg.matrix_rank(scaled[:, [*independent, column]]) > len(independent):
            independent.append(column)
    return independent
