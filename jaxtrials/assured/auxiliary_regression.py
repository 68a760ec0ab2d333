"""Regression on x, made valid for any true levels by a second baseline measurement."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxtrials.assured.parts.outcomes import outcome_of
from jaxtrials.assured.parts.projection import ProjectionModel, Terms, bend_from_levels, lack_of_fit
from jaxtrials.assured.parts.published import DEGREE, LOG, typed_number
from jaxtrials.data import AnyArray, InputError, Rule, Trial, as_scalar
from jaxtrials.engine import Fitted, Params, Weights, as_function, columns_of, gmm, number
from jaxtrials.engine.check import WEAK_F, Check, Verdict
from jaxtrials.engine.description import Counterfactual, Flag, Variation
from jaxtrials.engine.moment_tests import overidentification_checks
from jaxtrials.engine.numerics.algebra import mean, variance
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.regression.glm import Instrumented, Linear, standardised


def equations(w: Array, T: Array, Z: Array, beta: Array, effect: Array, V: Array) -> list[Array]:
    """Eq 10-13, with w = y - c x' and Z = (1, x, covariates). V is Z, or else the instruments."""
    residual = w - Z @ beta
    return [
        V * ((1 - T) * residual)[:, None],
        T * (residual - effect),
    ]


_NEEDS_AUXILIARY = (
    "multiplies the auxiliary measurement, and the trial has none",
    "Give auxiliary= (--auxiliary), or leave c out.",
)


class _Data(NamedTuple):
    terms: Terms
    regression: Linear
    columns: Float[Array, "n k"]  # For all patients; the auxiliary comes last if c is estimated.
    trial: Any = None
    auxiliary: Any = None  # Its `Design`, if c is estimated.


