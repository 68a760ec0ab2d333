"""Observed against expected risk, from a logistic regression."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from jaxtrials.assured.parts.outcomes import outcome_of
from jaxtrials.assured.parts.projection import Projected, ProjectionModel
from jaxtrials.assured.parts.projection_checks import lack_of_fit
from jaxtrials.data import Rule, Trial, binary_rules
from jaxtrials.engine import Check, Counterfactual, Fitted, Params, Weights
from jaxtrials.engine.numerics.algebra import combined, mean, quotient
from jaxtrials.engine.status import Root, first_failure
from jaxtrials.regression.glm import Logistic


def equations(y: Array, T: Array, Z: Array, beta: Array, observed: Array) -> list[Array]:
    """The plan of Eq 15-17, with T = 1 for the treated, and Z = (1, x, covariates).

    The effect is `observed` less the treated patients' mean p.
    """
    p = jax.nn.sigmoid(combined(Z, beta))
    return [
        Z * ((1 - T) * (y - p))[:, None],
        T * (y - observed),
    ]


class LogisticRisk(ProjectionModel):
    """The plan of Finkelstein, Levin and Robbins (1996), carried over to a binary outcome.

    Logistic regression among standard patients gives the risk p = expit(a + b x). The effect is
    the treated patients' observed risk less their mean p. Also reported: "risk_ratio", and
    "nnt" = 1 / effect, the number needed to treat, which is negative where the risk falls.
    It assumes that the log odds on the standard treatment are linear in x, on both sides of the
    cutoff. `variance="model"` uses binomial variances, given x.

    The two risks are the parameters "observed" and "counterfactual" (or "expected").

    Args:
        transform: x -> a number or a vector, to regress on in place of x.

    >>> import numpy as np, jaxtrials as jt
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=20_000)
    >>> y = rng.random(20_000) < np.where(x > 0.5, 0.5, 1) / (1 + np.exp(-x))  # Simulated.
    >>> fit = jt.fit(jt.LogisticRisk(), jt.Trial(x=x, y=y, allocation=jt.above(0.5)))
    >>> round(float(fit.params["risk_ratio"]), 1)
    0.5
    """

    ratios: ClassVar[tuple[str, ...]] = ("risk_ratio",)
    reciprocals: ClassVar[tuple[str, ...]] = ("nnt",)
    probabilities: ClassVar[tuple[str, ...]] = ("observed", "expected")
    difference_of: ClassVar[tuple[str, ...]] = ("observed", "expected")
    aliases: ClassVar[tuple[tuple[str, str], ...]] = (("counterfactual", "expected"),)
    uses: ClassVar[tuple[str, ...]] = ("covariates",)

    def rules(self, trial: Trial) -> Iterator[Rule]:
        yield from binary_rules("y", trial.y)

    def prepare(self, trial: Trial) -> Projected:
        terms = self.terms(trial)
        regression = Logistic(columns=terms.standard_columns, y=trial.y)
        return Projected(terms=terms, regression=regression)

    def start(self, data: Projected) -> Params:
        return {"coefficients": jnp.zeros_like(data.regression.columns[0]), "risk": jnp.zeros(())}

    def equations(self, params: Params, data: Projected) -> list[Array]:
        return equations(
            y=data.regression.y,
            T=data.terms.treated,
            Z=data.terms.design.columns,
            beta=params["coefficients"],
            observed=params["risk"],
        )

    def patient_terms(self, params: Params, data: Projected, trial: Trial) -> list[Array]:
        Z, beta = self.line(params, trial)
        risks = jax.nn.sigmoid(Z @ beta) + params["effect"]
        return equations(y=trial.y, T=data.terms.treated, Z=Z, beta=beta, observed=risks)

    def solve(self, data: Projected, weights: Weights, near: Params | None) -> Root:
        start = near["coefficients"] if near else None
        coefficients, status = data.regression.solve(weights, near=start)
        risk = mean(data.regression.y, weights * data.terms.treated)
        return Root(
            params={"coefficients": coefficients, "risk": risk},
            status=first_failure(data.terms.status(), status),
        )

    def report(self, params: Params, data: Projected, weights: Weights) -> Params:
        observed = params["risk"]
        expected = _expected_risk(params, data, weights)
        return {
            **data.terms.coefficients(params["coefficients"]),
            "effect": observed - expected,
            "observed": observed,
            "expected": expected,
            "risk_ratio": observed / expected,
            "nnt": quotient(jnp.ones(()), observed - expected),
            **data.terms.uptake(weights),
        }

    def model_cov(
        self, params: Params, data: Projected, weights: Weights, sensitivity: Array
    ) -> Array:
        of_scores = data.regression.information(params["coefficients"], weights)
        n_treated = weights @ data.terms.treated
        of_treated_events = n_treated * params["risk"] * (1 - params["risk"])
        return sensitivity @ block_diag(of_scores, of_treated_events) @ sensitivity.T

    def statistics(self, params: Params, data: Projected, weights: Weights) -> Params:
        n_treated = weights @ data.terms.treated
        return {"expected_events": n_treated * _expected_risk(params, data, weights)}

    def estimand(self, trial: Trial) -> str:
        return "risk"

    def counterfactual(self, fit: Fitted) -> Counterfactual:
        def risk(params: Params, patients: Trial) -> Array:
            Z, beta = self.line(params, patients)
            return jax.nn.sigmoid(Z @ beta)

        return Counterfactual(mean=risk)

    def tests(self, fit: Fitted) -> dict[str, Callable[[], Check]]:
        return {"lack_of_fit": partial(lack_of_fit, self, fit, link="logit")}

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        if outcome_of(trial) == "binary":
            yield cls(transform=options["transform"])

    def assumptions(self, trial: Trial) -> list[str]:
        return [f"On the standard treatment, the log odds are {self.linear_in(trial.source)}."]

    def checks(self, fit: Fitted) -> Iterator[Check]:
        risk = float(fit.params["observed"])
        if risk in (0, 1):
            yield Check(
                name="uniform_outcome",
                statistic=risk,
                flagged=True,
                sentence=(
                    f"{'Every' if risk else 'No'} treated patient had the event, so the standard "
                    "error of the risk difference leaves out that arm's uncertainty."
                ),
                remedy=(
                    "Report the risk ratio of the outcome that no treated patient had, with its "
                    "one-sided limit."
                ),
                urgent=True,
            )


def _expected_risk(params: Params, data: Projected, weights: Weights) -> Array:
    """Return the treated patients' mean risk on the standard treatment."""
    risks = data.regression.mean(params["coefficients"], data.terms.design.columns)
    return mean(risks, weights * data.terms.treated)
