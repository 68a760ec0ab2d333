"""Making a model and a trial ready for each other, and refusing those that do not suit."""

import dataclasses
import itertools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import AnyArray, Trial, is_traced, unchecked
from jaxtrials.data.errors import EstimationError, InputError
from jaxtrials.data.rules import cluster_rules, enforce, require_arms, trial_rules
from jaxtrials.data.value import replaced, with_all_fields
from jaxtrials.engine.adapter.hooks import CALLED_BY_EVERY_FIT, require_methods
from jaxtrials.engine.compiled import Compiled, PerRow, in_float64, working_precision
from jaxtrials.engine.fingerprint import with_fingerprint
from jaxtrials.engine.model import Model
from jaxtrials.engine.requirements import require_design
from jaxtrials.engine.runtime.functions import with_functions_frozen
from jaxtrials.engine.runtime.gradients import refusing_gradients
from jaxtrials.engine.runtime.sharding import all_varying, masked
from jaxtrials.engine.runtime.tracing import transforming
from jaxtrials.engine.weighting import chances
from jaxtrials.engine.wrapper import is_built_in

AnyModel = TypeVar("AnyModel", bound=Model)

_NO_GRADIENT_IN_CUTOFF = (
    "A fit has no gradient in the cutoff: moving it moves patients between the arms, which a "
    "derivative cannot see. Differentiate jt.design.expected_se instead. To hold the cutoff "
    "fixed, pass it through jax.lax.stop_gradient."
)


def validate_inputs(model: AnyModel, trial: Trial) -> tuple[AnyModel, Trial]:
    """Return the settled model and the trial, with any concrete values checked and in float64."""
    if not isinstance(model, Model) or not isinstance(trial, Trial):
        raise InputError(
            f"Expected a model and a trial, not {type(model).__name__} and "
            f"{type(trial).__name__}. Call it as fit(model, jt.Trial(...))."
        )
    if trial.y.ndim != 1:
        raise InputError("This is a batch of trials. Fit them with jax.vmap.")
    require_design(model, trial)

    # A user's own equations may read other rows, as by a mean, and so must see no padding.
    built_in = is_built_in(model)
    if built_in != trial.source.may_be_padded:
        source = dataclasses.replace(trial.source, may_be_padded=built_in)
        trial = unchecked(trial, source=source)
    if not built_in:
        require_methods(model, *CALLED_BY_EVERY_FIT)
        model = replaced(model, **with_all_fields(vars(model)))
    model = with_functions_frozen(model).settled(trial)

    if transforming():
        model, trial = all_varying((model, trial))
        trial = with_chances(trial)
    else:
        model = in_float64(model)
        trial = _checked_values(model, in_float64(trial))
    return with_fingerprint(model, trial), trial


def _checked_values(model: Model, trial: Trial) -> Trial:
    """Hold a concrete trial to the rules of every trial, and to those of the model."""
    enforce(itertools.chain(trial_rules(trial), model.rules(trial)), trial.source)
    if trial.sampling_weights is not None and not trial.sampling_weights.all():
        is_sampled = trial.sampling_weights > 0
        trial = unchecked(trial, weights=trial.frequencies * is_sampled)
    require_arms(trial)
    enforce(cluster_rules(trial), trial.source)

    trial = with_chances(trial)
    with working_precision():
        model.validate(trial)
    return trial


def with_chances(trial: Trial) -> Trial:
    """Return the trial with each patient's chance of being seen, if any were lost."""
    if trial.seen is None:
        return trial

    def attempt(rows: Trial) -> tuple[AnyArray, AnyArray]:
        chance = _chances(rows)
        return (chance > 0).all(), chance

    _, chance = masked(attempt, unchecked(trial, chance=None))
    if not transforming() and np.isnan(chance).any():
        raise EstimationError("The chance of being seen has no estimate. Use fewer covariates.")
    return unchecked(trial, chance=chance)


@Compiled
def _chances(trial: Trial) -> PerRow:
    return PerRow(chances(trial))


def without_gradient_in_cutoff(trial: Trial) -> Trial:
    """Return a traced trial that raises an `InputError` if its cutoff is differentiated."""
    rule = refusing_gradients(trial.allocation, _NO_GRADIENT_IN_CUTOFF, unless=(trial.x, trial.y))
    if not (is_traced(trial.x) and is_traced(rule)):
        return unchecked(trial, allocation=rule)

    # Through x, the cutoff's NaN gradient arrives even if the model never reads the cutoff.
    zero = 0 * jnp.nan_to_num(sum(jax.tree.leaves(rule)))
    return unchecked(trial, allocation=rule, x=trial.x + zero.astype(trial.x.dtype))
