"""The risks that a fitted logistic regression predicts, for its own patients and for new ones."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxtrials.data import AnyArray, Columns, Source, warn
from jaxtrials.data.covariates import coded_alike, new_values
from jaxtrials.engine import critical_value
from jaxtrials.rct.adjusted_model import Data, Support
from jaxtrials.rct.design_matrix import linear_predictor

if TYPE_CHECKING:
    import pandas as pd


class Predictor(NamedTuple):
    """A fitted logistic regression, in NumPy. The coefficients are of the standardised columns."""

    data: Data
    support: Support
    coefficients: AnyArray
    source: Source

    def fitted(self) -> AnyArray:
        """Return the risks of the rows of `data`. In a separated level they are the outcomes."""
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

        z = critical_value(level)
        given = Columns(frame)
        unscaled = self._covariates_and_arm(given)
        scaled = (unscaled - self.data.design.centre) / self.data.design.scale
        columns = np.column_stack([np.ones(len(scaled)), scaled])

        log_odds = linear_predictor(columns, self.coefficients)
        margin = z * self._se_of_log_odds(columns)
        risk = expit(log_odds)
        low = expit(log_odds - margin)
        high = expit(log_odds + margin)

        inestimable = ~self.support.is_estimable(columns)
        if inestimable.any():
            risk[inestimable] = self._limiting_risks(unscaled[inestimable, :-1])
            low[inestimable] = np.nan
            high[inestimable] = np.nan
            warn(
                f"Because of separation, the risk in {given.source.rows(inestimable)} is 0, 1 or "
                "undefined, and has no interval. Merge the separated level with another."
            )
        values = np.column_stack([risk, low, high])
        return pd.DataFrame(values, index=given.row_labels, columns=["risk", "low", "high"])

    def _covariates_and_arm(self, given: Columns) -> AnyArray:
        """Code new patients' covariates and arm as the trial's were coded."""
        arm = new_values(given, self.source.name("treated"), self.source.arms)
        formula = self.source.formula
        parts = [arm] if formula is None else [coded_alike(given, formula), arm]
        return np.column_stack(parts).astype(float)

    def _se_of_log_odds(self, columns: AnyArray) -> AnyArray:
        """Return sqrt(z' I^-1 z) for each row z of `columns`, with I the information."""
        independent = ~self.support.aliased
        root_weights = np.sqrt(self.information_weights())
        weighted_design = self.data.design.columns[:, independent] * root_weights[:, None]
        triangle = np.linalg.qr(weighted_design).R
        return np.linalg.norm(np.linalg.solve(triangle.T, columns[:, independent].T), axis=0)

    def _limiting_risks(self, covariates: AnyArray) -> AnyArray:
        """Return the risks of patients in separated levels: 0, 1, or NaN where undefined.

        Of several levels, the one that was found separated in the earliest round decides.
        """
        assert self.data.levels is not None
        rounds = np.asarray(self.data.levels.members(covariates) * self.support.rounds)
        never = np.iinfo(rounds.dtype).max
        first_with_all_events = np.where(rounds > 0, rounds, never).min(axis=1)
        first_with_no_events = np.where(rounds < 0, -rounds, never).min(axis=1)

        is_tied = first_with_all_events == first_with_no_events
        return np.where(is_tied, np.nan, first_with_all_events < first_with_no_events)
