"""`jaxtrials rct`."""

import dataclasses
import functools
from typing import Annotated, Any

import jax

import jaxtrials.rct as analyses
from jaxtrials.app.data_flags import FileFlags
from jaxtrials.app.flags import given_flags, panel
from jaxtrials.app.further import FurtherFlags, usual_baseline
from jaxtrials.app.model_flags import settled_seed
from jaxtrials.app.output import OutputFlags, show
from jaxtrials.checks.subgroups import Subgroups, by_group, subgroups
from jaxtrials.data import Columns, Formula, InputError, as_flag, collected, require_choice
from jaxtrials.data.labels import distinct, label_key
from jaxtrials.engine import VARIANCES, Estimate
from jaxtrials.rct.regression_analysis import WEIGHTING, read_trial
from jaxtrials.rct.two_by_two import counted

_OF_REGRESSIONS = ("cluster", "variance", *WEIGHTING)
# Each analysis, and the flags that only some analyses take.
_ANALYSES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "t-test": (analyses.t_test, ("change_from", *_OF_REGRESSIONS)),
    "ancova": (analyses.ancova, ("covariates", *_OF_REGRESSIONS)),
    "proportions": (analyses.proportions, ("positive", "weights", "incomplete")),
    "logistic": (analyses.logistic, ("positive", "covariates", *_OF_REGRESSIONS)),
}
_ARMS = ("arm", "standard", "new")
_flag = panel(None, show_default=False)


@dataclasses.dataclass(frozen=True)
class RctFlags:
    """What to compare, and how."""

    arm: Annotated[str, _flag("The column of arms.")]
    standard: Annotated[str | None, _flag("The standard arm's label or code; never guessed.")] = (
        None
    )
    new: Annotated[str | None, _flag("The new arm's label, if there are over two arms.")] = None
    outcome: Annotated[str | None, _flag("The column of outcomes.")] = None
    positive: Annotated[list[str] | None, _flag("An outcome that is an event. Repeatable.")] = None
    covariates: Annotated[str | None, _flag("What to adjust for: 'baseline + C(site)'.")] = None
    cluster: Annotated[str | None, _flag("Groups of dependent patients, such as wards.")] = None
    weights: Annotated[str | None, _flag("How many patients a row stands for.")] = None
    sampling_weights: Annotated[str | None, _flag("1 / the chance of being included.")] = None
    incomplete: Annotated[str | None, _flag("drop (default) or weight for the lost.")] = None
    change_from: Annotated[str | None, _flag("A baseline column to take from the outcome.")] = None
    analysis: Annotated[
        str | None, _flag("t-test, ancova, proportions or logistic; by default, as suits the rest.")
    ] = None
    variance: Annotated[
        str | None,
        _flag("model (the default; with --cluster, sandwich), sandwich, corrected or jackknife."),
    ] = None
    bootstrap: Annotated[int | None, _flag("Bootstrap replicates, within arms.", min=2)] = None
    seed: Annotated[int | None, _flag("The bootstrap's. By default, drawn and shown.")] = None


def rct(file: FileFlags, flags: RctFlags, further: FurtherFlags, output: OutputFlags) -> None:
    """Analyse a randomised trial: a continuous or binary outcome, and the baseline table."""
    if flags.bootstrap is not None:
        flags = dataclasses.replace(flags, seed=settled_seed(flags.seed))
    _require_sense(flags, further)
    roles = ("arm", "outcome", "change_from", "cluster", "weights", "sampling_weights")
    names = [*_given(flags, *roles).values(), *further.columns]
    names += Formula(flags.covariates).columns if flags.covariates else []
    frame = file.read(dict.fromkeys(names))
    patients, table = {"frame": frame, **_given(flags, *_ARMS, "weights")}, None
    if further.baseline_table is not None:
        table = analyses.baseline_table(**patients, covariates=further.baseline_table)
    result: Any = table
    if flags.outcome is not None:
        result = dataclasses.replace(_analyse(frame, flags), baseline_table=table)
    found = further.answers(result, frame, functools.partial(_subgroups, result, frame, flags))
    show(result, as_json=output.as_json, **found)
    if output.report:
        table = table or usual_baseline(patients, flags.covariates, flags.change_from)
        output.write(result, seed=flags.seed, baseline_table=table, **found)


