"""Regression on x, made valid for any true levels by a second baseline measurement."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxtrials.assured.parts.outcomes import outcome_of
from jaxtrials.assured.parts.projection import ProjectionModel, Terms
from jaxtrials.assured.parts.projection_checks import bend_from_levels, lack_of_fit
from jaxtrials.assured.parts.published import DEGREE, LOG, typed_number
from jaxtrials.data import AnyArray, InputError, Rule, Trial, as_scalar
from jaxtrials.engine import Fitted, Params, Weights, as_function, columns_of, gmm, number
from jaxtrials.engine.check import WEAK_F, Check
from jaxtrials.engine.description import Counterfactual, Flag, Variation
from jaxtrials.engine.moment_tests import overidentification_checks
from jaxtrials.engine.numerics.algebra import mean, variance
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.regression.glm import Design, Instrumented, Linear, standardised

_NO_AUXILIARY = "multiplies the auxiliary measurement, and the trial has none"
_GIVE_AUXILIARY = "Give auxiliary= (--auxiliary), or leave c out."


def equations(w: Array, T: Array, Z: Array, beta: Array, effect: Array, V: Array) -> list[Array]:
    """Eq 10-13, with w = y - c x' and Z = (1, x, covariates). V is Z, or else the instruments."""
    residual = w - Z @ beta
    return [
        V * ((1 - T) * residual)[:, None],
        T * (residual - effect),
    ]


