"""The results of `plan` and `compare_cutoffs`."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxtrials.data.errors import InputError
from jaxtrials.design.planning.simulation_result import Simulation
from jaxtrials.design.sample_size.power import PlannedTest
from jaxtrials.engine.numerics.distributions import critical_value, normal_quantile
from jaxtrials.engine.results.base import Record, Result
from jaxtrials.engine.results.display import Block, Bullets, Table, number

_BIAS_ERRORS = 4  # A t statistic on 15 degrees of freedom passes this once in a thousand.
_ROUGH_VARIANCE = 0.05
_FEW_IN_ARM = 30
_MOST_GROWTH = 4
_FIGURES = (
    *("rule", "share_treated", "effect", "variance", "variance_se", "n_total", "power"),
    *("n_randomised", "n_screened"),
)


class ErrorCurve(Record):
    """The standard error, and its allowance for extrapolation, at each number analysed."""

    kind: ClassVar[str] = "error_curve"

    sizes: np.ndarray
    se: np.ndarray
    allowance: np.ndarray

    def variance_at(self, analysed: ArrayLike) -> Any:
        """Return n se^2. Below the first size it is constant, and beyond the last the se is."""
        n = np.maximum(analysed, self.sizes[0])
        return n * np.exp(2 * np.interp(np.log(n), np.log(self.sizes), np.log(self.se)))

    def size_for(self, se: float) -> float:
        """Return the least size with this standard error, or else the largest that was tried."""
        falling = np.minimum.accumulate(self.se)
        return float(np.exp(np.interp(-np.log(se), -np.log(falling), np.log(self.sizes))).round(6))


class Plan(Result):
    """The size and power of an assured design, beside the randomised trial of equal power.

    Attributes:
        n_total: The patients to recruit, over both arms; unless `is_reachable`, the most tried.
        effect: The true effect among the treated.
        variance, randomised_variance: n Var(effect) in each design; for a ratio, of its logarithm.
        bias: The model's bias in large trials.
        variance_se, bias_se: Monte Carlo errors.
        large_failed: The large trials that gave no variance.
        simulation: Simulated trials of the planned size, if a key was given.
        error_curve: For a model with an allowance for extrapolation, which `variance` includes.
        n_earlier: The patients of an earlier cohort, who are not among `n_total`.
    """

    kind: ClassVar[str] = "plan"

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
        """Whether some size has the power that was asked for."""
        wanted = self.target_power
        return wanted is None or self.error_curve is None or self.power > wanted - 1e-3

    @property
    def extrapolation_sd(self) -> float:
        """The allowance in the standard error at `n_total`; for a ratio, on the log scale."""
        curve, analysed = self.error_curve, self.n_total * (1 - self.test.dropout)
        return 0.0 if curve is None else float(np.interp(analysed, curve.sizes, curve.allowance))

    @property
    def detectable_effect(self) -> float:
        """The effect at which `n_total` patients have the power asked for, or else 0.8."""
        z = critical_value(1 - self.test.alpha) + normal_quantile(self.target_power or 0.8)
        size = z * math.sqrt(self.variance / (self.n_total * (1 - self.test.dropout)))
        size = math.copysign(size, self.effect - self.is_ratio)
        return math.exp(size) if self.is_ratio else size

    def shortfall(self) -> str:
        """Say that no size reaches the power, and what could be detected."""
        return (
            f"No size reaches power {self.target_power:g}: more patients cannot settle the "
            f"extrapolation. Even {self.n_total} have power {number(self.power)}, and could "
            f"detect only an effect of {number(self.detectable_effect)} or beyond."
        )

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
        return 2 * max(2, math.ceil(self.n_total * self.randomised_variance / self.variance / 2))

    @property
    def n_screened(self) -> int:
        """The patients that the randomised trial must screen to find those."""
        return math.ceil(self.n_randomised / self.share_treated)

    @property
    def n_suggested(self) -> int:
        """`n_total`, or a larger size to try if simulation falls short of `target_power`.

        It takes the simulated test statistic to grow with the root of n. Check it in its turn.
        """
        if self.simulation is None or self.target_power is None:
            return self.n_total
        power, error = self.simulation.power["sandwich"], self.simulation.power_se["sandwich"]
        if power >= self.target_power - 2 * error:
            return self.n_total
        critical = critical_value(1 - self.test.alpha)
        wanted, had = critical + normal_quantile([self.target_power, max(power, self.test.alpha)])
        return math.ceil(self.n_total * min(_MOST_GROWTH, (wanted / had) ** 2))

    @property
    def is_biased(self) -> bool:
        """Whether the large trials show that the model is biased here, beyond any allowance."""
        allowed = 2 * self.extrapolation_sd * (self.effect if self.is_ratio else 1)
        return abs(self.bias) > _BIAS_ERRORS * self.bias_se + allowed

    def power_at(
        self,
        *,
        effect: ArrayLike | None = None,
        n_total: ArrayLike | None = None,
        randomised: bool = False,
        randomized: bool = False,
    ) -> Any:
        """Return the power at other effects or sizes, at the same precision. Arrays broadcast.

        With `randomised` it is the randomised trial's, and `n_total` counts those randomised.
        """
        randomised = randomised or randomized
        planned = self.n_randomised if randomised else self.n_total
        total = np.asarray(planned if n_total is None else n_total, float)
        effect = np.asarray(self.effect if effect is None else effect, float)
        if not np.all(np.isfinite(total) & (total > 0)):
            raise InputError("n_total is not positive and finite. Give numbers of patients.")
        if not np.all(np.isfinite(effect) & ((effect > 0) | (not self.is_ratio))):
            raise InputError("effect is not finite, or a ratio is not positive. Correct it.")
        variance = self.randomised_variance if randomised else self.variance
        if self.error_curve is not None and not randomised:
            variance = self.error_curve.variance_at(total * (1 - self.test.dropout))
        sd = np.sqrt(variance) / 2
        size, half = np.abs(np.log(effect) if self.is_ratio else effect) / sd, total / 2
        analysed = half * (1 - self.test.dropout)
        return np.asarray(self.test.power(size, analysed, analysed))[()]

    def notes(self) -> list[str]:
        """Return the reasons to doubt the plan."""
        notes = []
        if self.is_biased:
            notes.append(
                f"{self.model} is biased here, by {number(self.bias)} (Monte Carlo error "
                f"{number(self.bias_se)}), so no size makes its test valid. Choose another model."
            )
        if self.extrapolation_sd:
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
        if self.simulation is None and min(self.n_new, self.n_standard) < _FEW_IN_ARM:
            notes.append("One arm is small, so the formula is rough. Check it by simulation.")
        return notes

    def table(self) -> Table:
        half = self.n_randomised // 2
        rows = [
            ("assured", self.n_total, self.n_standard, self.n_new, self.variance, self.power),
            (
                *("randomised", self.n_screened, half, half, self.randomised_variance),
                self.power_at(randomised=True),
            ),
        ]
        return Table(("design", "screened", "n_standard", "n_new", "variance", "power"), rows)

    def blocks(self) -> list[Block]:
        answer = f"With {self.n_total} patients the power is {number(self.power)}"
        if self.target_power is not None:
            answer = f"For power {self.target_power:g} the formula gives {self.n_total} patients"
        if not self.is_reachable:
            answer = self.shortfall().removesuffix(".")
        scale = "log effect" if self.is_ratio else "effect"
        lost = f" {100 * self.test.dropout:g}% are lost at random." if self.test.dropout else ""
        earlier = f" with {self.n_earlier} earlier patients" * bool(self.n_earlier)
        who = "like those treated here" if self.share_randomised else "beyond the cutoff"
        return [
            f"{answer}, treating {self.rule} and analysing by {self.model}{earlier}. The true "
            f"effect among the treated is {number(self.effect)}. {self._verdict()}",
            self.table(),
            f"Two-sided test at level {self.test.alpha:g}.{lost} The variance is n Var({scale}) in "
            f"large simulated trials (Monte Carlo error {self.variance_se / self.variance:.1%}). "
            f"The randomised trial takes only patients {who}, and adjusts for baseline.",
            Bullets("Notes", self.notes()),
            *(self.simulation.blocks() if self.simulation else []),
        ]

    def headline(self) -> dict[str, Any]:
        names: tuple[str, ...] = ("model", *_FIGURES, "n_standard", "n_new", "n_suggested")
        names += ("bias", "bias_se", "is_biased", "is_reachable", "detectable_effect")
        names += ("extrapolation_sd", "n_earlier", "share_randomised")
        simulated = self.simulation.headline() if self.simulation else None
        figures = {name: getattr(self, name) for name in names}
        return figures | {"simulation": simulated, "notes": self.notes()}

    def _verdict(self) -> str:
        if self.simulation is None:
            return "This is from the asymptotic variance, and has not been checked by simulation."
        power, error = self.simulation.power["sandwich"], self.simulation.power_se["sandwich"]
        said = (
            f"Simulated trials of this size have power {power:.3f} (Monte Carlo error {error:.3f})"
        )
        if self.n_suggested > self.n_total:
            return f"{said}, so the formula falls short: try about {self.n_suggested} patients."
        return f"{said}."


class CutoffComparison(Result):
    """The `plans` of several allocation rules, and the `best` of them."""

    kind: ClassVar[str] = "cutoff_comparison"

    plans: tuple[Plan, ...]

    @property
    def best_index(self) -> int:
        """The place of `best` among the plans."""

        def rank(found: Plan) -> tuple[bool, int, float, float]:
            distance = math.log(found.effect) if found.is_ratio else found.effect
            return found.is_biased, found.n_total, -(distance**2) / found.variance, found.variance

        return min(range(len(self.plans)), key=lambda index: rank(self.plans[index]))

    @property
    def best(self) -> Plan:
        """The plan with the fewest patients, or the most power. One with a bias comes last."""
        return self.plans[self.best_index]

    def table(self) -> Table:
        names = (*_FIGURES, "is_biased")
        return Table(names, [[getattr(found, name) for name in names] for found in self.plans])

    def blocks(self) -> list[Block]:
        others = [found for found in self.plans if found is not self.best]
        notes = [f"{found.rule}: {note}" for found in others for note in found.notes()]
        return [
            self.table(),
            Bullets("Notes", notes),
            "Who must be assured the new treatment is a clinical question. On precision alone, "
            f"the best of these is {self.best.rule}.",
            *self.best.blocks(),
        ]

    def headline(self) -> dict[str, Any]:
        return {"best": self.best.headline(), "plans": [found.headline() for found in self.plans]}
