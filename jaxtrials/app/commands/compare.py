"""`jaxtrials compare`."""

import jaxtrials as jt
from jaxtrials.app.file_flags import FileFlags
from jaxtrials.app.model_flags import ModelFlags, spelled
from jaxtrials.app.output import JsonFlag, ReportFlags, show
from jaxtrials.app.trial_flags import TrialFlags
from jaxtrials.assured.parts.flags import with_functions
from jaxtrials.data.errors import InputError, listing

_SHARED_OPTIONS = ("sigma", "horizon", "knot", "log", "degree")


def compare(
    file: FileFlags,
    columns: TrialFlags,
    *,
    options: ModelFlags,
    as_json: JsonFlag = False,
    report: ReportFlags,
) -> None:
    """Show every model that applies to a trial, with the checks that each one fails.

    --model can be repeated, in place of that choice.
    """
    if not options.is_default:
        result = jt.compare(options.models(columns), columns.trial(file))
    elif own := [spelled(name) for name in options.given if name not in _SHARED_OPTIONS]:
        raise InputError(f"{listing(own)} belongs to one model. Name the models with --model.")
    else:
        result = jt.compare(columns.trial(file), **with_functions(**options.given))
    show(result, as_json=as_json)
    report.write(result)