class AuxiliaryRegression(ProjectionModel):
    """Finkelstein, Levin and Robbins's (1996, Eq 10-14) regression of w = y - c x' on x.

    Least squares among standard patients gives a + b x, and the effect is the treated patients'
    mean of w - a - b x. It assumes E[y - c x' | x] = a + b x on the standard treatment, on both
    sides of the cutoff. With an auxiliary x' that holds for any distribution of true levels.
    Without one, w = y, and it holds for normal levels but not in general.

    Args:
        c: The ratio in which y and x' respond to the true level. None estimates it, with
            nonlinear functions of x as instruments (ours). That needs E[x' | x] to be curved.
        transform: x -> a number or a vector, to regress on in place of x.
        instruments: x -> the instruments for c=None. By default the square and cube of x, or of
            its transform's first value.

    `variance="model"` gives Eq 14. The trial's covariates, if any, get the slopes "gamma".

    >>> import numpy as np, jaxtrials as jt
    >>> rng = np.random.default_rng(0)
    >>> level = rng.exponential(2, 2000)
    >>> x, again, y = level + rng.normal(size=(3, 2000))  # Simulated; the effect is -3.
    >>> trial = jt.Trial(x=x, y=y - 3 * (x > 3), auxiliary=again, allocation=jt.above(3))
    >>> round(float(jt.fit(jt.AuxiliaryRegression(), trial).effect))
    -3
    """

    uses: ClassVar[tuple[str, ...]] = ("auxiliary", "covariates")
    attribution: ClassVar[str] = "The paper takes c as known; the software can estimate it."
    flags: ClassVar[tuple[Flag, ...]] = (
        *(LOG, DEGREE),
        Flag("c", str, "The auxiliary's multiplier: a number (1), or estimate."),
    )

    c: AnyArray
    instruments: Any

    def __init__(
        self,
        c: float | None = 1.0,
        *,
        transform: Callable[..., Any] | None = None,
        instruments: Callable[..., Any] | None = None,
    ) -> None:
        if instruments is not None and c is not None:
            raise InputError("instruments serve to estimate c. Pass c=None with them.")
        self.c = None if c is None else as_scalar(c, "c")
        self.transform = transform
        self.instruments = as_function(instruments, "instruments")

    def rules(self, trial: Trial) -> Iterator[Rule]:
        if trial.auxiliary is None and self.c is not None:
            yield Rule("c", (abs(self.c) > 0.01) & (abs(self.c - 1) > 0.01), *_NEEDS_AUXILIARY)

    def prepare(self, trial: Trial) -> _Data:
        terms = self.terms(trial)
        if self.c is not None:
            w = trial.y if trial.auxiliary is None else trial.y - self.c * trial.auxiliary
            return _Data(terms, Linear(terms.standard_columns, w), terms.design.columns)
        if trial.auxiliary is None:
            raise InputError("c {}. {}".format(*_NEEDS_AUXILIARY))
        standard, first = 1 - terms.treated, terms.design.columns[:, 1]
        curved = jnp.stack([first**2, first**3], axis=1)
        if self.instruments is not None:
            curved = columns_of(self.instruments, trial.x)
        curved = standardised(curved, trial.weights * standard).columns[:, 1:]
        instruments = jnp.concatenate([terms.design.columns, curved], axis=1) * standard[:, None]
        auxiliary = standardised(trial.auxiliary[:, None], trial.weights * standard)
        columns = jnp.concatenate([terms.design.columns, auxiliary.columns[:, 1:]], axis=1)
        regression = Instrumented(columns * standard[:, None], trial.y, instruments)
        return _Data(terms, regression, columns, trial, auxiliary)

    def start(self, data: _Data) -> Params:
        return {"coefficients": jnp.zeros(data.columns.shape[1]), "effect": jnp.zeros(())}

    def equations(self, params: Params, data: _Data) -> list[Array]:
        regression, line = data.regression, (data.columns, params["coefficients"])
        V = regression.instruments if isinstance(regression, Instrumented) else data.columns
        return equations(regression.y, data.terms.treated, *line, params["effect"], V)

    def patient_terms(self, params: Params, data: _Data, trial: Trial) -> list[Array]:
        (Z, beta), w, regression = self.line(params, trial), data.regression.y, data.regression
        V = Z
        if isinstance(regression, Instrumented):
            w, V = trial.y - params["c"] * trial.auxiliary, regression.instruments
            V = V @ regression.combination(trial.weights).T
        return equations(w, data.terms.treated, Z, beta, params["effect"], V)

    def total(self, params: Params, data: _Data, weights: Weights) -> Array:
        sums, regression = super().total(params, data, weights), data.regression
        if not isinstance(regression, Instrumented):
            return sums
        return jnp.append(regression.combination(weights) @ sums[:-1], sums[-1])

    def solve(self, data: _Data, weights: Weights, near: Params | None) -> Root:
        coefficients, status = data.regression.solve(weights, None)
        effect = mean(data.regression.y - data.columns @ coefficients, weights * data.terms.treated)
        root = {"coefficients": coefficients, "effect": effect}
        return Root(root, first_failure(data.terms.status(), status))

    def report(self, params: Params, data: _Data, weights: Weights) -> Params:
        fitted = params["coefficients"]
        found = {"effect": params["effect"], **data.terms.uptake(weights)}
        if self.c is not None:
            return {**found, **data.terms.coefficients(fitted)}
        intercept, c = data.auxiliary.natural(jnp.stack([fitted[0], fitted[-1]]))
        line = data.terms.coefficients(fitted[:-1].at[0].set(intercept))
        return {**found, "c": c[0], **line}

    def model_cov(self, params: Params, data: _Data, weights: Weights, sensitivity: Array) -> Array:
        if self.c is None:
            raise InputError('With c=None there is no model-based variance. Use "sandwich".')
        regression, fitted = data.regression, params["coefficients"]
        line = regression.dispersion(fitted, weights) * regression.information(fitted, weights)
        treated = weights * data.terms.treated
        size = jnp.sum(treated)
        of_sum = variance(regression.y, treated) * size**2 / (size - 1)
        return sensitivity @ block_diag(line, of_sum) @ sensitivity.T

    def statistics(self, params: Params, data: _Data, weights: Weights) -> Params:
        if not isinstance(regression := data.regression, Instrumented):
            return {}
        j_test = gmm.j_statistic(regression.terms, params["coefficients"], data.trial)
        return {"identification": regression.first_stage_f(data.trial), **j_test}

    def estimand(self, trial: Trial) -> str:
        return "mean"

    def counterfactual(self, fit: Fitted) -> Counterfactual:
        trial, c, response = fit.trial, self._c(fit), None
        if trial.auxiliary is not None:
            factor, name = "" if abs(c) == 1 else f"{number(abs(c))} * ", trial.source.name
            label = f"{name('y')} {'-' if c >= 0 else '+'} {factor}{name('auxiliary')}"
            response = label, trial.y - c * trial.auxiliary
        # The points move with an estimated c, so a band would mislead.
        return Counterfactual(lambda *at: jnp.dot(*self.line(*at)), self.c is not None, response)

    def tests(self, fit: Fitted) -> dict[str, Callable[[], Check]]:
        if self.c is None:  # An estimated c uses up the curvature, and has its own J test.
            return {}
        straight = partial(lack_of_fit, self, fit, "identity", self.c)
        if fit.trial.auxiliary is not None or np.size(fit.params["b"]) > 1:
            return {"lack_of_fit": straight}
        bend = partial(bend_from_levels, fit)
        return {"lack_of_fit": straight, "normal_levels": bend}

    def variations(self, fit: Fitted) -> Iterator[Variation]:
        if fit.trial.auxiliary is not None:
            c, meaning = self._c(fit), f"the multiplier of {fit.trial.source.name('auxiliary')}"
            assuming = partial(AuxiliaryRegression, transform=self.transform)
            yield Variation("c", meaning, c, c + np.linspace(-0.5, 0.5, 9), assuming)

    def nonlinear(self, fit: Fitted) -> Params:
        return {}

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        if outcome_of(trial) == "measurement":
            for c in (1.0,) if trial.auxiliary is None else (1.0, None):
                yield cls(c, transform=options["transform"])

    @classmethod
    def from_flags(cls, c: str = "1", **given: Any) -> Self:
        return super().from_flags(c=None if c == "estimate" else typed_number(c, "--c"), **given)

    def assumptions(self, trial: Trial) -> list[str]:
        source = trial.source
        y, line = source.name("y"), self.linear_in(source)
        if trial.auxiliary is None:
            return [
                f"On the standard treatment, mean {y} is {line}.",
                "With a noisy x and no auxiliary, that in effect needs normal true levels.",
            ]
        c = "c" if self.c is None else number(self.c)
        w = f"{y} - {c} * {source.name('auxiliary')}"
        return [f"On the standard treatment, the mean of {w} is {line}."]

    def explain(self, status: Status, trial: Trial) -> str:
        if status == Status.SINGULAR and self.c is None:
            return (
                "c is unidentified: the auxiliary is linear in x, or an instrument repeats a "
                "term of the regression. Give c, or other instruments."
            )
        return super().explain(status, trial)

    def checks(self, fit: Fitted) -> Iterator[Check]:
        if self.c is not None:
            return
        strength = float(fit.statistics["identification"])
        yield Verdict("weak_identification", strength, strength < WEAK_F, urgent=True).worded(
            f"The instruments for c are {'weak' if strength < WEAK_F else 'strong'}: their F "
            f"statistic is {strength:.3g}, where {WEAK_F:g} or more is wanted.",
            "c is unidentified where the auxiliary's mean is linear in x, and then neither the "
            "estimate nor its interval can be trusted. Give c.",
        )
        remedy = "No single c makes the regression straight; try a transform of x."
        yield from overidentification_checks(fit.statistics, remedy)

    def _c(self, fit: Fitted) -> float:
        return float(fit.params["c"] if self.c is None else self.c)
