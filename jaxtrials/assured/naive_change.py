"""The plain comparison of changes, which regression to the mean makes wrong."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxtrials.assured.normal_uv import NormalUV
from jaxtrials.assured.parts.change_model import ChangeModel, measures_one_level
from jaxtrials.data.trial import Trial
from jaxtrials.engine import Check, Fitted, Model, Params, Root, Weights
from jaxtrials.engine.description import Counterfactual, Diagnostics
from jaxtrials.engine.numerics.solve import solve_linear_sum


def equations(D: Array, T: Array, *, c: Array, effect: Array) -> list[Array]:
    """Each arm's mean of D = y - x, where T = 1 for the treated."""
    return [(1 - T) * (D - c), T * (D - c - effect)]


class NaiveChange(ChangeModel):
    """The difference between the arms in mean D = y - x. It is here as a warning.

    With noise of variance sigma^2 in x, it tends to effect - s sigma^2 f(a) / (p (1 - p)), where
    f(a) is the density of x at the cutoff, p the share treated, and s is +1 where high x is
    treated (Robbins and Zhang 1989, Eq 21). It is right only if x has no noise.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 2000))
    >>> trial = jt.Trial(x=level + noise, y=level + later_noise, allocation=jt.above(1))
    >>> bool(jt.fit(jt.NaiveChange(), trial).p_value < 0.001)  # Simulated with no effect.
    True
    """

    whole_cohort: ClassVar[bool] = False

    def start(self, data: Trial) -> Params:
        return {"c": jnp.zeros(()), "effect": jnp.zeros(())}

    def equations(self, params: Params, data: Trial) -> list[Array]:
        return equations(D=data.y - data.x, T=data.treated.astype(float), **params)

    def solve(self, data: Trial, weights: Weights, near: Params | None) -> Root:
        return solve_linear_sum(lambda at: self.equations(at, data), self.start(data), weights)

    def counterfactual(self, fit: Fitted) -> Counterfactual:
        def shifted_baseline(params: Params, patients: Trial) -> Array:
            return patients.x + params["c"]

        return Counterfactual(mean=shifted_baseline, has_band=False)

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        return {}

    def assuming(self, sigma: float) -> Model:
        return NormalUV(sigma=sigma)

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        if measures_one_level(trial):
            yield cls()

    def meaning(self, trial: Trial) -> str:
        return "the difference between the arms in mean change from baseline"

    def assumptions(self, trial: Trial) -> list[str]:
        return [f"{trial.source.name('x')} is measured without noise, which is hardly ever so."]

    def naive(self, trial: Trial) -> None:
        return None

    def checks(self, fit: Fitted) -> Iterator[Check]:
        yield Check(
            name="naive",
            statistic=float(fit.effect),
            flagged=True,
            sentence="This is the naive figure: regression to the mean biases it.",
            remedy="Do not report it as the effect.",
        )
