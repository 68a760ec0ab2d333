"""The effect for patients at the cutoff, from the jump between two local regressions."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrials.assured.parts.bandwidth import best_bandwidth
from jaxtrials.assured.parts.outcomes import crude_difference
from jaxtrials.assured.parts.window import INSIDE, LINEAR, QUADRATIC, Covariates, adjusted, window
from jaxtrials.data import AnyArray, InputError, as_scalar, replaced, take_rows
from jaxtrials.data.rules import Rule, count_up_to_three
from jaxtrials.data.trial import Trial, unchecked
from jaxtrials.engine import Check, Fitted, Model, Params, Weights, number
from jaxtrials.engine.description import Counterfactual, Diagnostics, Flag, Variation
from jaxtrials.engine.numerics.algebra import cross_product, mean, quotient
from jaxtrials.engine.numerics.inversion import inverse, is_singular
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.engine.widening import likely_widening


def equations(K: Array, X: Array, y: Array, jump: Array, others: Array) -> Array:
    """Least squares with the weights K. X is T, 1, u and Tu; for quadratics, also u^2 and Tu^2."""
    return X * (K * (y - X @ jnp.append(jump, others)))[:, None]


class Data(NamedTuple):
    """The local regressions' terms. The outcomes are y and then any `received`."""

    K: Float[Array, " n"]
    X: Float[Array, "n 6"]
    outcomes: Float[Array, "n m"]  # Less their `levels`, and their part in any covariates.
    levels: Float[Array, " m"]  # The outcomes' means in the window.
    slopes: Float[Array, " k"]  # Of y on the covariates.
    bandwidth: Array
    is_sparse: Bool[Array, ""]
    covariates: Covariates | None  # Only where their slopes are among the unknowns.


class _Regression(NamedTuple):
    """One local regression, and the names that its coefficients have among the parameters."""

    jump: str
    others: str
    outcome: int  # A column of `Data.outcomes`.
    n_columns: int  # The first so many of `Data.X`.


_REGRESSIONS = (
    _Regression(jump="conventional", others="lines", outcome=0, n_columns=LINEAR),
    _Regression(jump="effect", others="curves", outcome=0, n_columns=QUADRATIC),
    _Regression(jump="uptake", others="uptake_curves", outcome=1, n_columns=QUADRATIC),
)
_FEWEST = 5  # Each arm needs this many patients in the window.
_AMPLE = 500  # With this many, the sandwich needs no correction.
_MUCH_WIDER = 1.15
_REFUSED = {
    "event": "takes no censored times, since their mean is not seen. Where all were followed to "
    "one time, give survival to that time as a binary y",
    "exposure": "takes no exposure, since it compares means and not rates. Give each patient's "
    "count over exposure as y",
}


