"""The effect within each subgroup, and one test that the effects are equal."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxtrials.data import Columns, Trial, unchecked
from jaxtrials.data.arrays import AnyArray, mispaired
from jaxtrials.data.errors import InputError, JaxtrialsError, listing, require_choice, warn
from jaxtrials.data.labels import distinct, missing_in, spelled
from jaxtrials.engine import Check, Model, Result, as_checks, flag_keys, picked, require_concrete
from jaxtrials.engine.display import PLAIN, Block, Bullets, Rounding, Table, p_text
from jaxtrials.engine.estimate import Estimate, Interval
from jaxtrials.engine.fit import VARIANCES, quiet_fit, validate_inputs
from jaxtrials.engine.numerics.distributions import chi_squared_p
from jaxtrials.engine.results.fit import DATA_FLAGS, DOUBTS
from jaxtrials.engine.variance import degrees_of_freedom, sandwich

_COLUMNS = ("group", "n_standard", "n_new", "effect", "se", "low", "high", "flags", "failure")
_MOST_GROUPS = 50
Analyse = Callable[[Trial], tuple[Estimate, Interval, Sequence[Check]]]


class Subgroups(Result, kind="subgroups"):
    """A row of `to_frame` for each group, in which `failure` says why it has no estimate.

    Attributes:
        statistic, df, p_value: The test that the effects of the groups `tested` are equal. With
            fewer than two of those, `statistic` and `p_value` are NaN.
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

    def table(self) -> Table:
        return Table(_COLUMNS, self.rows, f"The effect by {self.by}, with 95% intervals")

    def headline(self) -> dict[str, Any]:
        names = ("by", "is_ratio", "tested", "statistic", "df", "p_value", "notes")
        return picked(self, *names) | super().headline() | flag_keys(self.checks)

    def blocks(self, show: Rounding = PLAIN) -> list[Block]:
        test = "Fewer than two groups have a standard error, so their effects cannot be compared."
        if self.df:
            test = (
                f"The test that the effects are equal in {listing(self.tested, _MOST_GROUPS)} "
                f"gives {p_text(self.p_value)} (Q = {self.statistic:.2f} on {self.df} df). Judge "
                "by that test, and not by which intervals exclude no effect. Unless the groups "
                "were named in advance, a difference is only a question for another trial."
            )
        return [
            show.table(Table(_COLUMNS[:-2], [row[:-2] for row in self.rows], self.table().title)),
            Bullets("No estimate", [f"{row[0]}: {row[-1]}" for row in self.rows if row[-1]]),
            " ".join([test, *self.notes]),
            Bullets(DOUBTS, [check.advice for check in self.checks]),
        ]


def subgroups(model: Model, trial: Trial, *, by: Any, variance: str = "sandwich") -> Subgroups:
    """Fit the model within each group, and test that the groups' effects are equal.

        Q = min over m of (e - m)' V^-1 (e - m), chi-squared on one less than the number of groups

    e has the effects, or the logs of ratios, and V their squared standard errors (Cochran 1954).
    Where the fits use t, Q has Welch's (1951) correction. Two additions are ours. Groups that share
    clusters have the correlation of their influence values. And each group's allowance for
    extrapolation counts as an error of its own, so the test is cautious if their curves bend alike.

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
        return fit.estimate(with_influence=True), fit.conf_int(), fit.account.checks

    return by_group(analyse, trial, by, is_ratio="effect" in model.ratios)


def by_group(analyse: Analyse, trial: Trial, by: Any, *, is_ratio: bool) -> Subgroups:
    """Return the subgroups of any analysis that gives an effect, its interval and its checks."""
    name = str(getattr(by, "name", None) or "group")
    groups, notes = _groups(by, name, trial)
    rows, tested, fired = [], {}, [*as_checks(trial.source.doubts)]
    for label, members in groups.items():
        group = trial.subset(members)
        sizes = label or "(no label)", float(group.n_standard), float(group.n_new)
        try:
            if label is None:
                raise InputError(f"These patients have no {name}, and so are in no group.")
            group, idle = _without_idle_covariates(group)
            effect, limits, checks = analyse(group)
        except JaxtrialsError as error:
            rows.append((*sizes, *[np.nan] * 4, "", str(error)))
            continue
        notes += [f"In {label}, {listing(idle)} added nothing and was left out."] * bool(idle)
        # Doubts about how the data were read belong to the whole trial, and have been warned of.
        own = [c for c in checks if c.flagged and c.name not in DATA_FLAGS]
        fired += [dataclasses.replace(c, sentence=f"In {label}: {c.sentence}") for c in own]
        figures = map(float, (effect.value, effect.se, *limits))
        rows.append((*sizes, *figures, ", ".join(flag_keys(own)["flags"]), None))
        if effect.se > 0:
            tested[label] = effect.on_normal_scale(), members
    for check in fired:
        if check.urgent:
            warn(check.advice)
    if untested := [row[0] for row in rows if row[0] not in tested]:
        notes.append(f"The test leaves out {listing(untested)}, for want of a standard error.")
        warn(f"{notes[-1]} The table of subgroups has more.")
    if any(effect.allowance for effect, _ in tested.values()):
        notes.append(
            "Each group's allowance for extrapolation counts in the test as an error of its own, "
            "which is cautious if the groups' curves bend alike."
        )
    test = _equality(trial, *zip(*tested.values(), strict=True)) if len(tested) > 1 else None
    found = tuple(tested), *(test or (np.nan, 0, np.nan)), tuple(fired), tuple(notes)
    return Subgroups(name, tuple(rows), is_ratio, *found)


def _groups(by: Any, name: str, trial: Trial) -> tuple[dict[str | None, AnyArray], list[str]]:
    """Return each label's rows, with None for those without one; and notes on their spelling."""
    own = trial.source.row_labels
    if hasattr(by, "iloc") and own is not None and by.index.tolist() != own.tolist():
        if not (by.index.is_unique and set(own.tolist()) <= set(by.index)):
            raise mispaired("The trial", "by")
        by = by.loc[own]
    if np.shape(by) != trial.y.shape:
        raise InputError(
            f"by must hold {len(trial.y)} labels, one for each row of the trial. Give the column "
            "itself: as a pandas series, if from_frame left rows out."
        )
    columns = Columns({name: by})
    values, present = columns.values(name), trial.frequencies > 0
    order = {level: place for place, level in enumerate(columns.categories(name) or ())}
    levels = sorted(distinct(values[present]), key=lambda v: (order.get(v, 0), type(v) is str, v))
    if not 2 <= len(levels) <= _MOST_GROUPS:
        raise InputError(
            f"Subgroups need 2 to {_MOST_GROUPS} labels, and {name} has {len(levels)}. Choose "
            "another column, or cut a measurement into ranges."
        )
    groups: dict[str | None, AnyArray] = {spelled(v): present & (values == v) for v in levels}
    unlabelled = present & missing_in(values)
    return groups | ({None: unlabelled} if unlabelled.any() else {}), columns.notes


