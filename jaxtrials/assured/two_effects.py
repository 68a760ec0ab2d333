"""A constant shift in each arm, with the same noise at both visits."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.assured import normal_uv
from jaxtrials.assured.parts import change_model
from jaxtrials.data import AnyArray, Trial, require_choice
from jaxtrials.engine import Diagnostics, Fitted, Flag, Model, Params, Weights
from jaxtrials.engine.numerics.algebra import centre_and_scale, summed
from jaxtrials.engine.numerics.solve import solve_newton
from jaxtrials.engine.status import Root, Status, first_failure


def equations(d: Array, T: Array, v: Array, s: Array, sigma2: Array, method: str) -> list[Array]:
    """Eq 1-7, or ours. d is y - x less the shift of the patient's arm, and v = x - cutoff."""
    if method == "uv":
        return [(1 - T) * (v * d + sigma2), T * (v * d + sigma2), d**2 - 2 * sigma2]
    w = jnp.sqrt(2 * sigma2)
    k = s * w * jnp.exp(-(((2 * v + d) / w) ** 2) / 2) / (2 * jnp.pi) ** 0.5
    return [(1 - T) * d - k, T * d + k, d**2 - 2 * sigma2]


class _Data(NamedTuple):
    """D about its arm's mean, and v = x - cutoff, both in units of D's spread."""

    arms: Float[Array, "n 2"]
    change: Float[Array, " n"]
    offset: Float[Array, " n"]
    sign: Array
    centres: Float[Array, " 2"]
    scale: Array


class TwoEffects(change_model.ChangeModel):
    """Levin, Robbins and Zhang's (2002) model: shifts c_standard and c_new, and one sigma2.

    With d = y - x less the shift of the patient's arm, and v = x - cutoff, both methods solve
    the sum of d^2 - 2 sigma2, and one equation for each arm:

    - "uv" (the paper's Eq 1-7): v d + sigma2. It takes the smaller root of a quadratic, which
      in a sample may have none.
    - "conditional" (ours): (1 - T) d - k and T d + k over all patients, from conditioning on
      x + y - c, where k = s w phi((2 v + d) / w), w = sqrt(2 sigma2), and s = +1 where high x
      is treated. It is the more precise.

    The effect is c_new - c_standard. Both assume normal noise of the same variance in x and y,
    and an effect that is the same for everyone, and both are biased where that fails.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 2000))
    >>> x = 2 * level + noise
    >>> y = 2 * level + later_noise - 3 * (x > 1)  # Simulated, with an effect of -3.
    >>> trial = jt.Trial(x=x, y=y, allocation=jt.above(1))
    >>> round(float(jt.fit(jt.TwoEffects(method="conditional"), trial).effect))
    -3
    """

    shift_names: ClassVar[tuple[str, ...]] = ("c_standard", "c_new")
    attribution: ClassVar[str] = "The paper has the method uv; conditional is the software's."
    flags: ClassVar[tuple[Flag, ...]] = (Flag("method", str, "uv (default) or conditional."),)

    method: str = eqx.field(static=True, default="uv")

    def __check_init__(self) -> None:
        require_choice("method", self.method, ("uv", "conditional"))

    def prepare(self, trial: Trial) -> _Data:
        arms = jnp.stack([~trial.treated, trial.treated], 1).astype(float)
        change = trial.y - trial.x
        centres = jnp.stack([centre_and_scale(change, trial.weights * arm)[0] for arm in arms.T])
        centred = change - arms @ centres
        scale = centre_and_scale(centred, trial.weights)[1]
        offset, sign = trial.x - trial.allocation.cutoff, jnp.asarray(trial.allocation.sign, float)
        return _Data(arms, centred / scale, offset / scale, sign, centres, scale)

    def start(self, data: _Data) -> Params:
        return {"shifts": jnp.zeros(2), "sigma2": jnp.asarray(0.5, float)}

    def equations(self, params: Params, data: _Data) -> list[Array]:
        d, s = data.change - data.arms @ params["shifts"], data.sign
        return equations(d, data.arms[:, 1], data.offset, s, params["sigma2"], self.method)

    def patient_terms(self, params: Params, data: _Data, trial: Trial) -> list[Array]:
        T, v = data.arms[:, 1], trial.x - trial.allocation.cutoff
        d = trial.y - trial.x - params["c_standard"] - T * params["effect"]
        return equations(d, T, v, data.sign, params["sigma2"], self.method)

    def solve(self, data: _Data, weights: Weights, near: Params | None) -> Root:
        if self.method == "uv":
            return _smaller_root(data, weights)
        start = self.start(data) if near is None else near
        return solve_newton(lambda at: self.total(at, data, weights), start, warm=near is not None)

    def report(self, params: Params, data: _Data, weights: Weights) -> Params:
        standard, new = data.centres + data.scale * params["shifts"]
        sigma2 = data.scale**2 * params["sigma2"]
        return {"effect": new - standard, "c_standard": standard, "c_new": new, "sigma2": sigma2}

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        given = normal_uv.equations, self, trial
        equal = partial(change_model.noise_between_visits, *given)
        return change_model.normal_diagnostics(*given, fit, noise_between_visits=equal)

    def shift_terms(self, trial: Trial) -> AnyArray:
        return 1.0 * np.stack([~trial.treated, trial.treated], 1)

    def assuming(self, sigma: float) -> Model:
        return normal_uv.NormalUV(sigma=sigma)

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        yield from (cls("uv"), cls("conditional")) if change_model.measures_one_level(trial) else ()

    def assumptions(self, trial: Trial) -> list[str]:
        source = trial.source
        return [
            change_model.normal_noise(source),
            f"{source.name('y')} is the true level, plus a shift that is the same for everyone in "
            "an arm, plus noise of that same variance. The estimate leans hard on this.",
        ]

    def explain(self, status: Status, trial: Trial) -> str:
        if status != Status.NO_ROOT:
            return status.message
        return (
            "The quadratic for sigma2 has no real root (its discriminant is negative), so there "
            "is no estimate. The noise may differ between visits, or the trial may be small. Try "
            "NormalUV, which does not need equal noise."
        )


def _smaller_root(data: _Data, weights: Weights) -> Root:
    """Solve Eq 6, A - 2 B t + C t^2 = 0, where each arm's shift is a + b t (Eq 4, 5)."""
    d, v = data.change, data.offset
    terms = jnp.stack([jnp.ones_like(d), v, v * d, d, d**2], axis=1)
    sums = summed(weights, terms[:, :, None] * data.arms[:, None, :])
    size, sum_v, sum_vd, sum_d, sum_dd = sums / jnp.sum(sums[0])
    a, b = sum_vd / sum_v, size / sum_v
    constant = jnp.sum(sum_dd - 2 * a * sum_d + a**2 * size)
    linear = 1 + jnp.sum(b * (sum_d - a * size))
    discriminant = linear**2 - constant * jnp.sum(b**2 * size)
    sigma2 = constant / (linear + jnp.sqrt(discriminant))
    is_flat, has_no_root = jnp.any(sum_v == 0), ~(discriminant > 0)
    status = first_failure((is_flat, Status.SINGULAR), (has_no_root, Status.NO_ROOT))
    return Root({"shifts": a + b * sigma2, "sigma2": sigma2}, status)
