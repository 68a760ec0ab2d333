"""Predicted risks from a logistic regression, for the trial's patients or for others."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.columns import Columns
from jaxtrials.data.covariates import coded_alike, new_values
from jaxtrials.data.errors import warn
from jaxtrials.data.source import Source
from jaxtrials.engine.numerics.distributions import critical_value
from jaxtrials.rct.adjusted_model import Data, linear_predictor
from jaxtrials.rct.separation import Support

if TYPE_CHECKING:
    import pandas as pd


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
