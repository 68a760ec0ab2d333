"""The compiled loop of gradient descent on u, which runs several searches side by side."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtrials.assured.search.objective import Objective, objective_for, roughness
from jaxtrials.assured.search.splits import Roles, Splits, split
from jaxtrials.assured.u.base import Family
from jaxtrials.assured.u.model import UModel
from jaxtrials.data import InputError, Trial, as_scalar, whole
from jaxtrials.data.value import Portable
from jaxtrials.engine import Compiled, Model, Weights, constant, transforming
from jaxtrials.engine.progress import progress

if TYPE_CHECKING:
    import optax

STEPS = 500
PATIENCE = 50
SMOOTHNESS = 1.0
_LEARNING_RATE = 0.03
# The loop returns to Python this often, in rows times steps, for the progress bar and Ctrl-C.
_WORK_PER_CALL = 2**20


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """How to search. See `search_u`."""

    optimiser: "optax.GradientTransformation | None"
    steps: int
    patience: int
    smoothness: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", whole("steps", self.steps))
        object.__setattr__(self, "patience", whole("patience", self.patience))
        if as_scalar(self.smoothness, "smoothness") < 0:
            raise InputError(f"smoothness is {self.smoothness}. Give 0 or more.")

        is_optimiser = hasattr(self.optimiser, "init") and hasattr(self.optimiser, "update")
        if self.optimiser is not None and not is_optimiser:
            raise InputError(
                f"optimiser is {self.optimiser!r}. Give one from optax, such as optax.adam(0.01)."
            )

    @property
    def evaluations(self) -> int:
        """The most times that the loss is evaluated: at the start, and after each step."""
        return self.steps + 1

    def __reduce__(self) -> tuple[Any, ...]:
        return Options, (Portable(self.optimiser), self.steps, self.patience, self.smoothness)


class Best(NamedTuple):
    """The step with the least held-out loss so far."""

    parameters: PyTree
    step: Array
    held_out_loss: Array


class Descent(NamedTuple):
    """The state of the loop. All but `step` have a first axis with one entry for each search.

    Attributes:
        starting_u: u along the objective's grid at step 0, from which roughness is measured.
        losses: The penalised loss among the training patients, or NaN for a step not yet taken.
        held_out_losses: The loss among the held-out patients, likewise.
    """

    step: Array
    parameters: PyTree
    optimiser_state: PyTree
    best: Best
    starting_u: Float[Array, "searches grid"]
    losses: Float[Array, "searches steps"]
    held_out_losses: Float[Array, "searches steps"]


# For `vmap` over the searches, which share their `step`.
_SEARCH_AXES = Descent._make(None if name == "step" else 0 for name in Descent._fields)


def require_searchable(model: Model) -> None:
    """Raise an `InputError` unless the model has a u with parameters."""
    if not isinstance(model, UModel):
        raise InputError(
            f"Only NormalUV and PoissonUV have a u to search, not {type(model).__name__}. Give "
            "a model such as jt.NormalUV(u=jt.u.Spline())."
        )
    has_arrays = any(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(model.u))
    if not isinstance(model.u, Family) and not has_arrays:
        raise InputError(
            f"This u has no parameters to search. Give {type(model).__name__} a family, such as "
            "u=jt.u.Spline(), or an Equinox module with arrays of its own. Show JAX the arrays of "
            "any other network, as for Flax NNX by graph, state = nnx.split(net) and u = "
            "jax.tree_util.Partial(lambda state, z: nnx.merge(graph, state)(z), state)."
        )


def descend(
    model: UModel, trial: Trial, *, seed: Array, options: Options, roles: Roles
) -> tuple[Objective, Splits, Descent]:
    """Run one search for each row of `roles`, until all have stopped."""
    objective, splits, state = _begin(model, trial, seed, options, roles)
    if transforming():
        state = _advance(objective, splits, state, options, np.int32(options.evaluations))
        return objective, splits, state

    steps_per_call = max(1, _WORK_PER_CALL // splits.training.size)
    until = 0
    with progress("Searching for u", options.evaluations) as advance_bar:
        # A call that returns short of `until` has finished the searches.
        while int(state.step) == until:
            until += steps_per_call
            state = _advance(objective, splits, state, options, np.int32(until))
            advance_bar(steps_per_call)
    return objective, splits, state


@functools.cache
def _default_optimiser() -> "optax.GradientTransformation":
    import optax

    return optax.adam(_LEARNING_RATE)


def _optimiser(options: Options) -> "optax.GradientTransformationExtraArgs":
    """Return the optimiser, made to accept the further arguments that a line search needs."""
    import optax

    return optax.with_extra_args_support(options.optimiser or _default_optimiser())


@Compiled
def _begin(
    model: UModel, trial: Trial, seed: Array, options: Options, roles: Roles
) -> tuple[Objective, Splits, Descent]:
    """Make the pilot fit, split the patients, and return the state before the first step."""
    objective = objective_for(model, trial)
    splits = split(trial, seed, roles)

    def initial_state() -> Descent:
        parameters = objective.starting_parameters
        not_yet_taken = jnp.full(options.evaluations, jnp.nan)
        return Descent(
            step=jnp.int32(0),
            parameters=parameters,
            optimiser_state=_optimiser(options).init(parameters),
            best=Best(parameters=parameters, step=jnp.int32(0), held_out_loss=jnp.zeros(())),
            starting_u=jnp.zeros_like(objective.z),
            losses=not_yet_taken,
            held_out_losses=not_yet_taken,
        )

    state = jax.vmap(initial_state, out_axes=_SEARCH_AXES, axis_size=len(splits.training))()
    # A weakly typed leaf would leave the loop with another type, and compile it a second time.
    state = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)
    return objective, splits, state


@Compiled
def _advance(
    objective: Objective, splits: Splits, state: Descent, options: Options, until: Array
) -> Descent:
    """Take steps up to step `until`, or until every search has stopped."""
    limit = jnp.minimum(until, options.evaluations)

    def should_continue(state: Descent) -> Array:
        return (state.step < limit) & jnp.any(_has_patience(state, options))

    def step_all(state: Descent) -> Descent:
        step_one = functools.partial(_step, objective, options)
        step_each = jax.vmap(step_one, in_axes=(_SEARCH_AXES, 0, 0), out_axes=_SEARCH_AXES)
        return step_each(state, splits.training, splits.held_out)

    return jax.lax.while_loop(should_continue, step_all, state)


def _has_patience(state: Descent, options: Options) -> Array:
    """Return whether a search has had a new best recently enough to go on."""
    return state.step - state.best.step <= options.patience


def _step(
    objective: Objective, options: Options, state: Descent, training: Weights, held_out: Weights
) -> Descent:
    """Record the losses of one search at its present parameters, and then move them."""

    def penalty(u: Array, starting_u: Array) -> Array:
        # Like a prior, the penalty gives way as patients are added.
        return options.smoothness * roughness(u, starting_u) / jnp.sum(training)

    def penalised_loss(parameters: PyTree) -> tuple[Array, tuple[Array, Array]]:
        model = objective.model.with_parameters(parameters)
        data = model.prepare(objective.trial)
        loss, u = objective.evaluate(model, data, training)
        starting_u = jnp.where(state.step == 0, jax.lax.stop_gradient(u), state.starting_u)

        held_out_loss, _ = objective.evaluate(constant(model), constant(data), held_out)
        held_out_loss = jnp.where(model.is_sound(data), held_out_loss, jnp.nan)
        return loss + penalty(u, starting_u), (held_out_loss, starting_u)

    with_gradient = jax.value_and_grad(penalised_loss, has_aux=True)
    (loss, (held_out_loss, starting_u)), gradient = with_gradient(state.parameters)

    def loss_for_line_search(parameters: PyTree) -> Array:
        model = objective.model.with_parameters(parameters)
        loss, u = objective.evaluate(model, model.prepare(objective.trial), training)
        return loss + penalty(u, starting_u)

    updates, optimiser_state = _optimiser(options).update(
        gradient,
        state.optimiser_state,
        state.parameters,
        value=loss,
        grad=gradient,
        value_fn=loss_for_line_search,
    )
    parameters = eqx.apply_updates(state.parameters, updates)
    if isinstance(parameters, Family):
        parameters = parameters.projected()

    return Descent(
        step=state.step + 1,
        parameters=parameters,
        optimiser_state=optimiser_state,
        best=_updated_best(state, options, loss=loss, held_out_loss=held_out_loss),
        starting_u=starting_u,
        losses=state.losses.at[state.step].set(loss),
        held_out_losses=state.held_out_losses.at[state.step].set(held_out_loss),
    )


def _updated_best(state: Descent, options: Options, *, loss: Array, held_out_loss: Array) -> Best:
    """Return the present step if it is the best so far, and otherwise the earlier best."""
    # A loss that is NaN is never better, so a search that breaks down keeps what it had.
    is_better = (held_out_loss < state.best.held_out_loss) & jnp.isfinite(loss + held_out_loss)
    # A search that has run out of patience steps on beside the others, but keeps its best.
    is_new_best = ((state.step == 0) | is_better) & _has_patience(state, options)

    present = Best(parameters=state.parameters, step=state.step, held_out_loss=held_out_loss)
    return jax.tree.map(lambda new, old: jnp.where(is_new_best, new, old), present, state.best)
