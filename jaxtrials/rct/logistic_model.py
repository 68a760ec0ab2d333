"""Logistic regression on the arm and the covariates: the model, its analysis and its risks."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, Bool, Float, Int

from jaxtrials.data import AnyArray, Columns, Formula, Rule, Source, Trial, binary_rules
from jaxtrials.data.covariates import coded_alike, new_values
from jaxtrials.data.errors import InputError, listing, warn
from jaxtrials.engine import Check, Fitted, Status, Verdict, critical_value, mean, unstored
from jaxtrials.engine.display import PLAIN, Block, Rounding, number, with_interval
from jaxtrials.engine.equations import Params, Weights
from jaxtrials.engine.records import picked
from jaxtrials.rct.adjusted_model import (
    AdjustedModel,
    Data,
    Levels,
    Support,
    all_terms,
    covariate_names,
    covariate_terms,
    covariates_of,
    design_of,
    examine,
    linear_predictor,
    null_space,
)
from jaxtrials.rct.proportion_intervals import Interval, nnt_sentence, reciprocal_of, reciprocal_set
from jaxtrials.rct.regression_analysis import Analysis, Covariates, inflation, read_trial, run
from jaxtrials.rct.scores import Calibration, Roc, grouped, roc_of
from jaxtrials.regression.glm import Logistic

if TYPE_CHECKING:
    import pandas as pd

_GROUPS = 10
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
        log_odds_ratio, others, (standard, new) = self._estimates(params, data, weights)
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
            yield Verdict("separated_level", separated, True, urgent=True).worded(
                f"There is separation at {_levels(self, trial)}. Those patients say nothing "
                "about the odds ratio, which is estimated from the others.",
                "To give every coefficient an estimate, merge such a level with another.",
            )
        counts = trial.analysed
        rarer = min(counts @ trial.y, counts @ (1 - trial.y))
        each = float(rarer / (1 + len(covariate_names(trial))))
        yield Verdict("few_events", each, each < _EVENTS_PER_COEFFICIENT).worded(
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
    formula: Formula | None = trial.source.formula
    indicators, factors = (formula.indicators, formula.levels) if formula else ({}, {})

    def below(term: str, greatest: float) -> str:
        for name, levels in factors.items():
            if term in (name, f"C({name})"):
                return f"{name} = {levels[0]}"
        return f"{term} < {greatest:g}"

    lows = zip(columns, data.levels.least, strict=True)
    names = [indicators.get(column, f"{column} > {least:g}") for column, least in lows]
    names += [below(*pair) for pair in zip(terms, data.levels.greatest, strict=True)]
    counts = data.weights[:, None] * data.members
    described = (
        f"{names[j]} (events in {number(data.regression.y @ counts[:, j])} of "
        f"{number(counts[:, j].sum())} patients)"
        for j in np.flatnonzero(support.rounds)
    )
    return listing(described, 20)


class Predictor(NamedTuple):
    """A fitted logistic regression, in NumPy."""

    data: Data
    support: Support
    coefficients: AnyArray
    source: Source

    def fitted(self) -> AnyArray:
        """Return the risks of the rows of `data`."""
        from scipy.special import expit

        risks = expit(linear_predictor(self.data.design.columns, self.coefficients))
        return np.where(self.support.kept, risks, self.data.regression.y)

    def information_weights(self) -> AnyArray:
        """Return each row's weight in the information matrix."""
        risks = self.fitted()
        return self.data.weights * risks * (1 - risks)

    def predict(self, frame: Any, level: float) -> "pd.DataFrame":
        """Return the risk of each row of `frame`, with a Wald interval from the log odds."""
        import pandas as pd
        from scipy.special import expit

        z, given, design = critical_value(level), Columns(frame), self.data.design
        arm = new_values(given, self.source.name("treated"), self.source.arms)
        coded = [] if self.source.formula is None else [coded_alike(given, self.source.formula)]
        terms = np.column_stack([*coded, arm]).astype(float)
        columns = np.column_stack([np.ones(len(terms)), (terms - design.centre) / design.scale])
        free = ~self.support.aliased
        root = np.linalg.qr(design.columns[:, free] * np.sqrt(self.information_weights())[:, None])
        margin = z * np.linalg.norm(np.linalg.solve(root.R.T, columns[:, free].T), axis=0)
        log_odds = linear_predictor(columns, self.coefficients)
        values = expit(log_odds[:, None] + np.outer(margin, [0, -1, 1]))

        unknown = ~self.support.determines(columns)
        if unknown.any():
            values[unknown] = np.nan
            values[unknown, 0] = self._limits(terms[unknown, :-1])
            warn(
                f"Because of separation, the risk in {given.source.rows(unknown)} is 0, 1 or "
                "undefined, and has no interval. Merge the separated level with another."
            )
        return pd.DataFrame(values, index=given.row_labels, columns=["risk", "low", "high"])

    def _limits(self, covariates: AnyArray) -> AnyArray:
        """Return the outcome of each row's separated levels; an earlier round outranks a later."""
        assert self.data.levels is not None
        rounds = np.asarray(self.data.levels.members(covariates) * self.support.rounds)
        never = np.iinfo(rounds.dtype).max
        one, zero = (np.where(s * rounds > 0, abs(rounds), never).min(axis=1) for s in (1, -1))
        return np.where(one == zero, np.nan, one < zero)


