"""Equations go in, and estimates come out. This is what `fit` compiles."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxtrials.data import AnyArray, InputError, Trial
from jaxtrials.data.rules import SMALLEST_ARM, any_broken, cluster_rules, trial_rules
from jaxtrials.engine.equations import Layout, Params, flatten, layout_of
from jaxtrials.engine.influence import find_root, influence
from jaxtrials.engine.numerics.algebra import mean
from jaxtrials.engine.runtime.gradients import nan_unless
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.engine.variance import corrected, extrapolation_cov, jackknife, sandwich


class Solution(NamedTuple):
    """The figures of a fit. Only some variances give `df`, and `data` are None unless kept."""

    estimates: AnyArray
    cov: AnyArray
    extrapolation_cov: AnyArray
    influence: AnyArray
    statistics: Params
    df: AnyArray
    root: Params
    status: AnyArray
    layout: Layout
    data: Any


def solve(
    model: Any, trial: Trial, variance: str, units: int, traced: bool, is_given: bool, keep: bool
) -> Solution:
    """Find the root, its influence values and their variance. `units` bounds the clusters.

    Traced data are held to the model's rules and, if a user gave them, to those of any trial.
    """
    data, weights, df = model.prepare(trial), trial.weights, None
    root, status = find_root(model, data, weights, None, traced)
    if traced:
        general = [*trial_rules(trial), *cluster_rules(trial)] if is_given else []
        # Half a patient of slack lets finite differences in the weights through.
        small = jnp.minimum(trial.n_standard, trial.n_new) < SMALLEST_ARM - 0.5
        broken = any_broken([*general, *model.rules(trial)]) | small
        status = first_failure((broken, Status.INVALID_DATA), status)
    found = influence(model, trial, root, data)
    if found.report["effect"].ndim:
        raise InputError('"effect" must be one number. Give the vector another name.')
    estimates, status = flatten(found.report), first_failure(status, found.status)

    if variance == "model":
        cov = model.model_cov(root, data, weights, found.sensitivity)
    elif variance == "jackknife":
        cov, refits = jackknife(model, trial, data, root, estimates, units, traced)
        status = first_failure(status, refits)
    elif variance == "corrected":
        cov, df, enough = corrected(model, trial, root, found, units)
        status = first_failure(status, enough)
    else:
        cov = sandwich(found.values, trial.frequencies, trial.cluster)

    if (unsettled := extrapolation_cov(model, trial, data, found)) is not None:
        cov = cov + unsettled
    status = first_failure(status, (~jnp.isfinite(estimates[0] + cov[0, 0]), Status.NOT_FINITE))
    if estimates.dtype == jnp.float32:
        # A root is no surer than the step that Newton would still take, or than y's last digit.
        step = found.sensitivity[0] @ model.total(root, data, weights)
        is_in_y = model.estimand(trial) in ("mean", "change")
        size = abs(estimates[0]) + is_in_y * mean(abs(trial.y), weights)
        error = abs(step) + jnp.finfo(size.dtype).eps * size
        is_rough = (error**2 > cov[0, 0] / 40**2) & (cov[0, 0] > 0)
        status = first_failure(status, (is_rough, Status.IMPRECISE))
    numbers = estimates, cov, unsettled, found.values, model.statistics(root, data, weights)
    if traced:
        numbers = nan_unless(status == Status.OK, numbers)
    held = Partitioned(data) if keep else None
    return Solution(*numbers, df, root, status, layout_of(found.report), held)
