"""The base class of the regressions of an outcome on the arm and on baseline covariates.

A small site may have no events, or be absent from a bootstrap replicate. Its coefficient then has
no estimate, but the treatment's still has. `Support` says which patients and columns carry
information, under given weights.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrials.data import AnyArray, InputError, Trial, listing
from jaxtrials.engine import Compiled, Model, Params, Weights, mean, scale_of, summed
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.rct.aliasing import aliased_columns, null_space, pinned
from jaxtrials.rct.design_matrix import covariate_names, covariates_of, design_of
from jaxtrials.rct.separation import Levels
from jaxtrials.regression.glm import Design, Regression


def equations(y: Array, Z: Array, beta: Array, mean: Callable[[Array], Array]) -> list[Array]:
    """Return z (y - mean(z' beta)) for each patient.

    Here z = (1, x, covariates, treated), and `mean` is the inverse of the link.
    """
    return [Z * (y - mean(Z @ beta))[:, None]]


class Data(NamedTuple):
    """A trial, prepared for a regression.

    Attributes:
        design: The standardised columns: the intercept, the covariates and, last, the arm.
        regression: The regression of the outcome, less `shift`, on those columns.
        weights: The trial's own weights.
        shift: The constant that was subtracted from the outcome.
        levels, members: For a binary outcome, the levels that could be separated, and which
            patients are in each.
    """

    design: Design
    regression: Regression
    weights: Weights
    shift: Array
    levels: Levels | None = None
    members: Array | None = None


class Support(NamedTuple):
    """The patients and the columns that carry information in a regression.

    Attributes:
        kept: The patients who are in no separated level.
        null: The `null_space` of the design among those patients.
        rounds: For each level, 0 or the round in which it was found separated: positive where
            all its patients had the event, negative where none did.
    """

    kept: Bool[Array, " n"]
    null: Float[Array, "k k"]
    rounds: Int[Array, " m"]

    @property
    def aliased(self) -> Bool[Array, " k"]:
        """The columns that are linear combinations of the earlier ones."""
        return aliased_columns(self.null)

    def is_estimable(self, contrasts: AnyArray) -> AnyArray:
        """Return whether the data determine each row of `contrasts` times the coefficients."""
        sizes = abs(contrasts).sum(axis=1, keepdims=True)
        tolerance = np.finfo(self.null.dtype).eps ** 0.35 * sizes
        return (abs(contrasts @ self.null) <= tolerance).all(axis=1)


class Estimates(NamedTuple):
    """What every regression on the arm reports, in the data's own units.

    Attributes:
        arm_coefficient: The effect on the scale of the link.
        nuisance: "intercept" and any "slopes". One that is not estimable is NaN.
        mean_standard, mean_new: The mean prediction over all patients, were all in that arm.
    """

    arm_coefficient: Array
    nuisance: Params
    mean_standard: Array
    mean_new: Array


class AdjustedModel(Model):
    """sum_i w_i z_i (y_i - mean(z_i' b)) = 0, with z = (1, x, covariates, treated)."""

    uses: ClassVar[tuple[str, ...]] = ("covariates",)

    @abc.abstractmethod
    def prepare(self, trial: Trial) -> Data: ...

    def support(self, data: Data, weights: Weights) -> Support:
        """Return the patients and the columns that take part under these weights."""
        return Support(
            kept=jnp.ones(len(weights), bool),
            null=null_space(data.design.columns, weights),
            rounds=jnp.zeros(0, jnp.int32),
        )

    def start(self, data: Data) -> Params:
        return {"coefficients": jnp.zeros_like(data.design.columns[0])}

    def equations(self, params: Params, data: Data) -> list[Array]:
        kept = self.support(data, data.weights).kept
        Z = data.design.columns * kept[:, None]
        return equations(data.regression.y, Z, params["coefficients"], data.regression.response)

    def patient_terms(self, params: Params, data: Data, trial: Trial) -> list[Array]:
        covariates = covariates_of(trial)
        Z = jnp.column_stack([jnp.ones_like(trial.y), covariates, trial.treated])

        slopes = params["slopes"] if covariates.shape[1] else jnp.zeros(0)
        arm_coefficient = params["effect"]
        if scale_of(self) == "ratio":
            arm_coefficient = jnp.log(arm_coefficient)
        beta = jnp.hstack([params["intercept"], slopes, arm_coefficient])
        return equations(trial.y, Z, beta, data.regression.response)

    def total(self, params: Params, data: Data, weights: Weights) -> Array:
        support = self.support(data, weights)
        regression, row_weights = pinned(data.regression, weights * support.kept, support.aliased)
        beta = params["coefficients"]
        [terms] = equations(regression.y, regression.columns, beta, regression.response)
        return summed(row_weights, terms)

    def solve(self, data: Data, weights: Weights, near: Params | None) -> Root:
        support = self.support(data, weights)
        regression, row_weights = pinned(data.regression, weights * support.kept, support.aliased)
        start = None if near is None else near["coefficients"]
        coefficients, solver_status = regression.solve(row_weights, start)

        # A replicate may lack a level. In the whole trial a redundant column is a mistake.
        is_whole_trial = near is None
        is_redundant = is_whole_trial and jnp.any(null_space(data.design.columns, weights) != 0)
        arm_is_aliased = support.aliased[-1]
        has_separated_level = jnp.any(support.rounds != 0)
        status = first_failure(
            (is_redundant, Status.COLLINEAR),
            (arm_is_aliased & has_separated_level, Status.SEPARATED),
            (arm_is_aliased, Status.COLLINEAR),
            solver_status,
        )
        return Root({"coefficients": coefficients}, status)

    def _estimates(self, params: Params, data: Data, weights: Weights) -> Estimates:
        design = data.design
        beta = params["coefficients"]
        support = self.support(data, weights)
        intercept, slopes = design.natural(beta)

        # The intercept in the data's own units is the prediction where every covariate is zero.
        at_zero = jnp.concatenate([jnp.ones(1), -design.centre / design.scale])
        contrasts = jnp.eye(len(beta)).at[0].set(at_zero)
        estimable = support.is_estimable(contrasts)
        nuisance = {"intercept": jnp.where(estimable[0], intercept + data.shift, jnp.nan)}
        if len(slopes) > 1:
            nuisance["slopes"] = jnp.where(estimable[1:-1], slopes[:-1], jnp.nan)

        def mean_prediction(treated: float) -> Array:
            arm = (treated - design.centre[-1]) / design.scale[-1]
            predicted = data.regression.mean(beta, design.columns.at[:, -1].set(arm))
            # In a separated level the prediction is the outcome seen, whichever the arm.
            predicted = jnp.where(support.kept, predicted, data.regression.y)
            return mean(predicted, weights) + data.shift

        return Estimates(
            arm_coefficient=slopes[-1],
            nuisance=nuisance,
            mean_standard=mean_prediction(treated=0.0),
            mean_new=mean_prediction(treated=1.0),
        )

    def validate(self, trial: Trial) -> None:
        n_patients = trial.n_standard + trial.n_new
        n_coefficients = 2 + len(covariate_names(trial))
        if n_patients <= n_coefficients:
            raise InputError(
                f"There are {n_patients:g} patients for {n_coefficients} coefficients. Use fewer "
                "covariates, or factors with fewer levels."
            )

    def explain(self, status: Status, trial: Trial) -> str:
        if status != Status.COLLINEAR:
            return status.message
        null = _null_space_of(trial)
        aliased = np.flatnonzero(aliased_columns(null))
        if not len(aliased):
            return status.message

        column = aliased[0]
        names = np.array(["the intercept", *covariate_names(trial), "the arm"])
        is_involved = abs(null[1:column, column]) > 1e-6
        others = names[1:column][is_involved]
        if not len(others):
            return f"The covariate {names[column]} is constant. Leave it out."
        return (
            f"The terms are collinear: {names[column]} follows from {listing(others)}. "
            "Leave one of these covariates out."
        )

    def assumptions(self, trial: Trial) -> list[str]:
        if trial.allocation is not None:
            return ["The arms were not randomised, so the regression holds across the cutoff."]
        sentences = ["The arms were randomised."]
        if covariate_names(trial):
            sentences.append("The covariates were measured before treatment and chosen in advance.")
        if trial.n_dropped:
            sentences.append("Being dropped is unrelated to the outcome, given the model's terms.")
        return sentences


def data_and_support(model: AdjustedModel, trial: Trial) -> tuple[Data, Support]:
    """Prepare a concrete trial, and find its support.

    The arrays may be longer than the trial, being padded with rows of weight zero.
    """
    return _data_and_support(model.sized(trial, resampling=False), trial)


@Compiled
def _data_and_support(model: AdjustedModel, trial: Trial) -> tuple[Data, Support]:
    data = model.prepare(trial)
    return data, model.support(data, trial.weights)


@Compiled
def _null_space_of(trial: Trial) -> Array:
    return null_space(design_of(trial).columns, trial.weights)
