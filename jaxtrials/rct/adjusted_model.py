"""What the regressions of an outcome on the arm and on baseline covariates have in common.

A small site may have no events, or be absent from a bootstrap replicate. Its coefficient then has
no estimate, but the treatment's still has. `Support` says which patients and columns carry
information, under given weights.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrials.data import AnyArray, InputError, Trial, listing
from jaxtrials.engine import Compiled, Model, Params, Weights, cross_product, mean, summed
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.regression.glm import Design, Regression, standardised

_RESERVED = (
    *("effect", "intercept", "mean_new", "mean_standard", "log_odds_ratio"),
    *("risk_difference", "risk_new", "risk_ratio", "risk_standard"),
)


def equations(y: Array, Z: Array, beta: Array, mean: Callable[[Array], Array]) -> list[Array]:
    """With Z = (1, x, covariates, treated), and `mean` the inverse of the link."""
    return [Z * (y - mean(Z @ beta))[:, None]]


class Support(NamedTuple):
    """What a regression can be fitted to.

    Attributes:
        kept: The patients who are in no separated level.
        null: A column of zeros for each free column of the design. For one that the earlier
            columns explain, the direction in which the coefficients can move to no effect.
        rounds: For each level, 0 or the round in which it was found separated: positive where
            all its patients had the event, negative where none did.
    """

    kept: Bool[Array, " n"]
    null: Float[Array, "k k"]
    rounds: Int[Array, " m"]

    @property
    def aliased(self) -> Bool[Array, " k"]:
        """The columns that the earlier ones explain."""
        return self.null.diagonal() != 0

    def determines(self, contrasts: AnyArray) -> AnyArray:
        """Return whether the data fix each row of `contrasts` times the coefficients."""
        slack = np.finfo(self.null.dtype).eps ** 0.35 * abs(contrasts).sum(axis=1, keepdims=True)
        return (abs(contrasts @ self.null) <= slack).all(axis=1)


class Levels(NamedTuple):
    """Sets of patients whose log odds the covariates can move while leaving all others alone.

    They are the patients above each column's least value, such as one site, and those below the
    greatest sum of each term's columns, which for a factor is its reference level.
    """

    least: Float[Array, " k"]
    sums: Float[Array, "k t"]
    greatest: Float[Array, " t"]
    rounding: Float[Array, " t"]

    def members(self, covariates: Float[Array, "n k"]) -> Bool[Array, "n k+t"]:
        """Return who is in each level, for NumPy or JAX arrays."""
        below = covariates @ self.sums < (self.greatest - self.rounding)[None]
        xp = covariates.__array_namespace__()
        return xp.concat([covariates > self.least[None], below], axis=1)


class Data(NamedTuple):
    """The design's columns are the intercept, the covariates and, last, the arm."""

    design: Design
    regression: Regression
    weights: Weights
    shift: Array  # What was taken from the outcome.
    levels: Levels | None = None
    members: Array | None = None