def _analyse(frame: Any, flags: RctFlags) -> Any:
    name = flags.analysis or _suited(frame, flags)
    function, allowed = _ANALYSES[name]
    options = _given(flags, "positive", "covariates", "change_from", *_OF_REGRESSIONS)
    if name == "proportions" and flags.variance in ("model", "sandwich"):
        del options["variance"]  # For two proportions they are one and the same.
    for option in options:
        if option not in allowed:
            takers = " or ".join(other for other, (_, own) in _ANALYSES.items() if option in own)
            raise InputError(
                f"{as_flag(option)} has no part in the {name} analysis. Leave it out, or use "
                f"--analysis {takers}."
            )
    if "change_from" in options:
        options["baseline"] = options.pop("change_from")
    if flags.bootstrap is not None:
        options |= {"replicates": flags.bootstrap, "key": jax.random.key(settled_seed(flags.seed))}
    return function(frame, outcome=flags.outcome, **_given(flags, *_ARMS), **options)


def _subgroups(result: Any, frame: Any, flags: RctFlags, *, by: Any) -> Subgroups:
    """Repeat the analysis within each group."""
    if not isinstance(result, analyses.Proportions):
        return subgroups(result.fit.model, result.fit.trial, by=by, variance=result.fit.variance)

    def analyse(group: Any) -> Any:
        table = counted(group)
        return Estimate(table.effect, table.se), table.conf_int(), table.findings()

    with collected(silent=True):  # The analysis has read these columns, and has warned.
        given = (flags.arm, flags.standard, flags.new), _given(flags, *WEIGHTING)
        trial = read_trial(frame, str(flags.outcome), *given, positive=flags.positive)
    return by_group(analyse, trial, by, is_ratio=False)


def _require_sense(flags: RctFlags, further: FurtherFlags) -> None:
    if flags.outcome is None:
        if further.baseline_table is None:
            raise InputError("Give --outcome to compare the arms, or --baseline-table, or both.")
        options = ("positive", "covariates", "change_from", "analysis", "variance", "bootstrap")
        idle = _given(flags, *options, "cluster", "sampling_weights", "incomplete")
        for option in idle | given_flags(margin=further.margin, by=further.by):
            raise InputError(f"{as_flag(option)} needs --outcome. Give it, or leave both out.")
    if flags.seed is not None and flags.bootstrap is None:
        raise InputError("--seed is for the bootstrap. Add --bootstrap 2000, or leave it out.")
    if flags.covariates is not None and not flags.covariates.strip():
        raise InputError("--covariates is empty. Name some columns, or leave it out.")
    if flags.variance == "model" and (flag := _beyond_counts(flags)):
        raise InputError(f"--variance model ignores {flag}. Use sandwich, corrected or jackknife.")
    if flags.analysis is not None:
        require_choice("--analysis", flags.analysis, _ANALYSES)
    if flags.variance is not None:
        require_choice("--variance", flags.variance, VARIANCES)


def _suited(frame: Any, flags: RctFlags) -> str:
    columns, outcome = Columns(frame), str(flags.outcome)
    keys = set(map(label_key, distinct(columns.values(outcome))))
    labels = distinct(columns.labels(outcome))
    if flags.positive is None and not keys <= {0, 1}:
        if len(keys) == 2:
            raise InputError(
                f"Column {flags.outcome!r} has two values, {labels[0]!r} and {labels[1]!r}. Name "
                "the event with --positive, or compare means with --analysis t-test or ancova."
            )
        return "ancova" if flags.covariates else "t-test"
    return "logistic" if flags.covariates or _beyond_counts(flags) else "proportions"


def _beyond_counts(flags: RctFlags) -> str | None:
    """Return a flag by which patients are not independent, or do not count alike."""
    weighted = "--incomplete weight" if flags.incomplete == "weight" else None
    return next(map(as_flag, _given(flags, "cluster", "sampling_weights")), weighted)


def _given(flags: RctFlags, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(flags, name)) is not None}
