"""The search for the u that gives the effect its least variance."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxtrials.assured.normal_uv import NormalUV
from jaxtrials.assured.poisson_uv import PoissonUV
from jaxtrials.assured.search import descent
from jaxtrials.assured.search.descent import Descent
from jaxtrials.assured.search.objective import Objective
from jaxtrials.assured.search.splits import Splits, single_search
from jaxtrials.assured.u.base import Anchored, Family
from jaxtrials.assured.u.model import UModel
from jaxtrials.data import AnyArray, EstimationError, InputError, Trial, replaced, warn
from jaxtrials.data.errors import Doubt
from jaxtrials.data.rules import enforce, require_arms, trial_rules
from jaxtrials.data.value import rebuilt
from jaxtrials.engine import (
    Block,
    Check,
    Compiled,
    Result,
    Status,
    Table,
    as_checks,
    number,
    picked,
    quiet_fit,
    sandwich,
    seed_of,
    transforming,
    uncompiled,
    unstored,
    with_functions_frozen,
)
from jaxtrials.engine.check import findings_of
from jaxtrials.engine.fingerprint import with_fingerprint
from jaxtrials.engine.result import inheriting
from jaxtrials.engine.runtime.functions import as_vector

_STORABLE_MODELS: dict[str, type[UModel]] = {"NormalUV": NormalUV, "PoissonUV": PoissonUV}
_PARTS = 5  # One is held out.


class Search(Result, kind="u_search"):
    """A searched model, the course of its search, and the variance gained.

    Its `findings` are those of the starting model's fit to the same patients, and any breakdown
    of the search.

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
        model_class = _STORABLE_MODELS[self.stored_model["name"]]
        return rebuilt(model_class, self.stored_model["fields"] | {"u": u})

    def for_storing(self) -> "Search":
        if self.found is None:
            return self
        u = self.u
        if not (isinstance(u, Family) and u.is_storable()):
            return self
        return dataclasses.replace(self, stored_u=u, stored_model=_stored_form(self.model))

    def own_checks(self) -> Iterable[Check]:
        step = _first_broken_step(self.loss, self.held_out_loss)
        return () if step is None else as_checks([_breakdown(step)])

    @property
    def gain(self) -> float:
        """The share of the variance that is saved among the held-out patients.

        They also chose the step, so a gain within two `gain_se` of zero may well be none.
        """
        return 1 - self.variance_after / self.variance_before

    def table(self) -> Table:
        """Return the history of the losses."""
        rows = zip(range(len(self.loss)), self.loss, self.held_out_loss, strict=True)
        return Table(columns=("step", "loss", "held_out_loss"), rows=list(rows))

    def blocks(self) -> list[Block]:
        patients = "simulated patients" if self.is_simulated else "patients"
        blocks: list[Block] = [
            f"The search took {len(self.loss) - 1} steps on {number(round(self.n_training))} "
            f"{patients}, with {number(round(self.n_held_out))} more held out."
        ]
        if self.best_step == 0:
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


def _stored_form(model: UModel) -> dict[str, Any] | None:
    """Return a model's class name and its fields but u, or None if it holds user-defined code."""
    fields = {
        name: value
        for name, value in vars(model).items()
        if name != "u" and not name.startswith("_")
    }
    holds_function = any(callable(value) for value in fields.values())
    if holds_function or type(model) not in _STORABLE_MODELS.values():
        return None
    return {"name": type(model).__name__, "fields": fields}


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
    ...     x = 2 * level + noise
    ...     y = 2 * level + 3 * later_noise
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
    options = descent.Options(
        optimiser=optimiser, steps=steps, patience=patience, smoothness=smoothness
    )
    seed = seed_of(key)
    patients = uncompiled(trial)(key) if callable(trial) else trial
    _require_usable(model, patients)

    frozen = with_fingerprint(with_functions_frozen(model), patients)
    objective, splits, state = descent.descend(
        frozen, patients, seed=seed, options=options, roles=single_search(_PARTS)
    )
    _require_pilot_fit(model, patients, Status(int(objective.status)))

    evaluations = int(state.step)
    loss = state.losses[0, :evaluations]
    held_out_loss = state.held_out_losses[0, :evaluations]
    _report_breakdown(loss, held_out_loss)

    best_step = int(state.best.step[0])
    outcome = _outcome(objective, splits, state)
    search = Search(
        loss=loss,
        held_out_loss=held_out_loss,
        best_step=best_step,
        variance_before=float(np.exp(held_out_loss[0])),
        variance_after=float(np.exp(held_out_loss[best_step])),
        gain_se=float(outcome.gain_se),
        z=objective.z,
        u_before=outcome.u_before,
        u_after=outcome.u_after,
        n_training=float(outcome.n_training),
        n_held_out=float(outcome.n_held_out),
        is_simulated=callable(trial),
        found=_with_found_u(model, outcome.best_u),
    )
    return _with_findings_of_fit(search, model, patients)


