"""The result of `fit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError, warn
from jaxtrials.data.flow import named_steps
from jaxtrials.data.value import replaced
from jaxtrials.engine.check import flag_keys
from jaxtrials.engine.crossing import to_numpy, working_precision
from jaxtrials.engine.display import Block, Table
from jaxtrials.engine.equations import Params
from jaxtrials.engine.fitted import Fitted, Inputs
from jaxtrials.engine.records import Result, on_demand, picked, unstored
from jaxtrials.engine.results.fit_summary import (
    SummaryText,
    batch_blocks,
    batch_table,
    describe,
    fit_blocks,
    is_risk,
    status_names,
)
from jaxtrials.engine.results.non_inferiority import NonInferiority, against_margin
from jaxtrials.engine.runtime.functions import as_function, if_unchanged
from jaxtrials.engine.runtime.gradients import masking_gradients, nan_unless


def storable_curve(result: Any) -> Any:
    """Return the curve of a fit or a bootstrap, or None where it cannot be had."""
    try:
        return result.curve
    except InputError as error:
        warn(f"The result is stored without its curves. {error}")
        return None


class Fit(Fitted, Result):
    """Estimates and their covariance. From `vmap`, each has the batch's axes first.

    Attributes:
        estimates: All parameters as one vector, in the order of `names`.
        cov: Their covariance matrix, in the same order.
        extrapolation_cov: The part of `cov` that allows for extrapolation, or None.
        status: `Status.OK`, or under a transformation the reason for NaN estimates.
        statistics: The model's further figures, such as a J statistic.
        df: The degrees of freedom of t intervals, or None for normal ones.
    """

    kind: ClassVar[str] = "fit"

    stored_account: SummaryText | None = None
    stored_curve: Any = None
    inputs: Inputs | None = unstored()

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self.trial.n_dropped if self.inputs else self.account.n_dropped

    @property
    def flow(self) -> list[dict[str, Any]]:
        """The rows that were read, filtered, dropped, lost and analysed, with reasons, by arm."""
        return named_steps(self.account.flow)

    @on_demand
    def curve(self) -> Any:
        """The curves over time of a survival model, or else None."""
        if self.inputs is None or self.is_derived:
            return self.stored_curve
        return if_unchanged(self.model, self.model.curve(self, None))

    @on_demand
    def account(self) -> SummaryText:
        """The words of the summary, and the cheap checks."""
        return self.stored_account or if_unchanged(self.model, describe(self))

    def derive(self, function: Callable[[Params], Any], *, ratio: bool = False) -> "Fit":
        """Return the fit of a function of the parameters, by the delta method.

        The function's value, a number or a vector, is the new fit's `effect`. With `ratio`, its
        interval and p-value come from the log scale.
        """
        with working_precision():
            errors = [self._error(name).reshape(*self.batch_shape, -1) for name, _ in self.layout]
            known = ~jnp.isnan(jnp.concatenate(errors, axis=-1))
            covs = self.cov, self.extrapolation_cov
            influence = self.inputs and self.inputs.influence
            carry = functools.partial(_delta_method, self.as_function_of_estimates(function))
            for _ in self.batch_shape:
                carry = jax.vmap(carry)
            found = carry(self.ok, jnp.asarray(self.estimates), known, covs, influence)
            value, (cov, extrapolation_cov), influence = to_numpy(found)
        return dataclasses.replace(
            self,
            estimates=value.reshape(*self.batch_shape, -1),
            cov=cov,
            extrapolation_cov=extrapolation_cov,
            statistics={},
            layout=(("effect", value.shape[len(self.batch_shape) :]),),
            ratios=("effect",) if ratio else (),
            aliases=(),
            difference_of=(),
            is_derived=True,
            stored_curve=None,
            inputs=self.inputs and self.inputs._replace(influence=influence),
        )

    def non_inferiority(
        self, *, margin: float, better: str, alpha: float = 0.025
    ) -> NonInferiority:
        """Test that the new treatment is worse than the standard by less than `margin`.

        Where lower is better, the null hypothesis is effect >= margin (Blackwelder 1982). It is
        rejected when `conf_int(1 - 2 alpha)` lies below the margin, and the one-sided p-value is
        the least alpha at which that is so: for most effects, Phi((effect - margin) / se). So any
        allowance for extrapolation counts. It assumes that the margin was fixed in advance.

        Args:
            margin: For a difference, a positive amount: 0.1 for 10 percentage points. For a
                ratio, the worst acceptable one: 1.25 where lower is better, 0.8 where higher is.
            better: "lower" or "higher": the way in which a better treatment moves the effect.

        >>> import numpy as np, jaxtrials as jt
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 250))  # Simulated, with no effect.
        >>> fit = jt.fit(jt.AuxiliaryRegression(), jt.Trial(x, x + noise, jt.above(0.5)))
        >>> [fit.non_inferiority(margin=m, better="lower").holds for m in (0.1, 1)]
        [False, True]
        """
        given = margin, better, alpha
        return against_margin(self.estimate(), self.conf_int, *given, is_risk=is_risk(self))

    def as_function_of_estimates(self, function: Callable[[Params], Any]) -> Callable[..., Any]:
        """Turn a function of the parameters by name into one of their flat vector."""
        traceable = as_function(function, "function")
        return lambda estimates: jnp.asarray(traceable(self.by_name(estimates)), float)

    def table(self) -> Table:
        """Return each parameter with its standard error and 95% interval; of a batch, each fit."""
        if not self.is_single():
            low, high = self.conf_int()
            figures = {"effect": self.effect, "se": self.se, "low": low, "high": high}
            return batch_table(self, figures | {"p_value": self.p_value}, "With 95% intervals")
        params, stderr = self.params, self.stderr
        parts = [(params[n], stderr[n], *self.conf_int(name=n)) for n, _ in self.layout]
        columns = [np.concatenate([np.ravel(part) for part in c]) for c in zip(*parts, strict=True)]
        rows = list(zip(self.names, *columns, strict=True))
        return Table(("parameter", "estimate", "se", "low", "high"), rows, "With 95% intervals")

    def blocks(self) -> list[Block]:
        if self.is_single():
            return fit_blocks(self, self.account, self.table())
        return batch_blocks(self, self.account.model, self.table(), "fits")

    def headline(self) -> dict[str, Any]:
        account = self.account
        flags = flag_keys(account.checks)
        return {
            "model": account.model,
            **picked(self, "effect", "se", "sampling_se", "extrapolation_sd"),
            "conf_int": self.conf_int(),
            **picked(self, "p_value", "n_standard", "n_new", "variance"),
            "status": status_names(self.status),
            **picked(self, "params", "stderr", "statistics", "flow"),
            **picked(account, "n_dropped", "patients", "remarks"),
            **(flags if self.is_single() else dict.fromkeys(flags)),
        }

    def for_storing(self) -> "Fit":
        return replaced(self, stored_account=self.account, stored_curve=storable_curve(self))


def _delta_method(
    function: Callable[[AnyArray], AnyArray],
    ok: AnyArray,
    estimates: AnyArray,
    known: AnyArray,
    covs: Any,
    influence: AnyArray,
) -> Any:
    """Return a function's value, covariances and influence. `known` estimates have a variance."""

    def attempt() -> tuple[AnyArray, Any]:
        value = function(estimates)
        jacobian = jax.jacfwd(function)(estimates).reshape(value.size, -1)
        unknown = jnp.any((jacobian != 0) & ~known[None], axis=1)

        def carried(cov: AnyArray) -> AnyArray:
            cov = jacobian @ jnp.where(jnp.outer(known, known), cov, 0) @ jacobian.T
            return jnp.where(unknown[:, None] | unknown[None], jnp.nan, cov)

        pulls = None if influence is None else jacobian @ influence
        return jnp.asarray(ok), nan_unless(ok, (value, jax.tree.map(carried, covs), pulls))

    return masking_gradients(attempt)[1]
