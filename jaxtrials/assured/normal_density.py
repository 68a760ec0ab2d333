"""The estimator for normally distributed true levels."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtrials.assured import normal_uv
from jaxtrials.assured.parts import change_model
from jaxtrials.assured.parts.change_model import ChangeModel, as_sigma, normal_diagnostics
from jaxtrials.assured.parts.projection import normal_levels
from jaxtrials.assured.parts.published import SIGMA
from jaxtrials.data import AnyArray, InputError, Rule, Trial, as_scalar, replaced
from jaxtrials.engine import Diagnostics, Fitted, Flag, Model, Params, Root, Weights
from jaxtrials.engine.numerics.algebra import centre_and_scale, mean, quantile
from jaxtrials.engine.numerics.solve import solve_linear


def equations(
    D: Array, T: Array, steps: Array, sf: Array, *, c: Array, sigma2: Array, effect: Array
) -> list[Array]:
    """Eq 13-20. For each cutoff b, `steps` is 1 on its standard side and `sf` is s f(b)."""
    return [
        steps * (D - c)[:, None] - sigma2 * sf[None],
        D - c - T * effect,
    ]


class _Data(NamedTuple):
    change: Float[Array, " n"]
    treated: Bool[Array, " n"]
    steps: Bool[Array, "n m"]  # Who is on the standard side of each cutoff.
    x: Float[Array, " n"]  # In standard units, like `cutoffs`.
    cutoffs: Float[Array, " m"]
    signed_scale: Array


class NormalDensity(ChangeModel):
    """Robbins and Zhang's (1989, Eq 13-20) estimator, with step functions for u.

    With D = y - x, f the normal density at the mean and variance of all x, and s = +1 where high
    x is treated, it solves the sums of

        1{standard side of b} (D - c) - s sigma2 f(b)    for b = cutoff and b = second_cutoff
        D - c - T effect

    It assumes all that `NormalUV` does, and normal true levels too. Otherwise it is biased.

    Args:
        second_cutoff: A value of x within the standard side, which identifies sigma2.
        sigma: The noise's standard deviation, if known. Give this or `second_cutoff`.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 5000))
    >>> x = 2 * level + noise
    >>> y = 2 * level + later_noise - 3 * (x > 1)  # Simulated, with an effect of -3.
    >>> trial = jt.Trial(x=x, y=y, allocation=jt.above(1))
    >>> round(float(jt.fit(jt.NormalDensity(second_cutoff=-1), trial).effect))
    -3
    """

    flags: ClassVar[tuple[Flag, ...]] = (
        SIGMA,
        Flag("second_cutoff", float, "An x on the standard side."),
    )

    second_cutoff: AnyArray
    sigma: AnyArray

    def __init__(self, second_cutoff: float | None = None, sigma: float | None = None) -> None:
        self.sigma = as_sigma(sigma)
        if (second_cutoff is None) == (sigma is None):
            raise InputError(
                "NormalDensity needs exactly one of sigma (--sigma) and second_cutoff "
                "(--second-cutoff), a value of x near the middle of the standard arm."
            )
        is_given = second_cutoff is not None
        self.second_cutoff = as_scalar(second_cutoff, "second_cutoff") if is_given else None

    def rules(self, trial: Trial) -> Iterator[Rule]:
        yield from super().rules(trial)
        if self.second_cutoff is not None:
            standard, is_far = trial.analysis_weights * ~trial.treated, self._beyond_second(trial)
            broken = ((standard * is_far).sum() <= 0) | ((standard * ~is_far).sum() <= 0)
            problem = "does not have standard patients on both sides of it"
            remedy = "Choose a value of x near the middle of the standard arm."
            yield Rule("second_cutoff", broken, problem, remedy)

    def prepare(self, trial: Trial) -> _Data:
        steps, cutoffs = [~trial.treated], [trial.allocation.cutoff]
        if self.second_cutoff is not None:
            steps.append(self._beyond_second(trial))
            cutoffs.append(self.second_cutoff)
        centre, scale = centre_and_scale(trial.x, trial.weights)
        x, edges = (trial.x - centre) / scale, (jnp.stack(cutoffs) - centre) / scale
        signed_scale = trial.allocation.sign * scale
        return _Data(trial.y - trial.x, trial.treated, jnp.stack(steps, 1), x, edges, signed_scale)

    def start(self, data: _Data) -> Params:
        names = ("effect", "c", "sigma2") if self.sigma is None else ("effect", "c")
        return dict.fromkeys(names, jnp.zeros(()))

    def equations(self, params: Params, data: _Data) -> list[Array]:
        sigma2 = params["sigma2"] if self.sigma is None else self.sigma**2
        D, T, steps, *_ = data
        spread, centred = params["x_variance"], data.x - params["x_mean"]
        height = jnp.exp(-((data.cutoffs - params["x_mean"]) ** 2) / (2 * spread))
        sf = height / jnp.sqrt(2 * jnp.pi * spread) / data.signed_scale
        own = equations(D, T, steps, sf, c=params["c"], sigma2=sigma2, effect=params["effect"])
        return [*own, centred, centred**2 - spread]

    def patient_terms(self, params: Params, data: _Data, trial: Trial) -> list[Array]:
        return self.equations(params | _normal(data, trial.weights), data)[:2]

    def solve(self, data: _Data, weights: Weights, near: Params | None) -> Root:
        like, normal = self.start(data), _normal(data, weights)
        root, status = solve_linear(lambda at: self.total(at | normal, data, weights)[:-2], like)
        return Root(root | normal, status)

    def report(self, params: Params, data: _Data, weights: Weights) -> Params:
        return {name: params[name] for name in self.start(data)}

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        normal = partial(normal_levels, trial)
        return normal_diagnostics(normal_uv.equations, self, trial, fit, normal_levels=normal)

    def assuming(self, sigma: float) -> Model:
        return replaced(self, second_cutoff=None, sigma=as_sigma(sigma))

    def for_placebo(self, moved: Trial) -> Model:
        # A second cutoff close to the false one would identify nothing.
        return self if self.sigma is not None else replaced(self, second_cutoff=_middle(moved))

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        if change_model.measures_one_level(trial):
            yield cls(_middle(trial))
            yield from [] if options["sigma"] is None else [cls(sigma=options["sigma"])]

    def assumptions(self, trial: Trial) -> list[str]:
        source = trial.source
        normal = "The true levels are normally distributed, and every screened patient is here."
        return [change_model.normal_noise(source), change_model.shifted_level(source), normal]

    def _beyond_second(self, trial: Trial) -> AnyArray:
        return trial.allocation.sign * (trial.x - self.second_cutoff) <= 0


def _normal(data: _Data, weights: Weights) -> Params:
    centre = mean(data.x, weights)
    return {"x_mean": centre, "x_variance": mean(data.x**2, weights) - centre**2}


def _middle(trial: Trial) -> float:
    return quantile(trial.x, 0.5, trial.analysis_weights * ~trial.treated)