class AdjustedModel(Model):
    """sum_i w_i z_i (y_i - mean(z_i' b)) = 0, with z = (1, x, covariates, treated)."""

    uses: ClassVar[tuple[str, ...]] = ("covariates",)

    @abc.abstractmethod
    def prepare(self, trial: Trial) -> Data: ...

    def support(self, data: Data, weights: Weights) -> Support:
        """Return the patients and the columns that take part under these weights."""
        null = null_space(data.design.columns, weights)
        return Support(jnp.ones(len(weights), bool), null, jnp.zeros(0, jnp.int32))

    def start(self, data: Data) -> Params:
        return {"coefficients": jnp.zeros_like(data.design.columns[0])}

    def equations(self, params: Params, data: Data) -> list[Array]:
        Z = data.design.columns * self.support(data, data.weights).kept[:, None]
        return equations(data.regression.y, Z, params["coefficients"], data.regression.response)

    def patient_terms(self, params: Params, data: Data, trial: Trial) -> list[Array]:
        Z = jnp.column_stack([jnp.ones_like(trial.y), covariates_of(trial), trial.treated])
        slopes = params["slopes"] if Z.shape[1] > 2 else jnp.zeros(0)
        on_arm = jnp.log(params["effect"]) if "effect" in self.ratios else params["effect"]
        beta = jnp.hstack([params["intercept"], slopes, on_arm])
        return equations(trial.y, Z, beta, data.regression.response)

    def total(self, params: Params, data: Data, weights: Weights) -> Array:
        support = self.support(data, weights)
        regression, weights = pinned(data.regression, weights * support.kept, support.aliased)
        y, Z, beta = regression.y, regression.columns, params["coefficients"]
        return summed(weights, equations(y, Z, beta, regression.response)[0])

    def solve(self, data: Data, weights: Weights, near: Params | None) -> Root:
        support = self.support(data, weights)
        regression, counts = pinned(data.regression, weights * support.kept, support.aliased)
        start = None if near is None else near["coefficients"]
        coefficients, status = regression.solve(counts, start)
        # A replicate may lack a level. In the whole trial a redundant column is a mistake.
        redundant = near is None and jnp.any(null_space(data.design.columns, weights) != 0)
        status = first_failure(
            (redundant, Status.COLLINEAR),
            (support.aliased[-1] & jnp.any(support.rounds != 0), Status.SEPARATED),
            (support.aliased[-1], Status.COLLINEAR),
            status,
        )
        return Root({"coefficients": coefficients}, status)

    def _estimates(
        self, params: Params, data: Data, weights: Weights
    ) -> tuple[Array, Params, list[Array]]:
        """Return the arm's coefficient, the others (NaN if they have no estimate), and two means.

        Those are the mean prediction over all patients, were all on the standard or all on the new.
        """
        design, regression, beta = data.design, data.regression, params["coefficients"]
        support = self.support(data, weights)
        intercept, slopes = design.natural(beta)
        at_zero = jnp.concatenate([jnp.ones(1), -design.centre / design.scale])
        known = support.determines(jnp.eye(len(beta)).at[0].set(at_zero))
        others = {"intercept": jnp.where(known[0], intercept + data.shift, jnp.nan)}
        if len(slopes) > 1:
            others["slopes"] = jnp.where(known[1:-1], slopes[:-1], jnp.nan)

        def under(arm: float) -> Array:
            columns = design.columns.at[:, -1].set((arm - design.centre[-1]) / design.scale[-1])
            # In a separated level the prediction is the outcome seen, whichever the arm.
            predicted = jnp.where(support.kept, regression.mean(beta, columns), regression.y)
            return mean(predicted, weights) + data.shift

        return slopes[-1], others, [under(0.0), under(1.0)]

    def validate(self, trial: Trial) -> None:
        patients, fitted = trial.n_standard + trial.n_new, 2 + len(covariate_names(trial))
        if patients <= fitted:
            raise InputError(
                f"There are {patients:g} patients for {fitted} coefficients. Use fewer "
                "covariates, or factors with fewer levels."
            )

    def explain(self, status: Status, trial: Trial) -> str:
        if status != Status.COLLINEAR:
            return status.message
        null = _null_space(trial)
        names = np.array(["the intercept", *covariate_names(trial), "the arm"])
        for column in np.flatnonzero(null.diagonal())[:1]:
            others = names[1:column][abs(null[1:column, column]) > 1e-6]
            if not len(others):
                return f"The covariate {names[column]} is constant. Leave it out."
            return (
                f"The terms are collinear: {names[column]} follows from {listing(others)}. "
                "Leave one of these covariates out."
            )
        return status.message

    def assumptions(self, trial: Trial) -> list[str]:
        if trial.allocation is not None:
            return ["The arms were not randomised, so the regression holds across the cutoff."]
        sentences = ["The arms were randomised."]
        if covariate_names(trial):
            sentences.append("The covariates were measured before treatment and chosen in advance.")
        if trial.n_dropped:
            sentences.append("Being dropped is unrelated to the outcome, given the model's terms.")
        return sentences


