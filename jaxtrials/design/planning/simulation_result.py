"""The result of `simulate`."""

from typing import Any, ClassVar

import numpy as np

from jaxtrials.engine.results.base import Result
from jaxtrials.engine.results.display import Block, Bullets, Table, number
from jaxtrials.engine.status import Status

_COLUMNS = ("interval", "coverage", "coverage_se", "power", "power_se", "median_width", "missing")


class Simulation(Result):
    """One model's fits to many simulated trials. A name that ends in _se is a Monte Carlo error.

    Bias and coverage are taken over the trials that have an estimate or an interval, and power
    over all trials. `coverage`, `power` and `missing` are dicts by the name of the interval.

    Attributes:
        truth: The true effect among the treated.
        effects, errors: Each trial's estimate and sandwich standard error; NaN where it failed.
        status, n_new: Each trial's `Status`, and its number of treated patients.
        limits: For each interval, one row (low, high) a trial; NaN where there is none.
        failed_refits: Each trial's bootstrap replicates without an estimate.
    """

    kind: ClassVar[str] = "simulation"

    model: str
    rule: str
    n: int
    alpha: float
    truth: float
    truth_se: float
    is_ratio: bool
    bootstrap_replicates: int
    effects: np.ndarray
    errors: np.ndarray
    status: np.ndarray
    n_new: np.ndarray
    failed_refits: np.ndarray
    limits: dict[str, np.ndarray]
    n_earlier: int = 0

    @property
    def replicates(self) -> int:
        """The number of trials."""
        return len(self.status)

    @property
    def ok(self) -> np.ndarray:
        """For each trial, whether it has an estimate."""
        return self.status == Status.OK

    @property
    def n_failed(self) -> int:
        """The number of trials without an estimate."""
        return int((~self.ok).sum())

    @property
    def bias(self) -> float:
        """The mean estimate less the truth."""
        return float(self.effects[self.ok].mean() - self.truth)

    @property
    def bias_se(self) -> float:
        """The Monte Carlo error of the bias, that of the truth included."""
        return float(np.hypot(self.sd / np.sqrt(self.ok.sum()), self.truth_se))

    @property
    def median_bias(self) -> float:
        """The median estimate less the truth, which heavy tails do not upset."""
        return float(np.median(self.effects[self.ok]) - self.truth)

    @property
    def sd(self) -> float:
        """The standard deviation of the estimates."""
        return float(self.effects[self.ok].std(ddof=1))

    @property
    def missing(self) -> dict[str, int]:
        """The number of trials without the interval, failed fits included."""
        return {name: int(np.isnan(ends).any(axis=1).sum()) for name, ends in self.limits.items()}

    @property
    def coverage(self) -> dict[str, float]:
        """The share of the intervals that hold the truth."""
        held = {
            name: int(np.sum((ends[:, 0] <= self.truth) & (self.truth <= ends[:, 1])))
            for name, ends in self.limits.items()
        }
        return {name: held[name] / count for name, count in self._formed().items()}

    @property
    def coverage_se(self) -> dict[str, float]:
        """The Monte Carlo errors of the coverage."""
        formed = self._formed()
        return {name: _binomial_se(share, formed[name]) for name, share in self.coverage.items()}

    @property
    def power(self) -> dict[str, float]:
        """The share of all trials whose interval excludes no effect, on either side."""
        null = float(self.is_ratio)
        return {
            name: float(np.mean(ends.min(axis=1) > null) + np.mean(ends.max(axis=1) < null))
            for name, ends in self.limits.items()
        }

    @property
    def power_se(self) -> dict[str, float]:
        """The Monte Carlo errors of the power."""
        return {name: _binomial_se(share, self.replicates) for name, share in self.power.items()}

    def failures(self) -> str:
        """Say how many trials have no estimate, and why."""
        if not self.n_failed:
            return f"All {self.replicates} simulated trials have an estimate."
        codes, counts = np.unique(self.status[~self.ok], return_counts=True)
        why = ", ".join(f"{n} {Status(int(c)).name}" for c, n in zip(codes, counts, strict=True))
        return f"{self.n_failed} of {self.replicates} simulated trials have no estimate ({why})."

    def notes(self) -> list[str]:
        """Return what should make a reader doubt the power."""
        notes, level = [], 1 - self.alpha
        for name, formed in self._formed().items():
            if self.coverage[name] < level - max(0.02, 3 * _binomial_se(level, formed)):
                notes.append(
                    f"The {name} interval covers {self.coverage[name]:.1%} of the time, not "
                    f"{100 * level:g}%, so its power is not that of a valid test."
                )
        if failed := int(self.failed_refits[self.ok].sum()):
            share = failed / (self.bootstrap_replicates * self.ok.sum())
            notes.append(f"{failed} bootstrap replicates ({100 * share:.2g}%) had no estimate.")
        return notes

    def table(self) -> Table:
        widths = {}
        for name, ends in self.limits.items():
            formed = ends[~np.isnan(ends).any(axis=1)]
            widths[name] = float(np.median(np.diff(formed))) if len(formed) else np.nan
        columns = self.coverage, self.coverage_se, self.power, self.power_se, widths, self.missing
        rows = [(name, *(column[name] for column in columns)) for name in self.limits]
        return Table(_COLUMNS, rows, f"{100 * (1 - self.alpha):g}% intervals")

    def blocks(self) -> list[Block]:
        size = f"{self.n} patients" + f" and {self.n_earlier} earlier ones" * bool(self.n_earlier)
        return [
            f"{self.model} on {self.replicates} simulated trials of {size}, treating "
            f"{self.rule} ({number(self.n_new.mean())} patients on average). The true effect "
            f"among the treated is {number(self.truth)}. The bias is {number(self.bias)} (Monte "
            f"Carlo error {number(self.bias_se)}), the median bias {number(self.median_bias)}, "
            f"and the estimates' sd {number(self.sd)}. {self.failures()}",
            self.table(),
            Bullets("Notes", self.notes()),
        ]

    def headline(self) -> dict[str, Any]:
        names = (
            *("model", "n", "replicates", "n_failed", "truth", "bias", "bias_se", "median_bias"),
            *("sd", "coverage", "coverage_se", "power", "power_se", "missing"),
        )
        return {name: getattr(self, name) for name in names} | {"notes": self.notes()}

    def _formed(self) -> dict[str, float]:
        return {name: self.replicates - count or np.nan for name, count in self.missing.items()}


def _binomial_se(share: float, count: float) -> float:
    return float(np.sqrt(share * (1 - share) / count))
