"""Choosing how much to allow for extrapolation, from earlier trials whose answers are known."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data import AnyArray, EstimationError, Trial, replaced
from jaxtrials.data.allocation import Allocation, as_rules
from jaxtrials.data.errors import InputError, JaxtrialsError, listing, ordered, require_choice, warn
from jaxtrials.engine import Estimate, Fit, Model, array_module, critical_value, require_concrete
from jaxtrials.engine.compiled import Compiled, with_empty_rows
from jaxtrials.engine.display import Block, Bullets, Table, number
from jaxtrials.engine.fit import fit, quiet_fit, with_chances
from jaxtrials.engine.records import Record, Result, picked, unstored
from jaxtrials.engine.wrapper import WithAllowance
from jaxtrials.regression.contrast import balanced, known_answer

_FEW_TRIALS = 10
_STARTING_ALLOWANCE = 0.2
# The sd of a prior on each log scale. A few trials say little, so it holds them near the start.
_SCALE_PRIOR, _ALLOWANCE_PRIOR = 0.7, 1.5
_FEWEST = 10


class LeftOut(Record, kind="left_out"):
    """One trial's cuts, at the `scales` that the other trials chose, and before any tuning."""

    trial: str
    scales: dict[str, float]
    gap: AnyArray
    gap_se: AnyArray
    gap_before: AnyArray
    gap_se_before: AnyArray

    def figures(self) -> dict[str, float]:
        """Return the share of gaps beyond 1.96 standard errors, and their mean size and se."""
        z = critical_value(0.95)
        return {
            "missed": float(np.mean(abs(self.gap) > z * self.gap_se)),
            "error": float(np.mean(abs(self.gap))),
            "gap_se": float(np.mean(self.gap_se)),
            "missed_before": float(np.mean(abs(self.gap_before) > z * self.gap_se_before)),
        }


class CalibratedModel(Result, kind="calibrated_model"):
    """A `model` with its `scales` tuned on all the trials, and its `record` with each left out."""

    name: str
    scales: dict[str, float]
    record: tuple[LeftOut, ...]
    failures: tuple[str, ...]
    found: Any = unstored(any_pytree=True)

    @property
    def model(self) -> Any:
        """The model to use."""
        if self.found is None:
            raise InputError("A stored calibration holds no model. Build it from `scales`.")
        return self.found.open()

    @property
    def missed(self) -> float:
        """The share of cuts that missed when left out, with each trial counting once."""
        return float(np.mean([row.figures()["missed"] for row in self.record]))

    @property
    def missed_before(self) -> float:
        """The same for the model as it was given."""
        return float(np.mean([row.figures()["missed_before"] for row in self.record]))

    def table(self) -> Table:
        rows = [
            (r.trial, len(r.gap), *r.scales.values(), *r.figures().values()) for r in self.record
        ]
        columns = ("trial", "cuts", *self.scales, *self.record[0].figures())
        return Table(columns, rows, "Each trial, at the scales that the others chose")

    def headline(self) -> dict[str, Any]:
        figures = picked(self, "scales", "missed", "missed_before", "failures")
        return {"model": self.name, **figures, **super().headline()}

    def blocks(self) -> list[Block]:
        scales = " and ".join(f"{name} = {number(value)}" for name, value in self.scales.items())
        few = " So few trials give only a rough rate." if len(self.record) < _FEW_TRIALS else ""
        return [
            f"{self.name}, calibrated on {len(self.record)} trials, has {scales}. With each trial "
            f"left out of the tuning it missed {self.missed:.0%} of the known answers, against "
            f"{self.missed_before:.0%} before.{few}",
            self.table(),
            Bullets("Cuts with no answer", self.failures),
        ]


class _Cut(NamedTuple):
    """A trial as a rule would have left it, with weight 0 on the rest, and the known answer."""

    kept: Trial
    answer: Estimate  # From the whole trial, on the same rows.


