"""What the engine solves. It is all that the solver, the variances and the bootstrap see."""

import abc
from collections.abc import Iterable
from typing import Any, TypeAlias

import equinox as eqx
from jaxtyping import Array, Float

from jaxtrials.data import Rule, Trial, Value
from jaxtrials.engine.estimand import Estimand
from jaxtrials.engine.parameters import Params, Weights
from jaxtrials.engine.status import Root
from jaxtrials.engine.traits import Nuisance

Data: TypeAlias = Any
"""Any pytree: what a model's `prepare` returns, and its other methods get."""


class Problem(Value):
    """One set of estimating equations, with every choice made for one trial and one purpose.

    `jaxtrials.engine.adapter` makes one from a `Model`, whose methods of the same names say more.

    Attributes:
        estimand: What the reported "effect" is.
        difference_of: The two reported probabilities whose difference is the effect, or ().
        nuisance: Whether variances count the error of what `prepare` computes.
        differentiable: Whether roots carry the derivatives of the implicit function theorem. Only
            a caller's `jit`, `grad` or `vmap` needs them, and they take time to compile.
    """

    estimand: eqx.AbstractVar[Estimand]
    difference_of: eqx.AbstractVar[tuple[str, ...]]
    nuisance: eqx.AbstractVar[Nuisance]
    differentiable: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def prepare(self, trial: Trial) -> Data:
        """Return the data that the other methods get."""

    @abc.abstractmethod
    def total(self, params: Params, data: Data, weights: Weights) -> Float[Array, " q"]:
        """Return the weighted sums that are zero at the root."""

    @abc.abstractmethod
    def solve(self, data: Data, weights: Weights, near: Params | None) -> Root:
        """Return the root of `total`. In a replicate, `near` is the root for the whole trial."""

    @abc.abstractmethod
    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        """Return the estimates in the user's units. One of them is "effect"."""

    def rules(self, trial: Trial) -> Iterable[Rule]:
        """Yield the rules that the data must keep."""
        return ()

    def statistics(self, params: Params, data: Data, weights: Weights) -> Params:
        """Return figures that need no standard error."""
        return {}

    def penalty(self, data: Data) -> Float[Array, "q q"] | None:
        """Return the precision of any prior that `total` includes."""
        return None

    def allowance(self, report: Params, trial: Trial) -> Array | None:
        """Return the sd of any further error in the effect that no data can settle."""
        return None

    def model_cov(
        self, params: Params, data: Data, weights: Weights, sensitivity: Float[Array, "p q"]
    ) -> Float[Array, "p p"]:
        """Return the covariance of the report under the model's own distribution."""
        raise NotImplementedError(f"{type(self).__name__} has no model-based variance.")

    def cost(self, rows: int) -> int:
        """Return roughly how many numbers one fit holds at a time, which sizes the batches."""
        return rows
