"""Reading a randomised trial from a data frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxtrials.data import Columns, Formula, InputError, Trial, listing, unchecked

Covariates = str | Sequence[str] | None
WEIGHTING = ("weights", "sampling_weights", "incomplete")


def read_trial(
    frame: Any,
    *,
    outcome: str,
    arm: str,
    standard: Any,
    new: Any,
    weighting: Mapping[str, Any],
    baseline: str | None = None,
    covariates: Covariates = None,
    positive: Any = None,
    cluster: str | None = None,
) -> Trial:
    """Return the trial in a frame, with any `baseline` column as its x.

    `weighting` holds the user's further keyword arguments, which must be among `WEIGHTING`.
    """
    unknown = sorted(weighting.keys() - set(WEIGHTING))
    if unknown:
        raise InputError(
            f"The analyses of a randomised trial take no {listing(unknown)}. Leave it out."
        )

    columns = Columns(frame)
    adjusted_for = [] if covariates is None else Formula(covariates).columns
    if cluster is not None and columns.find(cluster) == columns.find(outcome):
        raise InputError(f"Column {cluster!r} is both the outcome and the cluster.")
    roles = [("the outcome", outcome), ("the arm", arm), ("the baseline", baseline)]
    roles += [("a covariate", name) for name in adjusted_for]
    _require_one_role_each(columns, roles)

    trial = Trial.from_frame(
        frame,
        x=baseline,
        y=outcome,
        arm=arm,
        standard=standard,
        new=new,
        positive=positive,
        covariates=covariates,
        cluster=cluster,
        **weighting,
    )
    _require_varying_factors(trial)
    if trial.has_plain_rows:
        return trial

    note = _note_on_standard_errors(trial, cluster)
    is_binary = set(trial.y.tolist()) <= {0, 1}
    if adjusted_for or is_binary:
        note += " Any tests of slopes or of calibration, and any ROC interval, do not."
    return unchecked(trial, source=trial.source.noting(note))


def _require_one_role_each(columns: Columns, roles: Sequence[tuple[str, str | None]]) -> None:
    """Raise an `InputError` if two of the pairs (role, name) give one column different roles."""
    first_roles: dict[object, str] = {}
    for role, name in roles:
        if name is None:
            continue
        first_role = first_roles.setdefault(columns.find(name), role)
        if first_role != role:
            raise InputError(f"Column {name!r} is both {first_role} and {role}. Give it one role.")


def _require_varying_factors(trial: Trial) -> None:
    if trial.source.formula is None:
        return
    for name, levels in trial.source.formula.levels.items():
        if len(levels) < 2:
            raise InputError(f"The covariate {name} is constant. Leave it out.")


def _note_on_standard_errors(trial: Trial, cluster: str | None) -> str:
    if cluster is None:
        return "Standard errors allow for the weights."
    return f"Standard errors allow for {len(np.unique(trial.cluster))} clusters ({cluster})."
