"""Tests that per-patient terms have mean zero, allowing for what was estimated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine.check import TEST_LEVEL, Check, NotCheckable
from jaxtrials.engine.compiled import Compiled, PerRow, compiled_rows, shared_size
from jaxtrials.engine.display import p_text
from jaxtrials.engine.equations import as_columns
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.distributions import chi_squared_p
from jaxtrials.engine.numerics.solve import linearise
from jaxtrials.engine.parameters import Params
from jaxtrials.engine.runtime.functions import columns_of
from jaxtrials.engine.variance import second_moments

_LEAST_EIGENVALUE = 1e-11  # Of a correlation matrix. A smaller one is rounding error.
_GMM_ITERATIONS = 3


class ChiSquared(NamedTuple):
    """A chi-squared statistic and its degrees of freedom."""

    statistic: float
    df: int

    def check(self, name: str, hypothesis: str, remedy: str, detail: str = "") -> Check:
        """Return the test as a check. The `hypothesis` completes "A test that ..."."""
        p_value = float(chi_squared_p(self.statistic, self.df))
        return Check(
            name=name,
            statistic=self.statistic,
            flagged=p_value < TEST_LEVEL,
            sentence=(
                f"A test that {hypothesis} gives {p_text(p_value)} "
                f"(chi-squared {self.statistic:.3g} on {self.df} df).{detail}"
            ),
            remedy=remedy,
            p_value=p_value,
        )


def moment_test(terms: AnyArray, trial: Trial, free: AnyArray, cov: AnyArray = None) -> ChiSquared:
    """Return the least value of g' V^-1 g, the terms' sum, moves along the columns of `free`.

    Those columns are the slopes of g in the estimated parameters. This is Hansen's (1982) J, and
    for the terms of a likelihood it is the score test. V is `cov`, or else the sandwich.
    """
    if cov is None:
        cov = second_moments(terms, trial)
    whitening = _whitening(cov)
    total = whitening @ (trial.analysis_weights @ terms)
    jacobian = whitening @ free
    jacobian = jacobian / _column_norms(jacobian)

    step, _, rank, _ = np.linalg.lstsq(jacobian, total, rcond=1e-7)
    df = int(len(total) - rank)
    if df <= 0:
        raise NotCheckable("the data take too few distinct values")

    residual = total - jacobian @ step
    return ChiSquared(statistic=float(residual @ residual), df=df)


def linear_gmm(
    constant: AnyArray, jacobian: AnyArray, trial: Trial, *, start: AnyArray = None
) -> AnyArray:
    """Return the iterated GMM estimate for the terms `constant + jacobian @ root`."""
    total_constant = trial.analysis_weights @ constant
    total_jacobian = np.tensordot(trial.analysis_weights, jacobian, axes=1)
    root = np.zeros(jacobian.shape[2]) if start is None else start

    for _ in range(_GMM_ITERATIONS):
        terms = constant + np.tensordot(jacobian, root, axes=1)
        whitening = _whitening(second_moments(terms, trial))
        slopes = whitening @ total_jacobian
        norms = _column_norms(slopes)
        scaled_step, *_ = np.linalg.lstsq(slopes / norms, whitening @ total_constant)
        root = -scaled_step / norms
    return root


def _column_norms(matrix: np.ndarray) -> np.ndarray:
    """Return positive lengths to divide the columns by, so that units cannot affect the rank."""
    return np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)


def _whitening(variance: np.ndarray) -> np.ndarray:
    """Return W with W V W' = I, over the directions in which the terms vary."""
    if not np.isfinite(variance).all() or not variance.any():
        raise NotCheckable("its terms do not vary, or are not finite")

    # A constant term gets an infinite standard deviation, which makes its correlations 0.
    diagonal = np.diag(variance)
    sd = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    correlation = variance / np.outer(sd, sd)

    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    varies = eigenvalues > _LEAST_EIGENVALUE
    return (eigenvectors[:, varies] / np.sqrt(eigenvalues[varies])).T / sd


def evaluated(function: Callable[..., Any] | None, values: AnyArray) -> AnyArray:
    """Return the columns of a model's function of one number. None is the identity."""
    if function is None:
        return values[:, None]
    padded = np.resize(values, shared_size(len(values)))
    return _columns(function, padded)[: len(values)]


_columns = Compiled(columns_of)


def linearised(
    model: Model, trial: Trial, root: Params, columns: dict[str, AnyArray] | None = None
) -> tuple[AnyArray, AnyArray]:
    """Return each patient's equations at `root`, and their slopes in its entries, sorted by name.

    `columns` replaces per-patient fields of the model's prepared data.
    """
    n_rows = compiled_rows(trial)
    padded_columns = {
        name: np.resize(values, (n_rows, values.shape[1]))
        for name, values in (columns or {}).items()
    }
    return _linearised(model, trial, root, padded_columns)


@Compiled
def _linearised(model: Model, trial: Trial, root: Params, columns: dict[str, Array]) -> PerRow:
    data = model.prepare(trial)
    if columns:
        data = data._replace(**columns)
    flat_root, unravel = ravel_pytree(root)

    def terms(flat_params: Array) -> Array:
        return as_columns(model.equations(unravel(flat_params), data), len(trial.y))

    return PerRow(linearise(terms, flat_root))


def overidentification_checks(statistics: Params, remedy: str) -> list[Check]:
    """Return the J test, where there were more moments than parameters."""
    if "j_statistic" not in statistics:
        return []
    statistic = float(statistics["j_statistic"])
    df = float(statistics["j_df"])
    p_value = float(statistics["j_p_value"])

    flagged = p_value < TEST_LEVEL
    verb = "disagree" if flagged else "agree"
    check = Check(
        name="overidentification",
        statistic=statistic,
        flagged=flagged,
        sentence=(
            f"The spare equations {verb} with the others "
            f"(J = {statistic:.3g} on {df:g} degrees of freedom, p = {p_value:.2g})."
        ),
        remedy=remedy,
        p_value=p_value,
    )
    return [check]
