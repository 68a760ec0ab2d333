"""The `DiscreteCox` model, and its estimating equations (Eq 18-19)."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxtrials.assured.discrete_cox import curves
from jaxtrials.assured.discrete_cox.checks import cox_lack_of_fit, proportional_odds
from jaxtrials.assured.discrete_cox.data import CoxData, TimeBasis, cox_data
from jaxtrials.assured.discrete_cox.projection import summaries
from jaxtrials.assured.discrete_cox.sizes import Sizes, infer_sizes
from jaxtrials.assured.discrete_cox.variance import summaries_cov
from jaxtrials.assured.parts.outcomes import crude_survival_gain, survival_checks, survival_rules
from jaxtrials.assured.parts.projection import ProjectionModel
from jaxtrials.assured.parts.published import DEGREE, HORIZON, KNOT, LOG
from jaxtrials.assured.survival.curves import Curve
from jaxtrials.data import AnyArray, InputError, Rule, Trial, as_scalar, replaced, whole
from jaxtrials.engine import Check, Counterfactual, Fitted, Flag, Model
from jaxtrials.engine.equations import parts_of_total
from jaxtrials.engine.parameters import Params, Weights
from jaxtrials.engine.runtime.functions import as_function
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.engine.traits import Traits
from jaxtrials.regression import kaplan_meier


def equations(s: Array, Es: Array, c: Array | None, varying: int) -> Array:
    """The score of the conditional likelihood, Eq 18-19: a sum over the event times k.

    s_k sums X and the covariates over the d_k standard patients who fail at time k. Es_k is its
    mean were each set of d_k in the risk set to fail with a chance in proportion to its odds. The
    first `varying` columns have the slopes beta . c_k, where c is the time basis.
    """
    residuals = s - Es
    if c is None:
        return jnp.sum(residuals, axis=0)
    for_beta = residuals[:, :varying].T @ c
    for_gamma = jnp.sum(residuals[:, varying:], axis=0)
    return jnp.append(for_beta, for_gamma)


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
    traits: ClassVar[Traits] = Traits(whole_patients=True)
    _explanations: ClassVar[dict[Status, str]] = _EXPLANATIONS

    horizon: AnyArray
    time_basis: TimeBasis | None
    event_times: int | None = eqx.field(static=True)
    max_ties: int | None = eqx.field(static=True)
    sizes: Sizes | None = eqx.field(repr=False)  # None until `sized` has seen a trial.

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
            is_fractional = trial.weights != trial.weights.round()
            yield Rule("weights", is_fractional, "is fractional", remedy)

    def sized(self, trial: Trial, *, resampling: bool) -> "DiscreteCox":
        if trial.event is None:
            raise InputError(
                "DiscreteCox needs event= (--event): 1 where y ends in an event, 0 if censored."
            )
        sizes = infer_sizes(
            trial,
            resampling=resampling,
            event_times=self.event_times,
            max_ties=self.max_ties,
            typical=self.sizes,
        )
        return replaced(self, sizes=sizes)

    def fallback(self) -> "DiscreteCox | None":
        sizes = self._known_sizes()
        return None if sizes.sure else replaced(self, sizes=sizes.for_retry())

    def bounded(self, typical: Trial, times: int | None) -> list[Model]:
        sizes = self.sized(typical, resampling=True)._known_sizes()
        model = replaced(
            self, sizes=sizes._replace(arms=None), event_times=self.event_times or times
        )
        if self.max_ties is None:
            return [model]
        return [model, replaced(model, max_ties=None)]

    def cost(self, rows: int) -> int:
        sizes = self._known_sizes()
        return max(rows, 8 * sizes.standard * sizes.standard_times)

    def _known_sizes(self) -> Sizes:
        assert self.sizes is not None, "The model has not been sized for a trial."
        return self.sizes

    def prepare(self, trial: Trial) -> CoxData:
        terms, n_from_x = self.raw_terms(trial)
        return cox_data(
            trial,
            terms,
            n_from_x=n_from_x,
            sizes=self._known_sizes(),
            time_basis=self.time_basis,
            horizon=self.horizon,
        )

    def start(self, data: CoxData) -> Params:
        return {"coefficients": data.cox.zeros()}

    def total(self, params: Params, data: CoxData, weights: Weights) -> Array:
        cox = data.cox
        counts = cox.counts(weights)
        means = cox.conditional_means(params["coefficients"], counts)
        return equations(s=counts.totals, Es=means, c=cox.basis, varying=cox.n_varying)

    def patient_terms(self, params: Params, data: CoxData, trial: Trial) -> list[Array]:
        has_covariates = len(data.scale) > data.cox.n_varying
        gamma = params["gamma"] if has_covariates else jnp.zeros(0)
        units = data.units()
        root = {"coefficients": jnp.append(params["beta"], gamma) * units}
        return [parts_of_total(self, root, data, trial.weights) * units[None]]

    def solve(self, data: CoxData, weights: Weights, near: Params | None) -> Root:
        cox = data.cox
        counts = cox.counts(weights)
        coefficients, status = cox.solve(counts, near=near["coefficients"] if near else None)

        inputs, _ = ravel_pytree((cox.columns, data.new_columns, cox.basis))
        exceeds_bound = cox.sets.overflows | data.new.overflows
        if self.max_ties:
            exceeds_bound |= jnp.max(counts.failing) > self.max_ties
        status = first_failure(
            (~jnp.isfinite(jnp.sum(inputs)), Status.INVALID_DATA),
            (exceeds_bound, Status.BOUND_TOO_SMALL),
            status,
        )
        return Root(params={"coefficients": coefficients}, status=status)

    def report(self, params: Params, data: CoxData, weights: Weights) -> Params:
        coefficients = params["coefficients"]
        alphas = data.alphas(coefficients, data.cox.counts(weights))
        hazards = kaplan_meier.hazards(data.new, weights)
        return summaries(data, coefficients, alphas, hazards, weights=weights, horizon=self.horizon)

    def model_cov(
        self, params: Params, data: CoxData, weights: Weights, sensitivity: Array
    ) -> Array:
        return summaries_cov(
            data, params["coefficients"], weights, sensitivity=sensitivity, horizon=self.horizon
        )

    def curve(self, fit: Fitted, replicate: Callable[..., Any] | None) -> Curve:
        return curves.survival_curve(fit, replicate)

    def patient_curve(self, curve: Curve, patient: Trial) -> dict[str, AnyArray]:
        """Return one patient's times, survival and standard errors, for `Curve.at`."""
        return curves.patient_curve(curve, patient)

    def estimand(self, trial: Trial) -> str:
        return "survival"

    def counterfactual(self, fit: Fitted) -> Counterfactual:
        inputs = fit.live()
        model = inputs.sized
        coefficients = inputs.root["coefficients"]

        def survival(params: Params, patients: Trial) -> AnyArray:
            return curves.survival_at_horizon(model, inputs.trial, coefficients, patients)

        # `curve.at` would give a band too, but at the cost of a sandwich for each x.
        return Counterfactual(survival, has_band=False)

    def tests(self, fit: Fitted) -> dict[str, Callable[[], Check]]:
        return {
            "lack_of_fit": partial(cox_lack_of_fit, fit),
            "proportional_odds": partial(proportional_odds, fit),
        }

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        if trial.event is None:
            return
        time_bases = [None] if options["time_basis"] is None else [None, options["time_basis"]]
        for time_basis in time_bases:
            yield cls(options["horizon"], options["transform"], time_basis)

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
