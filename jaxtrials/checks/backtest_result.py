"""The result of a backtest, and how it is shown."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxtrials.checks.several import labelled, no_estimate
from jaxtrials.compatibility.deprecated import FindingsAndMethod
from jaxtrials.data import Step, named_steps
from jaxtrials.engine import Bootstrap, Record, Result, fit_of
from jaxtrials.engine.check import DOUBTS, Check, Finding
from jaxtrials.engine.display import Block, Bullets, Table, number
from jaxtrials.engine.estimate import MISS
from jaxtrials.engine.level import percent, reporting_level
from jaxtrials.engine.results.fit import Fit, data_doubts
from jaxtrials.engine.results.summary import fit_blocks

_NO_INTERVAL = (np.nan, np.nan)
_UNEQUAL_ARMS = Finding(
    flag="unequal_arms",
    finding="The arms are not in the ratio given, and that alone biases the u,v models.",
    remedy="Give the randomisation ratio, new to standard, with arm_ratio= (--arm-ratio).",
)
_COLUMNS = (
    "model",
    "rule",
    "effect",
    "se",
    "randomised",
    "randomised_se",
    "gap",
    "gap_se",
    "missed",
    "flags",
    "failure",
)


class BacktestRow(Record, kind="backtest_row"):
    """One model at one cutoff. Where `failure` says why there is no answer, the numbers are NaN.

    Attributes:
        analysis: The fit to the patients whom the rule keeps, or its bootstrap.
        randomised: The comparison of the two arms beyond the cutoff, in `quantity`. In an
            untreated cohort it is the true effect: 0, or a ratio of 1.
        counterfactual: The `quantity` on the standard treatment, according to the model.
        randomised_standard: The same, as seen in the standard patients beyond the cutoff.
        gap: The estimate less the randomised answer; for a ratio, the difference of their logs.
        flags: The names of the quick checks that fired.
    """

    model: str
    rule: str
    cutoff: float
    is_ratio: bool
    failure: str | None = None
    analysis: Fit | Bootstrap | None = None
    effect: float = np.nan
    se: float = np.nan
    conf_int: tuple[float, float] = _NO_INTERVAL
    quantity: str = ""
    randomised: float = np.nan
    randomised_se: float = np.nan
    randomised_conf_int: tuple[float, float] = _NO_INTERVAL
    counterfactual: float = np.nan
    randomised_standard: float = np.nan
    gap: float = np.nan
    gap_se: float = np.nan
    n_standard: float = np.nan
    n_new: float = np.nan
    n_set_aside: float = np.nan
    flags: tuple[str, ...] = ()

    @property
    def missed(self) -> bool | None:
        """Whether the gap is beyond 1.96 of its standard errors, or None if it has none."""
        if np.isnan(self.gap_se):
            return None
        return bool(abs(self.gap) > MISS * self.gap_se)

    def plain(self) -> dict[str, Any]:
        """Return the row's figures by name."""
        figures = {name: value for name, value in vars(self).items() if name != "analysis"}
        return figures | {"missed": self.missed}


