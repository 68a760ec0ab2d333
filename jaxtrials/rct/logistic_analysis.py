"""The analysis of a binary outcome with covariates, and the risks that it predicts."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.columns import Columns
from jaxtrials.data.covariates import coded_alike, new_values
from jaxtrials.data.errors import InputError, warn
from jaxtrials.data.source import Source
from jaxtrials.engine.display import PLAIN, Block, Rounding, number, with_interval
from jaxtrials.engine.numerics.distributions import critical_value
from jaxtrials.engine.records import unstored
from jaxtrials.rct.adjusted_model import Data, Support, examine, linear_predictor
from jaxtrials.rct.logistic_model import LogisticRegression
from jaxtrials.rct.proportion_intervals import Interval, nnt_sentence, reciprocal_of, reciprocal_set
from jaxtrials.rct.regression_analysis import (
    Analysis,
    Covariates,
    all_terms,
    inflation,
    read_trial,
    run,
)
from jaxtrials.rct.scores import Calibration, Roc, grouped, roc_of

if TYPE_CHECKING:
    import pandas as pd

_GROUPS = 10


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
        where = given.source
        terms = _terms(given, self.source)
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
                f"Because of separation, the risk in {where.rows(unknown)} is 0, 1 or undefined, "
                "and has no interval. Merge the separated level with another."
            )
        return pd.DataFrame(values, index=given.row_labels, columns=["risk", "low", "high"])

    def _limits(self, covariates: AnyArray) -> AnyArray:
        """Return the outcome of each row's separated levels; an earlier round outranks a later."""
        assert self.data.levels is not None
        rounds = np.asarray(self.data.levels.members(covariates) * self.support.rounds)
        never = np.iinfo(rounds.dtype).max
        one, zero = (np.where(s * rounds > 0, abs(rounds), never).min(axis=1) for s in (1, -1))
        return np.where(one == zero, np.nan, one < zero)


def _terms(given: Columns, source: Source) -> AnyArray:
    """Return the covariates and the arm of new patients, coded as they were in the trial."""
    arm = new_values(given, source.name("treated"), source.arms)
    coded = [] if source.formula is None else [coded_alike(given, source.formula)]
    return np.column_stack([*coded, arm]).astype(float)


class LogisticAnalysis(Analysis):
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

    kind: ClassVar[str] = "logistic_analysis"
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
            "nnt": self.nnt,
            "nnt_set": self.nnt_set(),
            "vif": self.vif,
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
