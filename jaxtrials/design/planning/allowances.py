"""Whether a model's standard error has an allowance, which more patients do not remove."""

from typing import NamedTuple

import jax
from jaxtyping import Array

from jaxtrials.data import Allocation, Trial
from jaxtrials.design.planning.reference import ReferenceSample
from jaxtrials.design.planning.simulation import models_for_simulation
from jaxtrials.engine import Compiled, validate_inputs
from jaxtrials.engine.adapter.binding import bind
from jaxtrials.engine.compiled import working_precision
from jaxtrials.engine.problem import Problem

_TRIAL_SIZE = 1024


class Allowances(NamedTuple):
    """The sources of a model's allowance for extrapolation.

    Attributes:
        from_penalty: Whether it has a penalty. The estimate itself then changes with the size.
        stated: Whether its method `allowance` gives an sd.
    """

    from_penalty: bool
    stated: bool


def allowances_of(reference: ReferenceSample, allocation: Allocation, earlier: int) -> Allowances:
    """Return what the model's `penalty` and `allowance` give on a trial of this design.

    Only whether each is None matters, so the fit is traced, and neither compiled nor run.
    """
    typical = reference.trial(allocation, n=_TRIAL_SIZE, earlier=min(earlier, _TRIAL_SIZE))
    model, *_ = models_for_simulation(reference, typical)

    def call_hooks() -> tuple[Array | None, Array | None]:
        settled, trial = validate_inputs(model, typical)
        return _penalty_and_allowance(bind(settled, trial, "fit"), trial)

    with working_precision():
        penalty, allowance = jax.eval_shape(call_hooks)
    return Allowances(from_penalty=penalty is not None, stated=allowance is not None)


@Compiled
def _penalty_and_allowance(problem: Problem, trial: Trial) -> tuple[Array | None, Array | None]:
    data = problem.prepare(trial)
    root = problem.solve(data, trial.weights, None)
    report = problem.report(root.params, data, trial.weights)
    return problem.penalty(data), problem.allowance(report, trial)
