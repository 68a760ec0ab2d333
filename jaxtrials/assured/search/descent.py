"""What a search minimises, and its compiled loop, which runs several splits side by side."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxtrials.assured.u.families import Family, UModel
from jaxtrials.data import InputError, Trial, as_scalar, unchecked, whole
from jaxtrials.data.value import Portable, replaced
from jaxtrials.engine import Compiled, Params, Weights, constant, sandwich, transforming
from jaxtrials.engine.adapter.binding import as_problem
from jaxtrials.engine.influence import influence
from jaxtrials.engine.progress import progress
from jaxtrials.engine.resampling.splitmix import words
from jaxtrials.engine.roots import find_root

_GRID = 41
_DRAWS = 16
STEPS, PATIENCE, SMOOTHNESS = 500, 50, 1.0
_LEARNING_RATE = 0.03
# The loop returns to Python this often, in rows times steps, for the progress bar and Ctrl-C.
_CALL_CELLS = 2**20


class Objective(NamedTuple):
    """A model with its starting u pinned, a trial, and the pilot fit of the one to the other.

    The parameters stay at the pilot's `root` while u moves. Any u estimates the same ones, so
    that costs nothing in large trials, and the search cannot gain by moving them.
    """

    model: UModel
    trial: Trial
    root: Params
    status: Array
    z: Float[Array, " grid"]

    @property
    def start(self) -> Any:
        """The parameters of the starting u."""
        u = self.model.u
        u = replaced(u, scales=None) if isinstance(u, Family) else u
        return eqx.filter(u, eqx.is_inexact_array)

    def judge(self, model: UModel, data: Any, weights: Weights) -> tuple[Array, Float[Array, " z"]]:
        """Return the log of n Var(effect) among the weighted patients, and u along `z`.

        The variance is the sandwich. u is the one combination of the functions that it rests on.
        """
        trial = unchecked(self.trial, weights=weights, counts=None)
        problem = replaced(as_problem(model, trial), nuisance="fixed")
        found = influence(problem, trial, self.root, data)
        variance = sandwich(found.values[:1], weights, trial.cluster)[0, 0]
        row = found.sensitivity[0]
        mix = -row[:-1] @ model.combination(self.root, data, weights) / row[-1]
        u = jax.vmap(model.u_of_distance(self.trial))(self.z) @ mix
        return jnp.log(jnp.sum(weights) * variance), u


def objective_for(model: UModel, trial: Trial) -> Objective:
    """Pin the model's u to the trial, which has explicit weights, and make the pilot fit."""
    setting = model.setting(trial)
    if isinstance(model.u, Family):
        model = replaced(model, u=model.u.pinned(setting))
    root, status = find_root(as_problem(model, trial), model.prepare(trial), trial.weights)
    # The grid is even in z / (z + spread), so it is finest at the cutoff, where u bends most.
    farthest = jnp.max(jnp.where(trial.weights > 0, model.distance(trial), 0))
    t = jnp.linspace(0, 1, _GRID) * farthest / (farthest + setting.spread)
    return Objective(model, trial, root, status, setting.spread * t / (1 - t))


def roughness(u: Float[Array, " grid"], start: Float[Array, " grid"]) -> Array:
    """Return the mean squared second derivative of the change in u, free of all units."""
    bend = jnp.diff(u - start, 2) * (_GRID - 1) ** 2
    return jnp.mean(bend**2) / jnp.mean(start**2)


