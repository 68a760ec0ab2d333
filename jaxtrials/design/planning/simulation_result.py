"""The result of `simulate`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxtrials.engine import Block, Bullets, Check, Result, Table, number, picked
from jaxtrials.engine.status import Status, tally

_COLUMNS = ("interval", "coverage", "coverage_se", "power", "power_se", "median_width", "missing")
_NOTABLE_FAILURES = 0.01


class Simulation(Result, kind="simulation"):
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
        return {name: self.replicates - len(self._formed(name)) for name in self.limits}

    @property
    def coverage(self) -> dict[str, float]:
        """The share of the intervals that hold the truth."""
        shares = {}
        for name in self.limits:
            low, high = self._formed(name).T
            covers = (low <= self.truth) & (self.truth <= high)
            shares[name] = float(covers.mean()) if len(covers) else np.nan
        return shares

    @property
    def coverage_se(self) -> dict[str, float]:
        """The Monte Carlo errors of the coverage."""
        return {
            name: _binomial_se(share, len(self._formed(name)))
            for name, share in self.coverage.items()
        }

    @property
    def power(self) -> dict[str, float]:
        """The share of all trials whose interval excludes no effect, on either side."""
        null = 1.0 if self.is_ratio else 0.0
        shares = {}
        for name, limits in self.limits.items():
            share_above = np.mean(limits.min(axis=1) > null)
            share_below = np.mean(limits.max(axis=1) < null)
            shares[name] = float(share_above + share_below)
        return shares

    @property
    def power_se(self) -> dict[str, float]:
        """The Monte Carlo errors of the power."""
        return {name: _binomial_se(share, self.replicates) for name, share in self.power.items()}

    def failures(self) -> str:
        """Say how many trials have no estimate, and why."""
        if not self.n_failed:
            return f"All {self.replicates} simulated trials have an estimate."
        why = tally(self.status)
        return f"{self.n_failed} of {self.replicates} simulated trials have no estimate ({why})."

    def own_checks(self) -> Iterator[Check]:
        """Yield the check on how many trials have no estimate."""
        yield Check(
            name="failed_trials",
            statistic=self.n_failed / self.replicates,
            flagged=self.n_failed > _NOTABLE_FAILURES * self.replicates,
            sentence=self.failures(),
            remedy="Bias and coverage describe the rest.",
        )

    def notes(self) -> list[str]:
        """Return what should make a reader doubt the power."""
        notes = []
        level = 1 - self.alpha
        for name, coverage in self.coverage.items():
            tolerance = max(0.02, 3 * _binomial_se(level, len(self._formed(name))))
            if coverage < level - tolerance:
                notes.append(
                    f"The {name} interval covers {coverage:.1%} of the time, not "
                    f"{100 * level:g}%, so its power is not that of a valid test."
                )

        failed = int(self.failed_refits[self.ok].sum())
        if failed:
            share = failed / (self.bootstrap_replicates * self.ok.sum())
            notes.append(f"{failed} bootstrap replicates ({100 * share:.2g}%) had no estimate.")
        return notes

    def table(self) -> Table:
        widths = {name: self._median_width(name) for name in self.limits}
        columns = self.coverage, self.coverage_se, self.power, self.power_se, widths, self.missing
        rows = [(name, *(column[name] for column in columns)) for name in self.limits]
        return Table(_COLUMNS, rows, title=f"{100 * (1 - self.alpha):g}% intervals")

    def blocks(self) -> list[Block]:
        size = f"{self.n} patients"
        if self.n_earlier:
            size += f" and {self.n_earlier} earlier ones"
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
        counts = picked(self, "model", "n", "replicates", "n_failed")
        errors = picked(self, "truth", "bias", "bias_se", "median_bias", "sd")
        rates = picked(self, "coverage", "coverage_se", "power", "power_se", "missing")
        return counts | errors | rates | {"notes": self.notes()}

    def _formed(self, interval: str) -> np.ndarray:
        """Return the limits of this interval, in the trials that have it."""
        limits = self.limits[interval]
        return limits[~np.isnan(limits).any(axis=1)]

    def _median_width(self, interval: str) -> float:
        low, high = self._formed(interval).T
        return float(np.median(high - low)) if len(low) else np.nan


def _binomial_se(share: float, count: int) -> float:
    return float(np.sqrt(share * (1 - share) / count)) if count else np.nan
