"""Choosing how much to allow for extrapolation, from earlier trials whose answers are known."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxtrials.checks.calibrate_result import CalibratedModel, LeftOut
from jaxtrials.checks.tuning import Cut, Scorer, best_log_scales, scorer_of
from jaxtrials.data import AnyArray, Trial, replaced
from jaxtrials.data.allocation import Allocation, as_rules
from jaxtrials.data.errors import InputError, JaxtrialsError, listing, ordered, require_choice, warn
from jaxtrials.engine import Model, require_concrete, require_methods
from jaxtrials.engine.compiled import with_empty_rows
from jaxtrials.engine.validation import with_chances
from jaxtrials.engine.wrapper import WithAllowance
from jaxtrials.regression.contrast import balanced, known_answer

_STARTING_ALLOWANCE = 0.2
# The sd of a prior on each log scale. A few trials say little, so it holds them near the start.
_SCALE_PRIOR_SD = 0.7
_ALLOWANCE_PRIOR_SD = 1.5
_FEWEST_PATIENTS = 10
_PERCENTILE_TOLERANCE = 15  # Ties in x may keep a cutoff from its percentile.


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
    require_methods(model, "scales")

    studies = _read_studies(trials, columns)
    settled = [model.settled(trial) for outcomes in studies.values() for trial in outcomes]
    if len({repr(each) for each in settled}) > 1:
        raise InputError("The trials have different kinds of outcome. Calibrate one at a time.")
    model = settled[0]

    rules_for = functools.partial(_rules, side=side, percentiles=percentiles, allocation=allocation)
    scorers, failures = _score_cuts(model, studies, rules_for)
    if len(scorers) < 2:
        raise InputError(
            f"Only {len(scorers)} of the trials could be cut and scored, and it takes two to leave "
            f"one out. {listing(failures, 2) or 'Give more trials.'}"
        )
    if failures:
        warn(f"Cuts with no answer are left out: {len(failures)}. The summary lists them.")

    record = tuple(_leave_out(name, model, scorers) for name in scorers)
    scales, _ = _tune(model, list(scorers.values()))
    return CalibratedModel(
        name=type(model).__name__,
        scales=scales,
        record=record,
        failures=tuple(failures),
        found=_with_scales(model, scales),
    )


def _tune(model: Model, trials: list[list[Scorer]]) -> tuple[dict[str, float], AnyArray]:
    """Return the best scales by name, and their logs. A model without scales gets an allowance."""
    start = {name: float(value) for name, value in model.scales().items()}
    prior_sd = _SCALE_PRIOR_SD
    if not start:
        start = {"sd": _STARTING_ALLOWANCE}
        prior_sd = _ALLOWANCE_PRIOR_SD

    log_scales = best_log_scales(trials, start=np.log(list(start.values())), prior_sd=prior_sd)
    scales = dict(zip(start, np.exp(log_scales).tolist(), strict=True))
    return scales, log_scales


def _with_scales(model: Model, scales: dict[str, float]) -> Model:
    """Return the model at the scales that `_tune` chose for it."""
    if not model.scales():
        return WithAllowance(model, sd=scales["sd"])
    return replaced(model, **{name: np.float64(value) for name, value in scales.items()})


def _leave_out(name: str, model: Model, scorers: dict[str, list[Scorer]]) -> LeftOut:
    """Tune the model on all the trials but one, and score that one."""
    others = [scorers[other] for other in scorers if other != name]
    scales, log_scales = _tune(model, others)

    tuned = [scorer.at(log_scales)[0] for scorer in scorers[name]]
    untuned = [scorer.untuned for scorer in scorers[name]]
    return LeftOut(
        trial=name,
        scales=scales,
        gap=np.array([score.gap for score in tuned]),
        gap_se=np.array([score.gap_se for score in tuned]),
        gap_before=np.array([score.gap for score in untuned]),
        gap_se_before=np.array([score.gap_se for score in untuned]),
    )


def _read_studies(trials: Any, columns: dict[str, Any]) -> dict[str, list[Trial]]:
    """Return each earlier study by name, as a `Trial` for each of its outcomes."""
    if isinstance(trials, Trial) or hasattr(trials, "columns"):
        raise InputError("calibrate needs several trials, so as to leave each out. Give a list.")
    if not isinstance(trials, Mapping):
        numbered = enumerate(ordered("trials", trials), start=1)
        trials = {f"trial {i}": study for i, study in numbered}
    if len(trials) < 2:
        raise InputError("calibrate needs at least two trials, so as to leave each out.")

    studies = {}
    for name, study in trials.items():
        outcomes = study if isinstance(study, list | tuple) else [study]
        studies[str(name)] = [_read_trial(name, outcome, columns) for outcome in outcomes]
    return studies


def _read_trial(name: str, given: Any, columns: dict[str, Any]) -> Trial:
    """Return a trial or a data frame as a trial that has x and arms, and no rule."""
    if isinstance(given, Trial):
        trial = given
    elif not {"x", "y"} <= columns.keys():
        raise InputError(f"{name} is no jt.Trial. For data frames, name x=, y= and arm=.")
    elif "arm" in columns or "treated" in columns:
        trial = Trial.from_frame(given, allocation=None, **columns)
    else:
        # A trial needs either arms or a rule, so a cohort is read with an arbitrary rule.
        cohort = Trial.from_frame(given, allocation=Allocation("above", 0), **columns)
        trial = cohort.replace(allocation=None, treated=0 * cohort.y)

    if trial.allocation is not None or trial.x is None:
        raise InputError(
            f"{name} needs x and treated=, and no allocation: a randomised trial's arms, or "
            "zeros for an untreated cohort. A trial that followed a rule has no known answer."
        )
    return trial


def _rules(
    trial: Trial,
    *,
    side: str | None,
    percentiles: Sequence[float],
    allocation: Allocation | Sequence[Allocation] | None,
) -> Sequence[Allocation]:
    """Return the rules by which to cut a trial. The options are those of `calibrate`."""
    if allocation is not None:
        return as_rules(allocation)

    if side is not None:
        require_choice("side", side, ("above", "below"))
    if not all(0 < value < 100 for value in ordered("percentiles", percentiles)):
        raise InputError(f"percentiles is {percentiles!r}. Give numbers between 0 and 100.")

    if side is not None:
        return rules_at(trial, side, percentiles)
    return rules_at(trial, "above", percentiles) + rules_at(trial, "below", percentiles)


def rules_at(trial: Trial, side: str, percentiles: Sequence[float]) -> list[Allocation]:
    """Return rules halfway between two values of x, each within 15 points of its percentile."""
    sign = Allocation(side, 0).sign
    values, value_of_row = np.unique(sign * trial.x, return_inverse=True)
    if len(values) < 2:
        return []

    # The cutoff that follows each value leaves this percentage of patients on the standard side.
    cutoffs = sign * (values[:-1] + values[1:]) / 2
    counts = np.bincount(value_of_row, weights=trial.frequencies)
    percent_standard = 100 * np.cumsum(counts)[:-1] / trial.frequencies.sum()

    chosen = []
    for percentile in percentiles:
        errors = abs(percent_standard - percentile)
        nearest = int(errors.argmin())
        if errors[nearest] <= _PERCENTILE_TOLERANCE and nearest not in chosen:
            chosen.append(nearest)
    return [Allocation(side, cutoffs[i]) for i in chosen]


def _score_cuts(
    model: Model,
    studies: dict[str, list[Trial]],
    rules_for: Callable[[Trial], Sequence[Allocation]],
) -> tuple[dict[str, list[Scorer]], list[str]]:
    """Return a scorer for each cut, by study, and a sentence on each cut that has no answer."""
    # With as many rows as the largest trial, all cuts share one compilation.
    n_rows = max(len(trial.y) for outcomes in studies.values() for trial in outcomes)

    scorers: dict[str, list[Scorer]] = {}
    failures = []
    for name, outcomes in studies.items():
        for trial in outcomes:
            for rule in rules_for(trial):
                try:
                    scorer = scorer_of(model, _cut(model, trial, rule, n_rows))
                except JaxtrialsError as error:
                    failures.append(f"{name}, {rule.describe()}: {error}")
                else:
                    scorers.setdefault(name, []).append(scorer)
    return scorers, failures


def _cut(model: Model, trial: Trial, rule: Allocation, n_rows: int) -> Cut:
    """Cut a trial down by a rule, and pad it to `n_rows`."""
    if rule.is_band:
        raise InputError("calibrate takes sharp rules only.")

    is_cohort = not trial.treated.any()
    under_rule = trial.replace(allocation=rule)
    beyond = under_rule.treated
    is_kept = (beyond == trial.treated) | is_cohort

    groups = [beyond & is_kept, ~beyond & is_kept]
    if not is_cohort:
        groups.append(beyond & ~trial.treated)  # The known answer rests on these too.
    if min(trial.frequencies @ group for group in groups) < _FEWEST_PATIENTS:
        raise InputError(f"A group has under {_FEWEST_PATIENTS} patients.")

    if model.whole_cohort and not is_cohort:
        under_rule = balanced(under_rule, arm_ratio=trial.n_new / trial.n_standard)

    patients_beyond = with_chances(trial).subset(beyond)
    answer = known_answer(model, patients_beyond, rule, is_cohort=is_cohort).effect
    if answer.scale == "log" and answer.value <= 0:
        raise InputError("The randomised ratio is 0.")

    kept = under_rule.replace(weights=trial.frequencies * is_kept)
    return Cut(
        kept=with_empty_rows(kept, n_rows),
        answer=answer.among(with_empty_rows(trial, n_rows), np.flatnonzero(beyond)),
    )
