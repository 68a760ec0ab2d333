"""The check that an earlier cohort's curve has the shape of the trial's own."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data.trial import Trial
from jaxtrials.engine.check import Check, NotCheckable
from jaxtrials.engine.numerics.moment_tests import moment_test
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.runtime.padding import padded
from jaxtrials.engine.runtime.precision import compiled, delivered, working_precision

_FEWEST = 20


def earlier_agrees(fit: Fit) -> Check:
    """Test for a slope and a bend of the cohort's own, where both had the standard treatment.

    This is Neyman's C(alpha) test, with each one's level and a shared cubic left free.
    """
    trial, present = fit.trial, fit.trial.mass > 0
    groups = present & trial.earlier, present & trial.controls
    low, high = max(trial.x[g].min() for g in groups), min(trial.x[g].max() for g in groups)
    overlap = ~trial.treated & (trial.x >= low) & (trial.x <= high)
    if min(trial.frequencies @ (overlap & group) for group in groups) < _FEWEST:
        raise NotCheckable("too few standard patients of the two cohorts have like values of x")
    with working_precision():
        found = _residuals(fit.model, padded(trial), fit.live().root["coefficients"])
    lines, residuals, slopes = (values[: len(overlap)] for values in delivered(found))
    v, E = lines[:, 3], lines[:, 2]
    shared = np.column_stack([np.delete(lines, 1, axis=1), v**2, v**3]) * overlap[:, None]
    columns = np.column_stack([shared, E * v * overlap, E * v**2 * overlap])
    free = (columns.T * trial.mass * slopes) @ shared
    return moment_test(columns * residuals[:, None], trial, free).check(
        "earlier_agrees",
        f"the earlier cohort's curve in {trial.source.name('x')} has the shape of the trial's",
        "Its shape beyond the cutoff would then mislead. Analyse without earlier= (--earlier).",
    )


@compiled
def _residuals(model: Any, trial: Trial, beta: Array) -> tuple[Array, Array, Array]:
    """Return 1, T, E, v and the covariates; and residuals and their slopes for parallel curves."""
    data = model.prepare(trial)
    own = data.regressions["coefficients"]
    count = own.columns.shape[1]
    beta = beta.at[count - 1].set(0)
    residuals, slopes = jnp.sum(own.y - own.mean(beta), 0), jnp.sum(own.variances(beta), 0)
    return own.columns[:, data.terms.straight(count)], residuals, slopes
