"""From a model and weights to estimates and their influence values. Pure JAX throughout."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.data import InputError, Trial
from jaxtrials.engine.equations import Equations, Params, Weights, as_floats, flatten, layout_of
from jaxtrials.engine.numerics import algebra
from jaxtrials.engine.numerics.algebra import centre_and_scale, inverse, mean, quotient, summed
from jaxtrials.engine.numerics.solve import implicit
from jaxtrials.engine.runtime.gradients import constant, nan_unless
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.engine.traits import traits_of
from jaxtrials.engine.weighting import recounted

Near = Params | None  # The full-data root, in a replicate.
_FEW_ROWS, _MANY_ROWS, _MANY_CELLS = 8, 64, 2**17


class Influence(NamedTuple):
    """The report, with its derivatives in the weights and in the equations' sums."""

    report: Params
    values: Float[Array, "p n"]
    sensitivity: Float[Array, "p q"]
    status: Array
    scores: Float[Array, "q n"]  # The derivatives of the sums in the weights.
    inverse_bread: Float[Array, "q q"]


def find_root(model: Equations, data: Any, weights: Weights, near: Near, traced: bool) -> Root:
    """Solve the model's equations. Derivatives come from the equations, not from the solver."""
    if not traced:
        return Root(*model.solve(data, weights, near))
    frozen, *arguments = constant((model, data, weights, near))
    params, status = constant(frozen.solve(*arguments))
    return Root(implicit(lambda at: model.total(at, data, weights), params), status)


def reported(model: Equations, params: Params, data: Any, weights: Weights, trial: Any) -> Params:
    """Return the model's report, which must hold the effect. `trial` serves for any uptake."""
    report = as_floats(model.report(params, data, weights))
    if "effect" not in report:
        raise InputError(
            f'{type(model).__name__} reports {sorted(report)}. Name one parameter "effect".'
        )
    if not (trial and has_uptake(model, trial)):
        return report
    x = None if trial.allocation is None else trial.x[:, None]
    if "uptake" not in report:
        report["uptake"] = jnp.subtract(*takers(trial, x, weights))
    if "effect" in model.ratios:
        report["takers_events"] = jnp.stack(takers(trial, x, weights * trial.y))
    return report | {"complier_effect": complier_effect(report)}


def complier_effect(report: Params) -> Array:
    """Return the effect among those who follow the rule (Angrist, Imbens and Rubin 1996).

    It assumes that the rule acts only through the treatment, and turns nobody away from it. A
    ratio (ours) sets aside the events of those who would take it anyway, and of those who refuse.
    """
    if "takers_events" not in report:
        return quotient(report["effect"], report["uptake"])
    ratio, (took, anyway) = report["effect"], report["takers_events"]
    observed, expected = ratio * took - anyway, 1 - anyway - ratio * (1 - took)
    return quotient(jax.nn.relu(observed), jax.nn.relu(expected))


def point_estimates(
    model: Equations, data: Any, weights: Weights, near: Near, trial: Trial | None, traced: bool
) -> tuple[Float[Array, " p"], Root]:
    """Return the flat report, which is NaN on failure, and the root."""
    params, status = find_root(model, data, weights, near, traced)
    estimates = flatten(reported(model, params, data, weights, trial))
    status = first_failure(status, (~jnp.isfinite(estimates[0]), Status.NOT_FINITE))
    return nan_unless(status == Status.OK, estimates), Root(params, status)


def prepared_anew(model: Equations, rows: Trial, data: Any) -> Any:
    """Return the data for a trial at other counts: prepared again, unless the model holds them."""
    return data if traits_of(model).nuisance == "fixed" else model.prepare(rows)


