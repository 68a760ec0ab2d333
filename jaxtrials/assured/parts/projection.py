"""What the models share that fit the standard arm by regression and project it onto the treated."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.assured.parts.published import DEGREE, LOG, PublishedModel, with_functions
from jaxtrials.data.errors import InputError
from jaxtrials.data.source import Source
from jaxtrials.data.trial import Trial
from jaxtrials.engine.check import Check
from jaxtrials.engine.description import Diagnostics, Flag
from jaxtrials.engine.equations import Params, Weights
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.influence import has_uptake, takers
from jaxtrials.engine.moment_tests import evaluated
from jaxtrials.engine.runtime.functions import as_function, columns_of
from jaxtrials.engine.screening import reach
from jaxtrials.engine.status import Status
from jaxtrials.regression.glm import Design, standardised


class Terms(eqx.Module):
    """The design for all patients, and which of its slopes belong to x."""

    design: Design
    standard_columns: Float[Array, "n k"]  # Zero for the treated.
    treated: Float[Array, " n"]
    from_x: int = eqx.field(static=True)
    trial: Trial | None  # Where there is an uptake to report.

    def uptake(self, weights: Weights) -> Params:
        """Return any uptake, from a linear regression on these terms."""
        if self.trial is None:
            return {}
        return {"uptake": jnp.subtract(*takers(self.trial, self.design.columns[:, 1:], weights))}

    def coefficients(self, standardised_coefficients: Array) -> Params:
        """Return a, b and any covariates' gamma, in natural units."""
        intercept, slopes = self.design.natural(standardised_coefficients)
        further = slopes[self.from_x :]
        named = {"a": intercept, "b": slopes[0] if self.from_x == 1 else slopes[: self.from_x]}
        return named | ({"gamma": further} if further.size else {})

    def status(self) -> tuple[Array, Status]:
        """Return whether the transform failed for some patient."""
        return ~jnp.isfinite(jnp.sum(self.design.columns)), Status.INVALID_DATA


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
        further = [] if trial.covariates is None else [trial.covariates]
        return jnp.concatenate([of_x, *further], axis=1), of_x.shape[1]

    def terms(self, trial: Trial) -> Terms:
        """Return the design, standardised over the standard arm."""
        raw, from_x = self.raw_terms(trial)
        design = standardised(raw, trial.weights * ~trial.treated)
        fitted = jnp.where(trial.treated[:, None], 0, design.columns)
        taken = trial if has_uptake(self, trial) else None
        return Terms(design, fitted, trial.treated.astype(float), from_x, taken)

    def line(self, params: Params, trial: Trial) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
        """Return Z = (1, x, covariates) and beta = (a, b, gamma), in the user's units."""
        raw = self.raw_terms(trial)[0]
        names = ("a", "b") if trial.covariates is None else ("a", "b", "gamma")
        beta = jnp.concatenate([jnp.ravel(params[name]) for name in names])
        return jnp.concatenate([jnp.ones((len(raw), 1)), raw], axis=1), beta

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        return {"extrapolation": partial(self._reach, trial), **self.tests(fit)} if fit else {}

    def tests(self, fit: Fitted) -> dict[str, Callable[[], Check]]:
        """Return the tests of the regression's form."""
        return {}

    @classmethod
    def from_flags(cls, **given: Any) -> Self:
        return super().from_flags(**with_functions(**given))

    def validate(self, trial: Trial) -> None:
        further = 0 if trial.covariates is None else trial.covariates.shape[1]
        # Finding the width of a transform takes a trace, which only a small arm is worth.
        if trial.n_standard < further + 100 and self.transform is not None:
            further += jax.eval_shape(lambda x: columns_of(self.transform, x), trial.x).shape[1] - 1
        if trial.n_standard <= further + 2:
            raise InputError(
                f"The standard arm has {trial.n_standard:g} patients for {further + 2} "
                "coefficients, which leaves none to judge the error by. Use fewer terms."
            )

    def explain(self, status: Status, trial: Trial) -> str:
        cause, usual = self._cause(status, trial), self._explanations.get(status, status.message)
        return cause if cause and status == Status.INVALID_DATA else f"{usual} {cause}".rstrip()

    def linear_in(self, source: Source) -> str:
        """Name the terms, for a sentence on the assumptions."""
        x = source.name("x") if self.transform is None else f"the transform of {source.name('x')}"
        further = f" and {', '.join(dict.fromkeys(source.terms))}" if source.terms else ""
        return f"linear in {x}{further}, and the same line holds beyond the cutoff"

    def _reach(self, trial: Trial) -> Check:
        """Measure the extrapolation also along the transform, since that is where the line runs."""
        name, columns = trial.source.name("x"), evaluated(self.transform, trial.x)
        found = [reach(trial, trial.allocation.sign * trial.x, name)]
        if columns.shape[1] == 1:
            new, standard = (columns[arm, 0].mean() for arm in (trial.treated, ~trial.treated))
            along = np.sign(new - standard) * columns[:, 0]
            found.append(reach(trial, along, f"the transform of {name}"))
        return max(found, key=lambda check: check.statistic)

    def _cause(self, status: Status, trial: Trial) -> str:
        """Name the term that is at fault, if one is."""
        undefined = ~np.isfinite(evaluated(self.transform, trial.x))
        if status == Status.INVALID_DATA and undefined.any():
            return (
                f"The transform of {trial.source.name('x')} is not finite in "
                f"{trial.source.rows(undefined)}. Use one that suits every value, such as "
                "log(x + 1)."
            )
        return self._redundant_term(trial) if status == Status.COLLINEAR else ""

    def _redundant_term(self, trial: Trial) -> str:
        raw, from_x = self.raw_terms(trial)
        weights = trial.analysis_weights * ~trial.treated
        columns = np.asarray(standardised(raw, jnp.asarray(weights)).columns)[weights > 0]
        further = [f"covariate {j + 1}" for j in range(raw.shape[1] - from_x)]
        names = [trial.source.name("x")] * from_x + list(trial.source.covariates or further)
        for count, name in enumerate(names, start=2):
            if np.linalg.matrix_rank(columns[:, :count], rtol=1e-6) < count:
                return f"Among standard patients, {name} adds nothing to the terms before it."
        return ""
