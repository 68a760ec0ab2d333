"""Fitting a model to a trial."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from jaxtrials.data import AnyArray, Trial, is_traced
from jaxtrials.data.errors import EstimationError, InputError, require_choice, warn
from jaxtrials.engine.adapter.binding import ModelProblem, Purpose, bind
from jaxtrials.engine.adapter.hooks import require_methods
from jaxtrials.engine.check import Check
from jaxtrials.engine.compiled import (
    Compiled,
    PerRow,
    compiled_rows,
    shared_size,
    working_precision,
)
from jaxtrials.engine.core import Solution, SolveOptions, solve, solve_traced
from jaxtrials.engine.equations import as_columns
from jaxtrials.engine.fitted import Inputs
from jaxtrials.engine.model import Model
from jaxtrials.engine.parameters import Params, as_floats
from jaxtrials.engine.record import computed
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.results.summary import describe
from jaxtrials.engine.runtime.functions import has_fingerprint
from jaxtrials.engine.runtime.gradients import constant_unless
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.sharding import masked
from jaxtrials.engine.runtime.tracing import transforming
from jaxtrials.engine.runtime.tuning import SMALL_TRIAL
from jaxtrials.engine.screening import urgent_checks
from jaxtrials.engine.status import WORTH_RETRYING, Status
from jaxtrials.engine.uneven_loss import uneven_loss
from jaxtrials.engine.uptake import has_uptake
from jaxtrials.engine.validation import validate_inputs, without_gradient_in_cutoff
from jaxtrials.engine.variance import degrees_of_freedom
from jaxtrials.engine.wrapper import is_built_in

VARIANCES = ("sandwich", "model", "jackknife", "corrected")
_FEWEST_UNITS = 16  # Trials of up to this many clusters share one compilation.

_solve = Compiled(solve)
_solve_traced = Compiled(solve_traced)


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
    if not transforming():
        for check in urgent_checks(result):
            warn(check.advice)
    return result


def quiet_fit(model: Model, trial: Trial, *, variance: str = "sandwich") -> Fit:
    """Fit without warnings, for a caller that reports the findings itself."""
    result, _ = fit_and_data(model, trial, variance)
    return result


def fit_and_data(model: Model, trial: Trial, variance: str) -> tuple[Fit, Partitioned | None]:
    """Return the fit, and any data that it prepared and that its replicates can start from."""
    require_choice("variance", variance, VARIANCES)
    if transforming() and isinstance(trial, Trial):
        trial = without_gradient_in_cutoff(trial)
    model, trial = validate_inputs(model, trial)
    if variance == "model" and not (trial.has_plain_rows and trial.received is None):
        raise InputError(
            'variance="model" ignores clusters, weights for sampling or loss, and uptake. Use '
            '"sandwich", "corrected" or "jackknife".'
        )

    purpose: Purpose = "corrected variance" if variance == "corrected" else "fit"
    with working_precision():
        problem = bind(model, trial, purpose)
    options = SolveOptions(variance=variance, n_units=_bound_on_units(trial, variance))
    if transforming():
        return _traced_fit(model, problem, trial, options), None
    return _concrete_fit(model, problem, trial, options)


def _bound_on_units(trial: Trial, variance: str) -> int:
    """Return a static bound on the patients or clusters, for a variance that visits each."""
    if variance not in ("jackknife", "corrected"):
        return 0
    if trial.cluster is None or is_traced(trial.cluster):
        return compiled_rows(trial)
    return shared_size(np.asarray(trial.cluster).max() + 1, _FEWEST_UNITS)


def _concrete_fit(
    model: Model, problem: ModelProblem, trial: Trial, options: SolveOptions
) -> tuple[Fit, Partitioned | None]:
    """Fit validated data, retry where a surer form may succeed, and raise on failure."""
    # Keeping the data spares a bootstrap one compilation. A user's may be no pytree of arrays.
    is_small = compiled_rows(trial) <= SMALL_TRIAL
    keep_data = problem.model is model and is_built_in(model) and is_small
    solution = _solve(problem, trial, options._replace(keep_data=keep_data))

    surer = problem.retry() if solution.status in WORTH_RETRYING else None
    if surer is not None:
        problem = surer
        solution = _solve(problem, trial, options)

    status = Status(solution.status)
    if status != Status.OK:
        require_methods(model, "explain")
        error = InputError if status == Status.INVALID_DATA else EstimationError
        with working_precision():
            raise error(f"{type(model).__name__}: {model.explain(status, trial)}")

    df = None if solution.df is None else float(solution.df)
    result = _as_fit(model, problem, trial, solution._replace(status=status, df=df), options)
    loss = uneven_loss(result, quiet_fit)
    checks = [] if loss is None else [loss]
    return with_checks(result, *checks), solution.data


def _traced_fit(model: Model, problem: ModelProblem, trial: Trial, options: SolveOptions) -> Fit:
    """Fit under a transformation, where a failure gives NaN and passes no gradient."""

    def attempt(problem: ModelProblem, trial: Trial) -> tuple[AnyArray, Partitioned]:
        solution = _solve_traced(problem, trial, options)
        return solution.status == Status.OK, Partitioned(solution)

    ok, solution = masked(attempt, problem, trial)
    # Curves and replicates are computed afresh from these, so they need the mask too.
    model, problem, trial = constant_unless(ok, (model, problem, trial))
    return _as_fit(model, problem, trial, solution.open(), options)


def _as_fit(
    model: Model, problem: ModelProblem, trial: Trial, solution: Solution, options: SolveOptions
) -> Fit:
    df = solution.df
    if df is None:
        df = degrees_of_freedom(trial)
    if df is None:
        df = model.degrees_of_freedom(trial, options.variance)

    ratios = model.ratios
    if problem.estimand.is_ratio and has_uptake(problem.estimand, trial):
        ratios = (*ratios, "complier_effect")

    inputs = Inputs(
        model_parts=Partitioned(model),
        sized_parts=Partitioned(problem.model),
        trial=trial,
        root=solution.root,
        influence=solution.influence[:, : len(trial.y)],
    )
    return Fit(
        estimates=solution.estimates,
        cov=solution.cov,
        extrapolation_cov=solution.extrapolation_cov,
        status=solution.status,
        n_standard=trial.n_standard,
        n_new=trial.n_new,
        statistics=solution.statistics,
        layout=solution.layout,
        variance=options.variance,
        df=df,
        ratios=ratios,
        reciprocals=model.reciprocals,
        probabilities=model.probabilities,
        aliases=model.aliases,
        difference_of=model.difference_of,
        inputs=inputs,
    )


def with_checks(result: Fit, *checks: Check) -> Fit:
    """Return a concrete fit with further findings."""
    if checks:
        inputs = result.live()
        earlier = () if inputs.further_checks is None else inputs.further_checks.open()
        inputs = inputs._replace(further_checks=Partitioned((*earlier, *checks)))
        result = dataclasses.replace(result, inputs=inputs)

    # A user's own code may change later, so a summary in which it has a part is written at once.
    parts = jax.tree.leaves(result.model, is_leaf=has_fingerprint)
    if any(has_fingerprint(part) for part in parts):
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
    require_methods(model, "patient_terms")
    with working_precision():
        try:
            sized = bind(model, trial, "fit").model
            return _terms(sized, trial, as_floats(dict(params)))
        except KeyError as error:
            raise InputError(f"params has no {error}. Name them as fit.params does.") from error


@Compiled
def _terms(model: Model, trial: Trial, params: Params) -> PerRow:
    terms = model.patient_terms(params, model.prepare(trial), trial)
    return PerRow(as_columns(terms, len(trial.y)))
