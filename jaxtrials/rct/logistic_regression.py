"""The model of `logistic`: logistic regression on the arm and the covariates."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array

from jaxtrials.data import AnyArray, Rule, Trial, binary_rules, listing
from jaxtrials.engine import Check, Fitted, Params, Status, Weights, mean, number
from jaxtrials.engine.traits import Traits
from jaxtrials.rct.adjusted_model import AdjustedModel, Data, Support, data_and_support
from jaxtrials.rct.aliasing import null_space
from jaxtrials.rct.design_matrix import (
    covariate_names,
    covariate_terms,
    covariates_of,
    design_of,
    distinct_terms,
)
from jaxtrials.rct.separation import Levels, find_levels, set_aside_separated
from jaxtrials.regression.glm import Logistic

_EVENTS_PER_COEFFICIENT = 5
_MOST_LEVELS_LISTED = 20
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
    traits: ClassVar[Traits] = Traits(whole_patients=True, logistic_in_arm=True)

    # The number of each covariate column's term. If empty, each column is a term by itself.
    _terms: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    def sized(self, trial: Trial, *, resampling: bool) -> "LogisticRegression":
        terms = distinct_terms(trial)
        term_numbers = tuple(terms.index(term) for term in covariate_terms(trial))
        return dataclasses.replace(self, _terms=term_numbers)

    def rules(self, trial: Trial) -> Iterator[Rule]:
        yield from binary_rules("y", trial.y)

    def prepare(self, trial: Trial) -> Data:
        design = design_of(trial)
        covariates = jax.lax.stop_gradient(covariates_of(trial))
        term_numbers = self._terms or tuple(range(covariates.shape[1]))
        levels = find_levels(covariates, term_numbers)
        return Data(
            design=design,
            regression=Logistic(columns=design.columns, y=trial.y),
            weights=trial.weights,
            shift=jnp.zeros(()),
            levels=levels,
            members=levels.members(covariates),
        )

    def support(self, data: Data, weights: Weights) -> Support:
        assert data.members is not None
        y = jax.lax.stop_gradient(data.regression.y)
        kept, rounds = set_aside_separated(data.members, y, jax.lax.stop_gradient(weights))
        null = null_space(data.design.columns, weights * kept)
        return Support(kept=kept, null=null, rounds=rounds)

    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        estimates = self._estimates(params, data, weights)
        return estimates.nuisance | {
            "effect": jnp.exp(estimates.arm_coefficient),
            "log_odds_ratio": estimates.arm_coefficient,
            "risk_standard": estimates.mean_standard,
            "risk_new": estimates.mean_new,
            "risk_difference": estimates.mean_new - estimates.mean_standard,
            "risk_ratio": estimates.mean_new / estimates.mean_standard,
        }

    def model_cov(self, params: Params, data: Data, weights: Weights, sensitivity: Array) -> Array:
        kept_weights = weights * self.support(data, weights).kept
        information = data.regression.information(params["coefficients"], kept_weights)
        return sensitivity @ information @ sensitivity.T

    def statistics(self, params: Params, data: Data, weights: Weights) -> Params:
        y = data.regression.y
        kept = self.support(data, weights).kept
        log_odds = data.design.columns @ params["coefficients"]
        minus_log_likelihoods = jax.nn.softplus(log_odds) - y * log_odds
        overall_risk = mean(y, weights)
        entropy = entr(overall_risk) + entr(1 - overall_risk)
        return {
            "deviance": 2 * (weights * kept) @ minus_log_likelihoods,
            "null_deviance": 2 * jnp.sum(weights) * entropy,
            "n_separated": weights @ ~kept,
        }

    def meaning(self, trial: Trial) -> str:
        adjusted = "adjusted " if covariate_names(trial) else ""
        return f"the {adjusted}odds ratio of {trial.source.name('y')}, new over standard,"

    def assumptions(self, trial: Trial) -> list[str]:
        sentences = super().assumptions(trial)
        if covariate_names(trial):
            sentences.append(
                "The log odds are linear in the terms, with one odds ratio for all patients."
            )
        return sentences

    def explain(self, status: Status, trial: Trial) -> str:
        if status in (Status.SEPARATED, Status.NO_EVENTS):
            return _explain_separation(self, trial)
        return super().explain(status, trial)

    def checks(self, fit: Fitted) -> Iterator[Check]:
        n_separated = float(fit.statistics["n_separated"])
        if n_separated:
            yield Check(
                name="separated_level",
                statistic=n_separated,
                flagged=True,
                sentence=(
                    f"There is separation at {_list_separated(self, fit.trial)}. Those patients "
                    "say nothing about the odds ratio, which is estimated from the others."
                ),
                remedy="To give every coefficient an estimate, merge such a level with another.",
                urgent=True,
            )
        yield _few_events(fit.trial)


def _few_events(trial: Trial) -> Check:
    n_events = trial.analysed @ trial.y
    n_others = trial.analysed @ (1 - trial.y)
    n_slopes = 1 + len(covariate_names(trial))
    per_slope = float(min(n_events, n_others) / n_slopes)
    return Check(
        name="few_events",
        statistic=per_slope,
        flagged=per_slope < _EVENTS_PER_COEFFICIENT,
        sentence=(
            f"The rarer outcome occurs {number(per_slope)} times for each slope that is fitted."
        ),
        remedy=(
            "With so few, the odds ratio tends to lie too far from 1. Use fewer covariates, or "
            "jt.rct.proportions."
        ),
    )


def _explain_separation(model: LogisticRegression, trial: Trial) -> str:
    """Give the simplest cause that applies: in the whole trial, in an arm, or in the covariates."""
    present = trial.analysis_weights > 0
    outcomes = trial.y[present]
    if np.ptp(outcomes) == 0:
        return f"{_who(outcomes[0])} had the event. Check the coding of the outcome."

    clause = _arm_with_one_outcome(trial, among=present)
    if clause is not None:
        return _separation_in_treatment(clause)

    _, support = data_and_support(model, trial)
    kept = present & support.kept[: len(present)]
    clause = _arm_with_one_outcome(trial, among=kept)
    if clause is not None:
        return _separation_in_treatment(f"outside {_list_separated(model, trial)}, {clause}")

    return (
        "There is separation: a combination of the terms predicts some outcomes perfectly. "
        "Remove or coarsen a covariate, or write an interaction of factors as one factor. "
        f"If that fails: {_USE_PROPORTIONS}"
    )


def _arm_with_one_outcome(trial: Trial, *, among: AnyArray) -> str | None:
    """Return a clause such as "no patient of the new arm had the event", if one is true."""
    for arm, in_arm in (("standard", ~trial.treated), ("new", trial.treated)):
        outcomes = np.unique(trial.y[among & in_arm])
        if len(outcomes) == 1:
            return f"{_who(outcomes[0]).lower()} of the {arm} arm had the event"
    return None


def _separation_in_treatment(clause: str) -> str:
    return (
        f"There is separation in the treatment: {clause}, so the odds ratio has no finite, "
        f"positive estimate. {_USE_PROPORTIONS}"
    )


def _who(outcome: float) -> str:
    return "Every patient" if outcome else "No patient"


def _list_separated(model: LogisticRegression, trial: Trial) -> str:
    """Name the separated levels, with their counts."""
    data, support = data_and_support(model, trial)
    assert data.levels is not None
    assert data.members is not None
    names = _level_names(data.levels, trial)

    described = []
    for level in np.flatnonzero(support.rounds):
        counts = data.weights * data.members[:, level]
        events = number(data.regression.y @ counts)
        patients = number(counts.sum())
        described.append(f"{names[level]} (events in {events} of {patients} patients)")
    return listing(described, _MOST_LEVELS_LISTED)


def _level_names(levels: Levels, trial: Trial) -> list[str]:
    """Return a name such as "site = 3" or "dose > 0" for each column of `levels.members`."""
    formula = trial.source.formula
    indicators = formula.indicators if formula else {}
    factors = formula.levels if formula else {}

    def above_least(column: str, least: float) -> str:
        return indicators.get(column, f"{column} > {least:g}")

    def below_greatest(term: str, greatest: float) -> str:
        for factor, factor_levels in factors.items():
            if term in (factor, f"C({factor})"):
                return f"{factor} = {factor_levels[0]}"
        return f"{term} < {greatest:g}"

    columns = zip(covariate_names(trial), levels.least, strict=True)
    terms = zip(distinct_terms(trial), levels.greatest, strict=True)
    names = [above_least(column, least) for column, least in columns]
    names += [below_greatest(term, greatest) for term, greatest in terms]
    return names
