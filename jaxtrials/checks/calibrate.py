"""Choosing how much to allow for extrapolation, from earlier trials whose answers are known."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.checks.calibrate_result import CalibratedModel, LeftOut
from jaxtrials.checks.randomised import known_answer
from jaxtrials.data.allocation import Allocation
from jaxtrials.data.arguments import ordered
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import (
    EstimationError,
    InputError,
    JaxtrialsError,
    listing,
    require_choice,
    warn,
)
from jaxtrials.data.trial import Trial
from jaxtrials.data.value import replaced
from jaxtrials.engine.fit import fit, quiet_fit
from jaxtrials.engine.losses import with_chances
from jaxtrials.engine.model import Model
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.runtime.padding import extended
from jaxtrials.engine.runtime.precision import (
    Boxed,
    compiled,
    delivered,
    require_concrete,
    working_precision,
)
from jaxtrials.engine.variance import sandwich
from jaxtrials.engine.wrapper import WithAllowance

_STARTING_ALLOWANCE = 0.2
# The sd of a prior on each log scale. A few trials say little, so it holds them near the start.
_SCALE_PRIOR, _ALLOWANCE_PRIOR = 0.7, 1.5
_FEWEST = 10


class _Cut(NamedTuple):
    """A trial as a rule would have left it, with weight 0 on the rest, and the known answer."""

    kept: Trial
    weights: AnyArray  # Those of the whole trial.
    is_kept: AnyArray
    answer: AnyArray  # On the log scale for a ratio, like its influence.
    influence: AnyArray


# From the logs of the scales to a cut's loss, gap and gap_se, and the loss's gradient.
_Judge = Callable[[AnyArray], tuple[AnyArray, AnyArray]]


def calibrate(
    model: Model,
    trials: Any,
    *,
    side: str | None = None,
    percentiles: Sequence[float] = (50, 70),
    allocation: Allocation | Sequence[Allocation] | None = None,
    **columns: Any,
) -> CalibratedModel:
    """Tune the scales of `Smooth`, or find an allowance for any other model (ours).

    Each trial is cut down by rules, as in `backtest`. The scales minimise, over trials, the mean
    over each one's cuts of

        log(gap_se) + gap^2 / (2 gap_se^2)

    with a weak prior that holds them near where they start. Smooth's gradient comes through `fit`.
    The tuning is then repeated without each trial, and that trial is scored, so the record is an
    honest one. It assumes that the coming trial is like these.

    Args:
        trials: A list, or a dict that names them, of at least two. Each is a `Trial` with `treated`
            and no allocation, or a data frame. Where nobody is treated it is an untreated cohort.
            A list within the list holds outcomes of the same patients, which count as one trial.
        side: "above" or "below": the end of x that a rule treats. By default both are tried.
        percentiles: Where to cut, as the percentage of patients on the standard side.
        allocation: A rule or a list of them, in place of `side` and `percentiles`.
        columns: For data frames, the arguments of `Trial.from_frame`. Without `arm`, cohorts.

    >>> import numpy as np, jaxtrials as jt
    >>> def earlier(seed):  # Simulated, with a curve that no straight line follows.
    ...     x, noise = np.random.default_rng(seed).normal(size=(2, 240))
    ...     return jt.Trial(x, x + x**2 / 3 + noise, treated=np.zeros(240))
    >>> found = jt.calibrate(jt.AuxiliaryRegression(), [earlier(seed) for seed in range(4)])
    >>> found.missed_before > 0.5 > found.missed, type(found.model).__name__
    (True, 'WithAllowance')
    """
    require_concrete("calibrate")
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}. Give one such as jt.Smooth().")
    groups = _groups(trials, columns)
    if len({repr(model.settled(whole)) for group in groups.values() for whole in group}) > 1:
        raise InputError("The trials have different kinds of outcome. Calibrate one at a time.")
    model = model.settled(next(iter(groups.values()))[0])
    start = {name: float(value) for name, value in model.scales().items()}
    rows = max(len(whole.y) for group in groups.values() for whole in group)
    judges: dict[str, list[_Judge]] = {}
    failures = []
    for name, group in groups.items():
        for whole, rule in (
            (w, r) for w in group for r in _rules(w, side, percentiles, allocation)
        ):
            try:
                judge = _judge(model, _cut(model, whole, rule, rows))
                judges.setdefault(name, []).append(judge)
            except JaxtrialsError as error:
                failures.append(f"{name}, {rule.describe()}: {error}")
    if len(judges) < 2:
        raise InputError(
            f"Only {len(judges)} of the trials could be cut and scored, and it takes two to leave "
            f"one out. {listing(failures, 2) or 'Give more trials.'}"
        )
    if failures:
        warn(f"Cuts with no answer are left out: {len(failures)}. The summary lists them.")
    names, first = [*start] or ["sd"], np.log([*start.values()] or [_STARTING_ALLOWANCE])
    prior = _SCALE_PRIOR if start else _ALLOWANCE_PRIOR

    def tuned(without: str | None) -> AnyArray:
        return _descend([own for name, own in judges.items() if name != without], first, prior)

    def scored(name: str, logs: AnyArray) -> AnyArray:
        return np.array([judge(logs)[0][1:] for judge in judges[name]]).T

    def by_name(logs: AnyArray) -> dict[str, float]:
        return dict(zip(names, np.exp(logs).tolist(), strict=True))

    untuned = first if start else np.array([-np.inf])
    records = tuple(
        LeftOut(name, by_name(logs), *scored(name, logs), *scored(name, untuned))
        for name, logs in ((name, tuned(name)) for name in judges)
    )
    scales = by_name(tuned(None))
    found = (
        replaced(model, **jax.tree.map(np.float64, scales))
        if start
        else WithAllowance(model, scales["sd"])
    )
    return CalibratedModel(type(model).__name__, scales, records, tuple(failures), Boxed(found))


def _groups(trials: Any, columns: dict[str, Any]) -> dict[str, list[Trial]]:
    if isinstance(trials, Trial) or hasattr(trials, "columns"):
        raise InputError("calibrate needs several trials, so as to leave each out. Give a list.")
    if not isinstance(trials, Mapping):
        trials = {f"trial {i}": each for i, each in enumerate(ordered("trials", trials), 1)}
    if len(trials) < 2:
        raise InputError("calibrate needs at least two trials, so as to leave each out.")

    def whole(name: str, given: Any) -> Trial:
        if not isinstance(given, Trial):
            if not {"x", "y"} <= columns.keys():
                raise InputError(f"{name} is no jt.Trial. For data frames, name x=, y= and arm=.")
            has_arms = bool(columns.keys() & {"arm", "treated"})
            given = Trial.from_frame(
                given, allocation=None if has_arms else Allocation("above", 0), **columns
            )
            given = given if has_arms else given.replace(allocation=None, treated=0 * given.y)
        if given.allocation is not None or given.x is None:
            raise InputError(
                f"{name} needs x and treated=, and no allocation: a randomised trial's arms, or "
                "zeros for an untreated cohort. A trial that followed a rule has no known answer."
            )
        return given

    return {
        str(name): [whole(name, each) for each in (own if isinstance(own, list | tuple) else [own])]
        for name, own in trials.items()
    }


def _rules(whole: Trial, side: Any, percentiles: Any, allocation: Any) -> Iterator[Allocation]:
    if allocation is not None:
        yield from [allocation] if isinstance(allocation, Allocation) else allocation
        return
    if side is not None:
        require_choice("side", side, ("above", "below"))
    if not all(0 < value < 100 for value in ordered("percentiles", percentiles)):
        raise InputError(f"percentiles is {percentiles!r}. Give numbers between 0 and 100.")
    for rule in ("above", "below") if side is None else (side,):
        yield from rules_at(whole, rule, percentiles)


def rules_at(whole: Trial, side: str, percentiles: Sequence[float]) -> list[Allocation]:
    """Return rules halfway between two values of x, each within 15 points of its percentile."""
    sign = Allocation(side, 0).sign
    values, place = np.unique(sign * whole.x, return_inverse=True)
    below = 100 * np.cumsum(np.bincount(place, whole.frequencies))[:-1] / whole.frequencies.sum()
    gaps = [abs(below - wanted) for wanted in percentiles if below.size]
    nearest = dict.fromkeys(int(gap.argmin()) for gap in gaps if gap.min() <= 15)
    return [Allocation(side, sign * (values[i] + values[i + 1]) / 2) for i in nearest]


def _cut(model: Model, whole: Trial, rule: Allocation, rows: int) -> _Cut:
    if rule.is_band:
        raise InputError("calibrate takes sharp rules only.")
    ruled, is_cohort = whole.replace(allocation=rule), not whole.treated.any()
    beyond = ruled.treated
    is_kept = 1.0 * ((beyond == whole.treated) | is_cohort)
    used = [beyond * is_kept, ~beyond * is_kept, *([] if is_cohort else [beyond * ~whole.treated])]
    if np.min(np.array(used) @ whole.frequencies) < _FEWEST:
        raise InputError(f"A group has under {_FEWEST} patients.")
    if model.whole_cohort and not is_cohort:  # Both sides must be the same share of their patients.
        ratio = whole.n_new / whole.n_standard
        given = 1 if whole.sampling_weights is None else whole.sampling_weights
        ruled = ruled.replace(sampling_weights=given * np.where(beyond, 1, ratio))
    answer, influence = (
        known_answer(model, with_chances(whole).subset(beyond), rule, is_cohort),
        0 * is_kept,
    )
    influence[beyond], effect = answer.influence, np.float64(answer.effect)
    if "effect" in model.ratios:
        if effect <= 0:
            raise InputError("The randomised ratio is 0.")
        influence, effect = influence / effect, np.log(effect)
    kept = extended(ruled.replace(weights=whole.frequencies * is_kept), rows)
    longer = (np.pad(v, (0, len(kept.y) - len(v))) for v in (whole.frequencies, is_kept, influence))
    weights, is_kept, influence = longer
    return _Cut(kept, weights, is_kept, effect, influence)


def _gap(found: Fit, cut: _Cut, xp: Any) -> tuple[Array, Array]:
    """Return the gap from the known answer, and its variance."""
    effect, unit = (
        (xp.log(found.effect), found.effect) if "effect" in found.ratios else (found.effect, 1)
    )
    on_gap = found.influence["effect"] * cut.is_kept / unit - cut.influence
    variance = sandwich(on_gap[None], cut.weights, cut.kept.cluster)[0, 0]
    return effect - cut.answer, variance + (found.extrapolation_sd / unit) ** 2


def _scores(gap: Array, variance: Array, xp: Any) -> Array:
    return xp.stack([(xp.log(variance) + gap**2 / variance) / 2, gap, xp.sqrt(variance)])


def _judge(model: Model, cut: _Cut) -> _Judge:
    found = quiet_fit(model if model.scales() else WithAllowance(model, 1.0), cut.kept)
    if not found.se > 0:
        raise InputError("The estimate has no standard error.")

    def through_fit(logs: AnyArray) -> tuple[AnyArray, AnyArray]:
        with working_precision():
            return delivered(_through_fit(model, cut, logs))[::-1]

    if model.scales():
        return through_fit
    # An allowance moves no estimate, so one fit serves for all its values.
    gap, variance = _gap(found, cut, np)
    unit = (found.extrapolation_sd / (found.effect if "effect" in found.ratios else 1)) ** 2

    def in_closed_form(logs: AnyArray) -> tuple[AnyArray, AnyArray]:
        allowed = unit * np.exp(2 * logs)
        total = variance - unit + allowed[0]
        return _scores(gap, total, np), allowed * (1 - gap**2 / total) / total

    return in_closed_form


@compiled
def _through_fit(model: Model, cut: _Cut, logs: Array) -> tuple[Array, Array]:
    def loss(logs: Array) -> tuple[Array, Array]:
        scales = dict(zip(model.scales(), jnp.exp(logs), strict=True))
        scores = _scores(*_gap(fit(replaced(model, **scales), cut.kept), cut, jnp), jnp)
        return scores[0], scores

    return jax.jacfwd(loss, has_aux=True)(logs)


def _descend(trials: list[list[_Judge]], first: AnyArray, prior: float) -> AnyArray:
    from scipy.optimize import minimize

    def objective(logs: AnyArray) -> tuple[float, AnyArray]:
        loss, slope = np.sum((logs - first) ** 2) / (2 * prior**2), (logs - first) / prior**2
        for judges in trials:
            for scores, slopes in (judge(logs) for judge in judges):
                loss, slope = loss + scores[0] / len(judges), slope + slopes / len(judges)
        return float(loss), slope

    bounds = [(value - 5, value + 5) for value in first]
    found = minimize(objective, first, jac=True, bounds=bounds, options={"gtol": 1e-3})
    if not np.isfinite([found.fun, *found.jac]).all():
        raise EstimationError("Some cut has no estimate, or no gradient, at the scales tried.")
    return found.x
