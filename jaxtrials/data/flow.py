"""The account of rows: which are filtered, dropped or lost, in which arm, and why."""

from collections.abc import Iterable, Sequence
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


class Tally:
    """The rows that are `left`, and `steps` that count each of the rest under its first reason."""

    def __init__(self, groups: AnyArray, steps: Iterable[Step]) -> None:
        self.groups, self.steps, self.left = groups, list(steps), np.ones(len(groups), bool)

    def set_aside(self, name: str, reason: str, rows: AnyArray) -> None:
        """Take out, and count, those of `rows` that are still left."""
        if (rows := rows & self.left).any():
            self.steps.append((name, reason, *np.bincount(self.groups[rows], minlength=4).tolist()))
            self.left = self.left & ~rows


def flow_of(trial: AnyTrial) -> tuple[Step, ...]:
    """Return the steps from the rows that were read to those of a concrete trial's estimate."""
    tally = Tally(np.where(trial.current, trial.treated, EARLIER), trial.source.left_out)
    sampled = 1 if trial.sampling_weights is None else trial.sampling_weights
    tally.set_aside("filtered", "a weight of 0", trial.frequencies * sampled == 0)
    if trial.seen is not None:
        tally.set_aside("lost", "no outcome; others are weighted for them", ~trial.seen)
    tally.set_aside("analysed", "", tally.left)
    return ("read", "", *(sum(step[2 + k] for step in tally.steps) for k in range(4))), *tally.steps


def named_steps(steps: Sequence[Step]) -> list[dict[str, Any]]:
    """Return each step's values by name, with the total of its rows."""
    names = "step", "reason", *GROUPS, "total"
    return [dict(zip(names, (*step, sum(step[2:])), strict=True)) for step in steps]
