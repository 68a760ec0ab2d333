"""The result of `fit`, and its summary in words."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import AnyArray, InputError, is_traced, replaced, warn
from jaxtrials.data.labels import spelled
from jaxtrials.data.source import Step, flow_of, named_steps
from jaxtrials.data.trial import Trial, without_earlier
from jaxtrials.engine import display
from jaxtrials.engine.check import Check, flag_keys
from jaxtrials.engine.compiled import to_numpy, working_precision
from jaxtrials.engine.description import bandwidth_of
from jaxtrials.engine.display import PLAIN, Block, Bullets, Rounding, Table, number, p_text
from jaxtrials.engine.equations import Params, flat_names
from jaxtrials.engine.estimate import Estimate
from jaxtrials.engine.fitted import Fitted, Inputs
from jaxtrials.engine.records import Record, Result, on_demand, picked, unstored
from jaxtrials.engine.requirements import undeclared_columns
from jaxtrials.engine.results.non_inferiority import NonInferiority, against_margin
from jaxtrials.engine.runtime.functions import as_function, if_unchanged
from jaxtrials.engine.runtime.gradients import masking_gradients, nan_unless
from jaxtrials.engine.screening import cheap_checks
from jaxtrials.engine.status import Status

CAVEAT = (
    "No check can prove the extrapolation, since no patient like those assured the new treatment "
    "had the standard one in this trial. Backtest the model on an earlier trial if you can."
)
LOCAL_CAVEAT = (
    "The effect at the cutoff answers a different question from the effect among all the treated. "
    "The two differ wherever the effect changes with the baseline measurement."
)
ASSUMPTIONS, DOUBTS = "The model assumes", "Reasons for doubt"
DATA_FLAGS = {"reading", "missing_code", "repeated_id", "censoring_code"}


DATA_FLAGS |= {"kind_missing", "unweighted_loss"}
_ROWS_SHOWN = 20


def caveat(is_local: bool) -> str:
    """Return what no check can settle about an effect at the cutoff, or among all the treated."""
    return LOCAL_CAVEAT if is_local else CAVEAT


class SummaryText(Record, kind="account"):
    """All that a summary says beyond the numbers, in a form that outlives the model and data."""

    model: str
    patients: str
    meaning: str
    assumptions: tuple[str, ...]
    naive: tuple[str, float] | None
    checks: tuple[Check, ...]
    n_dropped: int
    is_assured: bool
    remarks: tuple[str, ...] = ()
    unlisted: tuple[str, ...] = ()
    is_local: bool = False
    within_band: tuple[float, float] | None = None
    flow: tuple[Step, ...] = ()


def describe(fit: Fitted) -> SummaryText:
    """Gather the words for a concrete fit."""
    model, trial = fit.model, fit.trial
    if not fit.is_single():  # The words and the checks would differ from fit to fit.
        is_assured = trial.allocation is not None
        return SummaryText(type(model).__name__, "", "", (), None, (), trial.n_dropped, is_assured)
    patients = describe_patients(trial)
    if doubt := undeclared_columns(model, trial):
        patients += f" Not checked: {doubt}."
    is_assured = trial.allocation is not None
    is_band = is_assured and trial.allocation.is_band
    examined = bool(fit.ok) and not fit.is_derived
    return SummaryText(
        model=type(model).__name__,
        patients=patients,
        meaning=model.meaning(trial),
        assumptions=tuple(model.assumptions(trial)),
        naive=model.naive(without_earlier(trial)) if examined and is_assured else None,
        checks=tuple(cheap_checks(fit)) if examined else (),
        n_dropped=trial.n_dropped,
        is_assured=is_assured,
        remarks=(*([_window(fit)] if examined and model.is_local else []), *model.remarks(trial)),
        unlisted=model.unlisted,
        is_local=model.is_local,
        within_band=model.within_band(trial) if examined and is_band else None,
        flow=flow_of(trial),
    )


def is_risk(fit: Fitted) -> bool:
    """Return whether the effect is known to be a difference of two risks or survivals."""
    if fit.inputs is None or fit.is_derived or "effect" in fit.ratios:
        return bool(fit.difference_of)
    estimand, y = fit.model.estimand(fit.trial), fit.trial.y
    is_mean = (estimand == "mean" or fit.model.is_local) and not is_traced(y)
    return estimand in ("risk", "survival") or (is_mean and bool(np.isin(y, (0, 1)).all()))


def rounding_of(fit: Fitted) -> Rounding:
    """Return how a report writes the effect, and other figures on its scale."""
    return Rounding(fit.se, is_risk(fit))


def _window(fit: Fitted) -> str:
    trial, width = fit.trial, bandwidth_of(fit)
    inside = abs(trial.x - trial.allocation.cutoff) < width * (1 - 1e-6)
    near = trial.frequencies * (inside & (trial.analysis_weights > 0))
    return (
        f"It rests on the {number(near @ ~trial.treated)} standard and "
        f"{number(near @ trial.treated)} treated patients whose {trial.source.name('x')} is within "
        f"the bandwidth, {number(width)}, of the cutoff."
    )


def describe_patients(trial: Trial) -> str:
    """Say who is in each arm, and who was left out."""
    source = trial.source
    has_labels = "treated" in dict(source.columns)
    standard, new = (
        f" ({spelled(label, code=True)})" if has_labels and label != role else ""
        for label, role in zip(source.arms, ("standard", "new"), strict=True)
    )
    rule = trial.allocation and f", given where {trial.allocation.describe(source.name('x'))}"
    return (
        f"{number(trial.n_standard)} patients had the standard treatment{standard} and "
        f"{number(trial.n_new)} the new one{new}{rule or ''}.{source.describe_left_out()}"
    ) + _describe_departures(trial)


def _describe_departures(trial: Trial) -> str:
    """Return sentences on lost outcomes, sampling and other treatments, each after a space."""
    text, (standard, new) = "", trial.n_lost
    if standard + new:
        shares = standard / (standard + trial.n_standard), new / (new + trial.n_new)
        how = "" if trial.seen is None else ", and the rest are weighted to stand for them"
        text += (
            f" The outcome is missing for {number(standard)} standard ({shares[0]:.0%}) and "
            f"{number(new)} treated patients ({shares[1]:.0%}){how}."
        )
    if trial.earlier is not None:
        text += f" An earlier cohort of {number(trial.n_earlier)} had the standard treatment."
    if trial.hold_arms:
        text += " The arms are held as given, whatever the rule says of the present x."
    if trial.sampling_weights is not None:
        text += " Patients have sampling weights."
    if trial.received is not None:
        crossed = trial.analysed * (trial.received != trial.treated)
        text += (
            f" Those are the arms as allocated: {number(crossed @ trial.controls)} standard and "
            f"{number(crossed @ trial.treated)} treated patients took the other treatment. The "
            "effect is that of the allocation, and not of taking the treatment."
        )
    return text


def fit_blocks(
    fit: Fitted, account: SummaryText, table: Table, *, with_caveat: bool = True
) -> list[Block]:
    """Lay out the summary of a fit."""
    opening = f"{account.model}: {account.patients}"
    if not fit.ok:
        return [opening, f"There is no estimate. {Status(int(fit.status)).message}"]
    if fit.is_derived:
        return [opening, "A function of the parameters, by the delta method.", table]
    flags = [check.advice for check in account.checks if check.flagged]
    *naive, listed = other_figures(fit, account, table)
    blocks = [opening, *effect_sentences(fit, account), *naive, Bullets(DOUBTS, flags), listed]
    blocks.append(Bullets(ASSUMPTIONS, account.assumptions))
    if account.is_assured and with_caveat:
        passed = "" if flags else "None of the quick checks found a problem. "
        blocks.append(passed + caveat(account.is_local))
    return blocks


def other_figures(
    fit: Fitted, account: SummaryText, table: Table, show: Rounding = PLAIN
) -> list[Block]:
    """Return any naive comparison, and then the table without its unlisted parameters."""
    shown = flat_names(tuple(each for each in fit.layout if each[0] not in account.unlisted))
    listed = table._replace(rows=[row for row in table.rows if row[0] in shown])
    listed = show.table(listed, ("effect", "complier_effect", *fit.probabilities))
    if not account.naive:
        return [listed]
    return [
        f"For contrast, {account.naive[0]} between the arms is {show.amount(account.naive[1])}. "
        "That naive figure ignores how patients were allocated, and does not estimate the effect.",
        listed,
    ]


def effect_sentences(fit: Fitted, account: SummaryText, show: Rounding = PLAIN) -> list[str]:
    """Say what the effect is estimated to be, and what a reader should know of that."""
    blocks = [_effect_sentence(fit, account.meaning, show)]
    if fit.extrapolation_sd:
        blocks.append(
            f"That standard error has two parts: {show(fit.sampling_se)} for chance, and "
            f"{show(fit.extrapolation_sd)} for what the data cannot settle about the standard "
            "treatment beyond the cutoff. They add in quadrature, and more patients do little "
            "for the second."
        )
    if "complier_effect" in fit.names:
        blocks.append(
            "Among those who take what they are allocated, the effect of the treatment itself is "
            f"{display.with_interval(fit, 'complier_effect', show)}, if the allocation acts only "
            "through it."
        )
    if account.within_band:
        inside = Estimate(*account.within_band, scale=fit.estimate().scale)
        blocks.append(
            f"Within the band alone, the randomised answer, which needs no model, is "
            f"{show.interval(inside.value, *inside.conf_int())}."
        )
    return [*blocks, *account.remarks]


def _effect_sentence(fit: Fitted, meaning: str, show: Rounding) -> str:
    low, high = fit.conf_int()
    if np.isnan(fit.se):
        error = "no treated patient had an event, so this is a one-sided 97.5% limit"
    else:
        kind = "total" if fit.extrapolation_sd else fit.variance
        error = f"{kind} standard error {show(fit.se)}"
    return (
        f"{meaning[0].upper()}{meaning[1:]} is estimated at {show.amount(fit.effect)} "
        f"(95% interval {show(low)} to {show(high)}; {error}; {p_text(fit.p_value)})."
    )


def status_names(status: AnyArray) -> Any:
    """Return the name of a status, or nested lists of the names of a batch's."""
    codes = np.asarray(status)
    return [*map(status_names, codes)] if codes.ndim else Status(int(codes)).name


