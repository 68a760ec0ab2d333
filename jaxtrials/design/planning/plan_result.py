"""The results of `plan` and `compare_cutoffs`."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxtrials.data import SMALLEST_ARM, AnyArray, InputError
from jaxtrials.design.planning.error_curve import ErrorCurve, Precision
from jaxtrials.design.planning.simulation_result import Simulation
from jaxtrials.design.sample_size.power import PlannedTest
from jaxtrials.engine import Block, Bullets, Check, Result, Table, number, picked
from jaxtrials.engine.numerics.distributions import critical_value, normal_quantile

LARGEST = 1_000_000  # The most patients that a plan considers analysing.
_BIAS_ERRORS = 4  # A t statistic on 15 degrees of freedom passes this once in a thousand.
_ROUGH_VARIANCE = 0.05
_FEW_IN_ARM = 30
_MOST_GROWTH = 4  # A suggested size is at most this many times the formula's.

# The columns of a comparison, which also lead a plan's JSON.
_FIGURES = (
    "rule",
    "share_treated",
    "effect",
    "variance",
    "variance_se",
    "n_total",
    "power",
    "n_randomised",
    "n_screened",
)
# The sizes that follow from `n_total`.
_DERIVED_SIZES = ("n_standard", "n_new", "n_suggested", "n_randomised", "n_screened")


class Plan(Result, kind="plan"):
    """The size and power of an assured design, beside the randomised trial of equal power.

    Every figure is for the population described, but for `n_cautious` and `cautious_power`.

    Attributes:
        n_total: The patients to recruit, over both arms. Unless `is_reachable` it is no advice,
            nor are the sizes that follow from it: `plan` then gives the most that it tried.
        effect: The true effect among the treated.
        variance, randomised_variance: n se^2 in each design; for a ratio, on the log scale.
        bias: The model's bias in large trials.
        variance_se, bias_se: Monte Carlo errors.
        large_failed: The large trials that gave no variance.
        simulation: Simulated trials of the planned size, if a key was given.
        error_curve: For a model with an allowance for extrapolation, which `variance` includes.
        n_earlier: The patients of an earlier cohort, who are not among `n_total`.
    """

    model: str
    rule: str
    cutoff: float
    test: PlannedTest
    effect: float
    is_ratio: bool
    share_treated: float
    variance: float
    variance_se: float
    randomised_variance: float
    bias: float
    bias_se: float
    large_failed: int
    n_total: int
    target_power: float | None = None
    simulation: Simulation | None = None
    error_curve: ErrorCurve | None = None
    n_earlier: int = 0
    share_randomised: float = 0.0

    @property
    def power(self) -> float:
        """The power at `n_total`, from the asymptotic variance."""
        return float(self.power_at())

    @property
    def is_reachable(self) -> bool:
        """Whether some size gives a valid test with the power asked for, if one was."""
        if self.target_power is None:
            return True
        has_power = self.error_curve is None or self.power > self.target_power - 1e-3
        return has_power and not self.is_biased

    @property
    def n_cautious(self) -> int | None:
        """The size whose `cautious_power` also reaches `target_power`, or None if there is none."""
        if self.target_power is None or not self.is_reachable:
            return None
        cautious = self if self.is_cautious else self.cautious().sized()
        return max(cautious.n_total, self.n_total) if cautious.is_reachable else None

    @property
    def cautious_power(self) -> float:
        """The power at `n_total`, averaged over the errors of extrapolation allowed for."""
        return self.cautious().power

    @property
    def is_cautious(self) -> bool:
        """Whether the power is also the cautious one, as with no allowance or in version 0.1."""
        return self.error_curve is None or self.error_curve.sampling is None

    @property
    def extrapolation_sd(self) -> float:
        """The allowance in the standard error at `n_total`; for a ratio, on the log scale."""
        return self._allowance(self._analysed)

    @property
    def detectable_effect(self) -> float:
        """The effect at which `n_total` patients have the power asked for, or else 0.8."""
        distance = math.copysign(self._detectable(self._analysed), self._distance)
        return math.exp(distance) if self.is_ratio else distance

    @property
    def n_new(self) -> int:
        """The patients expected to get the new treatment."""
        return round(self.n_total * self.share_treated)

    @property
    def n_standard(self) -> int:
        """The patients expected to get the standard treatment."""
        return self.n_total - self.n_new

    @property
    def n_randomised(self) -> int:
        """The patients beyond the cutoff that a 1:1 randomised trial needs for the same power."""
        exact = self.n_total * self.randomised_variance * self._efficiency
        per_arm = max(2, math.ceil(exact / 2))
        return 2 * per_arm

    @property
    def n_screened(self) -> int:
        """The patients that the randomised trial must screen to find those."""
        return math.ceil(self.n_randomised / self.share_treated)

    @property
    def n_suggested(self) -> int:
        """`n_total`, or a larger size to try if simulation falls short of `target_power`.

        It takes the effect to be smaller by as much as explains the loss. Check it in its turn.
        """
        if self.simulation is None or self.target_power is None or not self.is_reachable:
            return self.n_total
        simulated_power = self.simulation.power["sandwich"]
        if simulated_power >= self.target_power - 2 * self.simulation.power_se["sandwich"]:
            return self.n_total

        wanted_shift = self._shift_for(self.target_power)
        simulated_shift = self._shift_for(max(simulated_power, self.test.alpha))
        if self.is_cautious:
            suggested = math.ceil(self.n_total * (wanted_shift / simulated_shift) ** 2)
        else:
            lost_shift = self._shift_for(self.power) - simulated_shift
            lost_effect = lost_shift * self._precision(self._analysed).sd
            suggested = self._size_for(abs(self._distance) - lost_effect)
        return min(suggested, _MOST_GROWTH * self.n_total)

    @property
    def is_biased(self) -> bool:
        """Whether the large trials show that the model is biased here, beyond any allowance."""
        size = getattr(self.error_curve, "large_size", None) or self._analysed
        allowance = self._allowance(size)
        if self.is_ratio:  # The bias is not on the log scale.
            allowance *= self.effect
        return abs(self.bias) > _BIAS_ERRORS * self.bias_se + 2 * allowance

    @property
    def strength(self) -> float:
        """The test's squared noncentrality for each patient. It ranks powers that round to 1."""
        return self._distance**2 * self._efficiency

    def cautious(self) -> "Plan":
        """Return the plan of this size in which the estimate varies by the whole standard error."""
        curve = self.error_curve
        if curve is not None:
            curve = dataclasses.replace(curve, sampling=None, bias=None)
        return dataclasses.replace(self, error_curve=curve, simulation=None)

    def sized(self) -> "Plan":
        """Return the plan of the least size that has `target_power`, or else of the most tried."""
        # No size makes a biased test valid, and so none detects its effect.
        distance = -math.inf if self.is_biased else abs(self._distance)
        n_total = self._size_for(distance)

        analysed = n_total * (1 - self.test.dropout)
        variance = analysed * self._precision(analysed).se ** 2
        relative_error = self.variance_se / self.variance
        return dataclasses.replace(
            self, n_total=n_total, variance=variance, variance_se=relative_error * variance
        )

    def power_at(
        self,
        *,
        effect: ArrayLike | None = None,
        n_total: ArrayLike | None = None,
        randomised: bool = False,
        randomized: bool = False,
    ) -> Any:
        """Return the power at other effects or sizes, with the same errors. Arrays broadcast.

        With `randomised` it is the randomised trial's, and `n_total` counts those randomised.
        """
        from scipy.special import ndtr

        randomised = randomised or randomized
        if n_total is None:
            n_total = self.n_randomised if randomised else self.n_total
        recruited = np.asarray(n_total, float)
        effect = np.asarray(self.effect if effect is None else effect, float)
        if not np.all(np.isfinite(recruited) & (recruited > 0)):
            raise InputError("n_total is not positive and finite. Give numbers of patients.")
        if not np.all(np.isfinite(effect)) or (self.is_ratio and np.any(effect <= 0)):
            raise InputError("effect is not finite, or a ratio is not positive. Correct it.")

        analysed = recruited * (1 - self.test.dropout)
        if randomised:
            precision = _unbiased_precision(self.randomised_variance, analysed)
        else:
            precision = self._precision(analysed)

        distance = np.log(effect) if self.is_ratio else effect
        centre = distance + precision.bias
        threshold = self._critical_value * precision.se
        upper_tail = ndtr((centre - threshold) / precision.sd)
        lower_tail = ndtr((-centre - threshold) / precision.sd)
        return np.asarray(upper_tail + lower_tail)[()]

    def own_checks(self) -> Iterator[Check]:
        """Yield any reason why no size is advised, and then the findings of any simulation."""
        if self.is_biased:
            yield bias_check([self])
        elif not self.is_reachable:
            yield shortfall_check(self)
        yield from super().own_checks()

    def answer(self) -> str:
        """Say what size or power the formula gives."""
        answer = f"With {self.n_total} patients the power is {number(self.power)}"
        if self.target_power is not None:
            answer = f"For power {self.target_power:g} the formula gives {self.n_total} patients"
        if self.extrapolation_sd:
            answer += " (cautious)" if self.is_cautious else " in the population described"
        return answer

    def caution(self) -> str:
        """Say what the cautious size or power is, and what it allows for."""
        figure = f"The cautious power is {number(self.cautious_power)}"
        if self.n_cautious:
            figure = f"The cautious size is {self.n_cautious} patients"
        elif self.target_power is not None:
            figure += f", and no cautious size reaches {self.target_power:g}"
        return (
            f"{figure}. That allows for real patients to depart from the model, by as much as the "
            f"standard error allows for extrapolation ({number(self.extrapolation_sd)} at "
            f"{self.n_total} patients), and averages the power over such departures."
        )

    def verdict(self) -> str:
        """Say what simulation made of the power."""
        if self.simulation is None:
            return "This is from the asymptotic variance, and has not been checked by simulation."
        power = self.simulation.power["sandwich"]
        power_se = self.simulation.power_se["sandwich"]
        verdict = (
            f"Simulated trials of this size have power {power:.3f} "
            f"(Monte Carlo error {power_se:.3f})"
        )
        if self.n_suggested > self.n_total:
            return f"{verdict}, so the formula falls short: try about {self.n_suggested} patients."
        return f"{verdict}."

    def shortfall(self) -> str:
        """Say why no size is advised."""
        if self.is_biased:
            return f"No size is advised, because {self.model} is biased in this population."
        size = "cautious size" if self.is_cautious and self.extrapolation_sd else "size"
        return (
            f"No {size} reaches power {self.target_power:g}: more patients cannot settle the "
            f"extrapolation. Even {self.n_total} have power {number(self.power)}, and could "
            f"detect only an effect of {number(self.detectable_effect)} or beyond."
        )

    def notes(self) -> list[str]:
        """Return the reasons to doubt the plan."""
        notes = []
        if self.is_biased:
            notes.append(
                f"{self.model} is biased here, by {number(self.bias)} (Monte Carlo error "
                f"{number(self.bias_se)}), so no size makes its test valid. Choose another model."
            )
        if self.extrapolation_sd and self.is_cautious:
            notes.append(
                f"The standard error includes {number(self.extrapolation_sd)} for extrapolation. "
                "The power is an average over such errors, and differs in any one population."
            )
        if self.large_failed:
            notes.append(f"{self.large_failed} of the large simulated trials gave no variance.")
        if self.variance_se > _ROUGH_VARIANCE * self.variance:
            notes.append(
                f"The variance is uncertain by {self.variance_se / self.variance:.0%}, and so is "
                "the size. The model may be barely identified in this population."
            )
        is_small = min(self.n_new, self.n_standard) < _FEW_IN_ARM
        if self.simulation is None and self.is_reachable and is_small:
            notes.append("One arm is small, so the formula is rough. Check it by simulation.")
        return notes

    def table(self) -> Table:
        columns = ("design", "screened", "n_standard", "n_new", "variance", "power")
        if not self.is_reachable:
            blanks = [None] * (len(columns) - 1)
            return Table(columns, [("assured", *blanks), ("randomised", *blanks)])

        per_arm = self.n_randomised // 2
        power = self.power_at(randomised=True)
        rows = [
            ("assured", self.n_total, self.n_standard, self.n_new, self.variance, self.power),
            ("randomised", self.n_screened, per_arm, per_arm, self.randomised_variance, power),
        ]
        return Table(columns, rows)

    def blocks(self) -> list[Block]:
        cohort = f" with {self.n_earlier} earlier patients" if self.n_earlier else ""
        setting = (
            f"treating {self.rule} and analysing by {self.model}{cohort}. The true effect among "
            f"the treated is {number(self.effect)}."
        )
        notes = Bullets("Notes", self.notes())
        if not self.is_reachable:
            return [f"{self.shortfall()} That is when {setting}", notes]

        blocks: list[Block] = [f"{self.answer()}, {setting} {self.verdict()}"]
        if not self.is_cautious:
            blocks.append(self.caution())
        blocks += [self.table(), self._table_footnote(), notes]
        if self.simulation is not None:
            blocks += self.simulation.blocks()
        return blocks

    def headline(self) -> dict[str, Any]:
        figures = picked(
            self,
            "model",
            *_FIGURES,
            *_DERIVED_SIZES,
            "n_cautious",
            "cautious_power",
            "bias",
            "bias_se",
            "is_biased",
            "is_reachable",
            "detectable_effect",
            "extrapolation_sd",
            "n_earlier",
            "share_randomised",
            "is_cautious",
        )
        if not self.is_reachable:  # n_total stays a number, for the programs that compute with it.
            figures |= dict.fromkeys(_DERIVED_SIZES)
            if self.is_biased:
                figures |= dict.fromkeys(("power", "cautious_power", "detectable_effect"))

        figures["simulation"] = None if self.simulation is None else self.simulation.headline()
        figures["notes"] = self.notes()
        return figures

    def _table_footnote(self) -> str:
        scale = "log effect" if self.is_ratio else "effect"
        lost = f" {100 * self.test.dropout:g}% are lost at random." if self.test.dropout else ""
        who = "like those treated here" if self.share_randomised else "beyond the cutoff"
        return (
            f"Two-sided test at level {self.test.alpha:g}.{lost} The variance is n se({scale})^2 "
            f"in large simulated trials (Monte Carlo error {self.variance_se / self.variance:.1%})."
            f" The randomised trial takes only patients {who}, and adjusts for baseline."
        )

    @property
    def _analysed(self) -> float:
        """The patients who are left after dropout."""
        return self.n_total * (1 - self.test.dropout)

    @property
    def _distance(self) -> float:
        """The effect's signed distance from none, on the scale of the test."""
        return math.log(self.effect) if self.is_ratio else self.effect

    @property
    def _critical_value(self) -> float:
        return critical_value(1 - self.test.alpha)

    @property
    def _efficiency(self) -> float:
        """1 / variance, of an estimate with no allowance and no bias that has the same power."""
        if self.is_cautious or not self._distance:
            return 1 / self.variance
        se, sd, bias = self._precision(self._analysed)
        z_of_power = (abs(self._distance + bias) - self._critical_value * se) / sd
        shift = max(0, self._critical_value + z_of_power)
        return (shift / self._distance) ** 2 / self._analysed

    def _shift_for(self, power: float) -> float:
        """Return the mean of the z statistic at which the test has this power."""
        return self._critical_value + normal_quantile(power)

    def _precision(self, analysed: AnyArray) -> Precision:
        if self.error_curve is None:
            return _unbiased_precision(self.variance, analysed)
        return self.error_curve.at(analysed)

    def _allowance(self, analysed: float) -> float:
        if self.error_curve is None:
            return 0.0
        return float(np.interp(analysed, self.error_curve.sizes, self.error_curve.allowance))

    def _detectable(self, analysed: AnyArray) -> AnyArray:
        """Return the least distance from no effect, on the effect's side, that has the power."""
        se, sd, bias = self._precision(analysed)
        bias_away_from_null = math.copysign(1, self._distance) * bias
        threshold = self._critical_value * se - bias_away_from_null
        return np.maximum(threshold + normal_quantile(self.target_power or 0.8) * sd, 0)

    def _size_for(self, distance: float) -> int:
        """Return the fewest patients to recruit who detect this distance, or the most tried."""
        fewest = 2 * SMALLEST_ARM if self.error_curve is None else self.error_curve.sizes[0]
        sizes = np.geomspace(fewest, LARGEST, 2000)
        least_detectable = np.minimum.accumulate(self._detectable(sizes))
        analysed = np.interp(-distance, -least_detectable, sizes)  # Its abscissae must rise.
        return number_to_recruit(analysed, self.test.dropout)


