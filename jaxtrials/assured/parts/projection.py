"""The base of the models that fit a regression on the standard arm and project it."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.assured.parts.published import DEGREE, LOG, PublishedModel, with_functions
from jaxtrials.assured.parts.redundancy import redundant_term
from jaxtrials.data import InputError, Source, Trial, listing
from jaxtrials.engine import Check, Fitted, Params, Status, Weights, number
from jaxtrials.engine.description import Diagnostics, Flag, arm_difference
from jaxtrials.engine.estimand import estimand_of
from jaxtrials.engine.moment_tests import evaluated
from jaxtrials.engine.runtime.functions import as_function, columns_of
from jaxtrials.engine.screening import reach
from jaxtrials.engine.term_names import covariates_in_words, term_in_words
from jaxtrials.engine.uptake import has_uptake, takers
from jaxtrials.regression.glm import Design, standardised

_WIDEST_TRANSFORM = 100  # A transform is presumed to give fewer columns than this.
_ROUNDING = 1e-6  # In ranges of the standard arm.


class Terms(eqx.Module):
    """The design for all patients, and which of its slopes belong to x."""

    design: Design
    standard_columns: Float[Array, "n k"]  # Zero for the treated.
    treated: Float[Array, " n"]
    from_x: int = eqx.field(static=True)  # How many columns x gave. The covariates follow them.
    trial: Trial | None  # Where there is an uptake to report.

    def uptake(self, weights: Weights) -> Params:
        """Return any uptake, from a linear regression on these terms."""
        if self.trial is None:
            return {}
        observed, counterfactual = takers(self.trial, self.design.columns[:, 1:], weights)
        return {"uptake": observed - counterfactual}

    def coefficients(self, standardised_coefficients: Array) -> Params:
        """Return a, b and any covariates' gamma, in natural units."""
        intercept, slopes = self.design.natural(standardised_coefficients)
        b = slopes[0] if self.from_x == 1 else slopes[: self.from_x]
        gamma = slopes[self.from_x :]
        if gamma.size:
            return {"a": intercept, "b": b, "gamma": gamma}
        return {"a": intercept, "b": b}

    def status(self) -> tuple[Array, Status]:
        """Return whether the transform failed for some patient, and the status that says so."""
        return ~jnp.isfinite(jnp.sum(self.design.columns)), Status.INVALID_DATA


class Projected(NamedTuple):
    """The design for all patients, and the regression of the standard arm."""

    terms: Terms
    regression: Any


