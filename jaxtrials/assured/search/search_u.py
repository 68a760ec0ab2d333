"""The search for the u that gives the effect its least variance."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.assured.search import descent
from jaxtrials.assured.search.objective import Objective
from jaxtrials.assured.search.result import Search
from jaxtrials.assured.u.interface import UModel
from jaxtrials.data.errors import EstimationError, InputError, warn
from jaxtrials.data.rules import enforce, require_arms, trial_rules
from jaxtrials.data.trial import Trial
from jaxtrials.data.value import replaced
from jaxtrials.engine.resampling.draws import seed_of
from jaxtrials.engine.runtime.functions import refreshed
from jaxtrials.engine.runtime.padding import padded
from jaxtrials.engine.runtime.precision import (
    Boxed,
    compiled,
    delivered,
    transforming,
    working_precision,
)
from jaxtrials.engine.stamp import stamped
from jaxtrials.engine.status import Status
from jaxtrials.engine.variance import sandwich

_PARTS = 5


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
    with working_precision():
        patients = _usable(model, trial(key) if callable(trial) else trial)
        objective, splits, state = descent.descend(
            stamped(refreshed(model), patients),
            padded(patients),
            seed,
            options,
            _PARTS,
            cross=False,
        )
        if (status := Status(int(objective.status))) != Status.OK:
            error = InputError if status == Status.INVALID_DATA else EstimationError
            reason = model.explain(status, patients)
            raise error(f"{type(model).__name__} has no fit to start the search from. {reason}")
        found, outcome = delivered(_outcome(objective, splits, state))
    history = np.asarray(state.history)[0, : int(state.step)]
    _require_finite(history)
    best_step = int(np.asarray(state.best_step)[0])
    figures: dict[str, Any] = {k: v if v.ndim else float(v) for k, v in outcome.items()}
    return Search(
        loss=history[:, 0],
        held_out_loss=history[:, 1],
        best_step=best_step,
        variance_before=float(np.exp(history[0, 1])),
        variance_after=float(np.exp(history[best_step, 1])),
        is_simulated=is_simulated,
        found=Boxed(replaced(model, u=found.open())),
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


def _require_finite(history: np.ndarray) -> None:
    broken = np.flatnonzero(~np.isfinite(history).all(axis=1))
    if broken.size and not broken[0]:
        raise EstimationError(
            "The effect has no variance to lower once a fifth of the patients are held out: "
            "there are too few patients or clusters. Use the model without a search."
        )
    if broken.size:
        warn(
            f"The search's loss was not finite at step {broken[0]}. The best u with a finite "
            "loss is kept; try an optimiser with smaller steps."
        )


@compiled
def _outcome(
    objective: Objective, splits: descent.Splits, state: descent.Descent
) -> tuple[Boxed, dict[str, Array]]:
    trial, held_out = objective.trial, splits.held_out[0]
    best = jax.tree.map(lambda leaf: leaf[0], state.best)

    def judge(parameters: Any) -> tuple[Array, Array, Array]:
        model = objective.model_at(parameters)
        on = functools.partial(objective.judge, model, model.prepare(trial))
        (loss, _), influence = jax.value_and_grad(on, has_aux=True)(held_out)
        return loss, influence, on(trial.weights)[1]

    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), objective.start, best)
    losses, influences, u = jax.lax.map(judge, both)
    of_log_ratio = sandwich(jnp.diff(influences, axis=0), held_out, trial.cluster)[0, 0]
    return Boxed(objective.model_at(best).u), {
        "gain_se": jnp.exp(losses[1] - losses[0]) * jnp.sqrt(of_log_ratio),
        "z": objective.z,
        "u_before": u[0],
        "u_after": u[1],
        "n_training": jnp.sum(splits.training),
        "n_held_out": jnp.sum(held_out),
    }
