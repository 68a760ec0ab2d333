"""Fitting a model to a trial."""

import dataclasses
import itertools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.arrays import AnyArray, is_traced
from jaxtrials.data.errors import (
    EstimationError,
    InputError,
    JaxtrialsWarning,
    require_choice,
    warn,
)
from jaxtrials.data.rules import (
    SMALLEST_ARM,
    any_broken,
    cluster_rules,
    enforce,
    require_arms,
    trial_rules,
)
from jaxtrials.data.trial import Trial, unchecked
from jaxtrials.engine.corrected import corrected
from jaxtrials.engine.estimate import find_root, influence, nan_unless, prepare
from jaxtrials.engine.losses import uneven_loss, with_chances
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.layout import Layout, Params, flatten, layout_of
from jaxtrials.engine.results.fit import Fit, Inputs
from jaxtrials.engine.runtime.functions import refreshed
from jaxtrials.engine.runtime.padding import bucket, for_compiling
from jaxtrials.engine.runtime.precision import (
    Boxed,
    compiled,
    in_float64,
    transforming,
    working_precision,
)
from jaxtrials.engine.runtime.slopes import constant_unless, refusing_slopes, shielded
from jaxtrials.engine.screening import urgent_checks
from jaxtrials.engine.stamp import keep_account, stamped
from jaxtrials.engine.status import WORTH_RETRYING, Status, first_failure
from jaxtrials.engine.variance import degrees_of_freedom, extrapolation_cov, jackknife, sandwich