class AtCutoff(Model):
    """The effect for patients at the cutoff: a regression discontinuity, sharp or fuzzy.

    With u = (x - cutoff) / h towards the treated side, and T = 1 for the treated, least squares
    with the weights max(0, 1 - |u|) fits

        mean y = a + b u + c u^2 + T (effect + d u + e u^2)

    "conventional" is the same jump without u^2. `effect` is that jump corrected for its bias, and
    the sandwich is the robust variance of Calonico, Cattaneo and Titiunik (2014). With `received`,
    "uptake" is the jump in the treatment taken, and "complier_effect" is effect / uptake.

    It assumes only that mean y on each treatment is smooth in x at the cutoff. It says nothing of
    treated patients farther out, on whom the other models report. y is a measurement or binary.

    Covariates and an auxiliary are first taken out of y, with slopes that are fitted beside the
    lines (Calonico, Cattaneo, Farrell and Titiunik 2019). The sandwich, the bootstrap and
    derivatives in the weights hold those slopes fixed; the corrected variance and the jackknife
    count them.

    The default h comes from the 2014 paper's three pilot steps. The rest is ours: h widens to hold
    three values of x and ten patients in each arm, and to twice any gap at the cutoff; and it
    narrows to the h for `received`, if ten patients within that broke the rule. A fit fails unless
    each arm has five patients within h, at three values, one of them within h / 2.

    At a given h the figures are those of the `rdrobust` package with `vce="hc0"`, but for these:

    - The sign is new less standard, and not high x less low x.
    - `weights` are frequencies. For its weights, give `sampling_weights`.
    - A cluster may span the cutoff, and there is t on G - 1 degrees of freedom. It takes each side
      apart, with a small-sample factor.
    - A fuzzy design gets the quadratics' ratio, as with its `p=2`, and Fieller's interval. It takes
      the lines' ratio, less its linearised bias.

    Args:
        bandwidth: h, in the units of x. By default it minimises the lines' mean squared error, for
            y or for `received`, whichever asks for less. It is then held fixed in every variance
            and derivative, and is in `fit.statistics`.

    >>> import numpy as np, jaxtrials as jt
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 2000))
    >>> y = np.sin(x) + noise - (3 + x) * (x > 0)  # Simulated, with an effect of -3 at the cutoff.
    >>> round(float(jt.fit(jt.AtCutoff(), jt.Trial(x=x, y=y, allocation=jt.above(0))).effect))
    -3
    """

    needs_allocation: ClassVar[bool] = True
    whole_cohort: ClassVar[bool] = False
    is_local: ClassVar[bool] = True
    _alternative: ClassVar[str] = "Smooth"
    uses: ClassVar[tuple[str, ...]] = ("auxiliary", "covariates")
    unlisted: ClassVar[tuple[str, ...]] = tuple(regression.others for regression in _REGRESSIONS)
    attribution: ClassVar[str] = "Its inference follows Calonico, Cattaneo and Titiunik (2014)."
    flags: ClassVar[tuple[Flag, ...]] = (
        Flag(
            name="bandwidth",
            type=float,
            help="Use patients this near the cutoff; by default, chosen.",
        ),
    )

    bandwidth: AnyArray
    solves_slopes: bool = eqx.field(static=True, default=False, repr=False)

    def __init__(self, bandwidth: float | None = None) -> None:
        if bandwidth is not None:
            bandwidth = as_scalar(bandwidth, "bandwidth", positive=True)
        self.bandwidth = bandwidth
        self.solves_slopes = False

    def with_stacked_nuisance(self) -> Self:
        return replaced(self, solves_slopes=True)

    def sized(self, trial: Trial, *, resampling: bool) -> Self:
        if self.bandwidth is not None:
            return self
        # Chosen here, and not in `prepare`, so that no refit or derivative chooses it again.
        return replaced(self, bandwidth=best_bandwidth(trial))

    def prepare(self, trial: Trial) -> Data:
        within = window(trial, self.bandwidth)
        K, X = within

        outcomes = jnp.column_stack([y for y in (trial.y, trial.received) if y is not None])
        levels = jax.lax.stop_gradient(mean(outcomes, trial.weights * K))
        adjustment = adjusted(outcomes - levels[None], trial, within)

        counts = trial.frequencies * (trial.weights > 0)
        few_standard = _is_sparse(trial, K, counts * ~trial.treated)
        few_treated = _is_sparse(trial, K, counts * trial.treated)
        return Data(
            K=K,
            X=X,
            outcomes=adjustment.outcomes,
            levels=levels,
            slopes=adjustment.slopes[:, 0],
            bandwidth=self.bandwidth,
            is_sparse=few_standard | few_treated,
            covariates=adjustment.covariates if self.solves_slopes else None,
        )

    def start(self, data: Data) -> Params:
        return _as_params(data, lambda regression: jnp.zeros(regression.n_columns))

    def equations(self, params: Params, data: Data) -> list[Array]:
        terms = []
        outcomes = data.outcomes
        if data.covariates is not None:
            # "moves" are changes in the covariates' slopes, and are 0 at the root.
            outcomes = outcomes.at[:, 0].add(-data.covariates.standardised @ params["moves"])
            terms.append(_slope_equations(params, data, data.covariates, outcomes[:, 0]))

        for regression in _regressions(data):
            X = data.X[:, : regression.n_columns]
            y = outcomes[:, regression.outcome]
            jump = params[regression.jump]
            terms.append(equations(data.K, X, y, jump=jump, others=params[regression.others]))
        return terms

    def patient_terms(self, params: Params, data: Data, trial: Trial) -> list[Array]:
        return self.equations(params, data._replace(outcomes=data.outcomes + data.levels[None]))

    def solve(self, data: Data, weights: Weights, near: Params | None) -> Root:
        sums = cross_product(data.X, jnp.hstack([data.X, data.outcomes]), weights * data.K)
        gram = sums[:, :QUADRATIC]
        right_sides = sums[:, QUADRATIC:]
        inverses = {size: inverse(gram[:size, :size]) for size in (LINEAR, QUADRATIC)}

        def least_squares(regression: _Regression) -> Array:
            size = regression.n_columns
            return inverses[size] @ right_sides[:size, regression.outcome]

        # Sparseness is judged on the trial itself, and not again on each replicate.
        is_too_sparse = data.is_sparse & (near is None)
        failed = is_singular(gram, inverses[QUADRATIC]) | is_too_sparse
        status = first_failure((failed, Status.SINGULAR))
        return Root(params=_as_params(data, least_squares), status=status)

    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        reported = {name: value for name, value in params.items() if name != "moves"}
        for regression in _regressions(data):  # Each intercept gets its outcome's level back.
            level = data.levels[regression.outcome]
            reported[regression.others] = params[regression.others].at[0].add(level)
        if "uptake" in reported:
            reported["complier_effect"] = quotient(reported["effect"], reported["uptake"])
        return reported

    def statistics(self, params: Params, data: Data, weights: Weights) -> Params:
        if data.slopes.size:
            return {"bandwidth": data.bandwidth, "slopes": data.slopes}
        return {"bandwidth": data.bandwidth}

    def cost(self, rows: int) -> int:
        return QUADRATIC * rows

    def settled(self, trial: Trial) -> Self:
        if refusal := _refusal(trial):
            raise InputError(f"{refusal} For the effect among all the treated, use Smooth.")
        return self

    def rules(self, trial: Trial) -> Iterator[Rule]:
        if self.bandwidth is not None:
            yield Rule(
                field="bandwidth",
                broken=self.bandwidth <= 0,
                problem="is not positive",
                remedy="Give a distance in x.",
            )

    def explain(self, status: Status, trial: Trial) -> str:
        if status != Status.SINGULAR:
            return status.message

        x = trial.source.name("x")
        h = float(self.sized(trial, resampling=False).bandwidth)
        inside = trial.analysed * (window(trial, h).kernel > INSIDE)
        standard = number((inside * ~trial.treated).sum())
        new = number((inside * trial.treated).sum())
        return (
            f"Too few patients or distinct values of {x} lie near the cutoff. Within the "
            f"bandwidth of {number(h)} are {standard} standard and {new} treated patients. Each "
            f"arm needs {_FEWEST}, at 3 distinct values, one of them in the nearer half. Widen "
            "bandwidth= (--bandwidth), or use Smooth, which draws on all the patients."
        )

    def checks(self, fit: Fitted) -> Iterator[Check]:
        if fit.variance != "sandwich":
            return
        trial = fit.trial
        h = fit.statistics["bandwidth"]
        rows = np.flatnonzero(abs(trial.distance) < h * (1 - INSIDE))
        local = take_rows(trial, rows)
        if min(local.n_standard, local.n_new) >= _AMPLE and trial.has_plain_rows:
            return

        # The kernel acts on the variance as sampling weights do.
        K, X = window(local, h)
        shares = K if trial.shares is None else K * trial.shares[rows]
        local = unchecked(local, sampling_weights=shares, seen=None)
        beyond_arm = [X[:, 2:], local.further_terms]  # All columns but T and 1.
        widening, df = likely_widening(local, beyond_arm, fit.df)

        flagged = widening > _MUCH_WIDER
        units = "patients" if trial.cluster is None else "clusters"
        consequence = ", so the interval is too narrow" if flagged else ""
        yield Check(
            name="few_near",
            statistic=widening,
            flagged=flagged,
            sentence=(
                f"The jump's standard error rests, in effect, on about {df + 1:.0f} {units} near "
                f"the cutoff{consequence}."
            ),
            remedy='Use variance="corrected" (--variance corrected).',
            urgent=True,
        )

    def counterfactual(self, fit: Fitted) -> Counterfactual:
        trial = fit.trial
        h = fit.statistics["bandwidth"]

        def curve(params: Params, patients: Trial, *, T: float) -> Array:
            in_one_arm = unchecked(patients, treated=np.full(len(patients.x), T))
            return window(in_one_arm, h).columns @ jnp.append(params["effect"], params["curves"])

        response = None
        Z = trial.further_terms
        if Z.size:
            weights = trial.analysis_weights * window(trial, h).kernel
            centred = Z - np.average(Z, axis=0, weights=weights)
            adjusted_y = trial.y - centred @ fit.statistics["slopes"]
            response = (f"{trial.source.name('y')}, adjusted", adjusted_y)
        return Counterfactual(
            mean=partial(curve, T=0.0), new=partial(curve, T=1.0), response=response
        )

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        return {}  # Heaping, jumps in covariates and the placebo cutoffs test all that it assumes.

    def variations(self, fit: Fitted) -> Iterator[Variation]:
        h = float(fit.statistics["bandwidth"])
        yield Variation(
            name="bandwidth",
            meaning="the distance from the cutoff within which patients are used",
            fitted=h,
            values=h * 2 ** np.linspace(-1, 1, 5),
            assuming=type(self),
        )

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self | str]:
        yield _refusal(trial) or cls()

    def meaning(self, trial: Trial) -> str:
        y = trial.source.name("y")
        if trial.source.is_binary and np.isin(trial.y, (0, 1)).all():
            return f"the difference in the risk of {y}, for patients at the cutoff,"
        return f"the new treatment's effect on mean {y}, for patients at the cutoff,"

    def naive(self, trial: Trial) -> tuple[str, float]:
        return crude_difference(trial)

    def assumptions(self, trial: Trial) -> list[str]:
        x = trial.source.name("x")
        y = trial.source.name("y")
        return [
            f"Nothing but the treatment changes at the cutoff, and nobody's {x} was nudged across.",
            f"On each side, mean {y} is close to a quadratic in {x} from the cutoff itself out to "
            "the bandwidth.",
        ]