def deal(trial: Trial, seed: UInt32[Array, " 2"], parts: int) -> Float[Array, "parts n"]:
    """Return the share of each row's patients in each part.

    Each patient, or each cluster, gets an independent draw, found by rank. Identical patients
    are dealt one by one and their rows share the outcome. To keep them together would make the
    part a function of x, which biases the u,v identities where x is a count or is rounded.
    """
    rows, weights = len(trial.y), trial.weights
    group = _distinct(trial) if trial.cluster is None else trial.cluster
    size = jax.ops.segment_sum(weights, group, rows)
    rank = jnp.maximum(jnp.cumsum(size > 0) - 1, 0)[group]
    patients = jnp.where((size > 0) & (trial.cluster is None), size, 1)[group]

    bits = words(seed, _DRAWS * rank[:, None] + jnp.arange(_DRAWS)[None])
    drawn = (bits % parts)[None] == jnp.arange(parts, dtype=bits.dtype)[:, None, None]
    counted = jnp.clip(patients[:, None] - jnp.arange(_DRAWS)[None], 0, 1)
    dealt = jnp.minimum(patients, _DRAWS)
    shares = jnp.sum(drawn * counted[None], axis=2) / dealt[None]
    # A larger group takes its first draws, shrunk to the variance of dealing all its patients.
    shrink = jnp.sqrt(dealt / patients)[None]
    return shrink * shares + (1 - shrink) / parts


