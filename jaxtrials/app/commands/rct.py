"""`jaxtrials rct`."""

import dataclasses
from typing import Annotated, Any

import jax

import jaxtrials.rct as analyses
from jaxtrials.app.file_flags import FileFlags
from jaxtrials.app.flags import panel
from jaxtrials.app.model_flags import settled_seed
from jaxtrials.app.output import JsonFlag, ReportFlags, show
from jaxtrials.data.columns import Columns
from jaxtrials.data.errors import InputError, as_flag, require_choice
from jaxtrials.data.formula import Formula
from jaxtrials.data.labels import distinct, label_key
from jaxtrials.engine.fit import VARIANCES
from jaxtrials.engine.records import Result
from jaxtrials.rct.regression_analysis import WEIGHTING

_OF_REGRESSIONS = ("cluster", "variance", *WEIGHTING)
# Each analysis, and the flags that only some analyses take.
_ANALYSES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "t-test": (analyses.t_test, ("change_from", *_OF_REGRESSIONS)),
    "ancova": (analyses.ancova, ("covariates", *_OF_REGRESSIONS)),
    "proportions": (analyses.proportions, ("positive", "weights", "incomplete")),
    "logistic": (analyses.logistic, ("positive", "covariates", *_OF_REGRESSIONS)),
}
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
    baseline_table: Annotated[str | None, _flag("Columns to describe: 'age + C(site)'.")] = None
    analysis: Annotated[
        str | None, _flag("t-test, ancova, proportions or logistic; by default, as suits the rest.")
    ] = None
    variance: Annotated[
        str | None,
        _flag("model (the default; with --cluster, sandwich), sandwich, corrected or jackknife."),
    ] = None
    bootstrap: Annotated[int | None, _flag("Bootstrap replicates, within arms.", min=2)] = None
    seed: Annotated[int | None, _flag("The bootstrap's. By default, drawn and shown.")] = None


def rct(
    file: FileFlags, flags: RctFlags, as_json: JsonFlag = False, *, report: ReportFlags
) -> None:
    """Analyse a randomised trial: a continuous or binary outcome, and the baseline table."""
    if flags.bootstrap is not None:
        flags = dataclasses.replace(flags, seed=settled_seed(flags.seed))
    result = analyse(file, flags)
    show(result, as_json=as_json)
    report.write(result, seed=flags.seed)


def analyse(file: FileFlags, flags: RctFlags) -> Result:
    """Read the file and return the result that the flags ask for."""
    _require_sense(flags)
    formulas = [Formula(text) for text in (flags.covariates, flags.baseline_table) if text]
    names = [
        flags.arm,
        flags.outcome,
        flags.change_from,
        flags.cluster,
        flags.weights,
        flags.sampling_weights,
    ]
    names += [name for formula in formulas for name in formula.columns]
    frame = file.read(dict.fromkeys(name for name in names if name is not None))
    arms: dict[str, Any] = {"arm": flags.arm, "standard": flags.standard, "new": flags.new}
    table = None
    if flags.baseline_table is not None:
        table = analyses.baseline_table(
            frame, **arms, covariates=flags.baseline_table, weights=flags.weights
        )
        if flags.outcome is None:
            return table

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
    result = function(frame, outcome=flags.outcome, **arms, **options)
    return dataclasses.replace(result, baseline_table=table)


def _require_sense(flags: RctFlags) -> None:
    if flags.outcome is None:
        if flags.baseline_table is None:
            raise InputError("Give --outcome to compare the arms, or --baseline-table, or both.")
        options = ("positive", "covariates", "change_from", "analysis", "variance", "bootstrap")
        for option in _given(flags, *options, "cluster", "sampling_weights", "incomplete"):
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
