"""The tests of a Smooth fit: of its curve, of an earlier cohort, and of an arm with one outcome."""

from collections.abc import Iterator
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.assured.smooth.data import SmoothData
from jaxtrials.assured.smooth.terms import COMMON_BLOCKS
from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine import Fitted, Model, Params, moment_test, number, p_text, second_moments
from jaxtrials.engine.check import TEST_LEVEL, Check, NotCheckable
from jaxtrials.engine.compiled import Compiled, PerRow
from jaxtrials.engine.numerics.algebra import quotient, square_root
from jaxtrials.engine.numerics.distributions import two_sided_p

_GROUPS = 12  # In each arm, by the rank of x.
_FEWEST_IN_OVERLAP = 20


def group_gaps(data: SmoothData, beta: Array) -> Params:
    """Return how far groups of patients lie from the curve, on the link's scale, and their mean x.

    Each figure has a row for the standard arm and one for the new, and a column for each group.
    """
    trial = data.trial
    group = _groups(data)
    residuals, variances = _residuals_and_variances(data, beta)
    shares = 1 if trial.shares is None else trial.shares

    per_patient = {
        "patients": jnp.ones_like(variances),
        "x": trial.x,
        "residuals": residuals,
        "variances": variances,
        "squares": shares * residuals**2,
        "expected_squares": shares * variances,
    }
    weights = trial.weights * trial.current
    addends = weights[:, None] * jnp.column_stack(list(per_patient.values()))
    by_group = jax.ops.segment_sum(addends, group, num_segments=2 * _GROUPS)
    sums = dict(zip(per_patient, by_group.T, strict=True))

    if trial.cluster is not None:
        in_group = jax.nn.one_hot(group, 2 * _GROUPS) * (residuals * trial.current)[:, None]
        sums["squares"] = jnp.diag(second_moments(in_group, trial))
    # A group without events has next to no variance of its own, so the model's is the least.
    least_squares = data.regression.dispersion * sums["expected_squares"]
    error_of_sum = square_root(jnp.maximum(sums["squares"], least_squares))

    figures = {
        "group_gap": quotient(sums["residuals"], sums["variances"], otherwise=0),
        "group_se": quotient(error_of_sum, sums["variances"], otherwise=0),
        "group_x": quotient(sums["x"], sums["patients"], otherwise=0),
    }
    return {name: values.reshape(2, _GROUPS) for name, values in figures.items()}


def _groups(data: SmoothData) -> Array:
    """Return each patient's group. The new arm's are numbered after the standard arm's."""
    edges = np.array([NormalDist().inv_cdf(j / _GROUPS) for j in range(1, _GROUPS)])
    normal_score = data.regression.columns[:, data.terms.blocks.place("rank")]
    is_past_edge = normal_score[None] > edges[:, None] - 1e-6  # Ties may be on an edge.
    return jnp.sum(is_past_edge, axis=0) + _GROUPS * data.trial.treated


def _residuals_and_variances(data: SmoothData, beta: Array) -> tuple[Array, Array]:
    """Return each patient's residual and its variance at a dispersion of 1, over all periods."""
    regression = data.regression
    residuals = jnp.sum(regression.y - regression.mean(beta), axis=0)
    variances = jnp.sum(regression.variances(beta), axis=0)
    return residuals, variances


