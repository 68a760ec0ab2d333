"""The u,v estimator for a measurement with normal noise."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtrials.assured.parts.change_model import (
    ChangeModel,
    as_sigma,
    measures_one_level,
    noise_variance,
    normal_noise,
    shifted_level,
)
from jaxtrials.assured.parts.outcomes import outcome_of
from jaxtrials.assured.parts.published import DRIFT, SIGMA, typed_number, with_functions
from jaxtrials.assured.parts.uv_checks import normal_diagnostics
from jaxtrials.assured.u.base import Anchored, Family, Functions, Setting
from jaxtrials.assured.u.continuity import has_jump
from jaxtrials.assured.u.model import UModel
from jaxtrials.data import AnyArray, InputError, Trial, replaced
from jaxtrials.engine import Diagnostics, Fitted, Flag, Model, Params, Weights, gmm, number
from jaxtrials.engine.check import WEAK_F, Check
from jaxtrials.engine.moment_tests import evaluated, overidentification_checks
from jaxtrials.engine.numerics.algebra import combined, is_collinear, mean, orthogonaliser, variance
from jaxtrials.engine.numerics.solve import solve_linear, solve_linear_sum
from jaxtrials.engine.runtime.functions import as_function, columns_of
from jaxtrials.engine.runtime.user_code import is_user_defined
from jaxtrials.engine.status import Root, Status, first_failure


def equations(
    D: Array, T: Array, u: Array, du: Array, *, c: Array, sigma2: Array, effect: Array
) -> list[Array]:
    """Eq 6-12, with D = y - x and T = 1 for the treated. Each u function has a column."""
    return [
        u * (D - c)[:, None] + sigma2 * du,
        D - c - T * effect,
    ]


class UVData(NamedTuple):
    """Each patient's D, T, u(x), u'(x) and drift terms."""

    change: Float[Array, " n"]
    treated: Bool[Array, " n"]
    u: Float[Array, "n m"]
    slope: Float[Array, "n m"]
    drift: Float[Array, "n k"]
    to_drift: Float[Array, "k k"] | None  # From slopes on `drift` to those on the user's terms.
    trial: Trial
    is_sound: Bool[Array, ""]  # Whether u(0) = 0 and u has no jump.


class NormalUV(ChangeModel, UModel):
    """Robbins and Zhang's (1989, Eq 6-12) estimator, for any distribution of true levels.

    With D = y - x and T = 1 for the treated, it solves the sums of

        u_j(x) (D - c) + sigma2 u_j'(x)     for each u function
        D - c - T effect

    It assumes that x is the true level plus normal noise of constant variance sigma2, and that
    on the standard treatment E y is the true level plus c. The effect may vary between patients.

    Args:
        u: z -> a number or a vector, with u(0) = 0 and no jump, where z is the standard side's
            distance from the cutoff; or a family from `jaxtrials.u`. It takes one function for each
            of c and, if unknown, sigma2. Further ones are combined by efficient GMM and give a
            J test. The default u and the GMM are ours, not the paper's.
        sigma: The noise's standard deviation, if known.
        drift: x -> the vector g(x), for a shift of c . g(x) in place of c (Remark 5). Include
            the constant 1 if you want it.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 5000))
    >>> x = 2 * level + noise
    >>> y = 2 * level + later_noise - 3 * (x > 1)  # Simulated, with an effect of -3.
    >>> trial = jt.Trial(x=x, y=y, allocation=jt.above(1))
    >>> round(float(jt.fit(jt.NormalUV(u=lambda z: (z, z**2)), trial).effect))
    -3
    """

    u_columns: ClassVar[tuple[str, ...]] = ("u", "slope")
    designs: ClassVar[tuple[str, ...]] = ("band",)
    attribution: ClassVar[str] = "The choice of u functions is the software's, not the paper's."
    flags: ClassVar[tuple[Flag, ...]] = (
        SIGMA,
        DRIFT,
        Flag(name="powers", type=str, help="u = z^k for each k, as in 1,2."),
    )

    u: Any
    sigma: AnyArray
    drift: Any

    def __init__(
        self,
        u: Callable[..., Any] | Family | None = None,
        sigma: float | None = None,
        drift: Callable[..., Any] | None = None,
    ) -> None:
        self.u = as_function(u, "u")
        self.sigma = as_sigma(sigma)
        self.drift = as_function(drift, "drift")

    def distance(self, trial: Trial) -> Float[Array, " n"]:
        return -trial.distance

    def setting(self, trial: Trial) -> Setting:
        spread = jnp.sqrt(variance(trial.x, trial.analysis_weights))
        return Setting(needed=self._n_unknowns(trial), spread=spread, sigma=self.sigma)

    def prepare(self, trial: Trial) -> UVData:
        u = self.u_of_distance(trial)
        is_standard = ~trial.treated
        distance = self.distance(trial)

        # u need not be defined on the treated side, so the treated borrow a typical z.
        typical = jax.lax.stop_gradient(mean(distance, trial.weights * is_standard))
        z = jnp.where(is_standard, distance, typical)
        values, du_dz = jax.jvp(jax.vmap(u), (z,), (jnp.ones_like(z),))
        du_dx = -trial.allocation.sign * du_dz

        needed = self._n_unknowns(trial)
        if values.shape[1] < needed:
            raise InputError(
                f"NormalUV has too few u functions: {values.shape[1]} for {needed} unknowns. Give "
                "one for c (or for each drift term) and one for sigma2, or give sigma."
            )

        drift = self._drift_terms(trial.x)
        to_drift = None
        if drift.shape[1] > 1:
            to_drift = orthogonaliser(drift, trial.weights)
            drift = drift @ to_drift

        stands_for = trial.standing_for[:, None]  # Above 1 within a randomised band.
        return UVData(
            change=trial.y - trial.x,
            treated=trial.treated,
            u=jnp.where(is_standard[:, None], values * stands_for, 0),
            slope=jnp.where(is_standard[:, None], du_dx * stands_for, 0),
            drift=drift,
            to_drift=to_drift,
            trial=trial,
            is_sound=self._is_admissible(u, trial, z=z, typical=typical),
        )

    def with_parameters(self, parameters: Any) -> Self:
        u = super().with_parameters(parameters).u
        if not isinstance(u, Family | Anchored):
            u = Anchored(u)
        return replaced(self, u=u)

    def is_sound(self, data: UVData) -> AnyArray:
        return data.is_sound

    def start(self, data: UVData) -> Params:
        shape_of_c = () if self.drift is None else data.drift.shape[1]
        params = {"effect": jnp.zeros(()), "c": jnp.zeros(shape_of_c)}
        if self.sigma is None:
            params["sigma2"] = jnp.zeros(())
        return params

    def equations(self, params: Params, data: UVData) -> list[Array]:
        return equations(
            D=data.change,
            T=data.treated,
            u=data.u,
            du=data.slope,
            c=combined(data.drift, jnp.ravel(params["c"])),
            sigma2=noise_variance(self, params),
            effect=params["effect"],
        )

    def patient_terms(self, params: Params, data: UVData, trial: Trial) -> list[Array]:
        in_users_terms = data._replace(drift=self._drift_terms(trial.x))
        moments, of_effect = self.equations(params, in_users_terms)
        combination = self.combination(self.start(data), data, trial.weights)
        return [moments @ combination.T, of_effect]

    def total(self, params: Params, data: UVData, weights: Weights) -> Array:
        sums = super().total(params, data, weights)
        if not self._has_spare(data):
            return sums
        # GMM combines the u functions' equations. The last equation is the effect's.
        return jnp.append(self.combination(params, data, weights) @ sums[:-1], sums[-1])

    def combination(self, params: Params, data: UVData, weights: Weights) -> Array:
        like = _without_effect(params)
        return gmm.combination(lambda at: self._moments(at, data), like, data.u, weights)

    def solve(self, data: UVData, weights: Weights, near: Params | None) -> Root:
        like = self.start(data)
        is_replicate = near is not None
        if is_replicate and not self._has_spare(data):
            root, status = solve_linear_sum(lambda at: self.equations(at, data), like, weights)
            has_repeated_u: AnyArray = False  # The test would cost as much as the estimate.
        else:
            root, status = solve_linear(partial(self.total, data=data, weights=weights), like)
            has_repeated_u = is_collinear(data.u, weights)

        status = first_failure(
            (~data.is_sound, Status.INVALID_DATA),
            (~jnp.isfinite(jnp.sum(data.u)), Status.NOT_FINITE),
            (has_repeated_u, Status.SINGULAR),
            status,
        )
        return Root(params=root, status=status)

    def report(self, params: Params, data: UVData, weights: Weights) -> Params:
        if data.to_drift is None:
            return params
        return params | {"c": data.to_drift @ params["c"]}

    def statistics(self, params: Params, data: UVData, weights: Weights) -> Params:
        combination = self.combination(params, data, weights)
        nuisance = _without_effect(params)

        def moments(at: Params) -> Array:
            return self._moments(at, data)

        def combined_sums(at: Params, weights: Weights) -> Array:
            return combination @ (weights @ moments(at))

        return {
            "identification": gmm.identification(combined_sums, nuisance, data.trial),
            **gmm.j_statistic(moments, nuisance, data.trial),
        }

    def assumptions(self, trial: Trial) -> list[str]:
        sentences = [normal_noise(trial.source)]
        if self.sigma is not None:
            sentences.append(f"The noise's sd is exactly {number(self.sigma)}.")
        shift = "a constant" if self.drift is None else "a combination of the drift terms"
        return [*sentences, shifted_level(trial.source, shift)]

    def explain(self, status: Status, trial: Trial) -> str:
        if status == Status.INVALID_DATA:
            return (
                "Either u(0) is not 0, or u has a jump or a derivative that does not integrate to "
                "it. Subtract u(0), and make u continuous. For step functions use NormalDensity."
            )
        if status == Status.SINGULAR:
            return (
                "The equations are singular. Check that no u function or drift term repeats "
                "another, and that standard patients lie at several distances from the cutoff."
            )
        return status.message

    def checks(self, fit: Fitted) -> Iterator[Check]:
        yield from super().checks(fit)
        strength = float(fit.statistics["identification"])
        wanted = WEAK_F + float(fit.statistics.get("j_df", 0))  # Spare functions inflate it.
        is_weak = bool(strength < wanted)
        yield Check(
            name="weak_identification",
            statistic=strength,
            flagged=is_weak,
            sentence=(
                f"The u functions identify the effect {'weakly' if is_weak else 'well'}: their F "
                f"statistic is {strength:.3g}, where {wanted:g} or more is wanted."
            ),
            remedy=(
                "The usual interval may mislead. Give sigma if it is known, or use confidence_set."
            ),
            urgent=True,
        )
        remedy = "The shift may depend on the level, or the noise may not be normal."
        yield from overidentification_checks(fit.statistics, remedy)

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        return normal_diagnostics(equations, self, trial, fit)

    def shift_terms(self, trial: Trial) -> AnyArray:
        if self.drift is None:
            return super().shift_terms(trial)
        return evaluated(self.drift, trial.x)

    def assuming(self, sigma: float) -> Model:
        # A family's parameters may be shaped for an unknown sigma.
        u = None if isinstance(self.u, Family) else self.u
        return replaced(self, u=u, sigma=as_sigma(sigma))

    def nonlinear(self, fit: Fitted) -> Params:
        return {}

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self | str]:
        if measures_one_level(trial):
            yield cls()
            if options["sigma"] is not None:
                yield cls(sigma=options["sigma"])
        elif outcome_of(trial) == "measurement":
            x = trial.source.name("x")
            y = trial.source.name("y")
            yield f"The normal models: {x} and {y} differ too much in size or spread."

    @classmethod
    def from_flags(cls, powers: str | None = None, **given: Any) -> Self:
        if powers is not None:
            exponents = [typed_number(power, "--powers") for power in powers.split(",")]
            given["u"] = lambda z: [z**power for power in exponents]
        return cls(**with_functions(**given))

    def _drift_terms(self, x: Float[Array, " n"]) -> Float[Array, "n k"]:
        """Return g(x), which without a drift is the constant 1."""
        return columns_of(jnp.ones_like if self.drift is None else self.drift, x)

    def _n_unknowns(self, trial: Trial) -> int:
        """Return how many parameters the u functions must identify."""
        drift = jax.eval_shape(lambda x: self._drift_terms(x), trial.x[:1])
        return drift.shape[1] + (self.sigma is None)

    def _has_spare(self, data: UVData) -> bool:
        """Return whether there are more u functions than unknowns."""
        return data.u.shape[1] > data.drift.shape[1] + (self.sigma is None)

    def _is_admissible(self, u: Functions, trial: Trial, *, z: Array, typical: Array) -> Array:
        """Return whether u(0) = 0 and, if it is user-defined, u has no jump within the data."""
        rounding = 100 * jnp.finfo(z.dtype).eps * jnp.abs(u(typical))
        starts_at_zero = ~jnp.any(jnp.abs(u(jnp.zeros(()))) > rounding)

        is_built_in = self.u is None or (isinstance(self.u, Family) and not is_user_defined(self.u))
        if is_built_in:
            return starts_at_zero
        farthest = jax.lax.stop_gradient(jnp.max(z * (trial.weights > 0)))
        return starts_at_zero & ~has_jump(u, typical, farthest)

    def _moments(self, params: Params, data: UVData) -> Float[Array, "n m"]:
        """Return the u functions' terms, in which the effect has no part."""
        return self.equations(params | {"effect": 0.0}, data)[0]


def _without_effect(params: Params) -> Params:
    return {name: value for name, value in params.items() if name != "effect"}