def batch_table(fits: Fitted, figures: dict[str, AnyArray], title: str) -> Table:
    """Return a row for each fit: its place, its status and these figures, one column an entry."""
    shape = fits.batch_shape
    places = ["fit"] if len(shape) == 1 else [f"fit_{axis}" for axis in range(len(shape))]
    columns = dict(zip(places, np.indices(shape), strict=True))
    columns["status"] = np.array(status_names(fits.status), object)
    for name, values in {**figures, "n_standard": fits.n_standard, "n_new": fits.n_new}.items():
        for index in np.ndindex(np.shape(values)[len(shape) :]):
            columns[name + (str(list(index)) if index else "")] = np.asarray(values)[..., *index]
    rows = zip(*(values.ravel().tolist() for values in columns.values()), strict=True)
    return Table(tuple(columns), list(rows), title)


def batch_blocks(fits: Fitted, model: str, table: Table, kind: str) -> list[Block]:
    """Lay out the summary of a batch of this `kind` of result."""
    codes, counts = np.unique(np.asarray(fits.status), return_counts=True)
    size = " by ".join(map(str, fits.batch_shape))
    blocks: list[Block] = [f"{model}: a batch of {size} {kind}."]
    if fits.is_derived:
        blocks.append("The effect here is a function of the parameters.")
    for code, count in zip(map(Status, codes.tolist()), counts, strict=True):
        if code != Status.OK:
            blocks.append(f"No estimate for {count} of them ({code.name}). {code.message}")
    blocks.append(table._replace(rows=table.rows[:_ROWS_SHOWN]))
    if len(table.rows) > _ROWS_SHOWN:
        blocks.append(f"These are the first {_ROWS_SHOWN}; to_frame() has them all.")
    return [*blocks, "No checks are run on a batch. Fit one trial concretely to see them."]


def data_doubts(fits: Iterable[Any]) -> list[Check]:
    """Return what was doubted in reading the data of several fits, once each."""
    checks = (check for fit in fits for check in fit.account.checks)
    return list({c.advice: c for c in checks if c.name in DATA_FLAGS and c.flagged}.values())


def storable_curve(result: Any) -> Any:
    """Return the curve of a fit or a bootstrap, or None where it cannot be had."""
    try:
        return result.curve
    except InputError as error:
        warn(f"The result is stored without its curves. {error}")
        return None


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