# From the logs of the scales, or None for the model as given, to a cut's loss, gap and gap_se, and
# the loss's gradient.
_Judge = Callable[[AnyArray | None], tuple[AnyArray, AnyArray]]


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
    if model.is_local:
        raise InputError(
            f"{type(model).__name__} estimates the effect at the cutoff, so it has no "
            "extrapolation to calibrate. Use backtest."
        )
    while isinstance(model, WithAllowance):  # Its allowance is to be found anew.
        model = model.model
    groups = _groups(trials, columns)
    if len({repr(model.settled(whole)) for group in groups.values() for whole in group}) > 1:
        raise InputError("The trials have different kinds of outcome. Calibrate one at a time.")
    model = model.settled(next(iter(groups.values()))[0])
    start = {name: float(value) for name, value in model.scales().items()}
    rows = max(len(whole.y) for group in groups.values() for whole in group)
    judges: dict[str, list[_Judge]] = {}
    failures, cutting = [], (side, percentiles, allocation)
    for name, group in groups.items():
        for whole, rule in [(w, r) for w in group for r in _rules(w, *cutting)]:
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

    def by_name(logs: AnyArray) -> dict[str, float]:
        return dict(zip(names, np.exp(logs).tolist(), strict=True))

    def left_out(name: str) -> LeftOut:
        logs, own = tuned(name), judges[name]
        after, before = (np.array([judge(at)[0][1:] for judge in own]).T for at in (logs, None))
        return LeftOut(name, by_name(logs), *after, *before)

    records, scales = tuple(map(left_out, judges)), by_name(tuned(None))
    floats = jax.tree.map(np.float64, scales)
    found = replaced(model, **floats) if start else WithAllowance(model, scales["sd"])
    return CalibratedModel(type(model).__name__, scales, records, tuple(failures), found)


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
            any_rule = None if has_arms else Allocation("above", 0)
            given = Trial.from_frame(given, allocation=any_rule, **columns)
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


def _rules(whole: Trial, side: Any, percentiles: Any, allocation: Any) -> Iterable[Allocation]:
    if allocation is not None:
        return as_rules(allocation)
    if side is not None:
        require_choice("side", side, ("above", "below"))
    if not all(0 < value < 100 for value in ordered("percentiles", percentiles)):
        raise InputError(f"percentiles is {percentiles!r}. Give numbers between 0 and 100.")
    sides = ("above", "below") if side is None else (side,)
    return [rule for each in sides for rule in rules_at(whole, each, percentiles)]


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
    if model.whole_cohort and not is_cohort:
        ruled = balanced(ruled, whole.n_new / whole.n_standard)
    answer = known_answer(model, with_chances(whole).subset(beyond), rule, is_cohort).effect
    if answer.scale == "log" and answer.value <= 0:
        raise InputError("The randomised ratio is 0.")
    # With as many rows as the largest trial, all cuts share one compilation.
    kept = with_empty_rows(ruled.replace(weights=whole.frequencies * is_kept), rows)
    return _Cut(kept, answer.among(with_empty_rows(whole, rows), np.flatnonzero(beyond)))


def _scores(found: Fit, cut: _Cut, allowance: AnyArray = 0.0) -> Array:
    """Return the loss, the gap and its se, with a further `allowance` on the normal scale."""
    own = found.estimate(with_influence=True)
    own = own._replace(influence=own.influence * (cut.kept.weights > 0), trial=cut.answer.trial)
    gap = own - cut.answer
    xp = array_module(gap.se)
    se = xp.hypot(gap.se, allowance)
    return xp.stack([xp.log(se) + (gap.value / se) ** 2 / 2, gap.value, se])


def _judge(model: Model, cut: _Cut) -> _Judge:
    found = quiet_fit(model, cut.kept)
    if not found.se > 0:
        raise InputError("The estimate has no standard error.")
    if model.scales():
        fixed = _scores(found, cut), 0
        return lambda logs: fixed if logs is None else _through_fit(model, cut, logs)[::-1]
    # An allowance moves no estimate, so one fit serves for all its values.
    of_one = quiet_fit(WithAllowance(model, 1.0), cut.kept)
    before, after = (each.estimate().on_normal_scale().allowance for each in (found, of_one))

    def in_closed_form(logs: AnyArray | None) -> tuple[AnyArray, AnyArray]:
        allowed = (after**2 - before**2) * (np.zeros(1) if logs is None else np.exp(2 * logs))
        _, gap, se = scores = _scores(found, cut, allowed[0] ** 0.5)
        return scores, allowed * (1 - (gap / se) ** 2) / se**2

    return in_closed_form


@Compiled
def _through_fit(model: Model, cut: _Cut, logs: Array) -> tuple[Array, Array]:
    def loss(logs: Array) -> tuple[Array, Array]:
        scales = dict(zip(model.scales(), jnp.exp(logs), strict=True))
        scores = _scores(fit(replaced(model, **scales), cut.kept), cut)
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