class Backtest(Result, kind="backtest"):
    """Estimates from a trial cut down by a rule, beside the answers that the whole trial gives.

    Attributes:
        rows: One for each allocation and model.
        is_cohort: Whether nobody had the new treatment, so that the true effect is null.
    """

    rows: tuple[BacktestRow, ...]
    is_cohort: bool
    patients: str
    n_dropped: int
    notes: tuple[str, ...] = ()
    flow: tuple[Step, ...] = ()
    level: float = 0.95

    def fits(self) -> list[Fit]:
        """Return the fit of each row that has one."""
        return [fit_of(row.analysis) for row in self.rows if row.analysis is not None]

    def table(self) -> Table:
        rows = []
        for row in self.rows:
            figures = row.plain() | {"flags": ", ".join(row.flags)}
            rows.append(tuple(figures[name] for name in _COLUMNS))
        return Table(_COLUMNS, rows)

    def headline(self) -> dict[str, Any]:
        overall = {
            "n_dropped": self.n_dropped,
            "rows": [row.plain() for row in self.rows],
            "flow": named_steps(self.flow),
            "patients": self.patients,
            "notes": self.notes,
            "level": self.level,
        }
        analysis = self._only_analysis()
        if analysis is None:
            return overall

        row = self.rows[0].plain()
        # The backtest's findings include the fit's, and so take their place.
        findings = {"flags": self.flags, "findings": self.findings}
        with reporting_level(self.level):
            return row | analysis.headline() | findings | overall

    def blocks(self) -> list[Block]:
        blocks = [f"Backtest: {self.patients}", *self.comparison_blocks()]
        analysis = self._only_analysis()
        if analysis is None:
            return blocks

        fit = fit_of(analysis)
        # The caveat on extrapolation advises a backtest, and so is left out of one.
        blocks += fit_blocks(fit, fit.account, fit.table(), with_caveat=fit.account.is_local)
        if isinstance(analysis, Bootstrap):
            blocks += analysis.own_blocks()
        return blocks

    def own_checks(self) -> Iterator[Check]:
        for row in self.rows:
            label = f"{row.model}, {row.rule}" if len(self.rows) > 1 else ""
            if row.analysis is None:
                yield no_estimate(f"{row.model}, {row.rule}: {row.failure}")
            else:
                yield from labelled(fit_of(row.analysis).own_checks(), label)
        if any("unequal_arms" in row.flags for row in self.rows):
            yield _UNEQUAL_ARMS.as_check()

    @FindingsAndMethod
    def findings(self) -> list[Block]:
        """The list that every result has. For older code, calling it gives `comparison_blocks`."""
        return self.comparison_blocks()

    def comparison_blocks(self) -> list[Block]:
        """Return the notes, and each estimate beside its known answer."""
        row = self.rows[0]
        notes = Bullets("Note", self.notes)
        if len(self.rows) > 1 or row.analysis is None:
            return [notes, *self._blocks_on_several_rows()]
        is_local = fit_of(row.analysis).account.is_local
        return [notes, *self._blocks_on_one_row(row, is_local=is_local)]

    def _only_analysis(self) -> Fit | Bootstrap | None:
        """Return the analysis of a backtest that has a single row, and otherwise None."""
        return self.rows[0].analysis if len(self.rows) == 1 else None

    def _blocks_on_one_row(self, row: BacktestRow, *, is_local: bool) -> list[Block]:
        """Describe a backtest of one model at one cutoff."""
        answer = "truth" if self.is_cohort else "randomised"
        place = f"at {row.cutoff:.10g}" if is_local else f"where {row.rule}"
        table = Table(
            columns=("answer", "effect", "se", "low", "high"),
            rows=[
                (row.model, row.effect, row.se, *row.conf_int),
                (answer, row.randomised, row.randomised_se, *row.randomised_conf_int),
            ],
            title=f"The effect {place}, with {percent(self.level)} intervals",
        )

        sentences = []
        if not self.is_cohort:
            sentences.append(
                f"The rule keeps {number(row.n_standard + row.n_new)} patients and sets aside "
                f"{number(row.n_set_aside)}. The randomised answer compares the two arms "
                f"{place}, in {row.quantity}."
            )
        if not np.isnan(row.counterfactual):
            source = "observed" if self.is_cohort else "randomised"
            sentences.append(
                f"On the standard treatment, the model's counterfactual {row.quantity} is "
                f"{number(row.counterfactual)}, beside the "
                f"{source} {number(row.randomised_standard)}."
            )
        return [table, " ".join(sentences), _describe_gap(row)]

    def _blocks_on_several_rows(self) -> list[Block]:
        """Describe a backtest of several models or cutoffs."""
        answered = [row for row in self.rows if row.failure is None]
        n_missed = sum(bool(row.missed) for row in answered)
        comparisons = dict.fromkeys(_describe_comparison(row) for row in answered)
        failures = [f"{row.model}, {row.rule}: {row.failure}" for row in self.rows if row.failure]

        columns, rows, _ = self.table()
        without_failures = Table(columns[:-1], [row[:-1] for row in rows])
        return [
            Bullets(DOUBTS, [check.advice for check in data_doubts(self.fits())]),
            without_failures,
            Bullets("No answer", failures),
            Bullets("What is compared", list(comparisons)),
            f"{n_missed} of the {len(answered)} estimates miss: the gap is beyond {MISS} of its "
            "standard errors, which befalls a right model about 1 time in 20. Prefer a model with "
            "no misses and a small gap_se, since a wide one can hide a large bias.",
        ]


def _describe_comparison(row: BacktestRow) -> str:
    if row.is_ratio:
        return f"{row.model}: the ratio in {row.quantity}; its gap is on the log scale."
    return f"{row.model}: the difference in {row.quantity}."


def _describe_gap(row: BacktestRow) -> str:
    if row.missed is None:
        return "A ratio of 0 has no logarithm, so the gap is not measured. Compare the intervals."

    scale = " on the log scale" if row.is_ratio else ""
    gap = f"The gap is {number(row.gap)}{scale}, with standard error {number(row.gap_se)}."
    if row.missed:
        return f"{gap} That is beyond {MISS} standard errors: the model misses on these data."

    bias = number(abs(row.gap) + MISS * row.gap_se)
    return f"{gap} That is within {MISS} standard errors, but a bias up to {bias} is not ruled out."