def _regressions(data: Data) -> list[_Regression]:
    """Return the regressions whose outcomes the trial has."""
    n_outcomes = data.outcomes.shape[1]
    return [regression for regression in _REGRESSIONS if regression.outcome < n_outcomes]


def _as_params(data: Data, coefficients_of: Callable[[_Regression], Array]) -> Params:
    """Return the parameters, given a function for each regression's coefficients."""
    params = {} if data.covariates is None else {"moves": jnp.zeros_like(data.slopes)}
    for regression in _regressions(data):
        coefficients = coefficients_of(regression)
        params[regression.jump] = coefficients[0]
        params[regression.others] = coefficients[1:]
    return params


def _slope_equations(params: Params, data: Data, covariates: Covariates, y: Array) -> Array:
    """Return the least-squares terms of the covariates, beside a line in each arm."""
    lines = jnp.append(params["conventional"], params["lines"])
    residuals = y - data.X[:, :LINEAR] @ lines
    # The ridge fixes the slope of a term that is constant in the window, such as a distant site.
    ridge = jnp.finfo(covariates.standardised.dtype).eps ** 0.4 * params["moves"]
    return data.K[:, None] * (covariates.residuals * residuals[:, None] - ridge[None])


def _is_sparse(trial: Trial, K: Array, counts: Array) -> Array:
    """Return whether the patients in `counts`, who are one arm's, are too few for a quadratic."""
    inside = (K > INSIDE) & (counts > 0)
    few_patients = (counts * inside).sum() < _FEWEST - 0.5
    few_values = count_up_to_three(trial.distance, inside) < 3
    none_in_nearer_half = ~(inside & (K >= 0.5)).any()
    return few_patients | few_values | none_in_nearer_half


def _refusal(trial: Trial) -> str | None:
    """Return why the model cannot take this trial, or None if it can."""
    for field, reason in _REFUSED.items():
        if getattr(trial, field) is not None:
            return f"AtCutoff {reason}."
    return None
