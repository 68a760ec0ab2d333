"""ANCOVA's F tests that the covariates' slopes are equal in the two arms."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine import Compiled, Record, mean
from jaxtrials.rct.aliasing import aliased_columns, null_space, pinned
from jaxtrials.rct.design_matrix import covariate_terms, design_of, distinct_terms
from jaxtrials.rct.linear_regression import f_tail
from jaxtrials.regression.glm import Linear


class SlopesTest(Record, kind="slopes_test"):
    """The classical F test that slopes are equal in the two arms. NaN where it cannot be made."""

    statistic: float
    df: int
    df_residual: float
    p_value: float


def slopes_tests(trial: Trial) -> tuple[SlopesTest | None, dict[str, SlopesTest]]:
    """Test the arm's interactions with all the covariates, and with each term by itself.

    Without covariates there is no test, and the result is None and an empty dict.
    """
    terms = np.array(covariate_terms(trial))
    if not len(terms):
        return None, {}

    parallel_squares, parallel_rank = _fit_interactions(trial, np.zeros(len(terms), bool))
    leaves_residuals = parallel_squares > 1e-14 * len(trial.y) * trial.y.var()

    def f_test(interacting: AnyArray) -> SlopesTest:
        squares, rank = _fit_interactions(trial, interacting)
        df = int(rank - parallel_rank)
        df_residual = float(trial.analysis_weights.sum() - rank)
        if df < 1 or df_residual < 1 or not leaves_residuals:
            return SlopesTest(statistic=np.nan, df=df, df_residual=df_residual, p_value=np.nan)

        with np.errstate(divide="ignore"):
            statistic = float(max(parallel_squares / squares - 1, 0) * df_residual / df)
        p_value = f_tail(statistic, df, df_residual)
        return SlopesTest(statistic=statistic, df=df, df_residual=df_residual, p_value=p_value)

    by_term = {term: f_test(terms == term) for term in distinct_terms(trial)}
    together = f_test(np.ones(len(terms), bool))
    return together, by_term


@Compiled
def _fit_interactions(trial: Trial, interacting: Bool[Array, " k"]) -> tuple[Array, Array]:
    """Let the `interacting` columns' slopes differ by arm.

    Returns:
        The residual sum of squares, and the rank of the design.
    """
    weights = trial.weights
    columns = design_of(trial).columns
    covariates = columns[:, 1:-1]
    arm = columns[:, -1:]
    interactions = covariates * arm * interacting[None]
    regression = Linear(
        columns=jnp.concatenate([columns, interactions], axis=1),
        y=trial.y - mean(trial.y, weights),
    )

    # A level seen in one arm only has no interaction, and costs no degree of freedom.
    aliased = aliased_columns(null_space(regression.columns, weights))
    full_rank, row_weights = pinned(regression, weights, aliased)
    coefficients = full_rank.solve(row_weights, near=None).params

    residuals = regression.y - regression.mean(coefficients)
    return weights @ residuals**2, jnp.sum(~aliased)
