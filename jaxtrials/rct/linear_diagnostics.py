"""Variance inflation, leverage and the test of unequal slopes."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial
from jaxtrials.engine.numerics.scaling import mean
from jaxtrials.engine.results.base import Record
from jaxtrials.engine.results.display import Block, Table
from jaxtrials.engine.runtime.padding import padded
from jaxtrials.engine.runtime.precision import compiled, delivered, working_precision
from jaxtrials.rct.adjusted_model import covariate_terms, design_of
from jaxtrials.rct.separation import null_space, pinned
from jaxtrials.regression.glm import Linear


class Inflation(Record):
    """Generalised variance inflation factors (Fox and Monette 1992), by term.

    With R the columns' correlations, GVIF = det(R_term) det(R_others) / det(R). For a term of
    one column that is the VIF, 1 / (1 - R^2).
    """

    kind: ClassVar[str] = "variance_inflation"

    gvif: dict[str, float]
    df: dict[str, int]

    def blocks(self) -> list[Block]:
        """Return the table, or nothing where the arm is the only term."""
        rows = [(t, v, self.df[t], v ** (0.5 / self.df[t])) for t, v in self.gvif.items()]
        table = Table(("term", "GVIF", "df", "GVIF^(1/(2 df))"), rows, "Variance inflation")
        return [table] if len(rows) > 1 else []


class SlopesTest(Record):
    """The classical F test that slopes are equal in the two arms. NaN where it cannot be made."""

    kind: ClassVar[str] = "slopes_test"

    statistic: float
    df: int
    df_residual: float
    p_value: float


class _Squares(NamedTuple):
    residual: AnyArray
    rank: AnyArray


def f_tail(statistic: float, df: float, df_residual: float) -> float:
    """Return the upper tail area of an F statistic."""
    from scipy.special import fdtrc

    return float(fdtrc(df, df_residual, statistic))


def inflation(columns: AnyArray, weights: AnyArray, terms: Sequence[str]) -> Inflation:
    """Return the inflation of independent `columns`, which do not include the intercept."""
    cov = np.atleast_2d(np.cov(columns.T, aweights=weights, bias=True))

    def log_det(chosen: AnyArray) -> float:
        return np.linalg.slogdet(cov[np.ix_(chosen, chosen)])[1]

    members = {term: np.array(terms) == term for term in terms}
    whole = np.linalg.slogdet(cov)[1]
    return Inflation(
        {t: float(np.exp(log_det(own) + log_det(~own) - whole)) for t, own in members.items()},
        {t: int(own.sum()) for t, own in members.items()},
    )


def slopes_tests(trial: Trial) -> tuple[SlopesTest, dict[str, SlopesTest]]:
    """Test the arm's interactions with all the covariates, and with each term by itself."""
    terms, rows = covariate_terms(trial), padded(trial)

    def squares(chosen: Sequence[bool]) -> _Squares:
        with working_precision():
            return delivered(_with_interactions(rows, np.array(chosen)))

    parallel = squares([False] * len(terms))

    def test(chosen: Sequence[bool]) -> SlopesTest:
        residual, rank = squares(chosen)
        df, left = int(rank - parallel.rank), float(rows.weights.sum() - rank)
        if df < 1 or left < 1 or not parallel.residual > 1e-14 * len(trial.y) * trial.y.var():
            return SlopesTest(np.nan, df, left, np.nan)
        with np.errstate(divide="ignore"):
            statistic = float(max(parallel.residual / residual - 1, 0) * left / df)
        return SlopesTest(statistic, df, left, f_tail(statistic, df, left))

    by_term = {term: test([t == term for t in terms]) for term in dict.fromkeys(terms)}
    return test([True] * len(terms)), by_term


@compiled
def _with_interactions(trial: Trial, chosen: Array) -> _Squares:
    columns, weights = design_of(trial).columns, trial.weights
    products = columns[:, 1:-1] * columns[:, -1:] * chosen[None]
    wider = Linear(jnp.concatenate([columns, products], 1), trial.y - mean(trial.y, weights))
    # A level seen in one arm only has no interaction, and costs no degree of freedom.
    aliased = null_space(wider.columns, weights).diagonal() != 0
    held, counts = pinned(wider, weights, aliased)
    coefficients = held.solve(counts, None).params
    return _Squares(weights @ (wider.y - wider.mean(coefficients)) ** 2, jnp.sum(~aliased))
