"""The estimator for normally distributed true levels."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtrials.assured import normal_uv
from jaxtrials.assured.parts.change_model import (
    ChangeModel,
    as_sigma,
    measures_one_level,
    noise_variance,
    normal_noise,
    shifted_level,
)
from jaxtrials.assured.parts.projection_checks import normal_levels
from jaxtrials.assured.parts.published import SIGMA
from jaxtrials.assured.parts.uv_checks import normal_diagnostics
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
    """Each patient's D and T, and what the density of x at the cutoffs needs."""

    change: Float[Array, " n"]
    treated: Bool[Array, " n"]
    steps: Bool[Array, "n m"]  # Who is on the standard side of each cutoff.
    x: Float[Array, " n"]  # In standard units, like `cutoffs`.
    cutoffs: Float[Array, " m"]
    signed_scale: Array  # s times the unit of x.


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
        Flag(name="second_cutoff", type=float, help="An x on the standard side."),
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
        if second_cutoff is not None:
            second_cutoff = as_scalar(second_cutoff, "second_cutoff")
        self.second_cutoff = second_cutoff

    def rules(self, trial: Trial) -> Iterator[Rule]:
        yield from super().rules(trial)
        if self.second_cutoff is not None:
            standard = trial.analysis_weights * ~trial.treated
            is_beyond = self._beyond_second(trial)
            n_beyond = (standard * is_beyond).sum()
            n_between = (standard * ~is_beyond).sum()
            yield Rule(
                field="second_cutoff",
                broken=(n_beyond <= 0) | (n_between <= 0),
                problem="does not have standard patients on both sides of it",
                remedy="Choose a value of x near the middle of the standard arm.",
            )

    def prepare(self, trial: Trial) -> _Data:
        steps = [~trial.treated]
        cutoffs = [trial.allocation.cutoff]
        if self.second_cutoff is not None:
            steps.append(self._beyond_second(trial))
            cutoffs.append(self.second_cutoff)

        centre, scale = centre_and_scale(trial.x, trial.weights)
        return _Data(
            change=trial.y - trial.x,
            treated=trial.treated,
            steps=jnp.stack(steps, axis=1),
            x=(trial.x - centre) / scale,
            cutoffs=(jnp.stack(cutoffs) - centre) / scale,
            signed_scale=trial.allocation.sign * scale,
        )

    def start(self, data: _Data) -> Params:
        names = ("effect", "c", "sigma2") if self.sigma is None else ("effect", "c")
        return dict.fromkeys(names, jnp.zeros(()))

    def equations(self, params: Params, data: _Data) -> list[Array]:
        x_mean = params["x_mean"]
        x_variance = params["x_variance"]
        bell = jnp.exp(-((data.cutoffs - x_mean) ** 2) / (2 * x_variance))
        density = bell / jnp.sqrt(2 * jnp.pi * x_variance)

        published = equations(
            D=data.change,
            T=data.treated,
            steps=data.steps,
            sf=density / data.signed_scale,
            c=params["c"],
            sigma2=noise_variance(self, params),
            effect=params["effect"],
        )
        # The mean and variance of x are nuisance parameters, whose equations come last.
        centred = data.x - x_mean
        return [*published, centred, centred**2 - x_variance]

    def patient_terms(self, params: Params, data: _Data, trial: Trial) -> list[Array]:
        return self.equations(params | _moments_of_x(data, trial.weights), data)[:2]

    def solve(self, data: _Data, weights: Weights, near: Params | None) -> Root:
        nuisance = _moments_of_x(data, weights)

        def published_sums(params: Params) -> Array:
            return self.total(params | nuisance, data, weights)[: -len(nuisance)]

        root, status = solve_linear(published_sums, self.start(data))
        return Root(params=root | nuisance, status=status)

    def report(self, params: Params, data: _Data, weights: Weights) -> Params:
        return {name: params[name] for name in self.start(data)}

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        return normal_diagnostics(
            normal_uv.equations, self, trial, fit, normal_levels=partial(normal_levels, trial)
        )

    def assuming(self, sigma: float) -> Model:
        return replaced(self, second_cutoff=None, sigma=as_sigma(sigma))

    def for_placebo(self, moved: Trial) -> Model:
        if self.sigma is not None:
            return self
        # A second cutoff close to the false one would identify nothing.
        return replaced(self, second_cutoff=_standard_median(moved))

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        if measures_one_level(trial):
            yield cls(second_cutoff=_standard_median(trial))
            if options["sigma"] is not None:
                yield cls(sigma=options["sigma"])

    def assumptions(self, trial: Trial) -> list[str]:
        return [
            normal_noise(trial.source),
            shifted_level(trial.source),
            "The true levels are normally distributed, and every screened patient is here.",
        ]

    def _beyond_second(self, trial: Trial) -> AnyArray:
        """Return who is on the standard side of the second cutoff."""
        return trial.allocation.sign * (trial.x - self.second_cutoff) <= 0


def _moments_of_x(data: _Data, weights: Weights) -> Params:
    x_mean = mean(data.x, weights)
    return {"x_mean": x_mean, "x_variance": mean(data.x**2, weights) - x_mean**2}


def _standard_median(trial: Trial) -> float:
    return quantile(trial.x, 0.5, trial.analysis_weights * ~trial.treated)