VARIANCES = ("sandwich", "model", "jackknife", "corrected")
_SMALL = 20_000
_NO_SLOPE_IN_CUTOFF = (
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
    if isinstance(trial, Trial) and transforming():
        rule = refusing_slopes(trial.allocation, _NO_SLOPE_IN_CUTOFF, unless=(trial.x, trial.y))
        trial = unchecked(trial, allocation=rule)
        if is_traced(trial.x) and is_traced(rule):  # So the NaN arrives even if it is never read.
            nought = 0 * jnp.nan_to_num(sum(jax.tree.leaves(rule)))
            trial = unchecked(trial, x=trial.x + nought.astype(trial.x.dtype))
    return unguarded_fit(model, trial, variance=variance)


def unguarded_fit(model: Model, trial: Trial, *, variance: str = "sandwich") -> Fit:
    """Like `fit`, but with a gradient in the cutoff that holds the arms fixed."""
    require_choice("variance", variance, VARIANCES)
    (model, trial), traced = admitted(model, trial), transforming()
    if variance == "model" and not (trial.has_plain_rows and trial.received is None):
        raise InputError(
            'variance="model" ignores clusters, weights for sampling or loss, and uptake. Use '
            '"sandwich", "corrected" or "jackknife".'
        )
    with working_precision():
        if not traced:
            model.validate(trial)
        sized, units = model.sized(trial, resampling=False), 0
        rows = trial if traced else for_compiling(trial, traced=False)
        if variance in ("jackknife", "corrected"):
            known = trial.cluster is not None and not is_traced(trial.cluster)
            units = bucket(np.asarray(trial.cluster).max() + 1, 16) if known else len(rows.y)
        solve = _solve_small if len(rows.y) <= _SMALL else _solve_large

        def attempt() -> tuple[AnyArray, _Found]:
            found = solve(sized, for_compiling(trial, traced=True), variance, units, True)
            return found.status == Status.OK, found

        if traced:
            ok, found = shielded(attempt)
            # Curves and replicates start afresh from these.
            model, sized, trial = constant_unless(ok, (model, sized, trial))
        else:
            found = solve(sized, rows, variance, units, traced)
            if np.asarray(found.status) in WORTH_RETRYING and (surer := sized.fallback()):
                sized, found = surer, solve(surer, rows, variance, units, traced)
            found = jax.tree.map(lambda array: np.asarray(array)[()], found)
    status = found.status if traced else Status(found.status)
    if not traced and status != Status.OK:
        error = InputError if status == Status.INVALID_DATA else EstimationError
        with working_precision():
            raise error(f"{type(model).__name__}: {model.explain(status, trial)}")

    result = Fit(
        estimates=found.estimates,
        cov=found.cov,
        extrapolation_cov=found.extrapolation_cov,
        status=status,
        n_standard=trial.n_standard,
        n_new=trial.n_new,
        statistics=found.statistics,
        layout=found.layout.value,
        ratios=model.ratios,
        reciprocals=model.reciprocals,
        probabilities=model.probabilities,
        aliases=model.aliases,
        variance=variance,
        df=_degrees_of_freedom(model, trial, variance, found.df),
        difference_of=model.difference_of,
        inputs=Inputs(
            Boxed(model), Boxed(sized), trial, found.root, found.influence[:, : len(trial.y)]
        ),
    )
    if not traced and trial.source.with_lost and trial.allocation:
        check = uneven_loss(result, quiet_fit)
        inputs = result.live()._replace(uneven_loss=Boxed(check) if check else None)
        result = dataclasses.replace(result, inputs=inputs)
    if not traced:
        keep_account(result, model)
        for check in urgent_checks(result):
            warn(check.advice)
    return result


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Layout


class _Found(NamedTuple):
    estimates: AnyArray
    cov: AnyArray
    extrapolation_cov: AnyArray
    influence: AnyArray
    statistics: Params
    df: AnyArray
    root: Params
    status: AnyArray
    layout: _Static


def _solve(model: Model, trial: Trial, variance: str, units: int, traced: bool) -> _Found:
    data = prepare(model, trial).open()
    root, status = find_root(model, data, trial.weights, None, differentiable=traced)
    if traced:
        broken = any_broken([*trial_rules(trial), *model.rules(trial), *cluster_rules(trial)])
        # Half a patient of slack lets finite differences in the weights through.
        broken |= jnp.minimum(trial.n_standard, trial.n_new) < SMALLEST_ARM - 0.5
        status = first_failure((broken, Status.INVALID_DATA), status)
    weights, slopes, df = trial.weights, influence(model, trial, root), None
    status = first_failure(status, slopes.status)

    estimates = flatten(slopes.report)
    if variance == "model":
        cov = model.model_cov(root, data, weights, slopes.sensitivity)
    elif variance == "jackknife":
        cov, refits = jackknife(model, trial, root, estimates, units=units, differentiable=traced)
        status = first_failure(status, refits)
    elif variance == "corrected":
        cov, df, enough = corrected(model, trial, root, slopes, units)
        status = first_failure(status, enough)
    else:
        cov = sandwich(slopes.values, trial.frequencies, trial.cluster)

    if (unsettled := extrapolation_cov(model, trial, data, slopes)) is not None:
        cov = cov + unsettled
    status = first_failure(status, (~jnp.isfinite(estimates[0] + cov[0, 0]), Status.NOT_FINITE))
    numbers = estimates, cov, unsettled, slopes.values, model.statistics(root, data, weights)
    if traced:
        numbers = nan_unless(status == Status.OK, numbers)
    return _Found(*numbers, df, root, status, _Static(layout_of(slopes.report)))


_solve_small, _solve_large = compiled(_solve, work="small"), compiled(_solve)


def _degrees_of_freedom(model: Model, trial: Trial, variance: str, found: AnyArray) -> AnyArray:
    if found is not None:
        return found if transforming() else float(found)
    is_clustered = trial.cluster is not None
    return degrees_of_freedom(trial) if is_clustered else model.degrees_of_freedom(trial, variance)


def admitted(model: Model, trial: Trial) -> tuple[Model, Trial]:
    """Return a model and a trial that suit each other, with concrete values in float64."""
    if not isinstance(model, Model) or not isinstance(trial, Trial):
        raise InputError(
            f"Expected a model and a trial, not {type(model).__name__} and "
            f"{type(trial).__name__}. Call it as fit(jt.NormalUV(), jt.Trial(...))."
        )
    if trial.y.ndim != 1:
        raise InputError("This is a batch of trials. Fit them with jax.vmap.")
    if model.needs_allocation and trial.allocation is None:
        raise InputError(
            f"{type(model).__name__} needs a trial with an allocation rule, such as "
            "allocation=jt.above(145). For a randomised trial use jt.rct or jt.backtest."
        )
    if trial.allocation is not None and trial.allocation.is_band and "band" not in model.designs:
        raise InputError(f"{type(model).__name__} cannot use a randomised band. Use Smooth.")
    if trial.earlier is not None and "earlier" not in model.designs:
        raise InputError(
            f"{type(model).__name__} cannot use an earlier cohort. Use Smooth, or leave those rows "
            "and earlier= (--earlier) out."
        )
    if trial.hold_arms and (model.whole_cohort or model.is_local):
        raise InputError(
            f"{type(model).__name__} needs the x on which patients were allocated, so it cannot "
            "take hold_arms. Use Smooth or a regression."
        )
    model = refreshed(model).settled(trial)
    if not transforming():
        model, trial = in_float64(model), in_float64(trial)
        enforce(itertools.chain(trial_rules(trial), model.rules(trial)), trial.source)
        require_arms(trial)
        enforce(cluster_rules(trial), trial.source)
    trial = with_chances(trial)
    return stamped(model, trial), trial


def quiet_fit(model: Model, trial: Trial) -> Fit:
    """Fit without warnings, for a caller that reports the findings itself."""
    with warnings.catch_warnings(action="ignore", category=JaxtrialsWarning):
        return fit(model, trial)