class LogisticAnalysis(Analysis, kind="logistic_analysis"):
    """The result of `logistic`. The effect is the adjusted odds ratio.

    `params` also has "log_odds_ratio", "intercept" and each slope by name, on the log-odds scale;
    and the standardised risks of `LogisticRegression`, by the delta method. `statistics` has the
    deviances. The test in `calibration` has two degrees of freedom fewer than its groups; where
    each distinct risk is its own group, one fewer for each coefficient.

    Attributes:
        roc, calibration: Of the fitted risks, on the patients that they were fitted to.
        fitted, residuals: The risk, and the outcome less the risk, for each patient of
            `fit.trial`; not stored.
    """

    title: ClassVar[str] = "Logistic regression"

    roc: Roc
    calibration: Calibration
    fitted: AnyArray = unstored()
    residuals: AnyArray = unstored()
    _predictor: Predictor | None = unstored()

    @property
    def nnt(self) -> float:
        """The number needed to treat: 1 / the standardised risk difference."""
        return reciprocal_of(self.params["risk_difference"])

    def nnt_set(self, level: float = 0.95) -> tuple[Interval, ...]:
        """Return the risk difference's interval inverted: one (low, high), or two if it holds 0."""
        return reciprocal_set(*self.conf_int(level, name="risk_difference"))

    def predict(self, frame: Any, *, level: float = 0.95) -> "pd.DataFrame":
        """Return "risk", "low" and "high" for each row of a frame with the arm and the covariates.

        The interval is the classical one for the log odds, whichever variance the fit has.
        """
        if self._predictor is None:
            raise InputError("A stored result holds no model and cannot predict. Fit again.")
        return self._predictor.predict(frame, level)

    def sentences(self, show: Rounding = PLAIN) -> list[str]:
        """Say what the standardised risks are, and the number needed to treat."""
        new, standard = (
            show(self.params[f"risk_{arm}"]) + "%" * show.in_points for arm in ("new", "standard")
        )
        return [
            f"Standardised to all patients, the risk is {new} on the new treatment and {standard} "
            f"on the standard: a difference of {with_interval(self, 'risk_difference', show)}.",
            nnt_sentence(self.nnt, self.nnt_set(), show),
        ]

    def details(self) -> list[Block]:
        figures = {name: number(value) for name, value in self.statistics.items()}
        return [
            *self.sentences(),
            *self.inflation.blocks(),
            f"The deviance is {figures['deviance']}, against {figures['null_deviance']} with no "
            "terms. What follows is measured on the patients fitted, which flatters the model.",
            *self.roc.blocks(),
            *self.calibration.blocks(),
        ]

    def headline(self) -> dict[str, Any]:
        return super().headline() | {
            "analysis": "logistic",
            "measure": "odds_ratio",
            "conf_ints": {name: self.conf_int(name=name) for name in self.params},
            "nnt_set": self.nnt_set(),
            **picked(self, "nnt", "vif"),
            "roc": self.roc.headline(),
            "calibration": self.calibration.headline(),
        }


