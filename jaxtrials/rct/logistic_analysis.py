"""The logistic regression of a data frame, and its result."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import Array

from jaxtrials.data import AnyArray, InputError
from jaxtrials.engine import Bootstrap, Fit, picked, unstored
from jaxtrials.engine.display import PLAIN, Block, Rounding, number, with_interval
from jaxtrials.engine.level import shown_level
from jaxtrials.rct.adjusted_model import data_and_support
from jaxtrials.rct.design_matrix import all_terms
from jaxtrials.rct.inflation import Inflation, variance_inflation
from jaxtrials.rct.logistic_prediction import Predictor
from jaxtrials.rct.logistic_regression import LogisticRegression
from jaxtrials.rct.number_needed import number_needed, number_needed_sentence, number_needed_set
from jaxtrials.rct.proportion_intervals import Interval
from jaxtrials.rct.reading import Covariates, read_trial
from jaxtrials.rct.regression_analysis import Analysis, fit_and_bootstrap
from jaxtrials.rct.scores import Calibration, Roc, calibration_of, roc_of

if TYPE_CHECKING:
    import pandas as pd

_CALIBRATION_GROUPS = 10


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
        return number_needed(self.params["risk_difference"])

    def nnt_set(self, level: float = 0.95) -> tuple[Interval, ...]:
        """Return the risk difference's interval inverted: one (low, high), or two if it holds 0."""
        low, high = self.conf_int(level, name="risk_difference")
        return number_needed_set(low, high)

    def predict(self, frame: Any, *, level: float = 0.95) -> "pd.DataFrame":
        """Return "risk", "low" and "high" for each row of a frame with the arm and the covariates.

        The interval is the classical one for the log odds, whichever variance the fit has.
        """
        if self._predictor is None:
            raise InputError("A stored result holds no model and cannot predict. Fit again.")
        return self._predictor.predict(frame, level)

    def sentences(self, show: Rounding = PLAIN) -> list[str]:
        """Say what the standardised risks are, and the number needed to treat."""
        unit = "%" if show.in_points else ""
        new = show(self.params["risk_new"]) + unit
        standard = show(self.params["risk_standard"]) + unit
        difference = with_interval(self, "risk_difference", show)
        return [
            f"Standardised to all patients, the risk is {new} on the new treatment and {standard} "
            f"on the standard: a difference of {difference}.",
            number_needed_sentence(self.nnt, self.nnt_set(shown_level()), show),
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
            "conf_ints": {name: self.conf_int(shown_level(), name=name) for name in self.params},
            "nnt_set": self.nnt_set(shown_level()),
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
    trial = read_trial(
        frame,
        outcome=outcome,
        arm=arm,
        standard=standard,
        new=new,
        positive=positive,
        covariates=covariates,
        cluster=cluster,
        weighting=weighting,
    )
    fit, bootstrap = fit_and_bootstrap(
        LogisticRegression(), trial, variance=variance, replicates=replicates, key=key
    )
    return _analysis_of(fit, bootstrap)


def _analysis_of(fit: Fit, bootstrap: Bootstrap | None) -> LogisticAnalysis:
    """Add the fitted risks to a fit, and the diagnostics that follow from them."""
    trial = fit.trial
    data, support = data_and_support(fit.model, trial)
    predictor = Predictor(
        data=data,
        support=support,
        coefficients=fit.live().root["coefficients"],
        source=trial.source,
    )
    fitted = predictor.fitted()[: len(trial.y)]  # Without the padding.

    seen = trial.analysis_weights > 0
    event = trial.y[seen] == 1
    risks = fitted[seen]
    counts = trial.frequencies[seen]
    n_coefficients = int(np.sum(~support.aliased))
    roc = roc_of(event, risks, counts)
    calibration = calibration_of(
        event, risks, counts, groups=_CALIBRATION_GROUPS, n_coefficients=n_coefficients
    )

    return LogisticAnalysis(
        fit=fit,
        bootstrap=bootstrap,
        baseline_table=None,
        inflation=_inflation(predictor, all_terms(trial)),
        roc=fit.pass_findings_to(roc),
        calibration=fit.pass_findings_to(calibration),
        fitted=fitted,
        residuals=np.where(seen, trial.y - fitted, np.nan),
        _predictor=predictor,
    )


def _inflation(predictor: Predictor, terms: tuple[str, ...]) -> Inflation:
    """Return the variance inflation among the columns that separation has not aliased."""
    independent = np.flatnonzero(~predictor.support.aliased[1:])
    without_intercept = predictor.data.design.columns[:, 1:]
    return variance_inflation(
        columns=without_intercept[:, independent],
        weights=predictor.information_weights(),
        terms=[terms[column] for column in independent],
    )
