"""From a model, a trial and a purpose to the problem that the engine solves."""

from collections.abc import Iterable
from typing import Literal, Self, TypeAlias

import equinox as eqx
from jaxtyping import Array

from jaxtrials.data import InputError, Rule, Trial, replaced
from jaxtrials.engine.adapter.hooks import require_methods
from jaxtrials.engine.adapter.shortcuts import root_of, total_of
from jaxtrials.engine.estimand import Estimand, estimand_of
from jaxtrials.engine.model import Model
from jaxtrials.engine.parameters import Params, Weights, as_floats
from jaxtrials.engine.problem import Data, Problem
from jaxtrials.engine.runtime.tracing import transforming
from jaxtrials.engine.status import Root
from jaxtrials.engine.traits import Nuisance, traits_of

Purpose: TypeAlias = Literal["fit", "corrected variance", "resampling"]


class ModelProblem(Problem):
    """The problem that a `Model` states. `model` has its static shapes fixed."""

    model: Model
    estimand: Estimand
    difference_of: tuple[str, ...] = eqx.field(static=True)
    nuisance: Nuisance = eqx.field(static=True)
    differentiable: bool = eqx.field(static=True)

    def prepare(self, trial: Trial) -> Data:
        return self.model.prepare(trial)

    def total(self, params: Params, data: Data, weights: Weights) -> Array:
        return total_of(self.model, params, data, weights)

    def solve(self, data: Data, weights: Weights, near: Params | None) -> Root:
        return root_of(self.model, data, weights, near)

    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        return checked_report(self.model, params, data, weights)

    def rules(self, trial: Trial) -> Iterable[Rule]:
        return self.model.rules(trial)

    def statistics(self, params: Params, data: Data, weights: Weights) -> Params:
        return self.model.statistics(params, data, weights)

    def penalty(self, data: Data) -> Array | None:
        return self.model.penalty(data)

    def allowance(self, report: Params, trial: Trial) -> Array | None:
        return self.model.allowance(report, trial)

    def model_cov(self, params: Params, data: Data, weights: Weights, sensitivity: Array) -> Array:
        require_methods(self.model, "model_cov")
        return self.model.model_cov(params, data, weights, sensitivity)

    def cost(self, rows: int) -> int:
        require_methods(self.model, "cost")
        return self.model.cost(rows)

    def retry(self) -> Self | None:
        """Return the same equations in a slower and surer form, if the model has one."""
        require_methods(self.model, "fallback")
        surer = self.model.fallback()
        return None if surer is None else replaced(self, model=surer)


def checked_report(model: Model, params: Params, data: Data, weights: Weights) -> Params:
    """Return the model's report as float arrays. It must hold the effect."""
    report = as_floats(model.report(params, data, weights))
    if "effect" not in report:
        raise InputError(
            f'{type(model).__name__} reports {sorted(report)}. Name one parameter "effect".'
        )
    return report


def as_problem(model: Model, trial: Trial) -> ModelProblem:
    """Return the problem of a settled model whose static shapes are already fixed."""
    return ModelProblem(
        model=model,
        estimand=estimand_of(model, trial),
        difference_of=tuple(model.difference_of),
        nuisance=traits_of(model).nuisance,
        differentiable=False,
    )


def bind(model: Model, trial: Trial, purpose: Purpose) -> ModelProblem:
    """Return the problem that a settled model states for this trial and this purpose."""
    sized = model.sized(trial, resampling=purpose == "resampling")
    problem = replaced(as_problem(sized, trial), differentiable=transforming())
    if purpose != "corrected variance":
        return problem

    # Leverages need every estimated parameter among the equations, and exact second derivatives.
    stacked = replaced(problem, model=sized.with_stacked_nuisance())
    return stacked.retry() or stacked
