"""Observed against expected events, from a Poisson regression."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from jaxtrials.assured.parts.outcomes import are_counts, crude_rate_ratio, outcome_of, rate_rules
from jaxtrials.assured.parts.projection import Projected, ProjectionModel
from jaxtrials.assured.parts.projection_checks import lack_of_fit
from jaxtrials.data import Rule, Trial
from jaxtrials.engine import Check, Counterfactual, Fitted, Params, Weights, combined
from jaxtrials.engine.status import Root, first_failure
from jaxtrials.regression.glm import Poisson, bounded_exp, pearson


def equations(y: Array, t: Array, T: Array, Z: Array, beta: Array, effect: Array) -> list[Array]:
    """Eq 15-17, with t the exposure, T = 1 for the treated, and Z = (1, x, covariates)."""
    mu = t * bounded_exp(combined(Z, beta))
    return [
        Z * ((1 - T) * (y - mu))[:, None],
        T * (y - effect * mu),
    ]


class PoissonRate(ProjectionModel):
    """Finkelstein, Levin and Robbins's (1996, Eq 15-17) rate ratio.

    Poisson regression among standard patients gives mu = exposure exp(a + b x). The effect is
    observed over expected events among the treated, the root of the sum of T (y - effect mu).
    It assumes that the log rate on the standard treatment is linear in x, on both sides of the
    cutoff. The counts need not be Poisson: both the sandwich and the paper's variance
    (`variance="model"`) allow for overdispersion.

    Args:
        transform: x -> a number or a vector, to regress on in place of x.

    A trial without `exposure` gives everyone an exposure of 1. Covariates get slopes "gamma".
    Also reported: the treated patients' "observed" and "counterfactual" (or "expected") events.

    >>> import numpy as np, jaxtrials as jt
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=5000)
    >>> y = rng.poisson(np.exp(1 + 0.3 * x) * np.where(x > 0.5, 0.6, 1))  # Simulated.
    >>> fit = jt.fit(jt.PoissonRate(), jt.Trial(x=x, y=y, allocation=jt.above(0.5)))
    >>> round(float(fit.effect), 1)
    0.6
    """

    ratios: ClassVar[tuple[str, ...]] = ("effect", "expected")
    aliases: ClassVar[tuple[tuple[str, str], ...]] = (("counterfactual", "expected"),)
    uses: ClassVar[tuple[str, ...]] = ("exposure", "covariates")

    def rules(self, trial: Trial) -> Iterator[Rule]:
        return rate_rules(trial)

    def prepare(self, trial: Trial) -> Projected:
        terms = self.terms(trial)
        exposure = jnp.ones_like(trial.y) if trial.exposure is None else trial.exposure
        regression = Poisson(columns=terms.standard_columns, y=trial.y, exposure=exposure)
        return Projected(terms=terms, regression=regression)

    def start(self, data: Projected) -> Params:
        return {"coefficients": jnp.zeros_like(data.regression.columns[0]), "effect": jnp.ones(())}

    def equations(self, params: Params, data: Projected) -> list[Array]:
        return equations(
            y=data.regression.y,
            t=data.regression.exposure,
            T=data.terms.treated,
            Z=data.terms.design.columns,
            beta=params["coefficients"],
            effect=params["effect"],
        )

    def patient_terms(self, params: Params, data: Projected, trial: Trial) -> list[Array]:
        Z, beta = self.line(params, trial)
        return equations(
            y=trial.y,
            t=data.regression.exposure,
            T=data.terms.treated,
            Z=Z,
            beta=beta,
            effect=params["effect"],
        )

    def solve(self, data: Projected, weights: Weights, near: Params | None) -> Root:
        start = near["coefficients"] if near else None
        coefficients, status = data.regression.solve(weights, near=start)
        observed = weights @ (data.terms.treated * data.regression.y)
        expected = weights @ _expected(coefficients, data)
        return Root(
            params={"coefficients": coefficients, "effect": observed / expected},
            status=first_failure(data.terms.status(), status),
        )

    def report(self, params: Params, data: Projected, weights: Weights) -> Params:
        expected = weights @ _expected(params["coefficients"], data)
        return {
            "effect": params["effect"],
            "observed": params["effect"] * expected,
            "expected": expected,
            **data.terms.coefficients(params["coefficients"]),
            **data.terms.uptake(weights),
        }

    def model_cov(
        self, params: Params, data: Projected, weights: Weights, sensitivity: Array
    ) -> Array:
        regression = data.regression
        coefficients = params["coefficients"]
        standard_dispersion = regression.dispersion(coefficients, weights)
        of_scores = standard_dispersion * regression.information(coefficients, weights)

        means = params["effect"] * _expected(coefficients, data)
        treated_dispersion = pearson(regression.y - means, means, weights, fitted=1)
        of_treated_events = jnp.nan_to_num(treated_dispersion * (weights @ means))
        return sensitivity @ block_diag(of_scores, of_treated_events) @ sensitivity.T

    def statistics(self, params: Params, data: Projected, weights: Weights) -> Params:
        dispersion = data.regression.dispersion(params["coefficients"], weights)
        expected = weights @ _expected(params["coefficients"], data)
        # Overdispersed events come in clumps, and it is the clumps that may all be absent.
        return {"dispersion": dispersion, "expected_events": expected / jnp.maximum(dispersion, 1)}

    def estimand(self, trial: Trial) -> str:
        return "rate"

    def counterfactual(self, fit: Fitted) -> Counterfactual:
        def rate(params: Params, patients: Trial) -> Array:
            Z, beta = self.line(params, patients)
            return jnp.exp(Z @ beta)

        return Counterfactual(mean=rate)

    def tests(self, fit: Fitted) -> dict[str, Callable[[], Check]]:
        return {"lack_of_fit": partial(lack_of_fit, self, fit, link="log")}

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        outcome = outcome_of(trial)
        if outcome == "count" or (outcome == "measurement" and are_counts(trial.y)):
            yield cls(transform=options["transform"])

    def assumptions(self, trial: Trial) -> list[str]:
        return [
            f"On the standard treatment, the log rate is {self.linear_in(trial.source)}.",
            "The expected number of events is proportional to the exposure.",
        ]

    def naive(self, trial: Trial) -> tuple[str, float]:
        return crude_rate_ratio(trial)


def _expected(coefficients: Array, data: Projected) -> Array:
    """Return each treated patient's mean on the standard treatment, and 0 for the others."""
    return data.terms.treated * data.regression.mean(coefficients, data.terms.design.columns)