def _without_idle_covariates(group: Trial) -> tuple[Trial, list[str]]:
    """Leave out, and name, the covariates that a constant and the earlier ones give exactly."""
    if group.covariates is None:
        return group, []
    moved, source = group.covariates - group.covariates[0], group.source
    kept: list[int] = []
    moved = moved / np.where(moved.any(axis=0), abs(moved).max(axis=0), 1)
    for column in range(moved.shape[1]):
        kept += [column] * bool(np.linalg.matrix_rank(moved[:, [*kept, column]]) > len(kept))
    names = source.covariates or [f"covariates[{j}]" for j in range(moved.shape[1])]
    terms = tuple(source.terms[j] for j in kept if source.terms)
    source = dataclasses.replace(source, covariates=tuple(names[j] for j in kept), terms=terms)
    fewer = unchecked(group, covariates=group.covariates[:, kept] if kept else None, source=source)
    return fewer, [name for j, name in enumerate(names) if j not in kept]


def _equality(
    trial: Trial, effects: Sequence[Estimate], members: Sequence[AnyArray]
) -> tuple[float, int, float]:
    """Return Q, its degrees of freedom and its p-value, for effects on their normal scale."""
    from scipy.special import fdtrc

    values, errors, allowances = np.array([effect[:3] for effect in effects], float).T
    cov, df = np.diag(errors**2), len(effects) - 1
    if trial.cluster is not None:
        pairs = zip(effects, members, strict=True)
        pulls: AnyArray = np.array([effect.among(trial, rows).influence for effect, rows in pairs])
        shared: AnyArray = sandwich(pulls, trial.frequencies, trial.cluster)
        scales = np.sqrt((errors**2 - allowances**2) / np.diag(shared))
        cov = shared * np.outer(scales, scales) + np.diag(allowances**2)
    gaps = np.diff(np.eye(df + 1), axis=0)
    if np.linalg.matrix_rank(between := gaps @ cov @ gaps.T) < df:
        raise InputError("The groups share too few clusters to be compared. Merge some groups.")
    q = float(gaps @ values @ np.linalg.solve(between, gaps @ values))
    shares = errors**-2 / np.sum(errors**-2)
    noise = np.sum((1 - shares) ** 2 / [effect.df or np.inf for effect in effects])
    if not noise:
        return q, df, float(chi_squared_p(q, df))
    left, ratio = df * (df + 2) / (3 * noise), q / df / (1 + 2 * (df - 1) * noise / df / (df + 2))
    if trial.cluster is not None and left > (most := degrees_of_freedom(trial) + 1 - df):
        left, ratio = most, q / df * most / (most + df - 1)  # Hotelling's, if they share clusters.
    return q, df, float(fdtrc(df, left, ratio))