def logistic(
    frame: Any,
    *,
    outcome: str,
    arm: str,
    standard: Any = None,
    new: Any = None,
    positive: Any = None,
    covariates: Covariates = None,
    cluster: str | None = None,
    variance: str = "model",
    replicates: int | None = None,
    key: Array | None = None,
    **weighting: str | None,
) -> LogisticAnalysis:
    """Fit logit P(event) = intercept + log(effect) T + slopes' covariates.

    See Oughton (2025, sections 6.3 and 6.4), and `LogisticRegression` for the parameters and the
    assumptions. `positive` is the outcome's label that counts as the event, or a list of them,
    and is not needed for 0 and 1. The other arguments are those of `ancova`.

    A covariate's level in which all patients have one outcome gives a warning that names it.

    Raises:
        EstimationError: The treatment separates the outcomes, so the odds ratio is 0 or infinite.

    >>> import jaxtrials as jt
    >>> frame = {
    ...     "improved": [1] * 38 + [0] * 17 + [1] * 17 + [0] * 35,
    ...     "arm": ["Streptomycin"] * 55 + ["Control"] * 52,
    ... }
    >>> result = jt.rct.logistic(frame, outcome="improved", arm="arm", standard="Control")
    >>> round(float(result.effect), 3), round(float(result.params["risk_difference"]), 3)
    (4.602, 0.364)
    """
    arms = (arm, standard, new)
    trial = read_trial(
        frame, outcome, arms, weighting, covariates=covariates, positive=positive, cluster=cluster
    )
    fit, bootstrap = run(LogisticRegression(), trial, variance, replicates, key)
    data, support = examine(fit.model, trial := fit.trial)
    seen = trial.analysis_weights > 0
    predictor = Predictor(data, support, fit.live().root["coefficients"], trial.source)
    fitted, free = predictor.fitted()[: len(trial.y)], ~np.asarray(support.aliased)
    terms = [term for term, is_free in zip(all_terms(trial), free[1:], strict=True) if is_free]
    columns = data.design.columns[:, free][:, 1:]
    scored = trial.y[seen] == 1, fitted[seen], trial.frequencies[seen]
    return LogisticAnalysis(
        fit=fit,
        bootstrap=bootstrap,
        baseline_table=None,
        inflation=inflation(columns, predictor.information_weights(), terms),
        roc=roc_of(*scored),
        calibration=grouped(*scored, _GROUPS, fitted=int(free.sum())),
        fitted=fitted,
        residuals=np.where(seen, trial.y - fitted, np.nan),
        _predictor=predictor,
    )


def find_levels(covariates: Float[Array, "n k"], terms: tuple[int, ...]) -> Levels:
    """Return the levels of columns that belong to the numbered `terms`."""
    sums = jnp.asarray(np.eye(len(set(terms)))[list(terms)], covariates.dtype)
    greatest = (covariates @ sums).max(axis=0)
    # A spline's columns add up to 1 only within rounding error.
    rounding = 16 * jnp.finfo(covariates.dtype).eps * jnp.abs(greatest)
    return Levels(covariates.min(axis=0), sums, greatest, rounding)


def separate(
    members: Bool[Array, "n m"], y: Float[Array, " n"], weights: Weights
) -> tuple[Bool[Array, " n"], Int[Array, " m"]]:
    """Set aside each level whose patients all have one outcome, until there is no other."""
    counted = members.astype(weights.dtype)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, rounds, number = state
        present = jnp.where(kept & (weights > 0), weights, 0)
        some, none = (present * (y > 0.5)) @ counted > 0, (present * (y < 0.5)) @ counted > 0
        found = some != none
        rounds = jnp.where(found, jnp.where(some, number, -number), rounds)
        kept &= ~jnp.any(members & found[None], axis=1)
        return kept, rounds, jnp.where(jnp.any(found), number + 1, 0)

    start = jnp.ones(len(y), bool), jnp.zeros(members.shape[1], jnp.int32), jnp.int32(1)
    return jax.lax.while_loop(lambda state: state[2] > 0, sweep, start)[:2]
