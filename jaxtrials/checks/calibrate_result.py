"""The result of a calibration, and how it is shown."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxtrials.data import AnyArray, InputError
from jaxtrials.engine import Model, critical_value
from jaxtrials.engine.check import Check, Finding
from jaxtrials.engine.display import Block, Bullets, Table, number
from jaxtrials.engine.record import Record, picked, unstored
from jaxtrials.engine.result import Result

_FEW_TRIALS = 10


class LeftOut(Record, kind="left_out"):
    """How the model does on one trial that was left out of the tuning.

    Attributes:
        scales: Those that the other trials chose.
        gap, gap_se: For each cut of this trial, the estimate at those scales less the known
            answer, and the standard error of that gap.
        gap_before, gap_se_before: The same for the model as it was given.
    """

    trial: str
    scales: dict[str, float]
    gap: AnyArray
    gap_se: AnyArray
    gap_before: AnyArray
    gap_se_before: AnyArray

    def figures(self) -> dict[str, float]:
        """Return the share of gaps beyond 1.96 standard errors, and their mean size and se."""
        z = critical_value(0.95)
        return {
            "missed": float(np.mean(abs(self.gap) > z * self.gap_se)),
            "error": float(np.mean(abs(self.gap))),
            "gap_se": float(np.mean(self.gap_se)),
            "missed_before": float(np.mean(abs(self.gap_before) > z * self.gap_se_before)),
        }


class CalibratedModel(Result, kind="calibrated_model"):
    """A tuned `model`, and how such tuning does on trials that it has not seen.

    Attributes:
        name: That of the model's class.
        scales: Those that all the trials chose.
        record: How the model did on each trial, when tuned on the others.
        failures: A sentence on each cut that had no answer.
    """

    name: str
    scales: dict[str, float]
    record: tuple[LeftOut, ...]
    failures: tuple[str, ...]
    found: Any = unstored(any_pytree=True)

    def own_checks(self) -> Iterator[Check]:
        for failure in self.failures:
            remedy = "That cut is left out of the calibration."
            yield Finding(flag="no_estimate", finding=failure, remedy=remedy).as_check()

    @property
    def model(self) -> Model:
        """The model to use."""
        if self.found is None:
            raise InputError("A stored calibration holds no model. Build it from `scales`.")
        return self.found.open()

    @property
    def missed(self) -> float:
        """The share of cuts that missed when left out, with each trial counting once."""
        return float(np.mean([row.figures()["missed"] for row in self.record]))

    @property
    def missed_before(self) -> float:
        """The same for the model as it was given."""
        return float(np.mean([row.figures()["missed_before"] for row in self.record]))

    def table(self) -> Table:
        columns = ("trial", "cuts", *self.scales, *self.record[0].figures())
        rows = [
            (row.trial, len(row.gap), *row.scales.values(), *row.figures().values())
            for row in self.record
        ]
        return Table(columns, rows, "Each trial, at the scales that the others chose")

    def headline(self) -> dict[str, Any]:
        figures = picked(self, "scales", "missed", "missed_before", "failures")
        return {"model": self.name, **figures, **super().headline()}

    def blocks(self) -> list[Block]:
        scales = " and ".join(f"{name} = {number(value)}" for name, value in self.scales.items())
        few = " So few trials give only a rough rate." if len(self.record) < _FEW_TRIALS else ""
        return [
            f"{self.name}, calibrated on {len(self.record)} trials, has {scales}. With each trial "
            f"left out of the tuning it missed {self.missed:.0%} of the known answers, against "
            f"{self.missed_before:.0%} before.{few}",
            self.table(),
            Bullets("Cuts with no answer", self.failures),
        ]
