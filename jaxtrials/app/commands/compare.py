"""`jaxtrials compare`."""

from typing import Annotated

import typer

import jaxtrials as jt
from jaxtrials.app.file_flags import FileFlags
from jaxtrials.app.model_flags import MODELS, ModelFlags
from jaxtrials.app.output import JsonFlag, ReportFlags, show
from jaxtrials.app.trial_flags import TrialFlags
from jaxtrials.data.errors import InputError, listing

_SHARED_OPTIONS = ("sigma", "horizon", "knot", "log", "degree")

ChosenModels = Annotated[
    list[str] | None,
    typer.Option(
        help=f"Repeatable; by default, all that apply. From: {', '.join(MODELS)}.",
        metavar="NAME",
        rich_help_panel="Model",
    ),
]


def compare(
    file: FileFlags,
    columns: TrialFlags,
    *,
    model: ChosenModels = None,
    options: ModelFlags,
    as_json: JsonFlag = False,
    report: ReportFlags,
) -> None:
    """Show every model that applies to a trial, with the checks that each one fails."""
    given = [name for name, value in vars(options).items() if value is not None]
    if model:
        models = options.models(model, columns)
        result = jt.compare(columns.trial(file), models=models)
    elif own := [f"--{name.replace('_', '-')}" for name in given if name not in _SHARED_OPTIONS]:
        raise InputError(f"{listing(own)} belongs to one model. Name the models with --model.")
    else:
        result = jt.compare(
            columns.trial(file),
            sigma=options.sigma,
            horizon=options.horizon,
            transform=options.transform(),
            time_basis=options.time_basis(),
        )
    show(result, as_json=as_json)
    report.write(result)
