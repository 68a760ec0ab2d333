"""The u,v estimator for a measurement with normal noise."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtrials.assured.parts import change_model
from jaxtrials.assured.parts.change_model import ChangeModel, as_sigma, normal_noise, shifted_level
from jaxtrials.assured.parts.outcomes import outcome_of
from jaxtrials.assured.parts.published import DRIFT, SIGMA, typed_number, with_functions
from jaxtrials.assured.u.families import Anchored, Family, Setting, UModel, has_jump
from jaxtrials.data import AnyArray, InputError, Trial, replaced
from jaxtrials.engine import Diagnostics, Fitted, Flag, Model, Params, Weights, gmm, number
from jaxtrials.engine.check import WEAK_F, Check, Verdict
from jaxtrials.engine.moment_tests import evaluated, overidentification_checks
from jaxtrials.engine.numerics.algebra import combined, is_collinear, mean, orthogonaliser, variance
from jaxtrials.engine.numerics.solve import solve_linear, solve_linear_sum
from jaxtrials.engine.runtime.functions import as_function, columns_of
from jaxtrials.engine.runtime.programs import is_user_defined
from jaxtrials.engine.status import Root, Status, first_failure


def equations(
    D: Array, T: Array, u: Array, du: Array, *, c: Array, sigma2: Array, effect: Array
) -> list[Array]:
    """Eq 6-12, with D = y - x and T = 1 for the treated. u and du/dx have a column a function."""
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
    is_sound: Bool[Array, ""]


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
        *(SIGMA, DRIFT),
        Flag("powers", str, "u = z^k for each k, as in 1,2."),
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
        return trial.allocation.sign * (trial.allocation.cutoff - trial.x)

    def setting(self, trial: Trial) -> Setting:
        spread = jnp.sqrt(variance(trial.x, trial.analysis_weights))
        return Setting(self._needed(trial), spread, self.sigma)

    def prepare(self, trial: Trial) -> UVData:
        u, sign = self.u_of_distance(trial), trial.allocation.sign
        standard, distance = ~trial.treated, self.distance(trial)
        # u need not be defined on the treated side, so the treated borrow a harmless z.
        typical = jax.lax.stop_gradient(mean(distance, trial.weights * standard))
        z = jnp.where(standard, distance, typical)
        values, slopes = jax.jvp(jax.vmap(u), (z,), (jnp.ones_like(z),))
        if values.shape[1] < (needed := self._needed(trial)):
            raise InputError(
                f"NormalUV has too few u functions: {values.shape[1]} for {needed} unknowns. Give "
                "one for c (or for each drift term) and one for sigma2, or give sigma."
            )
        rounding = 100 * jnp.finfo(z.dtype).eps * jnp.abs(u(typical))
        drift, to_drift = columns_of(self.drift or jnp.ones_like, trial.x), None
        if drift.shape[1] > 1:
            to_drift = orthogonaliser(drift, trial.weights)
            drift = drift @ to_drift
        is_sound = ~jnp.any(jnp.abs(u(jnp.zeros(()))) > rounding)
        if self.u is not None and (not isinstance(self.u, Family) or is_user_defined(self.u)):
            farthest = jax.lax.stop_gradient(jnp.max(z * (trial.weights > 0)))
            is_sound &= ~has_jump(u, typical, farthest)
        stands_for = trial.standing_for[:, None]  # Above 1 within a randomised band.
        values = jnp.where(standard[:, None], values * stands_for, 0)
        slopes = jnp.where(standard[:, None], -sign * slopes * stands_for, 0)
        change = trial.y - trial.x
        return UVData(change, trial.treated, values, slopes, drift, to_drift, trial, is_sound)

    def with_parameters(self, parameters: Any) -> Self:
        u = super().with_parameters(parameters).u
        return replaced(self, u=u if isinstance(u, Family | Anchored) else Anchored(u))

    def is_sound(self, data: UVData) -> AnyArray:
        return data.is_sound

    def start(self, data: UVData) -> Params:
        c = jnp.zeros(() if self.drift is None else data.drift.shape[1])
        noise = {"sigma2": jnp.zeros(())} if self.sigma is None else {}
        return {"effect": jnp.zeros(()), "c": c, **noise}

    def equations(self, params: Params, data: UVData) -> list[Array]:
        D, T, u, du, drift, *_ = data
        c = combined(drift, jnp.ravel(params["c"]))
        sigma2 = params["sigma2"] if self.sigma is None else self.sigma**2
        return equations(D, T, u, du, c=c, sigma2=sigma2, effect=params["effect"])

    def patient_terms(self, params: Params, data: UVData, trial: Trial) -> list[Array]:
        given = data._replace(drift=columns_of(self.drift or jnp.ones_like, trial.x))
        moments, last = self.equations(params, given)
        return [moments @ self.combination(self.start(data), data, trial.weights).T, last]

    def total(self, params: Params, data: UVData, weights: Weights) -> Array:
        sums = super().total(params, data, weights)
        if not self._has_spare(data):
            return sums
        return jnp.append(self.combination(params, data, weights) @ sums[:-1], sums[-1])

    def solve(self, data: UVData, weights: Weights, near: Params | None) -> Root:
        like, has_spare = self.start(data), self._has_spare(data)
        if has_spare or near is None:
            root, status = solve_linear(partial(self.total, data=data, weights=weights), like)
        else:
            root, status = solve_linear_sum(lambda at: self.equations(at, data), like, weights)
        # A replicate skips this test where it can, since it costs as much as the estimate.
        repeated = (has_spare or near is None) and is_collinear(data.u, weights)
        invalid = ~data.is_sound, Status.INVALID_DATA
        undefined = ~jnp.isfinite(jnp.sum(data.u)), Status.NOT_FINITE
        return Root(root, first_failure(invalid, undefined, (repeated, Status.SINGULAR), status))

    def report(self, params: Params, data: UVData, weights: Weights) -> Params:
        return params if data.to_drift is None else params | {"c": data.to_drift @ params["c"]}

    def statistics(self, params: Params, data: UVData, weights: Weights) -> Params:
        def moments(at: Params) -> Array:
            return self._moments(at, data)

        best, shifts = self.combination(params, data, weights), _without_effect(params)
        strength = gmm.identification(lambda at, w: best @ (w @ moments(at)), shifts, data.trial)
        return {"identification": strength, **gmm.j_statistic(moments, shifts, data.trial)}

    def assumptions(self, trial: Trial) -> list[str]:
        source = trial.source
        shift = "a constant" if self.drift is None else "a combination of the drift terms"
        known = [] if self.sigma is None else [f"The noise's sd is exactly {number(self.sigma)}."]
        return [normal_noise(source), *known, shifted_level(source, shift)]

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
        weak = strength < wanted
        yield Verdict("weak_identification", strength, bool(weak), urgent=True).worded(
            f"The u functions identify the effect {'weakly' if weak else 'well'}: their F "
            f"statistic is {strength:.3g}, where {wanted:g} or more is wanted.",
            "The usual interval may mislead. Give sigma if it is known, or use confidence_set.",
        )
        remedy = "The shift may depend on the level, or the noise may not be normal."
        yield from overidentification_checks(fit.statistics, remedy)

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        return change_model.normal_diagnostics(equations, self, trial, fit)

    def shift_terms(self, trial: Trial) -> AnyArray:
        return super().shift_terms(trial) if self.drift is None else evaluated(self.drift, trial.x)

    def assuming(self, sigma: float) -> Model:
        # A family's parameters may be shaped for an unknown sigma.
        u = None if isinstance(self.u, Family) else self.u
        return replaced(self, u=u, sigma=as_sigma(sigma))

    def nonlinear(self, fit: Fitted) -> Params:
        return {}

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self | str]:
        if change_model.measures_one_level(trial):
            yield from (cls(sigma=sigma) for sigma in dict.fromkeys([None, options["sigma"]]))
        elif outcome_of(trial) == "measurement":
            x, y = trial.source.name("x"), trial.source.name("y")
            yield f"The normal models: {x} and {y} differ too much in size or spread."

    @classmethod
    def from_flags(cls, powers: str | None = None, **given: Any) -> Self:
        if powers is not None:
            exponents = [typed_number(power, "--powers") for power in powers.split(",")]
            given["u"] = lambda z: [z**power for power in exponents]
        return cls(**with_functions(**given))

    def _needed(self, trial: Trial) -> int:
        terms = jax.eval_shape(lambda x: columns_of(self.drift or jnp.ones_like, x), trial.x[:1])
        return terms.shape[1] + (self.sigma is None)

    def _has_spare(self, data: UVData) -> bool:
        return data.u.shape[1] > data.drift.shape[1] + (self.sigma is None)

    def _moments(self, params: Params, data: UVData) -> Float[Array, "n m"]:
        return self.equations(params | {"effect": 0.0}, data)[0]

    def combination(self, params: Params, data: UVData, weights: Weights) -> Array:
        like = _without_effect(params)
        return gmm.combination(lambda at: self._moments(at, data), like, data.u, weights)


def _without_effect(params: Params) -> Params:
    return {name: value for name, value in params.items() if name != "effect"}