def curve_fit(fit: Fitted) -> Check:
    """Test the group that lies farthest from the curve, with Bonferroni's correction."""
    gaps = fit.statistics["group_gap"]
    errors = fit.statistics["group_se"]
    z = quotient(gaps, errors, otherwise=0)

    # In a vast trial any curve misses by a little. Only a gap beyond the jump's error matters.
    jump_se = fit.estimate("coefficients").se[COMMON_BLOCKS.place("jump")]
    matters = abs(gaps) > jump_se
    has_clear_gap = (matters & (abs(z) > 2)).any()
    contenders = abs(z) * matters if has_clear_gap else abs(z)
    worst = np.unravel_index(contenders.argmax(), z.shape)

    n_groups = np.count_nonzero(errors)
    p_value = min(1.0, float(n_groups * two_sided_p(z[worst])))
    is_significant = p_value < TEST_LEVEL
    flagged = bool(is_significant and matters[worst])

    arm = ("standard", "new")[worst[0]]
    sentence = (
        f"The patients farthest from the fitted curve are those of the {arm} arm with "
        f"{fit.trial.source.name('x')} near {number(fit.statistics['group_x'][worst])}, by "
        f"{abs(z[worst]):.1f} standard errors ({p_text(p_value)}, allowing for the number of "
        "groups)."
    )
    if is_significant and not flagged:
        sentence += " The gap is too small to matter."
    return Check(
        name="curve_fit",
        statistic=float(z[worst]),
        flagged=flagged,
        sentence=sentence,
        remedy=(
            "A curve that misses the patients who were seen may miss beyond the cutoff too. Look "
            "at the plot, try a larger bend, and compare the effect at the cutoff."
        ),
        p_value=p_value,
    )


def uniform_arms(trial: Trial) -> Iterator[Check]:
    """Flag each arm in which every patient had a binary outcome's event."""
    present = trial.analysis_weights > 0
    for arm, members in (("standard", trial.controls), ("new", trial.treated)):
        if trial.y[members & present].all():
            yield Check(
                name="uniform_outcome",
                statistic=1.0,
                flagged=True,
                sentence=(
                    f"Every patient of the {arm} arm had the event, so the interval is too narrow."
                ),
                remedy="Compare the plain risks' exact limits, or choose a finer outcome.",
                urgent=True,
            )


def earlier_agrees(fit: Fitted) -> Check:
    """Test for a slope and a bend of the cohort's own, where both had the standard treatment.

    This is Neyman's C(alpha) test, with each one's level and a shared cubic left free.
    """
    trial = fit.trial
    in_overlap = _overlap_with_cohort(trial)
    blocks, residuals, variances = _if_parallel(fit.model, trial, fit.live().root["coefficients"])
    v = blocks["slope"]
    E = blocks["cohort_level"]

    free = np.column_stack([blocks["level"], E, v, blocks["covariates"], v**2, v**3])
    free = free * in_overlap[:, None]
    tested = np.column_stack([E * v, E * v**2]) * in_overlap[:, None]
    columns = np.column_stack([free, tested])

    slopes_in_free = (columns.T * trial.analysis_weights * variances) @ free
    test = moment_test(columns * residuals[:, None], trial, slopes_in_free)
    return test.check(
        name="earlier_agrees",
        hypothesis=(
            f"the earlier cohort's curve in {trial.source.name('x')} has the shape of the trial's"
        ),
        remedy=(
            "Its shape beyond the cutoff would then mislead. Analyse without earlier= (--earlier)."
        ),
    )


def _overlap_with_cohort(trial: Trial) -> AnyArray:
    """Return which standard patients are in the range of x that both cohorts cover."""
    present = trial.analysis_weights > 0
    cohorts = [present & trial.earlier, present & trial.controls]
    low = max(trial.x[cohort].min() for cohort in cohorts)
    high = min(trial.x[cohort].max() for cohort in cohorts)
    in_overlap = ~trial.treated & (trial.x >= low) & (trial.x <= high)

    fewest = min(trial.frequencies @ (in_overlap & cohort) for cohort in cohorts)
    if fewest < _FEWEST_IN_OVERLAP:
        raise NotCheckable("too few standard patients of the two cohorts have like values of x")
    return in_overlap


@Compiled
def _if_parallel(model: Model, trial: Trial, beta: Array) -> PerRow:
    """Return the blocks of terms, and residuals and variances without the cohort's own slope."""
    data: SmoothData = model.prepare(trial)
    parallel = beta.at[data.terms.blocks.place("cohort_slope")].set(0)
    residuals, variances = _residuals_and_variances(data, parallel)
    return PerRow((data.terms.by_block(trial), residuals, variances))
