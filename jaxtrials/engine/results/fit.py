"""The result of `fit`."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.compatibility import unversioned
from jaxtrials.data import AnyArray, InputError, is_traced, replaced, warn
from jaxtrials.data.source import named_steps
from jaxtrials.engine.adapter.hooks import require_methods
from jaxtrials.engine.check import Check
from jaxtrials.engine.compiled import to_numpy, working_precision
from jaxtrials.engine.display import Block, Table
from jaxtrials.engine.estimand import Estimand
from jaxtrials.engine.fitted import Fitted, Inputs
from jaxtrials.engine.level import percent, shown_level
from jaxtrials.engine.parameters import Params
from jaxtrials.engine.record import computed, on_demand, picked, unstored
from jaxtrials.engine.result import Result
from jaxtrials.engine.results.batch import batch_blocks, batch_table
from jaxtrials.engine.results.delta_method import Figures, delta_method
from jaxtrials.engine.results.margin_scales import measure_on
from jaxtrials.engine.results.non_inferiority import NonInferiority, against_margin
from jaxtrials.engine.results.summary import SummaryText, describe, fit_blocks
from jaxtrials.engine.runtime.functions import as_function, if_unchanged
from jaxtrials.engine.runtime.tracing import require_concrete, transforming
from jaxtrials.engine.status import status_names

# The flags that are about the data as they were read, whatever the model.
DATA_FLAGS = frozenset(
    {"reading", "missing_code", "repeated_id", "censoring_code", "kind_missing", "unweighted_loss"}
)


class Fit(Fitted, Result, kind="fit"):
    """Estimates and their covariance. From `vmap`, each has the batch's axes first.

    Attributes:
        estimates: All parameters as one vector, in the order of `names`.
        cov: Their covariance matrix, in the same order.
        extrapolation_cov: The part of `cov` that allows for extrapolation, or None.
        status: `Status.OK`, or under a transformation the reason for NaN estimates.
        statistics: The model's further figures, such as a J statistic.
        df: The degrees of freedom of t intervals, or None for normal ones.
    """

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

    @property
    def estimand(self) -> Estimand:
        """What the effect compares, on what scale, and among whom.

        A derived or a stored fit does not know its quantity or its horizon, which are None.
        """
        if self.stored_account is not None and self.stored_account.is_local:
            return super().estimand._replace(among="cutoff")
        return super().estimand

    @on_demand
    def curve(self) -> Any:
        """The curves over time of a survival model, or else None."""
        if self.inputs is None or self.is_derived:
            return self.stored_curve
        require_methods(self.model, "curve")
        curve = if_unchanged(self.model, self.model.curve(self, None))
        return self.pass_findings_to(curve)

    @on_demand
    def account(self) -> SummaryText:
        """The words of the summary, and the quick checks."""
        return self.stored_account or if_unchanged(self.model, describe(self))

    def own_checks(self) -> Iterable[Check]:
        is_concrete = not (transforming() or is_traced(self))
        has_account = self.inputs is not None or self.stored_account is not None
        return self.account.checks if is_concrete and has_account else ()

    def derive(self, function: Callable[[Params], Any], *, ratio: bool = False) -> "Fit":
        """Return the fit of a function of the parameters, by the delta method.

        The function's value, a number or a vector, is the new fit's `effect`. With `ratio`, its
        interval and p-value come from the log scale. It keeps this fit's `findings`.
        """
        figures = self._by_delta_method(function)
        shape = figures.estimates.shape[len(self.batch_shape) :]
        derived = dataclasses.replace(
            self,
            estimates=figures.estimates.reshape(*self.batch_shape, -1),
            cov=figures.cov,
            extrapolation_cov=figures.extrapolation_cov,
            statistics={},
            layout=(("effect", shape),),
            ratios=("effect",) if ratio else (),
            aliases=(),
            difference_of=(),
            is_derived=True,
            stored_curve=None,
            inputs=self.inputs and self.inputs._replace(influence=figures.influence),
        )
        return self.pass_findings_to(derived)

    def _by_delta_method(self, function: Callable[[Params], Any]) -> Figures:
        with working_precision():
            errors = [self._error(name).reshape(*self.batch_shape, -1) for name, _ in self.layout]
            has_variance = ~jnp.isnan(jnp.concatenate(errors, axis=-1))
            figures = Figures(
                estimates=jnp.asarray(self.estimates),
                cov=self.cov,
                extrapolation_cov=self.extrapolation_cov,
                influence=None if self.inputs is None else self.inputs.influence,
            )
            carry = functools.partial(delta_method, self.as_function_of_estimates(function))
            for _ in self.batch_shape:
                carry = jax.vmap(carry)
            return to_numpy(carry(figures, has_variance, self.ok))

    def non_inferiority(
        self, *, margin: float, better: str, alpha: float = 0.025, scale: str | None = None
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
            scale: What the margin is: a "difference", a "ratio" or an "odds-ratio". By default
                it is on the effect's own scale. Only a model of a binary outcome has the others;
                a logistic regression then tests its standardised risks.

        >>> import numpy as np, jaxtrials as jt
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 250))  # Simulated, with no effect.
        >>> fit = jt.fit(jt.AuxiliaryRegression(), jt.Trial(x, x + noise, jt.above(0.5)))
        >>> [fit.non_inferiority(margin=m, better="lower").holds for m in (0.1, 1)]
        [False, True]
        """
        require_concrete("non_inferiority")
        measure = measure_on(scale, self)
        tested, name = measure.within(self)
        test = against_margin(
            tested.estimate(name),
            functools.partial(tested.conf_int, name=name),
            margin=margin,
            better=better,
            alpha=alpha,
            is_risk=measure.is_risk,
            measure=measure,
        )
        return self.pass_findings_to(test)

    def as_function_of_estimates(self, function: Callable[[Params], Any]) -> Callable[..., Any]:
        """Turn a function of the parameters by name into one of their flat vector."""
        traceable = as_function(function, "function")
        return lambda estimates: jnp.asarray(traceable(self.by_name(estimates)), float)

    def table(self) -> Table:
        """Return each parameter with its standard error and its interval; of a batch, each fit."""
        title = f"With {percent()} intervals"
        if not self.is_single():
            low, high = self.conf_int(shown_level())
            figures = {"effect": self.effect, "se": self.se, "low": low, "high": high}
            return batch_table(self, figures | {"p_value": self.p_value}, title)

        params = self.params
        stderr = self.stderr
        entries: list[tuple[AnyArray, ...]] = []
        for name, _ in self.layout:
            low, high = self.conf_int(shown_level(), name=name)
            columns = [np.ravel(values) for values in (params[name], stderr[name], low, high)]
            entries.extend(zip(*columns, strict=True))
        rows = [(name, *values) for name, values in zip(self.names, entries, strict=True)]
        return Table(("parameter", "estimate", "se", "low", "high"), rows, title)

    def blocks(self) -> list[Block]:
        if self.is_single():
            return fit_blocks(self, self.account, self.table())
        return batch_blocks(self, self.account.model, self.table(), "fits")

    def headline(self) -> dict[str, Any]:
        account = self.account
        is_checked = self.is_single()
        return {
            "model": account.model,
            **picked(self, "effect", "se", "sampling_se", "extrapolation_sd"),
            "conf_int": self.conf_int(shown_level()),
            "level": shown_level(),
            **picked(self, "p_value", "n_standard", "n_new", "variance"),
            "status": status_names(self.status),
            **picked(self, "params", "stderr", "statistics", "flow"),
            **picked(account, "n_dropped", "patients", "remarks"),
            "flags": self.flags if is_checked else None,
            "findings": self.findings if is_checked else None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.inputs is None or self.is_live or self.stored_account is not None:
            return
        account = computed(self).get("account") or unversioned.summary_text(self, self.inputs)
        inputs = unversioned.with_readable_model(self.inputs)
        vars(self).update(stored_account=account, inputs=inputs)

    def for_storing(self) -> "Fit":
        return replaced(self, stored_account=self.account, stored_curve=storable_curve(self))


def data_doubts(fits: Iterable[Fit]) -> list[Check]:
    """Return what was doubted in reading the data of several fits, once each."""
    by_advice = {
        check.advice: check
        for fit in fits
        for check in fit.account.checks
        if check.name in DATA_FLAGS and check.flagged
    }
    return list(by_advice.values())


def storable_curve(result: Any) -> Any:
    """Return the curve of a fit or a bootstrap, or None where it cannot be had."""
    try:
        return result.curve
    except InputError as error:
        warn(f"The result is stored without its curves. {error}")
        return None
