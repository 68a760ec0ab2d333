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
from jaxtrials.engine.equations import Params, as_columns
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.distributions import chi_squared_p
from jaxtrials.engine.numerics.solve import linearise
from jaxtrials.engine.runtime.functions import columns_of
from jaxtrials.engine.variance import second_moments

_NEGLIGIBLE = 1e-11


class ChiSquared(NamedTuple):
    """A chi-squared statistic and its degrees of freedom."""

    statistic: float
    df: int

    def check(self, name: str, hypothesis: str, remedy: str, detail: str = "") -> Check:
        """Return the finding, for a hypothesis that completes "The data ... that"."""
        p_value = float(chi_squared_p(self.statistic, self.df))
        sentence = (
            f"A test that {hypothesis} gives {p_text(p_value)} (chi-squared {self.statistic:.3g} "
            f"on {self.df} df).{detail}"
        )
        return Check(name, self.statistic, p_value < TEST_LEVEL, sentence, remedy, p_value)


def moment_test(terms: AnyArray, trial: Trial, free: AnyArray, cov: AnyArray = None) -> ChiSquared:
    """Return the least value of g' V^-1 g as g, the terms' sum, moves along the columns of `free`.

    Those columns are the slopes of g in the estimated parameters. This is Hansen's (1982) J, and
    for the terms of a likelihood it is the score test. V is `cov`, or else the sandwich.
    """
    whiten = _whitening(second_moments(terms, trial) if cov is None else cov)
    value, jacobian = whiten @ (trial.analysis_weights @ terms), whiten @ free
    jacobian = jacobian / np.maximum(np.linalg.norm(jacobian, axis=0, keepdims=True), 1e-300)
    step, _, rank, _ = np.linalg.lstsq(jacobian, value, rcond=1e-7)
    if len(value) <= rank:
        raise NotCheckable("the data take too few distinct values")
    left = value - jacobian @ step
    return ChiSquared(float(left @ left), int(len(value) - rank))


def linear_gmm(
    constant: AnyArray, jacobian: AnyArray, trial: Trial, *, start: AnyArray = None
) -> AnyArray:
    """Return the iterated GMM estimate for the terms `constant + jacobian @ root`."""
    value = trial.analysis_weights @ constant
    total = np.tensordot(trial.analysis_weights, jacobian, 1)
    root = np.zeros(jacobian.shape[2]) if start is None else start
    for _ in range(3):
        whiten = _whitening(second_moments(constant + np.tensordot(jacobian, root, 1), trial))
        units = np.maximum(np.linalg.norm(whiten @ total, axis=0), 1e-300)
        root = -np.linalg.lstsq(whiten @ total / units, whiten @ value)[0] / units
    return root


def _whitening(variance: AnyArray) -> AnyArray:
    """Return W with W V W' = I, over the directions in which the terms vary."""
    if not np.isfinite(variance).all() or not variance.any():
        raise NotCheckable("its terms do not vary, or are not finite")
    scale = np.sqrt(np.where(np.diag(variance) > 0, np.diag(variance), np.inf))
    sizes, directions = np.linalg.eigh(variance / np.outer(scale, scale))
    kept = sizes > _NEGLIGIBLE
    return (directions[:, kept] / np.sqrt(sizes[kept])).T / scale


def evaluated(function: Callable[..., Any] | None, values: AnyArray) -> AnyArray:
    """Return the columns of a model's function of one number. None is the identity."""
    if function is None:
        return values[:, None]
    return _columns(function, np.resize(values, shared_size(len(values))))[: len(values)]


_columns = Compiled(columns_of)


def linearised(
    model: Model, trial: Trial, root: Params, columns: dict[str, AnyArray] | None = None
) -> tuple[AnyArray, AnyArray]:
    """Return each patient's equations at `root`, and their slopes in its entries, sorted by name.

    `columns` replaces per-patient fields of the model's prepared data.
    """
    rows = compiled_rows(trial)
    longer = {name: np.resize(v, (rows, v.shape[1])) for name, v in (columns or {}).items()}
    return _linearised(model, trial, root, longer)


@Compiled
def _linearised(model: Model, trial: Trial, root: Params, columns: dict[str, Array]) -> PerRow:
    data, (flat, unravel), rows = model.prepare(trial), ravel_pytree(root), len(trial.y)
    data = data._replace(**columns) if columns else data
    return PerRow(linearise(lambda at: as_columns(model.equations(unravel(at), data), rows), flat))


def overidentification_checks(statistics: Params, remedy: str) -> list[Check]:
    """Return the J test, where there were more moments than parameters."""
    if "j_statistic" not in statistics:
        return []
    statistic, df = float(statistics["j_statistic"]), float(statistics["j_df"])
    p_value = float(statistics["j_p_value"])
    flagged = p_value < TEST_LEVEL
    sentence = (
        f"The spare equations {'disagree' if flagged else 'agree'} with the others "
        f"(J = {statistic:.3g} on {df:g} degrees of freedom, p = {p_value:.2g})."
    )
    return [Check("overidentification", statistic, flagged, sentence, remedy, p_value)]