def _distinct(trial: Trial) -> Array:
    """Number the distinct pairs (x, y), from the far end of the standard side."""
    x, y = trial.allocation.sign * trial.x, trial.allocation.sign * trial.y
    x, y, order = jax.lax.sort((x, y, jnp.arange(len(x))), num_keys=2)
    is_new = jnp.append(False, (x[1:] != x[:-1]) | (y[1:] != y[:-1]))
    return jnp.zeros_like(order).at[order].set(jnp.cumsum(is_new, dtype=order.dtype))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """How to search. See `search_u`."""

    optimiser: Any
    steps: int
    patience: int
    smoothness: float

    def __post_init__(self) -> None:
        vars(self).update({name: whole(name, vars(self)[name]) for name in ("steps", "patience")})
        if as_scalar(self.smoothness, "smoothness") < 0:
            raise InputError(f"smoothness is {self.smoothness}. Give 0 or more.")
        is_optimiser = hasattr(self.optimiser, "init") and hasattr(self.optimiser, "update")
        if self.optimiser is not None and not is_optimiser:
            remedy = "Give one from optax, such as optax.adam(0.01)."
            raise InputError(f"optimiser is {self.optimiser!r}. {remedy}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Options, (Portable(self.optimiser), self.steps, self.patience, self.smoothness)


class Descent(NamedTuple):
    """The state of the loop. All but `step` have a first axis with one entry for each split."""

    step: Array
    parameters: Any
    optimiser_state: Any
    best: Any
    best_step: Array
    best_loss: Array
    starting_u: Float[Array, "splits z"]
    history: Float[Array, "splits steps 2"]  # The penalised loss, and the held-out one.


_SPLIT_AXES = Descent._make([None] + [0] * (len(Descent._fields) - 1))


class Splits(NamedTuple):
    """Each row's share in each part, and its weights in training and in stopping."""

    shares: Float[Array, "parts n"]
    training: Float[Array, "splits n"]
    held_out: Float[Array, "splits n"]


def require_searchable(model: Any) -> None:
    """Raise an `InputError` unless the model has a u with parameters."""
    if not isinstance(model, UModel):
        raise InputError(
            f"Only NormalUV and PoissonUV have a u to search, not {type(model).__name__}. Give "
            "a model such as jt.NormalUV(u=jt.u.Spline())."
        )
    leaves = jax.tree.leaves(model.u)
    if not isinstance(model.u, Family) and not any(map(eqx.is_inexact_array, leaves)):
        raise InputError(
            f"This u has no parameters to search. Give {type(model).__name__} a family, such as "
            "u=jt.u.Spline(), or an Equinox module with arrays of its own. Show JAX the arrays of "
            "any other network, as for Flax NNX by graph, state = nnx.split(net) and u = "
            "jax.tree_util.Partial(lambda state, z: nnx.merge(graph, state)(z), state)."
        )


def descend(
    model: UModel, trial: Trial, seed: Array, options: Options, parts: int, cross: bool
) -> tuple[Objective, Splits, Descent]:
    """Search once, or with `cross` once without each part.

    One part is held out to stop each search, and the rest train it.
    """
    objective, splits, state = _begin(model, trial, seed, options, parts, cross)
    evaluations = options.steps + 1
    if transforming():
        return objective, splits, _advance(objective, splits, state, options, np.int32(evaluations))
    stride, until = max(1, _CALL_CELLS // splits.training.size), 0
    with progress("Searching for u", evaluations) as advance:
        while int(state.step) == until:
            until += stride
            state = _advance(objective, splits, state, options, np.int32(until))
            advance(stride)
    return objective, splits, state


@functools.cache
def _default_optimiser() -> Any:
    import optax

    return optax.adam(_LEARNING_RATE)


def _optimiser(options: Options) -> Any:
    import optax

    return optax.with_extra_args_support(options.optimiser or _default_optimiser())


@Compiled
def _begin(
    model: UModel, trial: Trial, seed: Array, options: Options, parts: int, cross: bool
) -> tuple[Objective, Splits, Descent]:
    objective, shares = objective_for(model, trial), deal(trial, seed, parts)
    if cross:
        stops, left_out = np.roll(np.eye(parts), 1, axis=1), np.eye(parts)
    else:
        stops, left_out = np.eye(1, parts), np.zeros((1, parts))
    weighted = shares * trial.weights[None]
    splits = Splits(shares, (1 - stops - left_out) @ weighted, stops @ weighted)

    def first(_: Array) -> Descent:
        start = objective.start
        zero, history = jnp.int32(0), jnp.full((options.steps + 1, 2), jnp.nan)
        moving, best = (start, _optimiser(options).init(start)), (start, zero, jnp.zeros(()))
        return Descent(zero, *moving, *best, jnp.zeros_like(objective.z), history)

    state = jax.vmap(first, out_axes=_SPLIT_AXES)(splits.training)
    # A weakly typed leaf would leave the loop with another type, and compile it a second time.
    return objective, splits, jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)


@Compiled
def _advance(
    objective: Objective, splits: Splits, state: Descent, options: Options, until: Array
) -> Descent:
    trial, optimiser = objective.trial, _optimiser(options)

    def is_searching(state: Descent) -> Array:
        return state.step - state.best_step <= options.patience

    def step(state: Descent, training: Array, held_out: Array) -> Descent:
        def penalised(parameters: Any, start: Array | None) -> tuple[Array, tuple[Array, Array]]:
            model = objective.model.with_parameters(parameters)
            data = model.prepare(trial)
            loss, u = objective.judge(model, data, training)
            if start is None:
                start = jnp.where(state.step == 0, jax.lax.stop_gradient(u), state.starting_u)
            # Like a prior, the penalty gives way as patients are added.
            penalty = options.smoothness * roughness(u, start) / jnp.sum(training)
            check, _ = objective.judge(constant(model), constant(data), held_out)
            return loss + penalty, (jnp.where(model.is_sound(data), check, jnp.nan), start)

        evaluate = jax.value_and_grad(penalised, has_aux=True)
        (loss, (check, start)), gradients = evaluate(state.parameters, None)
        updates, optimiser_state = optimiser.update(
            gradients,
            state.optimiser_state,
            state.parameters,
            value=loss,
            grad=gradients,
            value_fn=lambda parameters: penalised(parameters, start)[0],
        )
        moved = eqx.apply_updates(state.parameters, updates)
        # A loss that is NaN is never better, so a search that breaks down keeps what it had.
        better = (state.step == 0) | ((check < state.best_loss) & jnp.isfinite(loss + check))
        best, best_step, best_loss = jax.tree.map(
            functools.partial(jnp.where, better & is_searching(state)),
            (state.parameters, state.step, check),
            (state.best, state.best_step, state.best_loss),
        )
        return Descent(
            step=state.step + 1,
            parameters=moved.projected() if isinstance(moved, Family) else moved,
            optimiser_state=optimiser_state,
            best=best,
            best_step=best_step,
            best_loss=best_loss,
            starting_u=start,
            history=state.history.at[state.step].set(jnp.stack([loss, check])),
        )

    each = jax.vmap(step, (_SPLIT_AXES, 0, 0), _SPLIT_AXES)
    return jax.lax.while_loop(
        lambda at: (at.step < jnp.minimum(until, options.steps + 1)) & jnp.any(is_searching(at)),
        lambda at: each(at, splits.training, splits.held_out),
        state,
    )
