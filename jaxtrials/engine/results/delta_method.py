"""The delta method, which carries a fit's errors to a function of its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrials.data import AnyArray
from jaxtrials.engine.runtime.gradients import masking_gradients, nan_unless


class Figures(NamedTuple):
    """Estimates with their errors. The last two may be None."""

    estimates: AnyArray
    cov: AnyArray
    extrapolation_cov: AnyArray
    influence: AnyArray


def delta_method(
    function: Callable[[AnyArray], AnyArray], figures: Figures, has_variance: AnyArray, ok: AnyArray
) -> Figures:
    """Return the figures of a function of one fit's estimates, which are NaN unless it is `ok`.

    A value has no variance if it depends on an estimate that has none.
    """

    def attempt() -> tuple[AnyArray, Figures]:
        value = function(figures.estimates)
        jacobian = jax.jacfwd(function)(figures.estimates).reshape(value.size, -1)
        lacks_variance = jnp.any((jacobian != 0) & ~has_variance[None], axis=1)

        def carried(cov: AnyArray) -> AnyArray:
            if cov is None:
                return None
            known = jnp.where(jnp.outer(has_variance, has_variance), cov, 0)
            is_unknown = lacks_variance[:, None] | lacks_variance[None]
            return jnp.where(is_unknown, jnp.nan, jacobian @ known @ jacobian.T)

        derived = Figures(
            estimates=value,
            cov=carried(figures.cov),
            extrapolation_cov=carried(figures.extrapolation_cov),
            influence=None if figures.influence is None else jacobian @ figures.influence,
        )
        return jnp.asarray(ok), nan_unless(ok, derived)

    _, derived = masking_gradients(attempt)
    return derived
