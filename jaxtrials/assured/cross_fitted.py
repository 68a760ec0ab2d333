"""Honest inference after a search for u on the trial's own patients."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.assured.normal_uv import NormalUV
from jaxtrials.assured.parts.published import DRIFT, SIGMA
from jaxtrials.assured.search import descent
from jaxtrials.assured.search.descent import Descent, Objective, Splits
from jaxtrials.assured.u.families import Family, Spline, UModel
from jaxtrials.data import AnyArray, Trial, replaced, whole
from jaxtrials.engine import Compiled, Fitted, Model, Status, Wrapper, constant, seed_of
from jaxtrials.engine.description import Flag, Variation
from jaxtrials.engine.numerics.algebra import cross_product
from jaxtrials.engine.numerics.inversion import inverse
from jaxtrials.engine.traits import Traits


class _Folds(NamedTuple):
    """What the searches found on one trial."""

    parameters: Any  # Those of u, with a first axis for the folds.
    footing: Float[Array, "folds m m"]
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
        self.folds = whole("folds", folds, 3)
        self.seed = np.zeros(2, np.uint32) if key is None else seed_of(key)
        self.options = descent.Options(optimiser, steps, patience, smoothness)
        self.found = None

    def sized(self, trial: Trial, *, resampling: bool) -> "CrossFitted":
        """Return the model with its searches done on this trial.

        `prepare` runs again for every patient that a jackknife leaves out. A search there would
        deal new folds each time, and their noise would swell the variance.
        """
        model, rows = constant((self.model, trial))
        searched = descent.descend(model, rows, self.seed, self.options, self.folds, cross=True)
        return replaced(self, found=_on_common_footing(*searched))

    def prepare(self, trial: Trial) -> Any:
        found = self.found or self.sized(trial, resampling=False).found
        assert found is not None
        u = self.model.u
        if isinstance(u, Family):
            u = u.pinned(self.model.setting(trial))

        def in_fold(parameters: Any, footing: Array, share: Array) -> dict[str, Array]:
            data = replaced(self.model, u=u).with_parameters(parameters).prepare(trial)
            share = share[: len(trial.y), None]
            return {name: share * (getattr(data, name) @ footing) for name in self.model.u_columns}

        columns = jax.vmap(in_fold)(found.parameters, found.footing, found.shares)
        pooled = {name: jnp.sum(values, axis=0) for name, values in columns.items()}
        return self.model.prepare(trial)._replace(**pooled)

    def for_placebo(self, moved: Trial) -> Model:
        return self.model.for_placebo(moved)  # Any u tests the same assumptions, with no search.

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
def _on_common_footing(objective: Objective, splits: Splits, state: Descent) -> _Folds:
    """Recombine each fold's functions, since a search settles no more than their span."""
    trial, start = objective.trial, objective.model
    starting_data = start.prepare(trial)

    def measure(model: UModel) -> Float[Array, "m m"]:
        """Return m linear measures of each function, a row to a function."""
        data = model.prepare(trial)
        others, unravel = ravel_pytree({k: v for k, v in objective.root.items() if k != "effect"})
        if len(others) == data.u.shape[1]:
            return jax.jacfwd(
                lambda at: model.total(objective.root | unravel(at), data, trial.weights)[:-1]
            )(others)
        # With spare functions GMM picks the combination, so it is enough that they are alike.
        return cross_product(data.u, starting_data.u, trial.weights)

    def footing(parameters: Any) -> Array:
        matrix = (measure(start) @ inverse(measure(objective.model.with_parameters(parameters)))).T
        # Where the pilot failed no search has moved, and the fit reports that failure itself.
        return jnp.where(usable & jnp.isfinite(jnp.sum(matrix)), matrix, jnp.eye(len(matrix)))

    usable = objective.status == Status.OK
    best = jax.tree.map(
        lambda new, old: jnp.where(usable, new, old[None]), state.best, objective.start
    )
    return _Folds(best, jax.vmap(footing)(best), splits.shares)
