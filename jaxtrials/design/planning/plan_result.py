"""The result of `plan`."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxtrials.data import SMALLEST_ARM, InputError
from jaxtrials.design.planning.expected import ErrorCurve
from jaxtrials.design.planning.simulation import Simulation
from jaxtrials.design.sample_size.power import PlannedTest
from jaxtrials.engine import Block, Bullets, Result, Table, number, picked
from jaxtrials.engine.numerics.distributions import critical_value, normal_quantile

LARGEST = 1_000_000
_BIAS_ERRORS = 4  # A t statistic on 15 degrees of freedom passes this once in a thousand.
_ROUGH_VARIANCE = 0.05
_FEW_IN_ARM = 30
_MOST_GROWTH = 4
FIGURES = (
    *("rule", "share_treated", "effect", "variance", "variance_se", "n_total", "power"),
    *("n_randomised", "n_screened"),
)
_SIZES = ("n_standard", "n_new", "n_suggested", "n_randomised", "n_screened")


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
        """The size whose `cautious_power` is enough too, if a power was asked for and one has."""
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
        """Whether these are the cautious figures too: with no allowance, or from version 0.1."""
        return self.error_curve is None or self.error_curve.sampling is None

    @property
    def extrapolation_sd(self) -> float:
        """The allowance in the standard error at `n_total`; for a ratio, on the log scale."""
        return self._allowance(self._analysed)

    @property
    def detectable_effect(self) -> float:
        """The effect at which `n_total` patients have the power asked for, or else 0.8."""
        size = math.copysign(self._detectable(self._analysed), self._distance)
        return math.exp(size) if self.is_ratio else size

    def cautious(self) -> "Plan":
        """Return the plan of this size in which the estimate varies by the whole standard error."""
        curve = self.error_curve and dataclasses.replace(self.error_curve, sampling=None, bias=None)
        return dataclasses.replace(self, error_curve=curve, simulation=None)

    def sized(self) -> "Plan":
        """Return the plan of the least size that has `target_power`, or else of the most tried."""
        n = self._size_for(-math.inf if self.is_biased else abs(self._distance))
        variance = (analysed := n * (1 - self.test.dropout)) * self._errors(analysed)[0] ** 2
        rough = self.variance_se / self.variance
        return dataclasses.replace(self, n_total=n, variance=variance, variance_se=rough * variance)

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
        return 2 * max(2, math.ceil(self.n_total * self.randomised_variance * self._efficiency / 2))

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
        power, error = self.simulation.power["sandwich"], self.simulation.power_se["sandwich"]
        if power >= self.target_power - 2 * error:
            return self.n_total
        critical, most = critical_value(1 - self.test.alpha), _MOST_GROWTH * self.n_total
        wanted, had = critical + normal_quantile([self.target_power, max(power, self.test.alpha)])
        if self.is_cautious:
            return min(most, math.ceil(self.n_total * (wanted / had) ** 2))
        lost = (critical + normal_quantile(self.power) - had) * self._errors(self._analysed)[1]
        return min(most, self._size_for(abs(self._distance) - lost))

    @property
    def is_biased(self) -> bool:
        """Whether the large trials show that the model is biased here, beyond any allowance."""
        size = getattr(self.error_curve, "large_size", None) or self._analysed
        allowed = 2 * self._allowance(size) * (self.effect if self.is_ratio else 1)
        return abs(self.bias) > _BIAS_ERRORS * self.bias_se + allowed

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
        planned = self.n_randomised if randomised else self.n_total
        total = np.asarray(planned if n_total is None else n_total, float)
        effect = np.asarray(self.effect if effect is None else effect, float)
        if not np.all(np.isfinite(total) & (total > 0)):
            raise InputError("n_total is not positive and finite. Give numbers of patients.")
        if not np.all(np.isfinite(effect) & ((effect > 0) | (not self.is_ratio))):
            raise InputError("effect is not finite, or a ratio is not positive. Correct it.")
        analysed = total * (1 - self.test.dropout)
        se, sd, bias = self._errors(analysed, randomised=randomised)
        centre = (np.log(effect) if self.is_ratio else effect) + bias
        margin = critical_value(1 - self.test.alpha) * se
        return np.asarray(ndtr((centre - margin) / sd) + ndtr((-centre - margin) / sd))[()]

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
        half = self.n_randomised // 2
        power = self.power_at(randomised=True)
        rows = [
            ("assured", self.n_total, self.n_standard, self.n_new, self.variance, self.power),
            ("randomised", self.n_screened, half, half, self.randomised_variance, power),
        ]
        shown = rows if self.is_reachable else [(row[0], *[None] * 5) for row in rows]
        return Table(("design", "screened", "n_standard", "n_new", "variance", "power"), shown)

    def blocks(self) -> list[Block]:
        earlier = f" with {self.n_earlier} earlier patients" * bool(self.n_earlier)
        setting = (
            f"treating {self.rule} and analysing by {self.model}{earlier}. The true effect among "
            f"the treated is {number(self.effect)}."
        )
        if not self.is_reachable:
            return [f"{self.shortfall()} That is when {setting}", Bullets("Notes", self.notes())]
        scale = "log effect" if self.is_ratio else "effect"
        lost = f" {100 * self.test.dropout:g}% are lost at random." if self.test.dropout else ""
        who = "like those treated here" if self.share_randomised else "beyond the cutoff"
        return [
            f"{self.answer()}, {setting} {self.verdict()}",
            *([] if self.is_cautious else [self.caution()]),
            self.table(),
            f"Two-sided test at level {self.test.alpha:g}.{lost} The variance is n se({scale})^2 "
            f"in large simulated trials (Monte Carlo error {self.variance_se / self.variance:.1%})."
            f" The randomised trial takes only patients {who}, and adjusts for baseline.",
            Bullets("Notes", self.notes()),
            *(self.simulation.blocks() if self.simulation else []),
        ]

    def headline(self) -> dict[str, Any]:
        names: tuple[str, ...] = ("model", *FIGURES, *_SIZES, "n_cautious", "cautious_power")
        names += ("bias", "bias_se", "is_biased", "is_reachable", "detectable_effect")
        names += ("extrapolation_sd", "n_earlier", "share_randomised", "is_cautious")
        simulated = self.simulation.headline() if self.simulation else None
        figures = picked(self, *names)
        if not self.is_reachable:  # n_total stays a number, for the programs that compute with it.
            powers = ("power", "cautious_power", "detectable_effect") * self.is_biased
            figures |= dict.fromkeys((*_SIZES, *powers))
        return figures | {"simulation": simulated, "notes": self.notes()}

    @property
    def _analysed(self) -> float:
        return self.n_total * (1 - self.test.dropout)

    @property
    def _distance(self) -> float:
        return math.log(self.effect) if self.is_ratio else self.effect

    @property
    def strength(self) -> float:
        """Each patient's share of the test's squared shift. It ranks powers that round to 1."""
        return self._distance**2 * self._efficiency

    @property
    def _efficiency(self) -> float:
        """1 / variance, of an estimate with no allowance and no bias that has the same power."""
        if self.is_cautious or not self._distance:
            return 1 / self.variance
        (se, sd, bias), critical = self._errors(self._analysed), critical_value(1 - self.test.alpha)
        shift = max(0, critical + (abs(self._distance + bias) - critical * se) / sd)
        return (shift / self._distance) ** 2 / self._analysed

    def _errors(self, analysed: Any, *, randomised: bool = False) -> tuple[Any, Any, Any]:
        """Return the se that the test uses, and the estimate's own sd and bias."""
        if self.error_curve is not None and not randomised:
            return self.error_curve.at(analysed)
        se = np.sqrt((self.randomised_variance if randomised else self.variance) / analysed)
        return se, se, 0.0

    def _allowance(self, analysed: float) -> float:
        curve = self.error_curve
        return 0.0 if curve is None else float(np.interp(analysed, curve.sizes, curve.allowance))

    def _detectable(self, analysed: Any) -> Any:
        """Return the least distance from no effect, on the effect's side, that has the power."""
        se, sd, bias = self._errors(analysed)
        margin = critical_value(1 - self.test.alpha) * se - math.copysign(1, self._distance) * bias
        return np.maximum(margin + normal_quantile(self.target_power or 0.8) * sd, 0)

    def _size_for(self, distance: float) -> int:
        fewest = 2 * SMALLEST_ARM if self.error_curve is None else self.error_curve.sizes[0]
        sizes = np.geomspace(fewest, LARGEST, 2000)
        analysed = np.interp(-distance, -np.minimum.accumulate(self._detectable(sizes)), sizes)
        return math.ceil(math.ceil(analysed) / (1 - self.test.dropout) - 1e-9)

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
        power, error = self.simulation.power["sandwich"], self.simulation.power_se["sandwich"]
        said = f"Simulated trials of this size have power {power:.3f}"
        said += f" (Monte Carlo error {error:.3f})"
        if self.n_suggested > self.n_total:
            return f"{said}, so the formula falls short: try about {self.n_suggested} patients."
        return f"{said}."
