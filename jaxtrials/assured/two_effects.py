"""A constant shift in each arm, with the same noise at both visits."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.assured import normal_uv
from jaxtrials.assured.parts.change_model import ChangeModel, measures_one_level, normal_noise
from jaxtrials.assured.parts.uv_checks import noise_between_visits, normal_diagnostics
from jaxtrials.data import AnyArray, Trial, require_choice
from jaxtrials.engine import Diagnostics, Fitted, Flag, Model, Params, Weights
from jaxtrials.engine.numerics.algebra import centre_and_scale, summed
from jaxtrials.engine.numerics.solve import solve_newton
from jaxtrials.engine.status import Root, Status, first_failure


def equations(d: Array, T: Array, v: Array, s: Array, sigma2: Array, method: str) -> list[Array]:
    """Eq 1-7, or ours. d is y - x less the shift of the patient's arm, and v = x - cutoff."""
    if method == "uv":
        return [
            (1 - T) * (v * d + sigma2),
            T * (v * d + sigma2),
            d**2 - 2 * sigma2,
        ]

    w = jnp.sqrt(2 * sigma2)
    z = (2 * v + d) / w
    phi = jnp.exp(-(z**2) / 2) / (2 * jnp.pi) ** 0.5
    k = s * w * phi
    return [
        (1 - T) * d - k,
        T * d + k,
        d**2 - 2 * sigma2,
    ]


class _Data(NamedTuple):
    """D about its arm's mean, and v = x - cutoff, both in units of D's spread."""

    arms: Float[Array, "n 2"]  # 1 - T and T.
    change: Float[Array, " n"]
    offset: Float[Array, " n"]
    sign: Array
    centres: Float[Array, " 2"]  # Each arm's mean D.
    scale: Array


class TwoEffects(ChangeModel):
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
    flags: ClassVar[tuple[Flag, ...]] = (
        Flag(name="method", type=str, help="uv (default) or conditional."),
    )

    method: str = eqx.field(static=True, default="uv")

    def __check_init__(self) -> None:
        require_choice("method", self.method, ("uv", "conditional"))

    def prepare(self, trial: Trial) -> _Data:
        arms = jnp.stack([~trial.treated, trial.treated], axis=1).astype(float)
        change = trial.y - trial.x
        centres = jnp.stack([centre_and_scale(change, trial.weights * arm)[0] for arm in arms.T])
        centred = change - arms @ centres
        _, scale = centre_and_scale(centred, trial.weights)
        return _Data(
            arms=arms,
            change=centred / scale,
            offset=_offset(trial) / scale,
            sign=jnp.asarray(trial.allocation.sign, float),
            centres=centres,
            scale=scale,
        )

    def start(self, data: _Data) -> Params:
        return {"shifts": jnp.zeros(2), "sigma2": jnp.asarray(0.5, float)}

    def equations(self, params: Params, data: _Data) -> list[Array]:
        return equations(
            d=data.change - data.arms @ params["shifts"],
            T=data.arms[:, 1],
            v=data.offset,
            s=data.sign,
            sigma2=params["sigma2"],
            method=self.method,
        )

    def patient_terms(self, params: Params, data: _Data, trial: Trial) -> list[Array]:
        T = data.arms[:, 1]
        return equations(
            d=trial.y - trial.x - params["c_standard"] - T * params["effect"],
            T=T,
            v=_offset(trial),
            s=data.sign,
            sigma2=params["sigma2"],
            method=self.method,
        )

    def solve(self, data: _Data, weights: Weights, near: Params | None) -> Root:
        if self.method == "uv":
            return _smaller_root(data, weights)
        start = self.start(data) if near is None else near
        return solve_newton(lambda at: self.total(at, data, weights), start, warm=near is not None)

    def report(self, params: Params, data: _Data, weights: Weights) -> Params:
        standard, new = data.centres + data.scale * params["shifts"]
        return {
            "effect": new - standard,
            "c_standard": standard,
            "c_new": new,
            "sigma2": data.scale**2 * params["sigma2"],
        }

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        equal_noise = partial(noise_between_visits, normal_uv.equations, self, trial)
        return normal_diagnostics(
            normal_uv.equations, self, trial, fit, noise_between_visits=equal_noise
        )

    def shift_terms(self, trial: Trial) -> AnyArray:
        return 1.0 * np.stack([~trial.treated, trial.treated], axis=1)

    def assuming(self, sigma: float) -> Model:
        return normal_uv.NormalUV(sigma=sigma)

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        if measures_one_level(trial):
            yield cls(method="uv")
            yield cls(method="conditional")

    def assumptions(self, trial: Trial) -> list[str]:
        source = trial.source
        return [
            normal_noise(source),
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


def _offset(trial: Trial) -> Float[Array, " n"]:
    """Return the paper's v = x - cutoff, which rises with x whichever side is treated."""
    return trial.allocation.sign * trial.distance


def _smaller_root(data: _Data, weights: Weights) -> Root:
    """Solve Eq 6, A - 2 B t + C t^2 = 0, for t = sigma2. Each arm's shift is a + b t (Eq 4, 5)."""
    d = data.change
    v = data.offset
    terms = jnp.stack([jnp.ones_like(d), v, v * d, d, d**2], axis=1)
    sums = summed(weights, terms[:, :, None] * data.arms[:, None, :])
    # Each of these has an entry for each arm, and is divided by the number of all the patients.
    share, sum_v, sum_vd, sum_d, sum_dd = sums / jnp.sum(sums[0])

    a = sum_vd / sum_v
    b = share / sum_v
    A = jnp.sum(sum_dd - 2 * a * sum_d + a**2 * share)
    B = 1 + jnp.sum(b * (sum_d - a * share))
    C = jnp.sum(b**2 * share)
    discriminant = B**2 - A * C
    sigma2 = A / (B + jnp.sqrt(discriminant))  # This form of the root loses no digits.

    status = first_failure(
        (jnp.any(sum_v == 0), Status.SINGULAR),
        (~(discriminant > 0), Status.NO_ROOT),
    )
    return Root(params={"shifts": a + b * sigma2, "sigma2": sigma2}, status=status)
