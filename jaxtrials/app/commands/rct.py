"""The command `jaxtrials rct`, which analyses a randomised trial."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import jax

import jaxtrials.rct as analyses
from jaxtrials.app.baseline import WHO_COUNTS, usual_baseline
from jaxtrials.app.censoring import columns_to_keep, warn_of_censoring
from jaxtrials.app.data_flags import FileFlags
from jaxtrials.app.flags import given_flags, panel
from jaxtrials.app.further import FurtherFlags
from jaxtrials.app.inference_flags import settled_seed
from jaxtrials.app.output import AnalysisOutputFlags, show
from jaxtrials.checks.equal_binary_effects import equal_risk_differences
from jaxtrials.checks.subgroups import Subgroups, by_group, subgroups
from jaxtrials.data import Columns, Formula, InputError, Trial, as_flag, collected, require_choice
from jaxtrials.data.labels import distinct, label_key
from jaxtrials.engine import VARIANCES, Check, Estimate
from jaxtrials.engine.level import shown_level
from jaxtrials.engine.results.non_inferiority import NonInferiority
from jaxtrials.rct.proportion_intervals import Interval
from jaxtrials.rct.reading import WEIGHTING, read_trial
from jaxtrials.rct.regression_analysis import Analysis
from jaxtrials.rct.survival_analysis import (
    SurvivalAnalysis,
    read_times,
    refuse_options,
    survival_of,
)
from jaxtrials.rct.two_by_two import Proportions, proportions_of

if TYPE_CHECKING:
    import pandas as pd


_Comparison = Analysis | Proportions | SurvivalAnalysis


class _Choice(NamedTuple):
    """A choice of --analysis: its function, and which of `_OPTIONS` it takes."""

    function: Callable[..., _Comparison]
    options: tuple[str, ...]


_REGRESSION_OPTIONS = ("cluster", "variance", *WEIGHTING)
_SURVIVAL_OPTIONS = ("event", "censored", "horizon")
# The flags that only some analyses take.
_OPTIONS = ("positive", "covariates", "change_from", *_REGRESSION_OPTIONS, *_SURVIVAL_OPTIONS)
_ANALYSES = {
    "t-test": _Choice(function=analyses.t_test, options=("change_from", *_REGRESSION_OPTIONS)),
    "ancova": _Choice(function=analyses.ancova, options=("covariates", *_REGRESSION_OPTIONS)),
    "proportions": _Choice(
        function=analyses.proportions, options=("positive", "weights", "incomplete")
    ),
    "logistic": _Choice(
        function=analyses.logistic, options=("positive", "covariates", *_REGRESSION_OPTIONS)
    ),
    "survival": _Choice(
        function=analyses.survival, options=("weights", "incomplete", *_SURVIVAL_OPTIONS)
    ),
}

_ARM_FLAGS = ("arm", "standard", "new")
_COLUMN_FLAGS = (
    "arm",
    "outcome",
    "change_from",
    "cluster",
    "weights",
    "sampling_weights",
    "event",
    "censored",
)
_FLAGS_THAT_NEED_AN_OUTCOME = (
    "positive",
    "covariates",
    "change_from",
    "analysis",
    "variance",
    "bootstrap",
    "incomplete",
    *_SURVIVAL_OPTIONS,
)

_flag = panel(None, show_default=False)


@dataclasses.dataclass(frozen=True)
class RctFlags:
    """What to compare, and how."""

    arm: Annotated[str, _flag("The column of arms.")]
    standard: Annotated[
        str | None,
        _flag("The standard arm's label or code; never guessed."),
    ] = None
    new: Annotated[str | None, _flag("The new arm's label, if there are over two arms.")] = None
    outcome: Annotated[str | None, _flag("The column of outcomes.")] = None
    positive: Annotated[list[str] | None, _flag("An outcome that is an event. Repeatable.")] = None
    event: Annotated[str | None, _flag("For times: a column of 1 for an event, 0 if not.")] = None
    censored: Annotated[str | None, _flag("In place of --event: 0 for an event.")] = None
    horizon: Annotated[float | None, _flag("The time at which survival is compared.")] = None
    covariates: Annotated[str | None, _flag("What to adjust for: 'baseline + C(site)'.")] = None
    cluster: Annotated[str | None, _flag("Groups of dependent patients, such as wards.")] = None
    weights: Annotated[str | None, _flag("How many patients a row stands for.")] = None
    sampling_weights: Annotated[str | None, _flag("1 / the chance of being included.")] = None
    incomplete: Annotated[str | None, _flag("drop (default) or weight for the lost.")] = None
    change_from: Annotated[str | None, _flag("A baseline column to take from the outcome.")] = None
    analysis: Annotated[
        str | None,
        _flag("t-test, ancova, proportions, logistic or survival; by default, as suits."),
    ] = None
    variance: Annotated[
        str | None,
        _flag("model (the default; with --cluster, sandwich), sandwich, corrected or jackknife."),
    ] = None
    bootstrap: Annotated[int | None, _flag("Bootstrap replicates, within arms.", min=2)] = None
    seed: Annotated[int | None, _flag("The bootstrap's. By default, drawn and shown.")] = None


def rct(
    file: FileFlags, flags: RctFlags, further: FurtherFlags, output: AnalysisOutputFlags
) -> None:
    """Analyse a randomised trial: a continuous, binary or censored outcome, and its baseline."""
    if flags.bootstrap is not None:
        flags = dataclasses.replace(flags, seed=settled_seed(flags.seed))
    _validate(flags, further)
    frame = file.read(dict.fromkeys(_columns_to_read(flags, further)), *columns_to_keep(file))

    table_arguments = {"frame": frame, **_given(flags, *_ARM_FLAGS, *WHO_COUNTS)}
    table = None
    if further.baseline_table is not None:
        table = analyses.baseline_table(**table_arguments, covariates=further.baseline_table)

    # Without an outcome, the baseline table is the whole result.
    result: Any = table
    if flags.outcome is not None:
        result = dataclasses.replace(_analyse(file, frame, flags), baseline_table=table)

    analyse_subgroups = functools.partial(_subgroups, result, frame, flags)
    answers = further.answers(result, frame, analyse_subgroups)
    if further.margin is not None and further.margin_scale is None:
        answers["non_inferiority"] = _doubting_changed_scale(answers["non_inferiority"], flags)
    show(result, as_json=output.as_json, **answers)

    if output.has_report:
        if table is None:
            table = usual_baseline(table_arguments, flags.covariates, flags.change_from)
        trial = None if flags.outcome is None else _trial_of(result, frame, flags)
        output.write(
            result,
            seed=flags.seed,
            frame=frame,
            trial=trial,
            groups=further.groups(frame),
            baseline_table=table,
            **answers,
        )


def _validate(flags: RctFlags, further: FurtherFlags) -> None:
    """Raise an `InputError` for flags that make no sense, before the file is read."""
    if flags.outcome is None:
        if further.baseline_table is None:
            raise InputError("Give --outcome to compare the arms, or --baseline-table, or both.")
        unused = [
            *_given(flags, *_FLAGS_THAT_NEED_AN_OUTCOME),
            *given_flags(margin=further.margin, by=further.by),
        ]
        if unused:
            raise InputError(f"{as_flag(unused[0])} needs --outcome. Give it, or leave both out.")

    if flags.seed is not None and flags.bootstrap is None:
        raise InputError("--seed is for the bootstrap. Add --bootstrap 2000, or leave it out.")
    if flags.covariates is not None and not flags.covariates.strip():
        raise InputError("--covariates is empty. Name some columns, or leave it out.")

    if _is_survival(flags):
        _validate_survival(flags)

    needs_sandwich = _flag_that_needs_sandwich(flags)
    if flags.variance == "model" and needs_sandwich:
        raise InputError(
            f"--variance model ignores {needs_sandwich}. Use sandwich, corrected or jackknife."
        )

    if flags.analysis is not None:
        require_choice("--analysis", flags.analysis, _ANALYSES)
    if flags.variance is not None:
        require_choice("--variance", flags.variance, VARIANCES)


def _is_survival(flags: RctFlags) -> bool:
    if flags.analysis is not None:
        return flags.analysis == "survival"
    return bool(_given(flags, *_SURVIVAL_OPTIONS))


def _validate_survival(flags: RctFlags) -> None:
    """Refuse what the survival analysis lacks, without pointing to one that ignores censoring."""
    if flags.positive is not None:
        raise InputError(
            "--positive names a binary outcome's event, and --outcome holds times here. Leave it "
            "out, and code the events as 1 and the rest as 0, if need be with --recode."
        )
    taken = _ANALYSES["survival"].options
    unsupported = [name for name in _given(flags, *_OPTIONS, "bootstrap") if name not in taken]
    if flags.incomplete == "weight":
        unsupported.append("incomplete")
    refuse_options([as_flag(name) for name in unsupported])


def _doubting_changed_scale(test: NonInferiority, flags: RctFlags) -> NonInferiority:
    """Return the test, with a doubt if a flag about something else put it on the odds ratio."""
    is_doubted = "margin_scale" in test.flags
    if test.scale != "odds-ratio" or flags.analysis is not None or is_doubted:
        return test
    cause = "--covariates" if flags.covariates else _flag_that_needs_sandwich(flags)
    return test.doubting_scale(
        f"The margin of {test.margin:g} is read as an odds ratio, since {cause} makes the analysis "
        "a logistic regression. In a plain comparison of two risks it would be their difference.",
        "Say which it is, with --margin-scale difference, ratio or odds-ratio.",
    )


def _columns_to_read(flags: RctFlags, further: FurtherFlags) -> list[str]:
    names = [*_given(flags, *_COLUMN_FLAGS).values(), *further.columns]
    if flags.covariates:
        names += Formula(flags.covariates).columns
    return names


def _analyse(file: FileFlags, frame: "pd.DataFrame", flags: RctFlags) -> _Comparison:
    name = flags.analysis or _default_analysis(frame, flags)
    options = _given(flags, *_OPTIONS)
    if name == "proportions" and flags.variance in ("model", "sandwich"):
        del options["variance"]  # For two proportions they are one and the same.
    for option in options:
        _require_taken_by(name, option)

    if name in ("t-test", "ancova"):
        warn_of_censoring(file, frame, str(flags.outcome))

    if "change_from" in options:
        options["baseline"] = options.pop("change_from")
    if flags.bootstrap is not None:
        options["replicates"] = flags.bootstrap
        options["key"] = jax.random.key(settled_seed(flags.seed))

    analyse = _ANALYSES[name].function
    return analyse(frame, outcome=flags.outcome, **_given(flags, *_ARM_FLAGS), **options)


def _default_analysis(frame: "pd.DataFrame", flags: RctFlags) -> str:
    """Return the name of the analysis that suits the outcome and the other flags."""
    if _is_survival(flags):
        return "survival"

    columns = Columns(frame)
    outcome = str(flags.outcome)
    values = {label_key(value) for value in distinct(columns.values(outcome))}
    labels = distinct(columns.labels(outcome))

    is_binary = flags.positive is not None or values <= {0, 1}
    if is_binary:
        needs_regression = flags.covariates or _flag_that_needs_sandwich(flags)
        return "logistic" if needs_regression else "proportions"

    if len(values) == 2:
        raise InputError(
            f"Column {flags.outcome!r} has two values, {labels[0]!r} and {labels[1]!r}. Name "
            "the event with --positive, or compare means with --analysis t-test or ancova."
        )
    return "ancova" if flags.covariates else "t-test"


def _require_taken_by(analysis: str, option: str) -> None:
    takers = [name for name, choice in _ANALYSES.items() if option in choice.options]
    if analysis not in takers:
        raise InputError(
            f"{as_flag(option)} has no part in the {analysis} analysis. Leave it out, or use "
            f"--analysis {' or '.join(takers)}."
        )


def _subgroups(
    result: _Comparison, frame: "pd.DataFrame", flags: RctFlags, *, by: "pd.Series"
) -> Subgroups:
    """Repeat the analysis within each group."""
    if isinstance(result, Analysis):
        return subgroups(result.fit.model, result.fit.trial, by=by, variance=result.fit.variance)

    trial = _trial_of(result, frame, flags)
    if isinstance(result, SurvivalAnalysis):
        return _survival_subgroups(trial, horizon=result.horizon, by=by)
    return by_group(_risk_difference, trial, by, is_ratio=False, test=equal_risk_differences)


def _trial_of(result: _Comparison, frame: "pd.DataFrame", flags: RctFlags) -> Trial:
    """Return the patients whom an analysis compared."""
    if isinstance(result, Analysis):
        return result.fit.trial

    # The other results do not keep their trial. The first reading has given any warnings.
    with collected(silent=True):
        if isinstance(result, SurvivalAnalysis):
            columns = _given(flags, "outcome", *_ARM_FLAGS, "event", "censored", "weights")
            return read_times(frame, **columns)
        return read_trial(
            frame,
            outcome=str(flags.outcome),
            arm=flags.arm,
            standard=flags.standard,
            new=flags.new,
            positive=flags.positive,
            weighting=_given(flags, *WEIGHTING),
        )


def _risk_difference(group: Trial) -> tuple[Estimate, Interval, list[Check]]:
    table = proportions_of(group)
    return Estimate(table.effect, table.se), table.conf_int(shown_level()), table.own_checks()


def _survival_subgroups(trial: Trial, *, horizon: float, by: "pd.Series") -> Subgroups:
    def difference(group: Trial) -> tuple[Estimate, Interval, list[Check]]:
        result = survival_of(group, horizon)
        estimate = Estimate(result.effect, result.se)
        return estimate, result.conf_int(shown_level()), result.own_checks()

    return by_group(difference, trial, by, is_ratio=False)


def _flag_that_needs_sandwich(flags: RctFlags) -> str | None:
    """Return a flag that makes patients dependent or weights them unequally, if one was given."""
    if flags.cluster is not None:
        return "--cluster"
    if flags.sampling_weights is not None:
        return "--sampling-weights"
    if flags.incomplete == "weight":
        return "--incomplete weight"
    return None


def _given(flags: RctFlags, *names: str) -> dict[str, Any]:
    """Return those of the named flags that have a value."""
    return given_flags(**{name: getattr(flags, name) for name in names})