class _Data(NamedTuple):
    """The standard arm's regression: of w with a known c, or else of y, with instruments."""

    terms: Terms
    regression: Linear
    columns: Float[Array, "n k"]  # For all patients; the auxiliary comes last if c is estimated.
    trial: Any = None  # The `Trial`, if c is estimated.
    auxiliary: Design | None = None  # If c is estimated.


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
        LOG,
        DEGREE,
        Flag(name="c", type=str, help="The auxiliary's multiplier: a number (1), or estimate."),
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
            is_neither_0_nor_1 = (abs(self.c) > 0.01) & (abs(self.c - 1) > 0.01)
            yield Rule(
                field="c", broken=is_neither_0_nor_1, problem=_NO_AUXILIARY, remedy=_GIVE_AUXILIARY
            )

    def prepare(self, trial: Trial) -> _Data:
        terms = self.terms(trial)
        if self.c is None:
            return self._with_instruments(trial, terms)

        w = trial.y if trial.auxiliary is None else trial.y - self.c * trial.auxiliary
        regression = Linear(columns=terms.standard_columns, y=w)
        return _Data(terms=terms, regression=regression, columns=terms.design.columns)

    def _with_instruments(self, trial: Trial, terms: Terms) -> _Data:
        """Prepare to estimate c, as the slope of y on the auxiliary."""
        if trial.auxiliary is None:
            raise InputError(f"c {_NO_AUXILIARY}. {_GIVE_AUXILIARY}")
        Z = terms.design.columns
        is_standard = 1 - terms.treated
        standard_weights = trial.weights * is_standard

        if self.instruments is None:
            nonlinear = jnp.stack([Z[:, 1] ** 2, Z[:, 1] ** 3], axis=1)
        else:
            nonlinear = columns_of(self.instruments, trial.x)
        nonlinear = standardised(nonlinear, standard_weights).columns[:, 1:]
        instruments = jnp.concatenate([Z, nonlinear], axis=1)

        auxiliary = standardised(trial.auxiliary[:, None], standard_weights)
        columns = jnp.concatenate([Z, auxiliary.columns[:, 1:]], axis=1)
        regression = Instrumented(
            columns=columns * is_standard[:, None],
            y=trial.y,
            instruments=instruments * is_standard[:, None],
        )
        return _Data(
            terms=terms, regression=regression, columns=columns, trial=trial, auxiliary=auxiliary
        )

    def start(self, data: _Data) -> Params:
        return {"coefficients": jnp.zeros(data.columns.shape[1]), "effect": jnp.zeros(())}

    def equations(self, params: Params, data: _Data) -> list[Array]:
        regression = data.regression
        return equations(
            w=regression.y,
            T=data.terms.treated,
            Z=data.columns,
            beta=params["coefficients"],
            effect=params["effect"],
            V=regression.instruments if isinstance(regression, Instrumented) else data.columns,
        )

    def patient_terms(self, params: Params, data: _Data, trial: Trial) -> list[Array]:
        regression = data.regression
        Z, beta = self.line(params, trial)
        if isinstance(regression, Instrumented):
            w = trial.y - params["c"] * trial.auxiliary
            V = regression.instruments @ regression.combination(trial.weights).T
        else:
            w = regression.y
            V = Z
        return equations(w=w, T=data.terms.treated, Z=Z, beta=beta, effect=params["effect"], V=V)

    def total(self, params: Params, data: _Data, weights: Weights) -> Array:
        sums = super().total(params, data, weights)
        if not isinstance(data.regression, Instrumented):
            return sums
        # GMM combines the instruments' equations. The last equation is the effect's.
        return jnp.append(data.regression.combination(weights) @ sums[:-1], sums[-1])

    def solve(self, data: _Data, weights: Weights, near: Params | None) -> Root:
        coefficients, status = data.regression.solve(weights, near=None)
        residuals = data.regression.y - data.columns @ coefficients
        effect = mean(residuals, weights * data.terms.treated)
        return Root(
            params={"coefficients": coefficients, "effect": effect},
            status=first_failure(data.terms.status(), status),
        )

    def report(self, params: Params, data: _Data, weights: Weights) -> Params:
        reported = {"effect": params["effect"], **data.terms.uptake(weights)}
        coefficients = params["coefficients"]
        if data.auxiliary is not None:
            # Undoing the auxiliary's standard units gives c, and moves the intercept.
            intercept_and_c = jnp.stack([coefficients[0], coefficients[-1]])
            intercept, slopes = data.auxiliary.natural(intercept_and_c)
            reported["c"] = slopes[0]
            coefficients = coefficients[:-1].at[0].set(intercept)
        return reported | data.terms.coefficients(coefficients)

    def model_cov(self, params: Params, data: _Data, weights: Weights, sensitivity: Array) -> Array:
        if self.c is None:
            raise InputError('With c=None there is no model-based variance. Use "sandwich".')
        regression = data.regression
        coefficients = params["coefficients"]
        dispersion = regression.dispersion(coefficients, weights)
        of_scores = dispersion * regression.information(coefficients, weights)

        treated_weights = weights * data.terms.treated
        n_treated = jnp.sum(treated_weights)
        of_treated_sum = variance(regression.y, treated_weights) * n_treated**2 / (n_treated - 1)
        return sensitivity @ block_diag(of_scores, of_treated_sum) @ sensitivity.T

    def statistics(self, params: Params, data: _Data, weights: Weights) -> Params:
        regression = data.regression
        if not isinstance(regression, Instrumented):
            return {}
        j_test = gmm.j_statistic(regression.terms, params["coefficients"], data.trial)
        return {"identification": regression.first_stage_f(data.trial), **j_test}

    def estimand(self, trial: Trial) -> str:
        return "mean"

    def counterfactual(self, fit: Fitted) -> Counterfactual:
        trial = fit.trial
        response = None
        if trial.auxiliary is not None:
            c = self._c(fit)
            operator = "-" if c >= 0 else "+"
            factor = "" if abs(c) == 1 else f"{number(abs(c))} * "
            label = f"{trial.source.name('y')} {operator} {factor}{trial.source.name('auxiliary')}"
            response = (label, trial.y - c * trial.auxiliary)

        def mean_of_w(params: Params, patients: Trial) -> Array:
            Z, beta = self.line(params, patients)
            return Z @ beta

        # The points move with an estimated c, so a band would mislead.
        return Counterfactual(mean=mean_of_w, has_band=self.c is not None, response=response)

    def tests(self, fit: Fitted) -> dict[str, Callable[[], Check]]:
        if self.c is None:  # An estimated c uses up the curvature, and has its own J test.
            return {}
        tests: dict[str, Callable[[], Check]] = {
            "lack_of_fit": partial(lack_of_fit, self, fit, link="identity", c=self.c)
        }
        if fit.trial.auxiliary is None and np.size(fit.params["b"]) == 1:
            tests["normal_levels"] = partial(bend_from_levels, fit)
        return tests

    def variations(self, fit: Fitted) -> Iterator[Variation]:
        if fit.trial.auxiliary is not None:
            c = self._c(fit)
            yield Variation(
                name="c",
                meaning=f"the multiplier of {fit.trial.source.name('auxiliary')}",
                fitted=c,
                values=c + np.linspace(-0.5, 0.5, 9),
                assuming=partial(AuxiliaryRegression, transform=self.transform),
            )

    def nonlinear(self, fit: Fitted) -> Params:
        return {}

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        if outcome_of(trial) == "measurement":
            yield cls(1.0, transform=options["transform"])
            if trial.auxiliary is not None:
                yield cls(None, transform=options["transform"])

    @classmethod
    def from_flags(cls, c: str = "1", **given: Any) -> Self:
        multiplier = None if c == "estimate" else typed_number(c, "--c")
        return super().from_flags(c=multiplier, **given)

    def assumptions(self, trial: Trial) -> list[str]:
        source = trial.source
        y = source.name("y")
        line = self.linear_in(source)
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
        is_weak = strength < WEAK_F
        yield Check(
            name="weak_identification",
            statistic=strength,
            flagged=is_weak,
            sentence=(
                f"The instruments for c are {'weak' if is_weak else 'strong'}: their F "
                f"statistic is {strength:.3g}, where {WEAK_F:g} or more is wanted."
            ),
            remedy=(
                "c is unidentified where the auxiliary's mean is linear in x, and then neither the "
                "estimate nor its interval can be trusted. Give c."
            ),
            urgent=True,
        )
        remedy = "No single c makes the regression straight; try a transform of x."
        yield from overidentification_checks(fit.statistics, remedy)

    def _c(self, fit: Fitted) -> float:
        """Return the multiplier, whether given or estimated."""
        return float(fit.params["c"] if self.c is None else self.c)
