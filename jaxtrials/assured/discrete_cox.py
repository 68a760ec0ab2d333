"""Observed against projected survival, from the exact discrete Cox model."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxtrials.assured.parts.outcomes import crude_survival_gain, survival_checks, survival_rules
from jaxtrials.assured.parts.projection import ProjectionModel, cox_lack_of_fit, proportional_odds
from jaxtrials.assured.parts.published import DEGREE, HORIZON, KNOT, LOG
from jaxtrials.assured.survival import cox_projection
from jaxtrials.assured.survival.cox_projection import CoxData, at_horizon, patient_curve
from jaxtrials.assured.survival.cox_sizes import arms_of, infer_sizes
from jaxtrials.assured.survival.curves import Curve
from jaxtrials.data import AnyArray, InputError, Rule, Trial, as_scalar, replaced, whole
from jaxtrials.engine import Check, Counterfactual, Fitted, Flag, Model, centre_and_scale
from jaxtrials.engine.equations import Params, Weights, flatten, parts_of_total
from jaxtrials.engine.runtime.functions import as_function, columns_of
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.regression import kaplan_meier
from jaxtrials.regression.cox import Cox


def equations(s: Array, Es: Array, c: Array | None, varying: int) -> Array:
    """The score of the conditional likelihood, Eq 18-19: a sum over the event times k.

    s_k sums X and the covariates over the d_k standard patients who fail at time k. Es_k is its
    mean were each set of d_k in the risk set to fail with a chance in proportion to its odds. The
    first `varying` columns have the slopes beta . c_k, where c is the time basis.

    Eq 20-25 and 28-29 are in `survival/cox_projection.py`, and 26-27 in `regression/cox.py`.
    """
    if c is None:
        return jnp.sum(s - Es, axis=0)
    return jnp.append((s - Es)[:, :varying].T @ c, jnp.sum((s - Es)[:, varying:], axis=0))


_EXPLANATIONS = {
    Status.COLLINEAR: (
        "A covariate is constant within the standard arm's risk sets, or terms are collinear, or "
        "a term of the time basis is zero at every event time. Remove it, or move the knot."
    ),
    Status.SEPARATED: (
        "The likelihood is monotone (separation): those who fail always have the most extreme "
        "value of some term, so its coefficient is infinite. Remove or coarsen that term."
    ),
    Status.BOUND_TOO_SMALL: "The data exceed event_times or max_ties. Raise it, or leave it out.",
    Status.INVALID_DATA: "The time basis is not finite at some event time. Use one that is.",
}


class DiscreteCox(ProjectionModel):
    """Finkelstein, Levin and Robbins's (1996, Eq 18-29) projection of survival.

    Among standard patients, the log odds of failing at event time k are

        alpha_k + (beta . time_basis(t_k)) X + gamma . covariates,      X = transform(x)

    beta and gamma maximise the exact conditional likelihood (R's ties="exact"). The
    "counterfactual" is the treated patients' mean survival under that model, "observed" is
    their Kaplan-Meier survival, and the effect is observed less counterfactual at `horizon`.
    "rmst_difference" does the same for the area under the curves. `fit.curve` has every time up
    to the horizon. It assumes that the model holds beyond the cutoff, and that censoring is
    independent of outcome. `variance="model"` is Eq 24 plus Greenwood's formula; the sandwich
    (ours) also counts the sampling of the treated patients' x.

    y is the time. Times that agree to 8 digits are tied. Weights must be whole numbers.

    The likelihood's denominator is an elementary symmetric polynomial, computed by Newton's
    identities from the sums of powers of the odds. The terms fall like powers of the largest odds
    of failing, so a few dozen serve a tie of any size (ours). Where the terms show that fewer than
    about 10 digits would survive, as when many are tied and failing is likely, that time is
    computed by Fourier inversion on 20 points, which is slower.

    Args:
        horizon: The time at which survival is compared.
        transform: x -> X, a number or a vector.
        time_basis: t -> a vector, such as (1, max(0, t - knot)). By default beta is constant.
        event_times: A bound on either arm's distinct event times, which saves work where times
            are traced. Without it the bound is the number of patients.
        max_ties: A bound on the events at one time, which need not be given. Data or replicates
            beyond either bound get a failure status.

    >>> import numpy as np, jaxtrials as jt
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=250)
    >>> month = rng.geometric(np.where(x > 0.5, 0.01, 0.05 * np.exp(0.3 * x)))  # Simulated.
    >>> trial = jt.Trial(x, np.minimum(month, 24), jt.above(0.5), event=month <= 24)
    >>> bool(jt.fit(jt.DiscreteCox(horizon=12), trial).conf_int()[0] > 0)
    True
    """

    probabilities: ClassVar[tuple[str, ...]] = ("observed", "counterfactual")
    difference_of: ClassVar[tuple[str, ...]] = probabilities
    uses: ClassVar[tuple[str, ...]] = ("event", "covariates")
    flags: ClassVar[tuple[Flag, ...]] = (HORIZON, KNOT, LOG, DEGREE)
    _explanations: ClassVar[dict[Status, str]] = _EXPLANATIONS

    horizon: AnyArray
    time_basis: Any
    event_times: int | None = eqx.field(static=True)
    max_ties: int | None = eqx.field(static=True)
    sizes: Any = eqx.field(repr=False)

    def __init__(
        self,
        horizon: float,
        transform: Callable[..., Any] | None = None,
        time_basis: Callable[..., Any] | None = None,
        *,
        event_times: int | None = None,
        max_ties: int | None = None,
    ) -> None:
        self.horizon = as_scalar(horizon, "horizon", positive=True)
        self.transform = transform
        self.time_basis = as_function(time_basis, "time_basis")
        self.event_times = None if event_times is None else whole("event_times", event_times)
        self.max_ties = None if max_ties is None else whole("max_ties", max_ties)
        self.sizes = None

    def rules(self, trial: Trial) -> Iterator[Rule]:
        yield from survival_rules(trial, self.horizon)
        if trial.sampling_weights is not None or trial.seen is not None:
            remedy = 'Its exact likelihood counts patients. Use Smooth, or incomplete="drop".'
            yield Rule("DiscreteCox", np.True_, "cannot weight for sampling or for loss", remedy)
        if trial.weights is not None:
            remedy = "The exact likelihood counts patients, so weights must be whole numbers."
            yield Rule("weights", trial.weights != trial.weights.round(), "is fractional", remedy)

    def sized(self, trial: Trial, *, resampling: bool) -> "DiscreteCox":
        if trial.event is None:
            raise InputError(
                "DiscreteCox needs event= (--event): 1 where y ends in an event, 0 if censored."
            )
        return replaced(self, sizes=infer_sizes(self, trial, resampling=resampling))

    def fallback(self) -> "DiscreteCox | None":
        return None if self.sizes.sure else replaced(self, sizes=self.sizes.surer())

    def bounded(self, typical: Trial, times: int | None) -> list[Model]:
        sizes = self.sized(typical, resampling=True).sizes._replace(arms=None)
        model = replaced(self, sizes=sizes, event_times=self.event_times or times)
        return [replaced(model, max_ties=ties) for ties in dict.fromkeys([self.max_ties, None])]

    def cost(self, rows: int) -> int:
        return max(rows, 8 * self.sizes.standard * self.sizes.standard_times)

    def prepare(self, trial: Trial) -> CoxData:
        sizes, (raw, from_x) = self.sizes, self.raw_terms(trial)
        standard, new = sizes.arms or arms_of(trial, sizes)
        centre, scale = centre_and_scale(raw, trial.weights * ~trial.treated)
        columns = (raw - centre[None]) / scale[None]
        basis, basis_scale = None, jnp.ones(1)
        if self.time_basis is not None:
            real = jnp.isfinite(standard.times)
            basis = columns_of(self.time_basis, jnp.where(real, standard.times, self.horizon))
            basis = jnp.where(real[:, None], basis, 0)
            size = jax.lax.stop_gradient(jnp.max(jnp.abs(basis), axis=0))
            basis_scale = jnp.where(size > 0, size, 1)
            basis = basis / basis_scale[None]
        own, theirs = (jnp.where(s.present[:, None], s.own(columns), 0) for s in (standard, new))
        cox = Cox(standard, own, basis, from_x, sizes.ties or 1, sizes.slots or 1, sizes.sure)
        return CoxData(cox, new, theirs, centre, scale, basis_scale)

    def start(self, data: CoxData) -> Params:
        return {"coefficients": data.cox.zeros()}

    def total(self, params: Params, data: CoxData, weights: Weights) -> Array:
        cox, counts = data.cox, data.cox.counts(weights)
        means = cox.conditional_means(params["coefficients"], counts)
        return equations(counts.totals, means, cox.basis, cox.varying)

    def patient_terms(self, params: Params, data: CoxData, trial: Trial) -> list[Array]:
        of_x, further = jnp.split(data.scale, [data.cox.varying])
        units = jnp.append(jnp.outer(of_x, data.basis_scale), further)
        slopes = jnp.append(params["beta"], params["gamma"] if len(further) else jnp.zeros(0))
        root = {"coefficients": slopes * units}
        return [parts_of_total(self, root, data, trial.weights) * units[None]]

    def solve(self, data: CoxData, weights: Weights, near: Params | None) -> Root:
        cox, counts = data.cox, data.cox.counts(weights)
        coefficients, status = cox.solve(counts, near["coefficients"] if near else None)
        inputs, _ = ravel_pytree((cox.columns, data.new_columns, cox.basis))
        too_many = cox.sets.overflows | data.new.overflows
        if self.max_ties:
            too_many |= jnp.max(counts.failing) > self.max_ties
        status = first_failure(
            (~jnp.isfinite(jnp.sum(inputs)), Status.INVALID_DATA),
            (too_many, Status.BOUND_TOO_SMALL),
            status,
        )
        return Root({"coefficients": coefficients}, status)

    def report(self, params: Params, data: CoxData, weights: Weights) -> Params:
        fitted, counts = params["coefficients"], data.cox.counts(weights)
        alphas, hazards = data.alphas(fitted, counts), kaplan_meier.hazards(data.new, weights)
        return self._summaries(fitted, alphas, hazards, data, weights)

    def model_cov(
        self, params: Params, data: CoxData, weights: Weights, sensitivity: Array
    ) -> Array:
        fitted, counts = params["coefficients"], data.cox.counts(weights)
        information = -data.cox.linearised(fitted, counts)[1]
        in_alphas, in_hazards = jax.jacrev(
            lambda alphas, hazards: flatten(
                self._summaries(fitted, alphas, hazards, data, weights)
            ),
            (0, 1),
        )(data.alphas(fitted, counts), kaplan_meier.hazards(data.new, weights))
        return (
            sensitivity @ information @ sensitivity.T
            + in_alphas * data.alpha_variances(fitted, counts)[None] @ in_alphas.T
            + in_hazards * kaplan_meier.hazard_variances(data.new, weights)[None] @ in_hazards.T
        )

    def curve(self, fit: Fitted, replicate: Callable[..., Any] | None) -> Any:
        return cox_projection.survival_curve(fit, replicate)

    def patient_curve(self, curve: Curve, patient: Trial) -> dict[str, AnyArray]:
        """Return one patient's times, survival and standard errors, for `Curve.at`."""
        return patient_curve(curve, patient)

    def estimand(self, trial: Trial) -> str:
        return "survival"

    def counterfactual(self, fit: Fitted) -> Counterfactual:
        # `curve.at` would give a band too, but at the cost of a sandwich for each x.
        model, trial, fitted = fit.live().sized, fit.trial, fit.live().root["coefficients"]
        return Counterfactual(lambda _, new: at_horizon(model, trial, fitted, new), has_band=False)

    def tests(self, fit: Fitted) -> dict[str, Callable[[], Check]]:
        return {
            "lack_of_fit": partial(cox_lack_of_fit, fit),
            "proportional_odds": partial(proportional_odds, fit),
        }

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        if trial.event is not None:
            for basis in dict.fromkeys([None, options["time_basis"]]):
                yield cls(options["horizon"], options["transform"], basis)

    def assumptions(self, trial: Trial) -> list[str]:
        slope = "is constant" if self.time_basis is None else "follows the time basis"
        return [
            f"On the standard treatment, the log hazard odds are {self.linear_in(trial.source)}.",
            f"The slope of that line {slope} over time.",
            "Censoring says nothing about when the event would have come.",
        ]

    def naive(self, trial: Trial) -> tuple[str, float]:
        return crude_survival_gain(trial, self.horizon)

    def checks(self, fit: Fitted) -> Iterator[Check]:
        return survival_checks(fit, self.horizon)

    def _summaries(
        self, fitted: Array, alphas: Array, hazards: Array, data: CoxData, weights: Weights
    ) -> Params:
        (columns, shares), counts = data.treated(weights), data.cox.counts(weights)
        observed, lost = data.observed(hazards, self.horizon)
        each = data.at_horizon(fitted, alphas, counts, columns, self.horizon)
        counterfactual, would_lose = each @ shares
        beta, gamma = data.cox.split(fitted)
        beta = beta / data.scale[: len(beta), None] / data.basis_scale[None]
        return {
            "effect": observed - counterfactual,
            "observed": observed,
            "counterfactual": counterfactual,
            "rmst_difference": would_lose - lost,
            "beta": beta[0] if len(beta) == 1 else beta,
        } | ({"gamma": gamma / data.scale[len(beta) :]} if gamma.size else {})
