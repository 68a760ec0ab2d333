"""The account of rows: which are filtered, dropped or lost, in which arm, and why."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.rules import AnyTrial

# A step is its name, its reason, and its rows in each of these. "other" is neither, or not known.
GROUPS = ("standard", "new", "earlier", "other")
EARLIER, OTHER = 2, 3
Step = tuple[Any, ...]


def uncounted(name: str, reason: str, count: int) -> Step:
    """Return a step whose rows have no known arm."""
    return name, reason, 0, 0, 0, int(count)


def set_aside(
    reasons: Mapping[tuple[str, str], AnyArray], groups: AnyArray
) -> tuple[AnyArray, list[Step]]:
    """Return the rows that no mask in `reasons` holds, and count the others under their first."""
    left, steps = np.ones(len(groups), bool), []
    for (name, reason), rows in reasons.items():
        if (rows := rows & left).any():
            steps.append((name, reason, *np.bincount(groups[rows], minlength=4).tolist()))
            left &= ~rows
    return left, steps


def flow_of(trial: AnyTrial) -> tuple[Step, ...]:
    """Return the steps from the rows that were read to those of a concrete trial's estimate."""
    groups, seen = np.where(trial.current, trial.treated, EARLIER), trial.seen
    sampled = 1 if trial.sampling_weights is None else trial.sampling_weights
    reasons = {
        ("filtered", "a weight of 0"): trial.frequencies * sampled == 0,
        ("lost", "no outcome; others are weighted for them"): False if seen is None else ~seen,
        ("analysed", ""): True,
    }
    steps = [*trial.source.left_out, *set_aside(reasons, groups)[1]]
    return ("read", "", *(sum(step[2 + k] for step in steps) for k in range(4))), *steps


def named_steps(steps: Sequence[Step]) -> list[dict[str, Any]]:
    """Return each step's values by name, with the total of its rows."""
    names = "step", "reason", *GROUPS, "total"
    return [dict(zip(names, (*step, sum(step[2:])), strict=True)) for step in steps]