class CutoffComparison(Result, kind="cutoff_comparison"):
    """The `plans` of several allocation rules, and the `best` of them."""

    plans: tuple[Plan, ...]

    @property
    def best_index(self) -> int:
        """The place of `best` among the plans."""
        ranks = [_rank(plan) for plan in self.plans]
        return ranks.index(min(ranks))

    @property
    def best(self) -> Plan:
        """The plan with the fewest patients, or the most power. No advice, unless `has_best`."""
        return self.plans[self.best_index]

    @property
    def has_best(self) -> bool:
        """Whether any plan has a valid test, and reaches the power if one was asked for."""
        return self.best.is_reachable and not self.best.is_biased

    def table(self) -> Table:
        columns = [*_FIGURES, "is_biased"]
        if not all(plan.is_cautious for plan in self.plans):
            columns.append("cautious_power" if self.best.target_power is None else "n_cautious")

        rows = []
        for plan in self.plans:
            figures = plan.headline()
            if not plan.is_reachable:
                figures |= dict.fromkeys(("n_total", "power", "variance", "variance_se"))
            rows.append([figures[column] for column in columns])
        return Table(tuple(columns), rows)

    def blocks(self) -> list[Block]:
        if not self.has_best:
            return ["None of these rules can be advised.", self.table(), _notes_by_rule(self.plans)]

        best = self.best
        others = [plan for plan in self.plans if plan is not best]
        return [
            self.table(),
            _notes_by_rule(others),
            "Who must be assured the new treatment is a clinical question. On precision alone, "
            f"the best of these is {best.rule}.",
            *best.blocks(),
        ]

    def headline(self) -> dict[str, Any]:
        plans = [plan.headline() for plan in self.plans]
        return {"has_best": self.has_best, "best": plans[self.best_index], "plans": plans}


