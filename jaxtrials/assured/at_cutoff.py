"""The effect for patients at the cutoff, from the jump between two local regressions."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.assured.parts.bandwidth import INSIDE, adjusted, best_bandwidth, distance, window
from jaxtrials.data import AnyArray, InputError, as_scalar, replaced
from jaxtrials.data.rules import Rule, count_up_to_three
from jaxtrials.data.trial import ROW_FIELDS, Trial, unchecked
from jaxtrials.engine import Check, Fitted, Model, Params, Verdict, Weights, number
from jaxtrials.engine.description import Counterfactual, Diagnostics, Flag, Variation
from jaxtrials.engine.numerics.algebra import cross_product, mean, quotient
from jaxtrials.engine.numerics.inversion import inverse, is_singular
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.engine.widening import likely_widening


def equations(K: Array, X: Array, y: Array, jump: Array, others: Array) -> Array:
    """Least squares with the weights K. X is T, 1, u and Tu; for quadratics, also u^2 and Tu^2."""
    return X * (K * (y - X @ jnp.append(jump, others)))[:, None]


class Data(NamedTuple):
    """The kernel, the columns, and y and any `received`, adjusted and less their `levels`."""

    K: Array
    X: Array
    outcomes: Array
    levels: Array
    slopes: Array
    bandwidth: Array
    is_sparse: Array
    further: AnyArray = None  # Where their slopes are solved for: the covariates, less their lines.


# Each jump, the name of its regression's other coefficients, its outcome, and its columns.
_REGRESSIONS = (
    ("conventional", "lines", 0, 4),
    ("effect", "curves", 0, 6),
    ("uptake", "uptake_curves", 1, 6),
)
_FEWEST, _AMPLE = 5, 500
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
    unlisted: ClassVar[tuple[str, ...]] = tuple(each[1] for each in _REGRESSIONS)
    attribution: ClassVar[str] = "Its inference follows Calonico, Cattaneo and Titiunik (2014)."
    flags: ClassVar[tuple[Flag, ...]] = (
        Flag("bandwidth", float, "Use patients this near the cutoff; by default, chosen."),
    )

    bandwidth: AnyArray
    solves_slopes: bool = eqx.field(static=True, default=False, repr=False)

    def __init__(self, bandwidth: float | None = None) -> None:
        given = bandwidth is not None
        self.bandwidth = as_scalar(bandwidth, "bandwidth", positive=True) if given else None
        self.solves_slopes = False

    def with_stacked_nuisance(self) -> Self:
        return replaced(self, solves_slopes=True)

    def sized(self, trial: Trial, *, resampling: bool) -> Self:
        if self.bandwidth is not None:
            return self
        # Chosen here, and not in `prepare`, so that no refit or derivative chooses it again.
        return replaced(self, bandwidth=best_bandwidth(trial))

    def prepare(self, trial: Trial) -> Data:
        K, X = window(trial, self.bandwidth)
        given = jnp.column_stack([each for each in (trial.y, trial.received) if each is not None])
        levels = jax.lax.stop_gradient(mean(given, trial.weights * K))
        Z = trial.further_terms
        outcomes, slopes, further = adjusted(given - levels[None], Z, X[:, :4], trial.weights * K)
        counts = trial.frequencies * (trial.weights > 0)
        sparse = [_near(trial, K, counts, arm)[-1] for arm in (~trial.treated, trial.treated)]
        data = Data(K, X, outcomes, levels, slopes[:, 0], self.bandwidth, sparse[0] | sparse[1])
        return data._replace(further=further if self.solves_slopes else None)

    def start(self, data: Data) -> Params:
        return _named(data, lambda outcome, size: jnp.zeros(size))

    def equations(self, params: Params, data: Data) -> list[Array]:
        outcomes, of_slopes = data.outcomes, []
        if data.further is not None:  # "moves" are changes in the slopes, and 0 at the root.
            Z, left = data.further
            outcomes = outcomes.at[:, 0].add(-Z @ params["moves"])
            line = jnp.append(params["conventional"], params["lines"])
            residuals = outcomes[:, 0] - data.X[:, :4] @ line
            ridge = jnp.finfo(Z.dtype).eps ** 0.4 * params["moves"]  # For a site beyond the window.
            of_slopes = [data.K[:, None] * (left * residuals[:, None] - ridge[None])]
        return of_slopes + [
            equations(data.K, data.X[:, :size], outcomes[:, k], params[jump], params[others])
            for jump, others, k, size in _regressions(data)
        ]

    def patient_terms(self, params: Params, data: Data, trial: Trial) -> list[Array]:
        return self.equations(params, data._replace(outcomes=data.outcomes + data.levels[None]))

    def solve(self, data: Data, weights: Weights, near: Params | None) -> Root:
        sums = cross_product(data.X, jnp.hstack([data.X, data.outcomes]), weights * data.K)
        inverses = {size: inverse(sums[:size, :size]) for size in (4, 6)}
        root = _named(data, lambda outcome, size: inverses[size] @ sums[:size, 6 + outcome])
        failed = is_singular(sums[:, :6], inverses[6]) | (data.is_sparse & (near is None))
        return Root(root, first_failure((failed, Status.SINGULAR)))

    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        found = {name: value for name, value in params.items() if name != "moves"}
        for _, others, k, _ in _regressions(data):
            found[others] = params[others].at[0].add(data.levels[k])
        if "uptake" in found:
            found["complier_effect"] = quotient(found["effect"], found["uptake"])
        return found

    def statistics(self, params: Params, data: Data, weights: Weights) -> Params:
        return {"bandwidth": data.bandwidth} | ({"slopes": data.slopes} if data.slopes.size else {})

    def cost(self, rows: int) -> int:
        return 6 * rows

    def settled(self, trial: Trial) -> Self:
        if refusal := _refusal(trial):
            raise InputError(f"{refusal} For the effect among all the treated, use Smooth.")
        return self

    def rules(self, trial: Trial) -> Iterator[Rule]:
        if self.bandwidth is not None:
            yield Rule("bandwidth", self.bandwidth <= 0, "is not positive", "Give a distance in x.")

    def explain(self, status: Status, trial: Trial) -> str:
        if status != Status.SINGULAR:
            return status.message
        x, h = trial.source.name("x"), float(self.sized(trial, resampling=False).bandwidth)
        K, counts = window(trial, h)[0], trial.analysed
        standard, new = (number(_near(trial, K, counts, trial.treated == T)[0]) for T in (0, 1))
        return (
            f"Too few patients or distinct values of {x} lie near the cutoff. Within the "
            f"bandwidth of {number(h)} are {standard} standard and {new} treated patients. Each "
            f"arm needs {_FEWEST}, at 3 distinct values, one of them in the nearer half. Widen "
            "bandwidth= (--bandwidth), or use Smooth, which draws on all the patients."
        )

    def checks(self, fit: Fitted) -> Iterator[Check]:
        trial, h = fit.trial, fit.statistics["bandwidth"]
        rows = np.flatnonzero(abs(distance(trial)) < h * (1 - INSIDE))
        fields = {f: v[rows] for f in ROW_FIELDS if (v := getattr(trial, f)) is not None}
        local = unchecked(trial, **fields)
        is_ample = min(local.n_standard, local.n_new) >= _AMPLE and trial.has_plain_rows
        if fit.variance != "sandwich" or is_ample:
            return
        K, X = window(local, h)
        shares = K if trial.shares is None else K * trial.shares[rows]
        local = unchecked(local, sampling_weights=shares, seen=None)
        widening, df = likely_widening(local, [X[:, 2:], local.further_terms], fit.df)
        units, flagged = "patients" if trial.cluster is None else "clusters", widening > _MUCH_WIDER
        yield Verdict("few_near", widening, flagged, urgent=True).worded(
            f"The jump's standard error rests, in effect, on about {df + 1:.0f} {units} near the "
            f"cutoff{', so the interval is too narrow' if flagged else ''}.",
            'Use variance="corrected" (--variance corrected).',
        )

    def counterfactual(self, fit: Fitted) -> Counterfactual:
        trial, h, response = fit.trial, fit.statistics["bandwidth"], None

        def on(T: float, params: Params, patients: Trial) -> Array:
            X = window(unchecked(patients, treated=np.full(len(patients.x), T)), h)[1]
            return X @ jnp.append(params["effect"], params["curves"])

        if (Z := trial.further_terms).size:
            Z = Z - np.average(Z, axis=0, weights=trial.analysis_weights * window(trial, h)[0])
            response = f"{trial.source.name('y')}, adjusted", trial.y - Z @ fit.statistics["slopes"]
        return Counterfactual(partial(on, 0.0), response=response, new=partial(on, 1.0))

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        return {}  # Heaping, jumps in covariates and the placebo cutoffs test all that it assumes.

    def variations(self, fit: Fitted) -> Iterator[Variation]:
        h = float(fit.statistics["bandwidth"])
        meaning = "the distance from the cutoff within which patients are used"
        yield Variation("bandwidth", meaning, h, h * 2 ** np.linspace(-1, 1, 5), type(self))

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self | str]:
        yield _refusal(trial) or cls()

    def meaning(self, trial: Trial) -> str:
        y = trial.source.name("y")
        if trial.source.is_binary and np.isin(trial.y, (0, 1)).all():
            return f"the difference in the risk of {y}, for patients at the cutoff,"
        return f"the new treatment's effect on mean {y}, for patients at the cutoff,"

    def assumptions(self, trial: Trial) -> list[str]:
        x, y = trial.source.name("x"), trial.source.name("y")
        return [
            f"Nothing but the treatment changes at the cutoff, and nobody's {x} was nudged across.",
            f"On each side, mean {y} is close to a quadratic in {x} from the cutoff itself out to "
            "the bandwidth.",
        ]


def _regressions(data: Data) -> list[tuple[str, str, int, int]]:
    return [each for each in _REGRESSIONS if each[2] < data.outcomes.shape[1]]


def _named(data: Data, coefficients: Any) -> Params:
    found = {} if data.further is None else {"moves": jnp.zeros_like(data.slopes)}
    for jump, others, outcome, size in _regressions(data):
        values = coefficients(outcome, size)
        found[jump], found[others] = values[0], values[1:]
    return found


def _near(trial: Trial, K: AnyArray, counts: AnyArray, arm: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return how many of an arm's patients are in the window, and whether they are too sparse."""
    inside = arm & (K > INSIDE) & (counts > 0)
    count, values = (counts * inside).sum(), count_up_to_three(distance(trial), inside)
    return count, (count < _FEWEST - 0.5) | (values < 3) | ~(inside & (K >= 0.5)).any()


def _refusal(trial: Trial) -> str | None:
    given = (why for field, why in _REFUSED.items() if getattr(trial, field) is not None)
    return next((f"AtCutoff {why}." for why in given), None)
