"""`jaxtrials diagnose`."""

import dataclasses
from typing import Annotated, Any

import typer

import jaxtrials as jt
from jaxtrials.app.file_flags import FileFlags
from jaxtrials.app.model_flags import ModelFlags
from jaxtrials.app.output import JsonFlag, ReportFlags, show
from jaxtrials.app.trial_flags import TrialFlags
from jaxtrials.assured.parts.flags import typed_number


def _varied(name: str, metavar: str = "VALUE") -> Any:
    text = f"A value of {name} to assume, in place of the default range. Repeatable."
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Sensitivity")


def diagnose(
    file: FileFlags,
    columns: TrialFlags,
    *,
    options: ModelFlags,
    vary_sigma: Annotated[list[float] | None, _varied("sigma")] = None,
    vary_c: Annotated[list[float] | None, _varied("c")] = None,
    vary: Annotated[list[str] | None, _varied("any assumption", "NAME=VALUE")] = None,
    as_json: JsonFlag = False,
    report: ReportFlags,
) -> None:
    """Check a model's assumptions on a trial, and show how the effect depends on them."""
    chosen, trial = options.only_model(columns), columns.trial(file)
    result = jt.diagnose(chosen, trial)
    if result.fit is not None:
        values: dict[str, Any] = {"sigma": vary_sigma or None, "c": vary_c or None}
        for name, _, value in (entry.partition("=") for entry in vary or ()):
            values[name] = [*(values.get(name) or ()), typed_number(value, f"--vary {name}=")]
        varied = jt.sensitivity(chosen, trial, **values)
        result = dataclasses.replace(result, sensitivity=varied)
    show(result, as_json=as_json)
    report.write(result)
