"""The search for the u that gives the effect its least variance."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.assured.normal_uv import NormalUV
from jaxtrials.assured.poisson_uv import PoissonUV
from jaxtrials.assured.search import descent
from jaxtrials.assured.search.descent import Objective
from jaxtrials.assured.u.families import Anchored, Family, UModel
from jaxtrials.data import AnyArray, EstimationError, InputError, Trial, warn
from jaxtrials.data.rules import enforce, require_arms, trial_rules
from jaxtrials.data.value import rebuilt, replaced
from jaxtrials.engine import Compiled, Status, sandwich, seed_of, transforming, uncompiled
from jaxtrials.engine.display import Block, Table, number
from jaxtrials.engine.fingerprint import with_fingerprint
from jaxtrials.engine.records import picked, unstored
from jaxtrials.engine.result import Result
from jaxtrials.engine.runtime.functions import as_vector, with_functions_frozen

_MODELS: dict[str, Any] = {"NormalUV": NormalUV, "PoissonUV": PoissonUV}
_PARTS = 5


class Search(Result, kind="u_search"):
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
    found: Any = unstored(any_pytree=True)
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
        return picked(self, "gain", "gain_se", "variance_before", "variance_after", "best_step")


def search_u(
    model: UModel,
    trial: Trial | Callable[[Array], Trial],
    *,
    key: Array,
    optimiser: Any = None,
    steps: int = descent.STEPS,
    patience: int = descent.PATIENCE,
    smoothness: float = descent.SMOOTHNESS,
) -> Search:
    """Move the parameters of the model's u so as to lower the variance of the effect.

    On a random four fifths of the patients, n of them, it minimises

        log(n Var(effect)) + smoothness roughness / n

    where Var is the sandwich variance, and roughness is the mean squared second derivative of
    the change in u. The step that does best on the other fifth is kept. The method is ours:
    Robbins and Zhang (1989, Remark 1) left the choice of u open.

    The found u is fitted to these patients' noise, so fit it to others. To search and to
    estimate on one trial, use `CrossFitted`.

    The loop is compiled, which takes most of a first call, and shows a progress bar on a terminal.

    Args:
        model: `NormalUV` or `PoissonUV`, with a family from `jaxtrials.u` as its u, or with an
            Equinox module of your own.
        trial: A trial, whose weights may describe a whole population; or a simulator, key ->
            trial, such as `simulator` of a population in `jaxtrials.design`. Tens of thousands
            of patients are best.
        key: Splits the patients, and drives the simulator.
        optimiser: Any from optax. By default, `optax.adam(0.03)`.
        steps: The most steps to take.
        patience: Stop after this many steps without a new best among the held-out patients.
        smoothness: The weight of the penalty.

    >>> import jax, jaxtrials as jt
    >>> def simulate(key):
    ...     level, noise, later_noise = jax.random.normal(key, (3, 50_000))
    ...     x, y = 2 * level + noise, 2 * level + 3 * later_noise
    ...     return jt.Trial(x=x, y=y, allocation=jt.above(1))
    >>> search = jt.search_u(jt.NormalUV(u=jt.u.Spline()), simulate, key=jax.random.key(0))
    >>> search.variance_after < search.variance_before
    True
    """
    if transforming():
        raise InputError(
            "search_u runs its own compiled loop. Call it outside jit, grad and vmap, and pass "
            "its model in; or fit CrossFitted, which works inside them."
        )
    descent.require_searchable(model)
    options, seed = descent.Options(optimiser, steps, patience, smoothness), seed_of(key)
    is_simulated = callable(trial)
    patients = _usable(model, uncompiled(trial)(key) if callable(trial) else trial)
    frozen = with_fingerprint(with_functions_frozen(model), patients)
    objective, splits, state = descent.descend(frozen, patients, seed, options, _PARTS, cross=False)
    if (status := Status(int(objective.status))) != Status.OK:
        error = InputError if status == Status.INVALID_DATA else EstimationError
        reason = model.explain(status, patients)
        raise error(f"{type(model).__name__} has no fit to start the search from. {reason}")
    u, outcome = _outcome(objective, splits, state)
    if isinstance(u, Anchored) and not isinstance(model.u, Anchored):
        u = u if uncompiled(as_vector)(u.u(np.float64(0))).any() else u.u
    history = state.history[0, : int(state.step)]
    _require_finite(history)
    best_step = int(state.best_step[0])
    figures: dict[str, Any] = {k: v if v.ndim else float(v) for k, v in outcome.items()}
    return Search(
        loss=history[:, 0],
        held_out_loss=history[:, 1],
        best_step=best_step,
        variance_before=float(np.exp(history[0, 1])),
        variance_after=float(np.exp(history[best_step, 1])),
        is_simulated=is_simulated,
        found=replaced(model, u=u),
        **figures,
    )


def _usable(model: UModel, trial: Any) -> Trial:
    if not isinstance(trial, Trial) or trial.y.ndim != 1:
        raise InputError(
            f"search_u got {type(trial).__name__} for its patients. Give one jt.Trial, or a "
            "function key -> trial such as population.simulator(n=50_000, allocation=rule)."
        )
    if trial.allocation is None:
        raise InputError("search_u needs a trial with an allocation rule, such as jt.above(145).")
    enforce(itertools.chain(trial_rules(trial), model.rules(trial)), trial.source)
    require_arms(trial)
    return trial


def _require_finite(history: AnyArray) -> None:
    broken = np.flatnonzero(~np.isfinite(history).all(axis=1))
    if broken.size and not broken[0]:
        raise EstimationError(
            "The effect has no variance to lower once a fifth of the patients are held out: "
            "there are too few patients or clusters. Use the model without a search."
        )
    if broken.size:
        warn(
            f"The search's loss was not finite at step {broken[0]}, or u had a jump. The best u "
            "without these faults is kept; try an optimiser with smaller steps."
        )


@Compiled
def _outcome(
    objective: Objective, splits: descent.Splits, state: descent.Descent
) -> tuple[Any, dict[str, Array]]:
    trial, held_out = objective.trial, splits.held_out[0]
    best = jax.tree.map(lambda leaf: leaf[0], state.best)

    def judge(parameters: Any) -> tuple[Array, Array, Array]:
        model = objective.model.with_parameters(parameters)
        on = functools.partial(objective.judge, model, model.prepare(trial))
        (loss, _), influence = jax.value_and_grad(on, has_aux=True)(held_out)
        return loss, influence, on(trial.weights)[1]

    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), objective.start, best)
    losses, influences, u = jax.lax.map(judge, both)
    of_log_ratio = sandwich(jnp.diff(influences, axis=0), held_out, trial.cluster)[0, 0]
    return objective.model.with_parameters(best).u, {
        "gain_se": jnp.exp(losses[1] - losses[0]) * jnp.sqrt(of_log_ratio),
        "z": objective.z,
        "u_before": u[0],
        "u_after": u[1],
        "n_training": jnp.sum(splits.training),
        "n_held_out": jnp.sum(held_out),
    }
