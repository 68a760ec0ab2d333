"""The effect among those who take the treatment that they are allocated."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.data import Trial
from jaxtrials.engine.estimand import Estimand
from jaxtrials.engine.numerics.algebra import (
    centre_and_scale,
    cross_product,
    mean,
    quotient,
    summed,
)
from jaxtrials.engine.numerics.inversion import inverse
from jaxtrials.engine.parameters import Params, Weights


def has_uptake(estimand: Estimand, trial: Trial) -> bool:
    """Return whether `received` is known, and the model says what its effect compares."""
    return trial.received is not None and estimand.quantity is not None


def with_uptake(report: Params, estimand: Estimand, trial: Trial, weights: Weights) -> Params:
    """Return the report with "uptake" and "complier_effect".

    A model with a curve of its own reports its own uptake. The others get a line in x.
    """
    report = dict(report)
    terms = None if trial.allocation is None else trial.x[:, None]
    if "uptake" not in report:
        took, would_anyway = takers(trial, terms, weights)
        report["uptake"] = took - would_anyway
    if estimand.is_ratio:
        report["takers_events"] = jnp.stack(takers(trial, terms, weights * trial.y))
    report["complier_effect"] = complier_effect(report)
    return report


def complier_effect(report: Params) -> Array:
    """Return the effect among those who follow the rule (Angrist, Imbens and Rubin 1996).

    It assumes that the rule acts only through the treatment, and turns nobody away from it. A
    ratio (ours) sets aside the events of those who would take it anyway, and of those who refuse.
    """
    if "takers_events" not in report:
        return quotient(report["effect"], report["uptake"])

    ratio = report["effect"]
    took, would_anyway = report["takers_events"]
    observed = ratio * took - would_anyway
    expected = 1 - would_anyway - ratio * (1 - took)
    return quotient(jax.nn.relu(observed), jax.nn.relu(expected))


def takers(
    trial: Trial, terms: Float[Array, "n k"] | None, weights: Weights
) -> tuple[Array, Array]:
    """Return the treated patients' share who took the new treatment, and who would have anyway.

    The second is projected from a regression on `terms` in the standard arm (ours). Their
    difference is the "uptake".
    """
    new = weights * trial.treated
    standard = weights * trial.controls
    would_anyway = mean(trial.received, standard)

    if terms is not None:
        _, scale = centre_and_scale(terms, standard)
        columns = (terms - mean(terms, standard)[None]) / scale[None]
        gram = cross_product(columns, columns, standard)
        gram += jnp.diag(jnp.diag(gram) == 0)  # A constant term has no slope.
        moments = summed(standard * trial.received, columns)
        would_anyway += mean(columns, new) @ inverse(gram) @ moments

    return mean(trial.received, new), jnp.clip(would_anyway, 0, 1)
