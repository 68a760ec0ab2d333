"""One large, fixed sample of a population, which gives its true effect and its share treated."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data import AnyArray, InputError, Trial
from jaxtrials.data.allocation import Allocation, require_allocation
from jaxtrials.design.planning.population import (
    Column,
    Fields,
    Population,
    draw_baseline,
    keys_from,
    require_population,
)
from jaxtrials.design.planning.requirements import require_model
from jaxtrials.engine import (
    Compiled,
    Model,
    estimand_of,
    transforming,
    validate_inputs,
    with_functions_frozen,
)

_SEED = np.array([0x63656E73, 0x75730000])
_SIZE = 2**19
_WITH_OUTCOMES = 2**17
_FEWEST_IN_ARM = 100


class Truth(NamedTuple):
    """The true effect among the treated, and its Monte Carlo error."""

    effect: float
    se: float


class ReferenceSample(NamedTuple):
    """A large sample of a population. It is the same at every call.

    Attributes:
        expected: Each patient's mean outcome on the standard treatment, and on the new one.
        outcomes: The outcomes on each treatment, in that order. Only the first patients have them.
        is_ratio: Whether the effect is a ratio.
        model: The model as settled on these patients, or None if none was given.
        horizon: The time at which that model compares survival, or None.
    """

    x: np.ndarray
    expected: tuple[np.ndarray, np.ndarray]
    outcomes: tuple[Fields, Fields]
    is_ratio: bool
    model: Any
    population: Population
    horizon: AnyArray = None

    @classmethod
    def of(cls, population: Population, model: Model | None) -> Self:
        """Draw the sample. With a model, its truths are of what that model estimates."""
        if transforming():
            raise InputError("This function cannot run under jit, grad or vmap. Call it directly.")
        require_population(population)
        if model is not None:
            require_model(model)

        population = with_functions_frozen(population)
        for_means = population if model is None else population._for_estimand_of(model)
        levels, x, expected, outcomes = _draw_reference(population, for_means)
        population._require_levels(levels)
        if not np.isfinite(expected).all():
            remedy = "Check the slope and units."
            raise InputError(f"Some patients' mean outcome is not finite. {remedy}")

        sample = cls(
            x=x,
            expected=expected,
            outcomes=outcomes,
            is_ratio=population.is_ratio,
            model=None,
            population=population,
        )
        return sample if model is None else sample._with_model(model)

    def _with_model(self, model: Model) -> Self:
        """Return the sample with the model settled on it, and with that model's estimand."""
        on_standard, _ = self.outcomes
        untreated = Trial(
            x=self.x[:_WITH_OUTCOMES], **on_standard, treated=np.zeros(_WITH_OUTCOMES)
        )
        model = model.settled(untreated)
        estimand = estimand_of(model, untreated)
        return self._replace(model=model, is_ratio=estimand.is_ratio, horizon=estimand.horizon)

    def share_treated(self, allocation: Allocation) -> float:
        """Return the share of patients who are treated. A rule that empties an arm is refused."""
        self._require_both_arms(allocation)
        return float(_chance_of_new(allocation, self.x).mean())

    def share_randomised(self, allocation: Allocation) -> float:
        """Return the share of patients who are within a band."""
        chance = _chance_of_new(allocation, self.x)
        return float(np.mean((chance > 0) & (chance < 1)))

    def truth(self, allocation: Allocation) -> Truth:
        """Return the effect among the treated."""
        self._require_both_arms(allocation)
        chance = _chance_of_new(allocation, self.x)
        may_be_treated = chance > 0
        weights = chance[may_be_treated]
        standard, new = (means[may_be_treated] for means in self.expected)

        if self.is_ratio:
            mean_on_standard = np.average(standard, weights=weights)
            effect = np.average(new, weights=weights) / mean_on_standard
            influence = (new - effect * standard) / mean_on_standard
        else:
            effect = np.average(new - standard, weights=weights)
            influence = new - standard - effect
        se = np.linalg.norm(weights * influence) / weights.sum()

        # Twelve digits give back an effect that is the same for all, without rounding error.
        return Truth(effect=float(f"{effect:.12g}"), se=float(se))

    def treated(self, allocation: Allocation, n: int) -> np.ndarray:
        """Return which of the first `n` patients are treated, by a fixed draw within a band."""
        uniforms = np.random.default_rng(0).random(n)
        return uniforms < _chance_of_new(allocation, self.x[:n])

    def trial(self, allocation: Allocation, n: int = _WITH_OUTCOMES, earlier: int = 0) -> Trial:
        """Return the trial of the first `n` patients, or of all who have outcomes."""
        earlier = min(earlier, _WITH_OUTCOMES // 2)
        rows = min(n + earlier, _WITH_OUTCOMES)
        is_earlier = np.arange(rows) >= rows - earlier
        treated = self.treated(allocation, rows) & ~is_earlier

        standard, new = self.outcomes
        fields = {}
        for name in new:
            # Transposing lets one arm for each patient broadcast over a field with many columns.
            fields[name] = np.where(treated, new[name][:rows].T, standard[name][:rows].T).T
        if earlier:
            fields["earlier"] = is_earlier
        return Trial(x=self.x[:rows], **fields, allocation=allocation, treated=treated)

    def require_fit(self, allocation: Allocation, earlier: int) -> None:
        """Raise an `InputError` that names any mismatch between the model and the design.

        The fits to simulated trials are traced, and so could give only a status.
        """
        self._require_both_arms(allocation)
        validate_inputs(self.model, self.trial(allocation, earlier=earlier))

    def _require_both_arms(self, allocation: Allocation) -> None:
        require_allocation(allocation)
        chance = _chance_of_new(allocation, self.x)
        n_new = chance[:_WITH_OUTCOMES].sum()
        if not _FEWEST_IN_ARM <= n_new <= _WITH_OUTCOMES - _FEWEST_IN_ARM:
            low, high = np.quantile(self.x, [0.01, 0.99])
            raise InputError(
                f"The rule {allocation.describe()} treats {chance.mean():.2%} of this population, "
                f"whose x mostly runs from {low:.4g} to {high:.4g}. Move the cutoff."
            )


def _chance_of_new(allocation: Allocation, x: np.ndarray) -> np.ndarray:
    if allocation.is_band:
        return allocation.probability(x)
    return allocation.treats(x).astype(float)


@Compiled
def _draw_reference(
    population: Population, for_means: Population
) -> tuple[Column, Column, tuple[Column, Column], tuple[Fields, Fields]]:
    """Return the levels and x, and then the means and the outcomes on each treatment."""
    keys = keys_from(_SEED)
    levels, x = draw_baseline(population, keys, _SIZE)

    def on_treatment(is_new: Array) -> tuple[Column, Fields]:
        treated = jnp.full(_SIZE, is_new)
        first = slice(_WITH_OUTCOMES)
        outcomes = population.outcome(keys.outcomes, levels[first], x[first], treated[first])
        return for_means.expected(levels, x, treated), outcomes

    means, outcomes = jax.lax.map(on_treatment, jnp.array([False, True]))
    on_standard = jax.tree.map(lambda both: both[0], outcomes)
    on_new = jax.tree.map(lambda both: both[1], outcomes)
    return levels, x, (means[0], means[1]), (on_standard, on_new)