class ProjectionModel(PublishedModel):
    """A regression on a transform of x, and on the trial's covariates."""

    whole_cohort: ClassVar[bool] = False
    designs: ClassVar[tuple[str, ...]] = ("band",)
    flags: ClassVar[tuple[Flag, ...]] = (LOG, DEGREE)
    _explanations: ClassVar[dict[Status, str]] = {}

    transform: Any = eqx.field(
        default=None, kw_only=True, converter=lambda function: as_function(function, "transform")
    )

    def raw_terms(self, trial: Trial) -> tuple[Float[Array, "n k"], int]:
        """Return the transform of x and then the covariates, and how many columns x gave."""
        of_x = trial.x[:, None] if self.transform is None else columns_of(self.transform, trial.x)
        blocks = [of_x] if trial.covariates is None else [of_x, trial.covariates]
        return jnp.concatenate(blocks, axis=1), of_x.shape[1]

    def terms(self, trial: Trial) -> Terms:
        """Return the design, standardised over the standard arm."""
        raw, from_x = self.raw_terms(trial)
        design = standardised(raw, trial.weights * ~trial.treated)
        reports_uptake = has_uptake(estimand_of(self, trial), trial)
        return Terms(
            design=design,
            standard_columns=jnp.where(trial.treated[:, None], 0, design.columns),
            treated=trial.treated.astype(float),
            from_x=from_x,
            trial=trial if reports_uptake else None,
        )

    def line(self, params: Params, trial: Trial) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
        """Return Z = (1, x, covariates) and beta = (a, b, gamma), in the user's units."""
        raw, _ = self.raw_terms(trial)
        Z = jnp.concatenate([jnp.ones((len(raw), 1)), raw], axis=1)
        names = ("a", "b") if trial.covariates is None else ("a", "b", "gamma")
        beta = jnp.concatenate([jnp.ravel(params[name]) for name in names])
        return Z, beta

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        if fit is None:
            return {}
        return {"extrapolation": partial(self._extrapolation, trial), **self.tests(fit)}

    def tests(self, fit: Fitted) -> dict[str, Callable[[], Check]]:
        """Return the tests of the regression's form."""
        return {}

    @classmethod
    def from_flags(cls, **given: Any) -> Self:
        return super().from_flags(**with_functions(**given))

    def validate(self, trial: Trial) -> None:
        n_covariates = 0 if trial.covariates is None else trial.covariates.shape[1]
        from_x = 1
        # Finding the width of a transform takes a trace, which only a small arm is worth.
        if self.transform is not None and trial.n_standard < n_covariates + _WIDEST_TRANSFORM:
            from_x = jax.eval_shape(lambda x: columns_of(self.transform, x), trial.x).shape[1]

        n_coefficients = 1 + from_x + n_covariates
        if trial.n_standard <= n_coefficients:
            raise InputError(
                f"The standard arm has {trial.n_standard:g} patients for {n_coefficients} "
                "coefficients, which leaves none to judge the error by. Use fewer terms."
            )

    def explain(self, status: Status, trial: Trial) -> str:
        explanation = self._explanations.get(status, status.message)
        if status == Status.INVALID_DATA:
            return self._undefined_transform(trial) or explanation
        if status == Status.COLLINEAR:
            return f"{explanation} {self._redundant_term(trial)}".rstrip()
        return explanation

    def linear_in(self, source: Source) -> str:
        """Name the terms, for a sentence on the assumptions."""
        terms = source.name("x")
        if self.transform is not None:
            terms = f"the transform of {terms}"
        if source.terms:
            in_words = [term_in_words(term, source) for term in source.terms]
            terms += f" and {', '.join(dict.fromkeys(in_words))}"
        return f"linear in {terms}, and the same line holds beyond the cutoff"

    def _extrapolation(self, trial: Trial) -> Check:
        """Measure the extrapolation in x and in its transform, and return the longer."""
        x = trial.source.name("x")
        columns = evaluated(self.transform, trial.x)
        in_x = reach(trial, trial.allocation.sign * trial.x, x)
        if columns.shape[1] > 1:
            return in_x

        transformed = columns[:, 0]
        gap = arm_difference(trial, transformed)
        in_transform = reach(trial, np.sign(gap) * transformed, f"the transform of {x}")
        is_longer = in_transform.statistic > in_x.statistic + _ROUNDING
        return in_transform if is_longer else in_x

    def _undefined_transform(self, trial: Trial) -> str:
        """Name the values of x at which the transform is not finite, if any."""
        undefined = ~np.isfinite(evaluated(self.transform, trial.x)).all(axis=1)
        if not undefined.any():
            return ""
        x = trial.source.name("x")
        values = listing(map(number, np.unique(trial.x[undefined])))
        return (
            f"The transform of {x} is not finite where {x} is {values}. Use one that suits every "
            "value, such as log(x + 1)."
        )

    def _redundant_term(self, trial: Trial) -> str:
        """Name the first term that is collinear with those before it, if any."""
        raw, from_x = self.raw_terms(trial)
        x = trial.source.name("x")
        of_x = x if self.transform is None else f"the transform of {x}"
        names = [of_x] * from_x + covariates_in_words(trial)
        clause = redundant_term(np.asarray(raw), names, trial.analysis_weights * ~trial.treated)
        return "" if clause is None else f"Among standard patients, {clause}, so it adds nothing."
