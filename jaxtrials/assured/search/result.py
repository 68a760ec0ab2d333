"""The result of `search_u`."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx

from jaxtrials.assured.normal_uv import NormalUV
from jaxtrials.assured.poisson_uv import PoissonUV
from jaxtrials.assured.u.interface import Family
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError
from jaxtrials.data.value import rebuilt
from jaxtrials.engine.results.base import Result, unstored
from jaxtrials.engine.results.display import Block, Table, number
from jaxtrials.engine.runtime.precision import Boxed

_MODELS: dict[str, Any] = {"NormalUV": NormalUV, "PoissonUV": PoissonUV}


class Search(Result):
    """A searched model, the course of its search, and the variance gained.

    Attributes:
        loss: At each step, the log of n Var(effect) among the training patients, plus the penalty.
        held_out_loss: The log of n Var(effect) among the held-out patients. Step 0 is the start.
        best_step: The step with the least held-out loss, whose u is kept.
        variance_before, variance_after: The held-out n Var(effect), at the start and at that step.
        gain_se: The standard error of `gain`.
        z: Distances from the cutoff, out to the farthest standard patient.
        u_before, u_after: Along `z`, the one combination of the model's functions on which the
            effect depends. For `NormalUV` without drift it has a mean of 1, as in `u.optimum`.
        is_simulated: Whether the patients came from a simulator.
    """

    kind: ClassVar[str] = "u_search"

    loss: AnyArray
    held_out_loss: AnyArray
    best_step: int
    variance_before: float
    variance_after: float
    gain_se: float
    z: AnyArray
    u_before: AnyArray
    u_after: AnyArray
    n_training: float
    n_held_out: float
    is_simulated: bool = eqx.field(static=True)
    found: Boxed | None = unstored()
    stored_u: Family | None = None
    stored_model: dict[str, Any] | None = None  # Its class's name, and its fields but u.

    @property
    def u(self) -> Any:
        """The u that was found. JSON keeps it if it is one of the families in `jaxtrials.u`."""
        if self.found is not None:
            return self.found.open().u
        if self.stored_u is None:
            raise InputError("This stored search holds no model. Search again, with the same key.")
        return self.stored_u

    @property
    def model(self) -> Any:
        """The model with the u that was found, which is the same function of z on any data.

        JSON keeps it where it keeps `u`, unless it holds a function or class of your own.
        """
        if self.found is not None:
            return self.found.open()
        u = self.u
        if self.stored_model is None:
            raise InputError(
                "This stored search holds no model, as JSON cannot keep a function or a class of "
                "your own. Make the model again, with u=search.u."
            )
        return rebuilt(_MODELS[self.stored_model["name"]], self.stored_model["fields"] | {"u": u})

    def for_storing(self) -> "Search":
        if self.found is None or not (isinstance(u := self.u, Family) and u.is_storable()):
            return self
        model = self.model
        fields = {k: v for k, v in vars(model).items() if k != "u" and not k.startswith("_")}
        is_plain = type(model) in _MODELS.values() and not any(map(callable, fields.values()))
        stored = {"name": type(model).__name__, "fields": fields} if is_plain else None
        return dataclasses.replace(self, stored_u=u, stored_model=stored)

    @property
    def gain(self) -> float:
        """The share of the variance that is saved among the held-out patients.

        They also chose the step, so a gain within two `gain_se` of zero may well be none.
        """
        return 1 - self.variance_after / self.variance_before

    def table(self) -> Table:
        """Return the history of the losses."""
        rows = zip(range(len(self.loss)), self.loss, self.held_out_loss, strict=True)
        return Table(("step", "loss", "held_out_loss"), list(rows))

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [
            f"The search took {len(self.loss) - 1} steps on {number(round(self.n_training))} "
            f"{'simulated ' if self.is_simulated else ''}patients, with "
            f"{number(round(self.n_held_out))} more held out."
        ]
        if not self.best_step:
            before = number(self.variance_before)
            return [*blocks, f"No step beat the starting u, with n Var(effect) = {before}."]
        blocks.append(
            f"At step {self.best_step}, which is kept, the held-out n Var(effect) had gone from "
            f"{number(self.variance_before)} to {number(self.variance_after)}: a gain of "
            f"{self.gain:.1%} (standard error {self.gain_se:.1%})."
        )
        if self.gain < 2 * self.gain_se:
            blocks.append("A gain this small may be chance, as those patients chose the step.")
        if not self.is_simulated:
            blocks.append(
                "Fit this model to other patients. On the same ones its standard error can be "
                "too small: use CrossFitted there."
            )
        return blocks

    def headline(self) -> dict[str, Any]:
        names = "gain", "gain_se", "variance_before", "variance_after", "best_step"
        return {name: getattr(self, name) for name in names}