def _require_usable(model: UModel, trial: Trial) -> None:
    """Raise an `InputError` unless this is one trial with a rule, whose data suit the model."""
    if not isinstance(trial, Trial) or trial.y.ndim != 1:
        raise InputError(
            f"search_u got {type(trial).__name__} for its patients. Give one jt.Trial, or a "
            "function key -> trial such as population.simulator(n=50_000, allocation=rule)."
        )
    if trial.allocation is None:
        raise InputError("search_u needs a trial with an allocation rule, such as jt.above(145).")
    enforce(itertools.chain(trial_rules(trial), model.rules(trial)), trial.source)
    require_arms(trial)


def _require_pilot_fit(model: UModel, trial: Trial, status: Status) -> None:
    """Raise, with the model's own explanation, unless its pilot fit succeeded."""
    if status != Status.OK:
        error = InputError if status == Status.INVALID_DATA else EstimationError
        reason = model.explain(status, trial)
        raise error(f"{type(model).__name__} has no fit to start the search from. {reason}")


def _report_breakdown(loss: AnyArray, held_out_loss: AnyArray) -> None:
    """Raise if the losses are not finite at the start, and warn if they cease to be later."""
    step = _first_broken_step(loss, held_out_loss)
    if step == 0:
        raise EstimationError(
            "The effect has no variance to lower once a fifth of the patients are held out: "
            "there are too few patients or clusters. Use the model without a search."
        )
    if step is not None:
        warn(_breakdown(step))


def _first_broken_step(loss: AnyArray, held_out_loss: AnyArray) -> int | None:
    """Return the first step at which either loss is not finite, or None."""
    is_finite = np.isfinite(loss) & np.isfinite(held_out_loss)
    return None if is_finite.all() else int(np.argmin(is_finite))


def _breakdown(step: int) -> Doubt:
    return Doubt(
        name="search_breakdown",
        finding=f"The search's loss was not finite at step {step}, or u had a jump.",
        remedy="The best u without these faults is kept; try an optimiser with smaller steps.",
    )


def _with_found_u(model: UModel, u: Any) -> UModel:
    """Return the model with this u, unwrapped if the search anchored it and u(0) is 0 anyway."""
    if isinstance(u, Anchored) and not isinstance(model.u, Anchored):
        at_cutoff = uncompiled(as_vector)(u.u(np.float64(0)))
        if not at_cutoff.any():
            u = u.u
    return replaced(model, u=u)


def _with_findings_of_fit(search: Search, model: UModel, trial: Trial) -> Search:
    """Return the search with the findings of the starting model's fit to the same patients."""
    try:
        fit = quiet_fit(model, trial)
    except (InputError, EstimationError) as error:
        # A search needs only the root of the equations, so it accepts data that a fit refuses.
        refusal = Doubt(
            name="no_estimate",
            finding="The model cannot be fitted to the patients on whom u was searched for.",
            remedy=str(error),
        )
        return inheriting(search, findings_of(as_checks([*trial.source.doubts, refusal])))
    return fit.pass_findings_to(search)


class _Outcome(NamedTuple):
    """The u of the best step, and the figures of a `Search` that compare it with the start."""

    best_u: Any
    gain_se: Array
    u_before: Array
    u_after: Array
    n_training: Array
    n_held_out: Array


@Compiled
def _outcome(objective: Objective, splits: Splits, state: Descent) -> _Outcome:
    trial = objective.trial
    held_out = splits.held_out[0]
    best = jax.tree.map(lambda leaf: leaf[0], state.best.parameters)

    def assess(parameters: PyTree) -> tuple[Array, Array, Array]:
        """Return the held-out loss, each patient's influence on it, and u among all patients."""
        model = objective.model.with_parameters(parameters)
        data = model.prepare(trial)

        def loss_among(weights: Array) -> Array:
            loss, _ = objective.evaluate(model, data, weights)
            return loss

        loss, influence = jax.value_and_grad(loss_among)(held_out)
        _, u = objective.evaluate(model, data, trial.weights)
        return loss, influence, u

    # Mapping over the two sets of parameters compiles `assess` only once.
    start_and_best = jax.tree.map(
        lambda *leaves: jnp.stack(leaves), objective.starting_parameters, best
    )
    losses, influences, u = jax.lax.map(assess, start_and_best)

    # The delta method, from the log of the ratio of the two variances.
    ratio = jnp.exp(losses[1] - losses[0])
    log_ratio_variance = sandwich(jnp.diff(influences, axis=0), held_out, trial.cluster)[0, 0]
    return _Outcome(
        best_u=objective.model.with_parameters(best).u,
        gain_se=ratio * jnp.sqrt(log_ratio_variance),
        u_before=u[0],
        u_after=u[1],
        n_training=jnp.sum(splits.training),
        n_held_out=jnp.sum(held_out),
    )
