"""Fitting a model to a trial."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import AnyArray, Trial, is_traced, unchecked
from jaxtrials.data.errors import EstimationError, InputError, JaxtrialsError, require_choice, warn
from jaxtrials.data.rules import cluster_rules, enforce, require_arms, trial_rules
from jaxtrials.data.value import replaced, with_all_fields
from jaxtrials.engine import compiled
from jaxtrials.engine.check import Check, Verdict
from jaxtrials.engine.core import solve
from jaxtrials.engine.display import number
from jaxtrials.engine.equations import Params, as_columns, as_floats
from jaxtrials.engine.fingerprint import with_fingerprint
from jaxtrials.engine.fitted import Inputs
from jaxtrials.engine.influence import has_uptake
from jaxtrials.engine.model import Model
from jaxtrials.engine.records import computed
from jaxtrials.engine.requirements import require_design
from jaxtrials.engine.results.fit import Fit, describe
from jaxtrials.engine.runtime.functions import has_fingerprint, with_functions_frozen
from jaxtrials.engine.runtime.gradients import constant_unless, refusing_gradients
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.programs import is_user_defined
from jaxtrials.engine.runtime.sharding import all_varying, masked
from jaxtrials.engine.runtime.tracing import transforming
from jaxtrials.engine.runtime.tuning import SMALL_TRIAL
from jaxtrials.engine.screening import urgent_checks
from jaxtrials.engine.status import WORTH_RETRYING, Status
from jaxtrials.engine.variance import degrees_of_freedom
from jaxtrials.engine.weighting import chances
from jaxtrials.engine.wrapper import innermost, writes

VARIANCES = ("sandwich", "model", "jackknife", "corrected")
_MATERIAL_SHIFT = 0.6  # In standard errors.
_solve = compiled.Compiled(solve)
_SOLVED = "estimates", "cov", "extrapolation_cov", "statistics", "layout"
_DECLARED = "reciprocals", "probabilities", "aliases", "difference_of"
_BLANK = Fit(None, None, None, None, None, {}, (), (), "", None)  # Copying is far quicker.
_NO_GRADIENT_IN_CUTOFF = (
    "A fit has no gradient in the cutoff: moving it moves patients between the arms, which a "
    "derivative cannot see. Differentiate jt.design.expected_se instead. To hold the cutoff "
    "fixed, pass it through jax.lax.stop_gradient."
)


def fit(model: Model, trial: Trial, *, variance: str = "sandwich") -> Fit:
    """Solve the model's equations on a trial, and estimate the variance.

    With concrete data this validates, computes in float64, returns NumPy values, and raises on
    failure. Under `jit`, `grad` or `vmap` it is pure, follows the caller's precision, and
    reports failure by `status`, with NaN estimates. Derivatives hold fixed who is treated, and
    the order of event times. One in the cutoff is refused.

    Args:
        variance: "sandwich" is A^-1 B A^-T, with A the equations' Jacobian and B their sum of
            squares over patients or clusters (Stefanski and Boos 2002). "model" trusts the
            model's own distribution, where it has one. "jackknife" refits without each patient
            or cluster in turn. "corrected" is the sandwich for few patients or clusters: it
            allows for leverage, and takes t on Satterthwaite's degrees of freedom (Bell and
            McCaffrey 2002). A model's allowance for extrapolation is added to any of them.

    Raises:
        InputError: The data or the options are unusable.
        EstimationError: No estimate exists.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 2000))
    >>> x = 2 * level + noise
    >>> y = 2 * level + later_noise - 3 * (x > 1)  # Simulated, with an effect of -3.
    >>> result = jt.fit(jt.NormalUV(sigma=1), jt.Trial(x=x, y=y, allocation=jt.above(1)))
    >>> low, high = result.conf_int(0.95)
    >>> bool(low < -3 < high)
    True
    """
    return warned_of(quiet_fit(model, trial, variance=variance))


def warned_of(result: Fit) -> Fit:
    """Return a fit, once its urgent findings have been raised as warnings."""
    for check in () if transforming() else urgent_checks(result):
        warn(check.advice)
    return result


def quiet_fit(model: Model, trial: Trial, *, variance: str = "sandwich") -> Fit:
    """Fit without warnings, for a caller that reports the findings itself."""
    return fit_and_data(model, trial, variance)[0]


def fit_and_data(model: Model, trial: Trial, variance: str) -> tuple[Fit, Any]:
    """Return the fit, and any data that it prepared and that its replicates can start from."""
    require_choice("variance", variance, VARIANCES)
    if (traced := transforming()) and isinstance(trial, Trial):
        trial = _without_gradient_in_cutoff(trial)
    model, trial = validate_inputs(model, trial)
    if variance == "model" and not (trial.has_plain_rows and trial.received is None):
        raise InputError(
            'variance="model" ignores clusters, weights for sampling or loss, and uptake. Use '
            '"sandwich", "corrected" or "jackknife".'
        )
    with compiled.working_precision():
        sized, units, rows = model.sized(trial, resampling=False), 0, compiled.compiled_rows(trial)
        sized = (sized.fallback() or sized) if variance == "corrected" else sized
        if variance in ("jackknife", "corrected"):
            known = trial.cluster is not None and not is_traced(trial.cluster)
            units = compiled.shared_size(np.asarray(trial.cluster).max() + 1, 16) if known else rows
        # Replicates can share the prepared data where the model is ours and has only one form.
        may_differ = (
            is_user_defined(innermost(model)) or writes(model, "sized") or writes(model, "fallback")
        )
        is_given, keep = True, not (traced or may_differ or rows > SMALL_TRIAL)
        options = variance, units, traced, is_given, keep
        if traced:

            def attempt(*given: Any) -> tuple[AnyArray, Partitioned]:
                return (found := _solve(*given, *options)).status == Status.OK, Partitioned(found)

            ok, found = masked(attempt, sized, trial)
            # Curves and replicates start afresh from these.
            model, sized, trial = constant_unless(ok, (model, sized, trial))
            status = (found := found.open()).status
        else:
            found = _solve(sized, trial, *options)
            if found.status in WORTH_RETRYING and (surer := sized.fallback()):
                sized, found = surer, _solve(surer, trial, *options)
            if (status := Status(found.status)) != Status.OK:
                error = InputError if status == Status.INVALID_DATA else EstimationError
                raise error(f"{type(model).__name__}: {model.explain(status, trial)}")

    df = found.df if traced or found.df is None else float(found.df)
    df = degrees_of_freedom(trial) if df is None else df
    df = model.degrees_of_freedom(trial, variance) if df is None else df
    values = found.influence[:, : len(trial.y)]
    ratios = model.ratios
    ratios += ("complier_effect",) * ("effect" in ratios and has_uptake(model, trial))
    inputs = Inputs(Partitioned(model), Partitioned(sized), trial, found.root, values)
    fields = {name: getattr(found, name) for name in _SOLVED}
    fields |= {name: getattr(model, name) for name in _DECLARED}
    fields |= {"status": status, "n_standard": trial.n_standard, "n_new": trial.n_new}
    result = replaced(_BLANK, **fields, ratios=ratios, variance=variance, df=df, inputs=inputs)
    has_lost = not traced and trial.source.with_lost and trial.allocation
    further = filter(None, [_uneven_loss(result)] if has_lost else [])
    return result if traced else with_checks(result, *further), found.data


def with_checks(result: Fit, *checks: Check) -> Fit:
    """Return a concrete fit with further findings."""
    if checks:
        before = (inputs := result.live()).further_checks
        further = Partitioned((*(before.open() if before else ()), *checks))
        result = dataclasses.replace(result, inputs=inputs._replace(further_checks=further))
    # A user's own code may change later, so a summary in which it has a part is written at once.
    if any(map(has_fingerprint, jax.tree.leaves(result.model, is_leaf=has_fingerprint))):
        computed(result)["account"] = describe(result)
    return result


def equations(model: Model, trial: Trial, params: Mapping[str, AnyArray]) -> AnyArray:
    """Return psi(params; patient i): a row for each patient, and a column for each equation.

    `params` is named and scaled as `fit.params` is. At the estimate, sum_i w_i psi_i = 0
    (Stefanski and Boos 2002); spare equations come combined as GMM combined them. Where a model
    writes its equations as sums, as a likelihood's score is, a row is their slope in that weight.

    >>> import jaxtrials as jt
    >>> trial = jt.Trial(x=range(6), y=[1, 2, 3, 3, 5, 7], allocation=jt.above(2))
    >>> jt.equations(jt.NaiveChange(), trial, {"c": 1, "effect": 0})[3:, 1].tolist()
    [-1.0, 0.0, 1.0]
    """
    model, trial = validate_inputs(model, trial)
    with compiled.working_precision():
        try:
            return _terms(model.sized(trial, resampling=False), trial, as_floats(dict(params)))
        except KeyError as error:
            raise InputError(f"params has no {error}. Name them as fit.params does.") from error


def validate_inputs(model: Model, trial: Trial) -> tuple[Model, Trial]:
    """Return a model and a trial that suit each other, with concrete values in float64."""
    if not isinstance(model, Model) or not isinstance(trial, Trial):
        raise InputError(
            f"Expected a model and a trial, not {type(model).__name__} and "
            f"{type(trial).__name__}. Call it as fit(model, jt.Trial(...))."
        )
    if trial.y.ndim != 1:
        raise InputError("This is a batch of trials. Fit them with jax.vmap.")
    require_design(model, trial)
    # A user's own equations may read other rows, as by a mean, and so must see no padding.
    if (is_ours := not is_user_defined(innermost(model))) != trial.source.may_be_padded:
        trial = unchecked(trial, source=dataclasses.replace(trial.source, may_be_padded=is_ours))
    model = model if is_ours else replaced(model, **with_all_fields(vars(model)))
    model = with_functions_frozen(model).settled(trial)
    if concrete := not transforming():
        model, trial = compiled.in_float64(model), compiled.in_float64(trial)
        enforce(itertools.chain(trial_rules(trial), model.rules(trial)), trial.source)
        if trial.sampling_weights is not None and not trial.sampling_weights.all():
            trial = unchecked(trial, weights=trial.frequencies * (trial.sampling_weights > 0))
        require_arms(trial)
        enforce(cluster_rules(trial), trial.source)
    else:
        model, trial = all_varying((model, trial))
    trial = with_chances(trial)
    if concrete:
        with compiled.working_precision():
            model.validate(trial)
    return with_fingerprint(model, trial), trial


def with_chances(trial: Trial) -> Trial:
    """Return the trial with each patient's chance of being seen, if any were lost."""
    if trial.seen is None:
        return trial

    def attempt(rows: Trial) -> tuple[AnyArray, AnyArray]:
        return ((chance := _chances(rows)) > 0).all(), chance

    chance = masked(attempt, unchecked(trial, chance=None))[1]
    if not transforming() and np.isnan(chance).any():
        raise EstimationError("The chance of being seen has no estimate. Use fewer covariates.")
    return unchecked(trial, chance=chance)