def _rank(plan: Plan) -> tuple[bool, bool, int, float, float]:
    """Return a key that sorts valid plans first, then the smaller, then the more powerful."""
    return plan.is_biased, not plan.is_reachable, plan.n_total, -plan.strength, plan.variance


def _notes_by_rule(plans: Sequence[Plan]) -> Bullets:
    items = []
    for plan in plans:
        notes = plan.notes()
        if not (plan.is_reachable or plan.is_biased):  # A bias has a note of its own.
            notes.insert(0, plan.shortfall())
        items += [f"{plan.rule}: {note}" for note in notes]
    return Bullets("Notes", items)


def bias_check(plans: Sequence[Plan]) -> Check:
    """Return the finding that one model is biased under the rules of these plans."""
    rules = " or ".join(plan.rule for plan in plans)
    return Check(
        name="biased_model",
        statistic=max(abs(plan.bias) for plan in plans),
        flagged=True,
        sentence=(
            f"{plans[0].model} is biased in this population when treating {rules}, so no size "
            "makes its test valid."
        ),
        remedy="Choose a model that suits the population.",
    )


def shortfall_check(plan: Plan) -> Check:
    """Return the finding that no size gives an unbiased model the power that was asked for."""
    return Check(
        name="unreachable_power",
        statistic=plan.power,
        flagged=True,
        sentence=f"Treating {plan.rule}: {plan.shortfall()}",
        remedy="Plan for a larger effect, or randomise a band.",
    )


def number_to_recruit(analysed: float, dropout: float) -> int:
    """Return how many patients to recruit, so that at least `analysed` are left after dropout."""
    recruited = math.ceil(analysed) / (1 - dropout)
    return math.ceil(recruited - 1e-9)  # Rounding error must not add a patient.


def _unbiased_precision(variance: float, analysed: AnyArray) -> Precision:
    """Return the precision of an estimate with no bias and no allowance, given n Var."""
    se = np.sqrt(variance / analysed)
    return Precision(se=se, sd=se, bias=0.0)
