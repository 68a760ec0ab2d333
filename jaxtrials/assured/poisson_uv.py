"""The u,v estimator for a baseline count."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.assured.parts.outcomes import are_counts, crude_change, outcome_of
from jaxtrials.assured.parts.published import PublishedModel
from jaxtrials.assured.parts.uv_checks import count_overidentification
from jaxtrials.assured.u.base import Family, Functions, Setting
from jaxtrials.assured.u.model import UModel
from jaxtrials.data import InputError, Trial, as_scalar, require_choice
from jaxtrials.data.rules import Rule, count_rules, slack
from jaxtrials.engine import Diagnostics, Fitted, Flag, Params, Root, Status, Weights, first_failure
from jaxtrials.engine.check import WEAK_F, Check
from jaxtrials.engine.numerics.algebra import centre_and_scale, mean, quotient, summed, variance
from jaxtrials.engine.numerics.solve import solve_bracketed
from jaxtrials.engine.runtime.functions import as_function, as_vector, columns_of


def equations(
    y: Array, T: Array, m: Array, u: Array, u_1: Array, T_1: Array, *, effect: Array
) -> list[Array]:
    """Eq 2-9, with m = a x g(x - 1; b). u is 0 for the treated; _1 marks a value at x - 1."""
    return [
        u * y[:, None] - u_1 * m[:, None],
        T * (y - effect) - T_1 * m,
    ]


# From a g that is linear over any counts to one that has saturated at a count of 1.
_SATURATING_GRID = np.geomspace(1e-9, 30, 24)
# Positive values first; the NaN keeps the two runs from forming a bracket.
_MAGNITUDES = np.geomspace(1e-6, 1e6, 41)
_GENERAL_GRID = np.concatenate([_MAGNITUDES, [np.nan], -_MAGNITUDES[::-1], _MAGNITUDES[:1]])
_POINTS_IN_BRACKET = 17
_VALUES_OF_B = 81  # Those that `confidence_set` tries.
_MANY_PATIENTS = 1000
_NEEDS_MANY = (
    "The trial is large enough for a normal interval. With 200 patients this model's covers "
    "only about 90%, so report the bootstrap's percentile interval (--bootstrap 2000)."
)


class _Data(NamedTuple):
    """Each patient's terms at x and, as `previous`, at x - 1. A is the standard side."""

    x: Float[Array, " n"]
    y: Float[Array, " n"]
    treated: Float[Array, " n"]
    u: Float[Array, "n m"]  # u(x) 1{x in A}.
    previous: Float[Array, " n"]  # x - 1.
    previous_u: Float[Array, "n m"]  # u(x - 1) 1{x - 1 in A}.
    previous_treated: Float[Array, " n"]  # The chance of the new treatment at x - 1.
    multiplier: Float[Array, " n"]  # x, and exactly 0 where the count is 0.


