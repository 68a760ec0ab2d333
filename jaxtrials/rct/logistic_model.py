"""Logistic regression on the arm and the covariates."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array

from jaxtrials.data.errors import listing
from jaxtrials.data.formula import Formula
from jaxtrials.data.rules import Rule, binary_rules
from jaxtrials.data.trial import Trial
from jaxtrials.engine.check import Check
from jaxtrials.engine.display import number
from jaxtrials.engine.equations import Params, Weights
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.numerics.algebra import mean
from jaxtrials.engine.status import Status
from jaxtrials.rct.adjusted_model import (
    AdjustedModel,
    Data,
    Support,
    covariate_names,
    covariate_terms,
    covariates_of,
    design_of,
    examine,
    find_levels,
    natural,
    null_space,
    separate,
    standardised_means,
)
from jaxtrials.regression.glm import Logistic

_EVENTS_PER_COEFFICIENT = 5
_USE_PROPORTIONS = "Compare the risks with jt.rct.proportions (--analysis proportions)."


class LogisticRegression(AdjustedModel):
    """logit P(y = 1) = intercept + log(effect) T + slopes' (x, covariates): `logistic`'s model.

    The effect is the odds ratio at equal covariates (Oughton 2025, section 6.3). "risk_standard"
    and "risk_new" average the predictions over all patients, were all in one arm, and give
    "risk_difference" and "risk_ratio". `variance="model"` is the inverse information, which
    takes the covariates as fixed; the sandwich also counts their sampling.

    Where all patients of a covariate's level have one outcome, the likelihood is greatest in the
    limit that predicts them exactly. The estimates are those of that limit, with a warning, and
    a coefficient that has no finite value is NaN. Any other separation is a failure.

    >>> import jaxtrials as jt
    >>> trial = jt.Trial(y=[1, 0, 1, 0], treated=[1, 1, 0, 0], weights=[38, 17, 17, 35])
    >>> round(float(jt.fit(jt.rct.LogisticRegression(), trial, variance="model").effect), 3)
    4.602
    """

    ratios: ClassVar[tuple[str, ...]] = ("effect", "risk_ratio")

    _terms: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    def sized(self, trial: Trial, *, resampling: bool) -> "LogisticRegression":
        terms = covariate_terms(trial)
        return dataclasses.replace(self, _terms=tuple(map(list(dict.fromkeys(terms)).index, terms)))

    def rules(self, trial: Trial) -> Iterator[Rule]:
        yield from binary_rules("y", trial.y)

    def prepare(self, trial: Trial) -> Data:
        design, covariates = design_of(trial), jax.lax.stop_gradient(covariates_of(trial))
        levels = find_levels(covariates, self._terms or tuple(range(covariates.shape[1])))
        regression, members = Logistic(design.columns, trial.y), levels.members(covariates)
        return Data(design, regression, trial.weights, jnp.zeros(()), levels, members)

    def support(self, data: Data, weights: Weights) -> Support:
        assert data.members is not None
        kept, rounds = separate(data.members, *jax.lax.stop_gradient((data.regression.y, weights)))
        return Support(kept, null_space(data.design.columns, weights * kept), rounds)

    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        coefficients, support = params["coefficients"], self.support(data, weights)
        log_odds_ratio, others = natural(coefficients, data, support)
        standard, new = standardised_means(coefficients, data, support, weights)
        return others | {
            "effect": jnp.exp(log_odds_ratio),
            "log_odds_ratio": log_odds_ratio,
            "risk_standard": standard,
            "risk_new": new,
            "risk_difference": new - standard,
            "risk_ratio": new / standard,
        }

    def model_cov(self, params: Params, data: Data, weights: Weights, sensitivity: Array) -> Array:
        counts = weights * self.support(data, weights).kept
        information = data.regression.information(params["coefficients"], counts)
        return sensitivity @ information @ sensitivity.T

    def statistics(self, params: Params, data: Data, weights: Weights) -> Params:
        kept, y = self.support(data, weights).kept, data.regression.y
        log_odds, risk = data.design.columns @ params["coefficients"], mean(y, weights)
        return {
            "deviance": 2 * (weights * kept) @ (jax.nn.softplus(log_odds) - y * log_odds),
            "null_deviance": 2 * jnp.sum(weights) * (entr(risk) + entr(1 - risk)),
            "n_separated": weights @ ~kept,
        }

    def meaning(self, trial: Trial) -> str:
        adjusted = "adjusted " if covariate_names(trial) else ""
        return f"the {adjusted}odds ratio of {trial.source.name('y')}, new over standard,"

    def assumptions(self, trial: Trial) -> list[str]:
        form = "The log odds are linear in the terms, with one odds ratio for all patients."
        return super().assumptions(trial) + ([form] if covariate_names(trial) else [])

    def explain(self, status: Status, trial: Trial) -> str:
        if status not in (Status.SEPARATED, Status.NO_EVENTS):
            return super().explain(status, trial)
        present = trial.analysis_weights > 0
        if np.ptp(trial.y[present]) == 0:
            return f"{_who(trial.y[present][0])} had the event. Check the coding of the outcome."
        kept = present & examine(self, trial)[1].kept[: len(present)]
        for among in (present, kept):
            for arm, members in (("standard", ~trial.treated), ("new", trial.treated)):
                if len(seen := np.unique(trial.y[among & members])) == 1:
                    aside = "" if among is present else f"outside {_levels(self, trial)}, "
                    return (
                        f"There is separation in the treatment: {aside}{_who(seen[0]).lower()} of "
                        f"the {arm} arm had the event, so the odds ratio has no finite, positive "
                        f"estimate. {_USE_PROPORTIONS}"
                    )
        return (
            "There is separation: a combination of the terms predicts some outcomes perfectly. "
            "Remove or coarsen a covariate, or write an interaction of factors as one factor. "
            f"If that fails: {_USE_PROPORTIONS}"
        )

    def checks(self, fit: Fitted) -> Iterator[Check]:
        trial = fit.trial
        if separated := float(fit.statistics["n_separated"]):
            yield Check(
                "separated_level",
                separated,
                True,
                f"There is separation at {_levels(self, trial)}. Those patients say nothing "
                "about the odds ratio, which is estimated from the others.",
                "To give every coefficient an estimate, merge such a level with another.",
                urgent=True,
            )
        counts = trial.analysed
        rarer = min(counts @ trial.y, counts @ (1 - trial.y))
        each = float(rarer / (1 + len(covariate_names(trial))))
        yield Check(
            "few_events",
            each,
            each < _EVENTS_PER_COEFFICIENT,
            f"The rarer outcome occurs {number(each)} times for each slope that is fitted.",
            "With so few, the odds ratio tends to lie too far from 1. Use fewer covariates, or "
            "jt.rct.proportions.",
        )


def _who(outcome: float) -> str:
    return "Every patient" if outcome else "No patient"


def _levels(model: LogisticRegression, trial: Trial) -> str:
    """Name the separated levels, with their counts."""
    data, support = examine(model, trial)
    assert data.levels is not None
    assert data.members is not None
    columns, terms = covariate_names(trial), list(dict.fromkeys(covariate_terms(trial)))
    names = [
        *(_above(name, low, trial) for name, low in zip(columns, data.levels.least, strict=True)),
        *(_below(term, top, trial) for term, top in zip(terms, data.levels.greatest, strict=True)),
    ]
    counts = data.weights[:, None] * data.members
    described = (
        f"{names[j]} (events in {number(data.regression.y @ counts[:, j])} of "
        f"{number(counts[:, j].sum())} patients)"
        for j in np.flatnonzero(support.rounds)
    )
    return listing(described, 20)


def _above(column: str, least: float, trial: Trial) -> str:
    formula: Formula | None = trial.source.formula
    return (formula.indicators if formula else {}).get(column, f"{column} > {least:g}")


def _below(term: str, greatest: float, trial: Trial) -> str:
    formula: Formula | None = trial.source.formula
    for name, levels in formula.levels.items() if formula else ():
        if term in (name, f"C({name})"):
            return f"{name} = {levels[0]}"
    return f"{term} < {greatest:g}"