def _without_gradient_in_cutoff(trial: Trial) -> Trial:
    rule = refusing_gradients(trial.allocation, _NO_GRADIENT_IN_CUTOFF, unless=(trial.x, trial.y))
    if not (is_traced(trial.x) and is_traced(rule)):
        return unchecked(trial, allocation=rule)
    nought = 0 * jnp.nan_to_num(sum(jax.tree.leaves(rule)))  # So the NaN arrives, read or not.
    return unchecked(trial, allocation=rule, x=trial.x + nought.astype(trial.x.dtype))


@compiled.Compiled
def _terms(model: Model, trial: Trial, params: Params) -> compiled.PerRow:
    terms = model.patient_terms(params, model.prepare(trial), trial)
    return compiled.PerRow(as_columns(terms, len(trial.y)))


@compiled.Compiled
def _chances(trial: Trial) -> compiled.PerRow:
    return compiled.PerRow(chances(trial))


def _uneven_loss(fit: Fit) -> Check | None:
    """Say how far weighting for the dropped patients would move the effect, if the model can."""
    whole = fit.trial.source.with_lost
    if whole.seen is None or not fit.se > 0:
        return None
    try:
        # The influence values tell nearly as much as a second fit, which is slow to compile.
        extra = (1 / with_chances(whole).chance[whole.seen] - 1) * fit.trial.frequencies
        shift = float((extra - extra.mean()) @ fit.influence["effect"] / (1 + extra.mean()))
        if abs(shift) > _MATERIAL_SHIFT * fit.se / 2:
            shift = float(quiet_fit(fit.model, whole).effect - fit.effect)
    except JaxtrialsError:
        return None
    is_material = bool(abs(shift) > _MATERIAL_SHIFT * fit.se)
    return Verdict("uneven_loss", float(fit.effect + shift), is_material, urgent=True).worded(
        f"Weighting for the patients with no outcome would move the effect by about "
        f"{abs(shift) / fit.se:.1f} standard errors, to {number(fit.effect + shift)}.",
        'Dropping them biases this model. Use incomplete="weight" (--incomplete weight).',
    )