class PoissonUV(PublishedModel, UModel):
    """Finkelstein, Levin and Robbins's (1996, Eq 2-9) estimator, for any distribution of levels.

    With A the standard side and m = a x g(x - 1; b), it solves the sums of

        u_j(x) y 1{x in A} - u_j(x - 1) m 1{x - 1 in A}     for u_0 = 1 and, with b, u_1 = x
        T (y - effect) - m 1{x - 1 not in A}

    It assumes that x is Poisson about the true level theta, and that on the standard treatment
    E[y | x, theta] = a theta g(x; b). y need not be Poisson. Also reported, for the treated: the
    "observed" and "counterfactual" means of y, and the latter's "ratio_to_baseline".

    Args:
        g: "constant" for g = 1, "saturating" for 1 - exp(-b x) with b > 0, or a function g(x, b).
        u: x -> one value for constant g and two otherwise, in place of the paper's u_j; or
            a family from `jaxtrials.u`, whose z is the distance from the nearest treated count.
        bracket: (low, high), where to look for b. By default a function's b is sought from
            1e-6 to 1e6, and then among the negatives of those.

    >>> import numpy as np, jaxtrials as jt
    >>> rng = np.random.default_rng(0)
    >>> level = rng.uniform(2, 12, 5000)
    >>> x = rng.poisson(level)
    >>> y = rng.poisson(0.8 * level + 2 * (x <= 5))  # Simulated, with an effect of 2.
    >>> trial = jt.Trial(x=x, y=y, allocation=jt.at_or_below(5))
    >>> round(float(jt.fit(jt.PoissonUV(), trial).effect))
    2
    """

    uses: ClassVar[tuple[str, ...]] = ()
    u_columns: ClassVar[tuple[str, ...]] = ("u", "previous_u")
    whole_cohort: ClassVar[bool] = True
    designs: ClassVar[tuple[str, ...]] = ("band",)
    flags: ClassVar[tuple[Flag, ...]] = (
        Flag(name="g", type=str, help="constant (default) or saturating."),
    )

    form: str = eqx.field(static=True)
    g: Any
    u: Any
    bracket: Any

    def __init__(
        self,
        g: str | Callable[..., Any] = "constant",
        *,
        u: Callable[..., Any] | Family | None = None,
        bracket: tuple[float, float] | None = None,
    ) -> None:
        if not callable(g):
            require_choice("g", g, ("constant", "saturating"))
        if isinstance(g, str):
            self.form = g
            self.g = None
        else:
            self.form = "function"
            self.g = as_function(g, "g", arity=2)
        self.u = as_function(u, "u")

        if bracket is None:
            self.bracket = None
        elif self.form == "constant" or np.shape(bracket) != (2,):
            raise InputError("bracket is (low, high), for a g that has a parameter b.")
        else:
            self.bracket = tuple(as_scalar(end, "bracket") for end in bracket)

    def rules(self, trial: Trial) -> Iterator[Rule]:
        yield from count_rules("x", trial.x)
        yield Rule(
            field="y",
            broken=trial.y < -slack(trial.y),
            problem="is negative",
            remedy="This model needs an outcome that is a count, or a multiple of one.",
        )

    def distance(self, trial: Trial) -> Float[Array, " n"]:
        return trial.allocation.sign * (_nearest_treated(trial) - trial.x)

    def setting(self, trial: Trial) -> Setting:
        spread = jnp.sqrt(variance(trial.x, trial.analysis_weights))
        return Setting(needed=self._n_unknowns(), spread=spread, sigma=None)

    def u_of_distance(self, trial: Trial) -> Functions:
        u = self.u_functions(trial)
        edge = _nearest_treated(trial)
        return lambda z: as_vector(u(edge - trial.allocation.sign * z))

    def u_functions(self, trial: Trial) -> Callable[[Array], Any]:
        """Return x -> the u values on the standard side."""
        if isinstance(self.u, Family):
            u = self.u.scaled_to(self.setting(trial))
            edge = _nearest_treated(trial)
            return lambda x: u(trial.allocation.sign * (edge - x))
        if self.u is not None:
            return self.u
        if self.form == "constant":
            return jnp.ones_like
        centre, _ = centre_and_scale(trial.x, trial.analysis_weights * ~trial.treated)
        return lambda x: (jnp.ones_like(x), x - centre)  # Spans the same as 1 and x.

    def prepare(self, trial: Trial) -> _Data:
        allocation = trial.allocation
        u = self.u_functions(trial)
        count = jnp.round(trial.x)
        previous = jnp.where(count >= 1, trial.x - 1, 1)  # So that g(-1) is never evaluated.

        # u need not be defined on the treated side, so the treated borrow a standard count.
        standard_count = count[jnp.argmax(~trial.treated)]

        def u_in_A(x: Array, *, outside: Array) -> Array:
            return columns_of(u, jnp.where(outside, standard_count, x)) * ~outside[:, None]

        values = u_in_A(trial.x, outside=trial.treated)
        needed = self._n_unknowns()
        if values.shape[1] != needed:
            raise InputError(
                f"u gives {values.shape[1]} values, and this g needs exactly {needed}."
            )

        previous_treated = allocation.probability(allocation.snapped(count - 1))
        return _Data(
            x=trial.x,
            y=trial.y,
            treated=trial.treated.astype(float),
            u=values * trial.standing_for[:, None],
            previous=previous,
            previous_u=u_in_A(previous, outside=allocation.treats(count - 1) | (count < 1)),
            previous_treated=jnp.asarray(previous_treated, float),
            multiplier=jnp.where(count >= 1, trial.x, 0),
        )

    def start(self, data: _Data) -> Params:
        names = ("effect", "a") if self.form == "constant" else ("effect", "a", "b")
        return dict.fromkeys(names, jnp.ones(()))

    def equations(self, params: Params, data: _Data) -> list[Array]:
        return equations(
            y=data.y,
            T=data.treated,
            m=params["a"] * self._x_times_g(params.get("b"), data),
            u=data.u,
            u_1=data.previous_u,
            T_1=data.previous_treated,
            effect=params["effect"],
        )

    def solve(self, data: _Data, weights: Weights, near: Params | None) -> Root:
        # The first equations say that `sum_uy` is a times `sum_uxg`.
        sum_uy = summed(weights * data.y, data.u)
        if self.form == "constant":
            b = None
            status_of_b = jnp.int32(Status.OK)
        else:
            b, status_of_b = self._solve_for_b(sum_uy, data, weights)

        xg = self._x_times_g(b, data)
        sum_uxg = summed(weights * xg, data.previous_u)
        a = sum_uy @ sum_uxg / (sum_uxg @ sum_uxg)

        excess = data.treated * data.y - a * xg * data.previous_treated
        root = {"a": a, "effect": weights @ excess / (weights @ data.treated)}
        if b is not None:
            root["b"] = b

        standard_events = weights @ ((1 - data.treated) * data.y)
        status = first_failure(
            (standard_events <= 0, Status.NO_EVENTS),
            status_of_b,
            (jnp.all(sum_uxg == 0), Status.SINGULAR),
        )
        return Root(params=root, status=status)

    def report(self, params: Params, data: _Data, weights: Weights) -> Params:
        treated_weights = weights * data.treated
        observed = mean(data.y, treated_weights)
        baseline = mean(data.x, treated_weights)
        counterfactual = observed - params["effect"]
        return params | {
            "observed": observed,
            "counterfactual": counterfactual,
            "ratio_to_baseline": quotient(counterfactual, baseline),
        }

    def estimand(self, trial: Trial) -> str:
        return "mean"

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        if fit is None:
            return {}
        return {"overidentification": partial(count_overidentification, self, fit)}

    def nonlinear(self, fit: Fitted) -> Params:
        if self.form == "constant":
            return {}
        b = fit.params["b"]
        se = fit.stderr["b"]

        # sinh makes a grid that is fine near the estimate, and still reaches far from it.
        steps = np.linspace(-1, 1, _VALUES_OF_B)
        if self.form == "saturating":  # b is positive, so the grid is in log b, out to 12 each way.
            se_of_log = min(se / b, 1)
            grid = b * np.exp(se_of_log * np.sinh(np.arcsinh(12 / se_of_log) * steps))
        else:
            grid = b + se * np.sinh(6 * steps)

        if self.bracket is not None:
            low, high = sorted(self.bracket)
            grid = np.unique(np.clip(grid, low, high))
        return {"b": grid}

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        if outcome_of(trial) == "measurement" and are_counts(trial.x) and are_counts(trial.y):
            yield cls()
            yield cls("saturating")

    def assumptions(self, trial: Trial) -> list[str]:
        x = trial.source.name("x")
        y = trial.source.name("y")
        factor = {"constant": "", "saturating": f" (1 - exp(-b {x}))", "function": f" g({x}, b)"}
        sentences = [
            f"{x} is a Poisson count about the patient's true level, with no further noise.",
            f"On the standard treatment, mean {y} is a{factor[self.form]} times the true level, "
            "with the same a on both sides of the cutoff.",
        ]
        if self.form != "constant" and trial.n_standard + trial.n_new < _MANY_PATIENTS:
            sentences.append(_NEEDS_MANY)
        return sentences

    def naive(self, trial: Trial) -> tuple[str, float]:
        return crude_change(trial)

    def explain(self, status: Status, trial: Trial) -> str:
        if status != Status.NO_ROOT:
            return status.message
        return (
            "The equation for b (Eq 6) has no root: no b lets g follow how the outcome varies "
            'with x among standard patients. Try g="constant", another g, or another bracket.'
        )

    def checks(self, fit: Fitted) -> Iterator[Check]:
        if self.form != "saturating" or not fit.stderr["b"] > 0:
            return
        strength = float(fit.params["b"] / fit.stderr["b"]) ** 2
        is_weak = strength < WEAK_F
        yield Check(
            name="weak_identification",
            statistic=strength,
            flagged=is_weak,
            sentence=(
                f"The standard arm identifies b {'weakly' if is_weak else 'well'}: "
                f"(b / se)^2 is {strength:.3g}, where {WEAK_F:g} or more is wanted."
            ),
            remedy="The usual interval may mislead. Use confidence_set.",
        )

    def _n_unknowns(self) -> int:
        """Return how many parameters the u functions must identify: a, and any b."""
        return 1 if self.form == "constant" else 2

    def _x_times_g(self, b: Array | None, data: _Data) -> Float[Array, " n"]:
        """Return x g(x - 1; b)."""
        if b is None:
            return data.multiplier
        if self.form == "saturating":
            return data.multiplier * -jnp.expm1(-b * data.previous)
        return data.multiplier * jax.vmap(self.g, in_axes=(0, None))(data.previous, b)

    def _solve_for_b(self, sum_uy: Array, data: _Data, weights: Weights) -> Root:
        def equation_6(b: Array) -> Array:
            """Return Eq 6, cross-multiplied, and scaled so that g = 0 is not a root."""
            weighted_xg = weights * self._x_times_g(b, data)
            scale = weighted_xg @ (1 - data.previous_treated)
            sum_uxg = summed(weighted_xg, data.previous_u) / scale
            return sum_uy[1] * sum_uxg[0] - sum_uy[0] * sum_uxg[1]

        if self.bracket is not None:
            low, high = self.bracket
            grid = jnp.linspace(low, high, _POINTS_IN_BRACKET)
        elif self.form == "saturating":
            grid = jnp.array(_SATURATING_GRID.copy())
        else:
            grid = jnp.array(_GENERAL_GRID.copy())
        return solve_bracketed(equation_6, grid)


def _nearest_treated(trial: Trial) -> Array:
    """Return the treated count next to the standard side, where a family's u is 0."""
    allocation = trial.allocation
    count = jnp.round(allocation.cutoff)
    return jnp.where(allocation.treats(count), count, count + allocation.sign)
