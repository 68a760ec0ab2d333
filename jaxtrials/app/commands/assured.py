"""`jaxtrials analyze`, `backtest`, `diagnose` and `compare`, which fit models to a file."""

import dataclasses
import functools
from typing import Annotated, Any

import jax

import jaxtrials as jt
from jaxtrials.app.data_flags import FileFlags, TrialFlags
from jaxtrials.app.flags import panel
from jaxtrials.app.further import FurtherFlags, allocated, usual_baseline
from jaxtrials.app.model_flags import BootstrapFlags, ModelFlags, settled_seed
from jaxtrials.app.output import OutputFlags, show
from jaxtrials.assured.parts.published import typed_number, with_functions
from jaxtrials.data.errors import InputError, as_flag, listing, warn
from jaxtrials.engine.results.bootstrap import fit_of

ArmRatio = Annotated[float, panel("Allocation")("New to standard, as randomised: 2 for 2:1.")]
_SHARED_OPTIONS = ("sigma", "horizon", "knot", "log", "degree")


def analyze(
    file: FileFlags,
    columns: TrialFlags,
    options: ModelFlags,
    inference: BootstrapFlags,
    further: FurtherFlags,
    output: OutputFlags,
) -> None:
    """Estimate the effect in an assured-allocation trial."""
    chosen = options.only_model(columns)
    if inference.seed is not None and inference.bootstrap is None:
        warn("--seed has no part without --bootstrap. Add that, or leave it out.")
    frame, trial = columns.read(file, *further.columns)
    result = inference.run(chosen, trial)
    subgroups = functools.partial(jt.subgroups, chosen, trial, variance=inference.variance)
    found = further.answers(fit_of(result), frame, subgroups)
    if (named := further.baseline_table) is not None:
        found["baseline_table"] = jt.rct.baseline_table(**allocated(frame, trial), covariates=named)
    show(result, as_json=output.as_json, **found)
    if named is None:
        found["baseline_table"] = _baseline(output, columns, frame, trial)
    output.write(result, seed=inference.seed, **found)


def _baseline(output: OutputFlags, columns: TrialFlags, frame: Any, trial: jt.Trial) -> Any:
    used = columns.covariates, columns.x, columns.auxiliary
    return output.report and usual_baseline(allocated(frame, trial), *used)


def backtest(
    file: FileFlags,
    columns: TrialFlags,
    *,
    arm_ratio: ArmRatio = 1.0,
    options: ModelFlags,
    inference: BootstrapFlags,
    output: OutputFlags,
) -> None:
    """Cut a randomised trial down by a rule, and set the estimate beside the randomised answer.

    --model and the cutoff can be repeated. Without --arm the file is an untreated cohort.
    """
    models, allocations = options.models(columns), columns.allocations()
    seed, settings = inference.seed, inference.keywords() | columns.keywords()
    if inference.bootstrap is None and any(rule.is_band for rule in allocations):
        settings["key"] = jax.random.key(seed := settled_seed(seed))
    frame = columns.frame(file)
    result = jt.backtest(models, frame, allocation=allocations, arm_ratio=arm_ratio, **settings)
    show(result, as_json=output.as_json)
    output.write(result, seed=seed)


def _varied(name: str, metavar: str = "VALUE") -> Any:
    text = f"A value of {name} to assume, in place of the default range. Repeatable."
    return panel("Sensitivity")(text, metavar=metavar)


def diagnose(
    file: FileFlags,
    columns: TrialFlags,
    options: ModelFlags,
    output: OutputFlags,
    vary_sigma: Annotated[list[float] | None, _varied("sigma")] = None,
    vary_c: Annotated[list[float] | None, _varied("c")] = None,
    vary: Annotated[list[str] | None, _varied("any assumption", "NAME=VALUE")] = None,
) -> None:
    """Check a model's assumptions on a trial, and show how the effect depends on them."""
    chosen, (frame, trial) = options.only_model(columns), columns.read(file)
    result = jt.diagnose(chosen, trial)
    if result.fit is not None:
        values: dict[str, Any] = {"sigma": vary_sigma or None, "c": vary_c or None}
        for name, _, value in (entry.partition("=") for entry in vary or ()):
            values[name] = [*(values.get(name) or ()), typed_number(value, f"--vary {name}=")]
        varied = jt.sensitivity(chosen, trial, **values)
        result = dataclasses.replace(result, sensitivity=varied)
    show(result, as_json=output.as_json)
    output.write(result, baseline_table=_baseline(output, columns, frame, trial))


def compare(file: FileFlags, columns: TrialFlags, options: ModelFlags, output: OutputFlags) -> None:
    """Show every model that applies to a trial, with the checks that each one fails.

    --model can be repeated, in place of that choice.
    """
    models = None if options.is_default else options.models(columns)
    if not models and (own := [as_flag(n) for n in options.given if n not in _SHARED_OPTIONS]):
        raise InputError(f"{listing(own)} belongs to one model. Name the models with --model.")
    frame, trial = columns.read(file)
    settings = {"models": models} if models else with_functions(**options.given)
    result = jt.compare(trial, **settings)
    show(result, as_json=output.as_json)
    output.write(result, baseline_table=_baseline(output, columns, frame, trial))