def null_space(columns: Float[Array, "n k"], weights: Weights) -> Float[Array, "k k"]:
    """Return `Support.null` for standardised columns, by elimination in their order."""
    columns, weights = jax.lax.stop_gradient((columns, weights))
    size = columns.shape[1]
    tiny, rows = jnp.finfo(columns.dtype).eps ** 0.65 * jnp.sum(weights), jnp.arange(size)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, free = state
        usable = table[k, k] > tiny
        pivot_row = table[k][None] / jnp.where(usable, table[k, k], 1)
        swept = jnp.where(rows[:, None] == k, pivot_row, table - table[:, k, None] * pivot_row)
        return jnp.where(usable, swept, table), free | (usable & (rows == k))

    start = cross_product(columns, columns, weights), jnp.zeros(size, bool)
    table, free = jax.lax.fori_loop(0, size, eliminate, start)
    return (jnp.eye(size, dtype=table.dtype) - table * free[:, None]) * ~free[None]


def pinned(
    regression: Regression, weights: Weights, aliased: Bool[Array, " k"]
) -> tuple[Regression, Weights]:
    """Add a row for each aliased column that holds its coefficient at 0 and changes no fit."""
    columns, y = regression.columns, regression.y
    extended = type(regression)(
        jnp.concatenate([columns, jnp.eye(len(aliased), dtype=columns.dtype)]),
        jnp.concatenate([y, regression.response(jnp.zeros_like(columns[0]))]),
    )
    return extended, jnp.concatenate([weights, aliased * jax.lax.stop_gradient(jnp.sum(weights))])


def covariates_of(trial: Trial) -> Array:
    """Return x, where there is one, and the covariates, as one matrix."""
    x = None if trial.x is None else trial.x[:, None]
    parts = [part for part in (x, trial.covariates) if part is not None]
    return jnp.concatenate([jnp.zeros((len(trial.y), 0)), *parts], axis=1)


def design_of(trial: Trial) -> Design:
    """Return the design of a trial whose weights are explicit."""
    arm = trial.treated[:, None].astype(float)
    return standardised(jnp.concatenate([covariates_of(trial), arm], axis=1), trial.weights)


def covariate_names(trial: Trial) -> tuple[str, ...]:
    """Return the name of each column of `covariates_of`."""
    return _labels(trial, trial.source.covariates)


def covariate_terms(trial: Trial) -> tuple[str, ...]:
    """Return the term of the formula that made each column of `covariates_of`."""
    return _labels(trial, trial.source.terms)


def all_terms(trial: Trial) -> tuple[str, ...]:
    """Return the term of each column of the design but the intercept."""
    return (*covariate_terms(trial), trial.source.name("treated"))


def slope_names(trial: Trial) -> list[str]:
    """Return each covariate's name among the parameters: in backticks, if it is also theirs."""
    return [f"`{n}`" if n in _RESERVED else n for n in covariate_names(trial)]


def examine(model: AdjustedModel, trial: Trial) -> tuple[Data, Support]:
    """Return the model's view of a concrete trial. Rows of weight zero may follow the trial's."""
    return _examine(model.sized(trial, resampling=False), trial)


def linear_predictor(columns: AnyArray, coefficients: AnyArray) -> AnyArray:
    """Multiply row by row, so that like patients tie exactly, as a matrix product may not."""
    return (columns * coefficients[None]).sum(axis=1)


@Compiled
def _examine(model: AdjustedModel, trial: Trial) -> tuple[Data, Support]:
    data = model.prepare(trial)
    return data, model.support(data, trial.weights)


@Compiled
def _null_space(trial: Trial) -> Array:
    return null_space(design_of(trial).columns, trial.weights)


def _labels(trial: Trial, given: tuple[str, ...]) -> tuple[str, ...]:
    count = 0 if trial.covariates is None else trial.covariates.shape[1]
    labels = given or tuple(f"covariates[{j}]" for j in range(count))
    return labels if trial.x is None else (trial.source.name("x"), *labels)
