"""`jaxtrials analyze`, `backtest`, `diagnose` and `compare`, which fit models to a file."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Annotated, Any

import jax

import jaxtrials as jt
from jaxtrials.app.baseline import allocated, usual_baseline
from jaxtrials.app.data_flags import FileFlags, TrialFlags
from jaxtrials.app.flags import panel
from jaxtrials.app.further import FurtherFlags
from jaxtrials.app.inference_flags import BootstrapFlags, settled_seed
from jaxtrials.app.model_flags import ModelFlags
from jaxtrials.app.output import AnalysisOutputFlags, show
from jaxtrials.assured.parts.published import typed_number, with_functions
from jaxtrials.data.errors import InputError, as_flag, listing, warn
from jaxtrials.engine.level import shown_level
from jaxtrials.engine.results.bootstrap import fit_of

if TYPE_CHECKING:
    import pandas as pd

    from jaxtrials.rct import BaselineTable

ArmRatio = Annotated[float, panel("Allocation")("New to standard, as randomised: 2 for 2:1.")]
# The options that `compare` hands to whichever models it chooses.
_SHARED_OPTIONS = ("sigma", "horizon", "knot", "log", "degree")


def analyze(
    file: FileFlags,
    columns: TrialFlags,
    options: ModelFlags,
    inference: BootstrapFlags,
    further: FurtherFlags,
    output: AnalysisOutputFlags,
) -> None:
    """Estimate the effect in an assured-allocation trial."""
    model = options.only_model(columns)
    if inference.seed is not None and inference.bootstrap is None:
        warn("--seed has no part without --bootstrap. Add that, or leave it out.")
    frame, trial = columns.read(file, *further.columns)
    result = inference.run(model, trial)

    subgroups = functools.partial(jt.subgroups, model, trial, variance=inference.variance)
    answers = further.answers(fit_of(result), frame, subgroups)
    if further.baseline_table is not None:
        answers["baseline_table"] = jt.rct.baseline_table(
            **allocated(frame, trial), covariates=further.baseline_table
        )
    show(result, as_json=output.as_json, **answers)

    if further.baseline_table is None:
        answers["baseline_table"] = _baseline_for_report(output, columns, frame, trial)
    groups = further.groups(frame)
    output.write(result, seed=inference.seed, frame=frame, trial=trial, groups=groups, **answers)


def _baseline_for_report(
    output: AnalysisOutputFlags, columns: TrialFlags, frame: "pd.DataFrame", trial: jt.Trial
) -> "BaselineTable | None":
    """Return the default baseline table, which only a report shows."""
    if not output.has_report:
        return None
    return usual_baseline(allocated(frame, trial), columns.covariates, columns.x, columns.auxiliary)


def backtest(
    file: FileFlags,
    columns: TrialFlags,
    *,
    arm_ratio: ArmRatio = 1.0,
    options: ModelFlags,
    inference: BootstrapFlags,
    output: AnalysisOutputFlags,
) -> None:
    """Cut a randomised trial down by a rule, and set the estimate beside the randomised answer.

    --model and the cutoff can be repeated. Without --arm the file is an untreated cohort.
    """
    models = options.models(columns)
    allocations = columns.allocations()
    settings = inference.keywords() | columns.keywords()

    seed = inference.seed
    if inference.bootstrap is None and any(rule.is_band for rule in allocations):
        # Cutting a trial down to a band is random, even with no bootstrap.
        seed = settled_seed(seed)
        settings["key"] = jax.random.key(seed)

    frame = columns.frame(file)
    result = jt.backtest(models, frame, allocation=allocations, arm_ratio=arm_ratio, **settings)
    show(result, as_json=output.as_json)
    output.write(result, seed=seed, frame=frame)


def _varied(name: str, metavar: str = "VALUE") -> Any:
    """Declare a flag that gives values of an assumption."""
    text = f"A value of {name} to assume, in place of the default range. Repeatable."
    return panel("Sensitivity")(text, metavar=metavar)


def diagnose(
    file: FileFlags,
    columns: TrialFlags,
    options: ModelFlags,
    output: AnalysisOutputFlags,
    vary_sigma: Annotated[list[float] | None, _varied("sigma")] = None,
    vary_c: Annotated[list[float] | None, _varied("c")] = None,
    vary: Annotated[list[str] | None, _varied("any assumption", "NAME=VALUE")] = None,
) -> None:
    """Check a model's assumptions on a trial, and show how the effect depends on them."""
    model = options.only_model(columns)
    frame, trial = columns.read(file)
    result = jt.diagnose(model, trial)

    if result.fit is not None:
        values: dict[str, Any] = {"sigma": vary_sigma or None, "c": vary_c or None}
        for entry in vary or ():
            name, _, text = entry.partition("=")
            earlier_values = values.get(name) or []
            values[name] = [*earlier_values, typed_number(text, f"--vary {name}=")]
        sensitivity = jt.sensitivity(model, trial, level=shown_level(), **values)
        result = dataclasses.replace(result, sensitivity=sensitivity)

    show(result, as_json=output.as_json)
    table = _baseline_for_report(output, columns, frame, trial)
    output.write(result, frame=frame, trial=trial, baseline_table=table)


def compare(
    file: FileFlags, columns: TrialFlags, options: ModelFlags, output: AnalysisOutputFlags
) -> None:
    """Show every model that applies to a trial, with the checks that each one fails.

    --model can be repeated, in place of that choice.
    """
    if options.is_default:
        models = None
        unshared = [as_flag(name) for name in options.given if name not in _SHARED_OPTIONS]
        if unshared:
            remedy = "Name the models with --model."
            raise InputError(f"{listing(unshared)} belongs to one model. {remedy}")
    else:
        models = options.models(columns)

    frame, trial = columns.read(file)
    settings = with_functions(**options.given) if models is None else {"models": models}
    result = jt.compare(trial, **settings)
    show(result, as_json=output.as_json)
    table = _baseline_for_report(output, columns, frame, trial)
    output.write(result, frame=frame, trial=trial, baseline_table=table)