def influence(
    model: Equations, trial: Trial, params: Params, data: Any, *, hold: bool = False
) -> Influence:
    """Differentiate the report in the weights, by the implicit function theorem.

    For equations that are a plain sum this is -A^-1 psi_i, the bread and filling of the
    sandwich. Taking it as a derivative also counts the chances of being seen, and whatever
    `prepare` estimated, unless its `data` are held. The weights here are counts of patients.
    """
    (root, unravel), counts = ravel_pytree(params), trial.frequencies

    def sums_and_report(flat: Array, counts: Weights) -> tuple[Array, Params]:
        rows = recounted(trial, counts)
        at = unravel(flat), data if hold else prepared_anew(model, rows, data), rows.weights
        return model.total(*at), reported(model, *at, rows)

    (sums, report), linear = jax.linearize(sums_and_report, root, counts)
    # With nothing to prepare, a pull back is a few products, which are quickest all at once.
    is_light = traits_of(model).nuisance == "fixed" and len(root) < _MANY_ROWS

    def of_sums(rows: Array) -> tuple[Array, Array]:
        pull_back = jax.linear_transpose(lambda *moves: linear(*moves)[0], root, counts)
        return _each_row(pull_back, rows, 0 if is_light else len(counts))

    def of_entries(names: list[str]) -> tuple[Array, Array]:
        def entries(*moves: Array) -> Array:
            moved = linear(*moves)[1]
            return jnp.concatenate([moved[name].ravel() for name in names])

        rows = jnp.eye(sum(report[name].size for name in names), dtype=root.dtype)
        return _each_row(jax.linear_transpose(entries, root, counts), rows, len(counts))

    # Coefficients that are only passed on then cost nothing, where they would cost a pass each.
    runs = itertools.groupby(layout_of(report), lambda entry: is_light and entry[0] in params)
    parts = [of_entries([name for name, _ in run]) for _, run in runs]
    in_root, direct = map(jnp.concatenate, zip(*parts, strict=True))
    bread, filling = of_sums(jnp.eye(len(sums), dtype=root.dtype))
    if root.dtype == jnp.float32:  # The way back adds rows one by one, and loses too many digits.
        moves, still = jnp.eye(len(root), dtype=root.dtype), jnp.zeros_like(counts)
        bread = _each_row(lambda move: linear(move, still)[0], moves, len(counts)).T
    inverted = inverse(bread)
    sensitivity = -in_root @ inverted
    # Where few figures are reported, the whole filling is left unused and never compiled.
    through_root = sensitivity @ filling if len(in_root) >= len(root) else of_sums(sensitivity)[1]
    status = first_failure((algebra.is_singular(bread, inverted), Status.SINGULAR))
    return Influence(report, direct + through_root, sensitivity, status, filling, inverted)


def _each_row(pull_back: Callable[[Any], Any], rows: Array, patients: int) -> Any:
    """Pull each row back: all at once, or one at a time where all would fill the memory."""
    if len(rows) > _FEW_ROWS and len(rows) * patients > _MANY_CELLS:
        return jax.lax.map(pull_back, rows)
    return jax.vmap(pull_back)(rows)


def has_uptake(model: Equations, trial: Trial) -> bool:
    """Return whether `received` is known, and the model says what its effect compares."""
    return trial.received is not None and model.estimand(trial) is not None


def takers(trial: Trial, terms: Array | None, weights: Weights) -> tuple[Array, Array]:
    """Return the treated patients' share who took the new treatment, and who would have anyway.

    The second is from a regression on `terms` in the standard arm (ours). Their difference is the
    "uptake". A model with a curve of its own reports that itself; the others get a line in x.
    """
    taken, new, standard = trial.received, weights * trial.treated, weights * trial.controls
    anyway = mean(taken, standard)
    if terms is not None:
        Z = (terms - mean(terms, standard)[None]) / centre_and_scale(terms, standard)[1][None]
        gram = algebra.cross_product(Z, Z, standard)
        gram += jnp.diag(jnp.diag(gram) == 0)  # A constant term has no slope.
        anyway += mean(Z, new) @ inverse(gram) @ summed(standard * taken, Z)
    return mean(taken, new), jnp.clip(anyway, 0, 1)
