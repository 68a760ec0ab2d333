"""Honest inference after a search for u on the trial's own patients."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxtrials.assured.normal_uv import NormalUV
from jaxtrials.assured.parts.published import DRIFT, SIGMA
from jaxtrials.assured.search import descent
from jaxtrials.assured.search.descent import Descent
from jaxtrials.assured.search.objective import Objective
from jaxtrials.assured.search.splits import Splits, search_per_fold
from jaxtrials.assured.u.base import Family
from jaxtrials.assured.u.built_in import Spline
from jaxtrials.assured.u.model import UModel
from jaxtrials.data import AnyArray, Trial, replaced, whole
from jaxtrials.engine import Compiled, Fitted, Model, Status, Wrapper, constant, seed_of
from jaxtrials.engine.description import Flag, Variation
from jaxtrials.engine.numerics.algebra import cross_product
from jaxtrials.engine.numerics.inversion import inverse
from jaxtrials.engine.traits import Traits


class _Folds(NamedTuple):
    """What the searches found on one trial. Pickles name this class.

    Attributes:
        parameters: Those of each fold's u, with a first axis for the folds.
        recombination: For each fold, the matrix that recombines its u functions.
        shares: The share of each row's patients in each fold.
    """

    parameters: PyTree
    recombination: Float[Array, "folds m m"]
    shares: Float[Array, "folds n"]


class CrossFitted(Wrapper):
    """A u,v model in which each patient's u was searched for among other patients.

    The patients, or clusters, are dealt at random into folds. For each fold k, the search of
    `search_u` is stopped by the next fold and trained on the rest. The model's equations are
    then pooled, as in Chernozhukov et al. (2018):

        sum over folds k, and patients i in fold k, of psi(params; patient i, u_k) = 0

    Each u_k is first recombined so that its equations have the same Jacobian as the starting
    u's. Every u gives unbiased equations, so the usual variances hold in large trials. They, the
    bootstrap and all derivatives hold fixed what the searches found. This use of it is ours.

    Only the scale of x, the starting parameters and that recombination come from all patients. The
    folds do not depend on the order of the rows, on units, or on whether identical patients share a
    weighted row. A fold with too few patients to judge a search keeps the starting u. A finite
    difference repeats the searches, and so differs from the derivative.

    Args:
        model: `NormalUV` or `PoissonUV` with a family as its u; by default
            `NormalUV(u=Spline())`. Its assumptions are this model's.
        folds: At least 3.
        key: Deals the folds; by default, `jax.random.key(0)`. Choose it before seeing results.
        optimiser, steps, patience, smoothness: As in `search_u`.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 1000))
    >>> x = 2 * level + noise
    >>> y = 2 * level + later_noise - 3 * (x > 1)  # Simulated, with an effect of -3.
    >>> model = jt.CrossFitted(jt.NormalUV(u=jt.u.Spline()))
    >>> low, high = jt.fit(model, jt.Trial(x=x, y=y, allocation=jt.above(1))).conf_int()
    >>> bool(low < -3 < high)
    True
    """

    attribution: ClassVar[str] = "It is the software's own, after Chernozhukov et al. (2018)."
    designs: ClassVar[tuple[str, ...]] = ("band",)  # Those of both u,v models.
    traits: ClassVar[Traits] = Traits(whole_patients=True)
    flags: ClassVar[tuple[Flag, ...]] = (SIGMA, DRIFT)

    model: UModel
    seed: AnyArray
    folds: int = eqx.field(static=True)
    options: descent.Options
    found: _Folds | None

    def __init__(
        self,
        model: UModel | None = None,
        *,
        folds: int = 5,
        key: Array | None = None,
        optimiser: Any = None,
        steps: int = descent.STEPS,
        patience: int = descent.PATIENCE,
        smoothness: float = descent.SMOOTHNESS,
    ) -> None:
        self.model = NormalUV(u=Spline()) if model is None else model
        descent.require_searchable(self.model)
        self.folds = whole("folds", folds, low=3)
        self.seed = np.zeros(2, np.uint32) if key is None else seed_of(key)
        self.options = descent.Options(
            optimiser=optimiser, steps=steps, patience=patience, smoothness=smoothness
        )
        self.found = None

    def sized(self, trial: Trial, *, resampling: bool) -> "CrossFitted":
        """Return the model with its searches done on this trial.

        `prepare` runs again for every patient that a jackknife leaves out. A search there would
        deal new folds each time, and their noise would swell the variance.
        """
        model, trial = constant((self.model, trial))
        objective, splits, state = descent.descend(
            model, trial, seed=self.seed, options=self.options, roles=search_per_fold(self.folds)
        )
        return replaced(self, found=_recombined_folds(objective, splits, state))

    def prepare(self, trial: Trial) -> Any:
        """Return the inner model's data, with each patient's u taken from their own fold."""
        folds = self.found
        if folds is None:
            folds = self.sized(trial, resampling=False).found
        assert folds is not None

        pinned = self.model
        if isinstance(pinned.u, Family):
            pinned = replaced(pinned, u=pinned.u.pinned(pinned.setting(trial)))

        def columns_in(fold: _Folds) -> dict[str, Array]:
            data = pinned.with_parameters(fold.parameters).prepare(trial)
            share = fold.shares[: len(trial.y), None]
            return {
                name: share * (getattr(data, name) @ fold.recombination)
                for name in self.model.u_columns
            }

        columns = jax.vmap(columns_in)(folds)
        pooled = {name: jnp.sum(by_fold, axis=0) for name, by_fold in columns.items()}
        return self.model.prepare(trial)._replace(**pooled)

    def for_placebo(self, moved: Trial) -> Model:
        # Any u tests the same assumptions, so a placebo needs no search.
        return self.model.for_placebo(moved)

    def variations(self, fit: Fitted) -> Iterable[Variation] | None:
        return self.model.variations(fit)

    @classmethod
    def from_flags(cls, **given: Any) -> Self:
        return cls(NormalUV.from_flags(u=Spline(), **given))

    def assumptions(self, trial: Trial) -> Sequence[str]:
        search = (
            f"The trial is large enough for the search for u, cross-fitted in {self.folds} folds, "
            "to add no variance of its own."
        )
        return [*self.model.assumptions(trial), search]


@Compiled
def _recombined_folds(objective: Objective, splits: Splits, state: Descent) -> _Folds:
    """Return each fold's best u, recombined to match the starting u.

    A search settles only the span of the functions, and the folds' equations are to be added.
    """
    # Where the pilot fit failed every fold keeps the starting u, and the fit reports the failure.
    has_pilot = objective.status == Status.OK
    parameters = jax.tree.map(
        lambda best, start: jnp.where(has_pilot, best, start[None]),
        state.best.parameters,
        objective.starting_parameters,
    )

    starting_data = objective.model.prepare(objective.trial)
    target = _matrix_to_match(objective.model, objective, starting_data.u)

    def recombination(fold_parameters: PyTree) -> Float[Array, "m m"]:
        model = objective.model.with_parameters(fold_parameters)
        own = _matrix_to_match(model, objective, starting_data.u)
        matrix = (target @ inverse(own)).T
        is_usable = has_pilot & jnp.isfinite(jnp.sum(matrix))
        return jnp.where(is_usable, matrix, jnp.eye(len(matrix)))

    return _Folds(
        parameters=parameters,
        recombination=jax.vmap(recombination)(parameters),
        shares=splits.shares,
    )


def _matrix_to_match(
    model: UModel, objective: Objective, starting_u: Float[Array, "n m"]
) -> Float[Array, "m m"]:
    """Return the Jacobian of the u functions' equations in the nuisance parameters.

    With spare functions that is not square. GMM then picks their combination, so it is enough
    that the folds' functions are alike, and this returns their products with the starting ones.
    """
    weights = objective.trial.weights
    data = model.prepare(objective.trial)
    nuisance = {name: value for name, value in objective.root.items() if name != "effect"}
    flat_nuisance, unravel = ravel_pytree(nuisance)
    if len(flat_nuisance) != data.u.shape[1]:
        return cross_product(data.u, starting_u, weights)

    def u_equations(flat: Array) -> Array:
        params = objective.root | unravel(flat)
        return model.total(params, data, weights)[:-1]  # The last equation is the effect's.

    return jax.jacfwd(u_equations)(flat_nuisance)
