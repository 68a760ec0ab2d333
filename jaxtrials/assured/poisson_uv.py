"""The u,v estimator for a baseline count."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.assured.parts.change_model import count_overidentification
from jaxtrials.assured.parts.outcomes import are_counts, crude_change, outcome_of
from jaxtrials.assured.parts.published import PublishedModel
from jaxtrials.assured.u.families import Family, Functions, Setting, UModel
from jaxtrials.data import InputError, Trial, as_scalar, require_choice
from jaxtrials.data.rules import Rule, count_rules, slack
from jaxtrials.engine import Diagnostics, Fitted, Flag, Params, Root, Status, Weights, first_failure
from jaxtrials.engine.check import WEAK_F, Check, Verdict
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
_VALUES_OF_B, _MANY_PATIENTS = 81, 1000
_NEEDS_MANY = (
    "The trial is large enough for a normal interval. With 200 patients this model's covers "
    "only about 90%, so report the bootstrap's percentile interval (--bootstrap 2000)."
)


class _Data(NamedTuple):
    """With A the standard side: u(x) 1{x in A}, u(x - 1) 1{x - 1 in A}, and x - 1 itself."""

    x: Float[Array, " n"]
    y: Float[Array, " n"]
    treated: Float[Array, " n"]
    u: Float[Array, "n m"]
    previous: Float[Array, " n"]
    previous_u: Float[Array, "n m"]
    previous_treated: Float[Array, " n"]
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
    flags: ClassVar[tuple[Flag, ...]] = (Flag("g", str, "constant (default) or saturating."),)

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
        self.form = g if isinstance(g, str) else "function"
        self.g = None if isinstance(g, str) else as_function(g, "g", arity=2)
        self.u = as_function(u, "u")
        if bracket is not None and (self.form == "constant" or np.shape(bracket) != (2,)):
            raise InputError("bracket is (low, high), for a g that has a parameter b.")
        self.bracket = None if bracket is None else tuple(as_scalar(b, "bracket") for b in bracket)

    def rules(self, trial: Trial) -> Iterator[Rule]:
        yield from count_rules("x", trial.x)
        remedy = "This model needs an outcome that is a count, or a multiple of one."
        yield Rule("y", trial.y < -slack(trial.y), "is negative", remedy)

    def distance(self, trial: Trial) -> Float[Array, " n"]:
        return trial.allocation.sign * (_nearest_treated(trial) - trial.x)

    def setting(self, trial: Trial) -> Setting:
        spread = jnp.sqrt(variance(trial.x, trial.analysis_weights))
        return Setting(1 + (self.form != "constant"), spread, None)

    def u_of_distance(self, trial: Trial) -> Functions:
        u, edge = self.u_functions(trial), _nearest_treated(trial)
        return lambda z: as_vector(u(edge - trial.allocation.sign * z))

    def u_functions(self, trial: Trial) -> Callable[[Array], Any]:
        """Return x -> the u values on the standard side."""
        if isinstance(self.u, Family):
            u, edge = self.u.scaled_to(self.setting(trial)), _nearest_treated(trial)
            return lambda x: u(trial.allocation.sign * (edge - x))
        if self.u is not None:
            return self.u
        if self.form == "constant":
            return jnp.ones_like
        centre, _ = centre_and_scale(trial.x, trial.analysis_weights * ~trial.treated)
        return lambda x: (jnp.ones_like(x), x - centre)  # Spans the same as 1 and x.

    def prepare(self, trial: Trial) -> _Data:
        u, count, rule = self.u_functions(trial), jnp.round(trial.x), trial.allocation
        previous = jnp.where(count >= 1, trial.x - 1, 1)  # So that g(-1) is never evaluated.
        previous_treated = rule.treats(count - 1)
        # u need not be defined on the treated side, so the treated borrow a standard count.
        harmless = count[jnp.argmax(~trial.treated)]

        def on_standard_side(x: Array, outside: Array) -> Array:
            return columns_of(u, jnp.where(outside, harmless, x)) * ~outside[:, None]

        values, needed = on_standard_side(trial.x, trial.treated), 1 + (self.form != "constant")
        if values.shape[1] != needed:
            raise InputError(
                f"u gives {values.shape[1]} values, and this g needs exactly {needed}."
            )
        return _Data(
            x=trial.x,
            y=trial.y,
            treated=trial.treated.astype(float),
            u=values * trial.standing_for[:, None],
            previous=previous,
            previous_u=on_standard_side(previous, previous_treated | (count < 1)),
            previous_treated=jnp.asarray(rule.probability(rule.snapped(count - 1)), float),
            multiplier=jnp.where(count >= 1, trial.x, 0),
        )

    def start(self, data: _Data) -> Params:
        names = ("effect", "a") if self.form == "constant" else ("effect", "a", "b")
        return dict.fromkeys(names, jnp.ones(()))

    def equations(self, params: Params, data: _Data) -> list[Array]:
        m = params["a"] * self._shape(params.get("b"), data)
        previous = data.previous_u, data.previous_treated
        return equations(data.y, data.treated, m, data.u, *previous, effect=params["effect"])

    def solve(self, data: _Data, weights: Weights, near: Params | None) -> Root:
        seen = summed(weights * data.y, data.u)
        b, status = None, jnp.int32(Status.OK)
        if self.form != "constant":
            b, status = self._solve_for_b(seen, data, weights)
        shape = self._shape(b, data)
        implied = summed(weights * shape, data.previous_u)
        a = seen @ implied / (implied @ implied)
        excess = data.treated * data.y - a * shape * data.previous_treated
        root = {"a": a, "effect": weights @ excess / (weights @ data.treated)}
        status = first_failure(
            (weights @ ((1 - data.treated) * data.y) <= 0, Status.NO_EVENTS),
            status,
            (jnp.all(implied == 0), Status.SINGULAR),
        )
        return Root(root if b is None else root | {"b": b}, status)

    def report(self, params: Params, data: _Data, weights: Weights) -> Params:
        observed, baseline = (mean(v, weights * data.treated) for v in (data.y, data.x))
        counterfactual = observed - params["effect"]
        means = {"observed": observed, "counterfactual": counterfactual}
        return params | means | {"ratio_to_baseline": quotient(counterfactual, baseline)}

    def estimand(self, trial: Trial) -> str:
        return "mean"

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        test = count_overidentification
        return {"overidentification": partial(test, self, fit)} if fit else {}

    def nonlinear(self, fit: Fitted) -> Params:
        if self.form == "constant":
            return {}
        b, se, steps = fit.params["b"], fit.stderr["b"], np.linspace(-1, 1, _VALUES_OF_B)
        grid = b + se * np.sinh(6 * steps)
        if self.form == "saturating":
            unit = min(se / b, 1)
            grid = b * np.exp(unit * np.sinh(np.arcsinh(12 / unit) * steps))
        return {"b": np.unique(np.clip(grid, *sorted(self.bracket))) if self.bracket else grid}

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        if outcome_of(trial) == "measurement" and are_counts(trial.x) and are_counts(trial.y):
            yield from (cls(), cls("saturating"))

    def assumptions(self, trial: Trial) -> list[str]:
        x, y = trial.source.name("x"), trial.source.name("y")
        is_small = trial.n_standard + trial.n_new < _MANY_PATIENTS
        factor = {"constant": "", "saturating": f" (1 - exp(-b {x}))", "function": f" g({x}, b)"}
        return [
            f"{x} is a Poisson count about the patient's true level, with no further noise.",
            f"On the standard treatment, mean {y} is a{factor[self.form]} times the true level, "
            "with the same a on both sides of the cutoff.",
            *([_NEEDS_MANY] if self.form != "constant" and is_small else []),
        ]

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
        yield Verdict("weak_identification", strength, strength < WEAK_F).worded(
            f"The standard arm identifies b {'weakly' if strength < WEAK_F else 'well'}: "
            f"(b / se)^2 is {strength:.3g}, where {WEAK_F:g} or more is wanted.",
            "The usual interval may mislead. Use confidence_set.",
        )

    def _shape(self, b: Array | None, data: _Data) -> Float[Array, " n"]:
        """Return x g(x - 1; b)."""
        if b is None:
            return data.multiplier
        if self.form == "saturating":
            return data.multiplier * -jnp.expm1(-b * data.previous)
        return data.multiplier * jax.vmap(self.g, (0, None))(data.previous, b)

    def _solve_for_b(self, seen: Array, data: _Data, weights: Weights) -> Root:
        def gap(b: Array) -> Array:
            """Return Eq 6, cross-multiplied and freed of the size of g."""
            weighted = weights * self._shape(b, data)
            implied = summed(weighted, data.previous_u) / (weighted @ (1 - data.previous_treated))
            return seen[1] * implied[0] - seen[0] * implied[1]

        grid = jnp.array((_SATURATING_GRID if self.form == "saturating" else _GENERAL_GRID).copy())
        if self.bracket is not None:
            grid = jnp.linspace(self.bracket[0], self.bracket[1], 17)
        return solve_bracketed(gap, grid)


def _nearest_treated(trial: Trial) -> Array:
    """Return the treated count next to the standard side, where a family's u is 0."""
    count = jnp.round(trial.allocation.cutoff)
    return jnp.where(trial.allocation.treats(count), count, count + trial.allocation.sign)
