"""`jaxtrials analyze`."""

from jaxtrials.app.bootstrap_flags import BootstrapFlags
from jaxtrials.app.file_flags import FileFlags
from jaxtrials.app.model_flags import ModelFlags
from jaxtrials.app.output import JsonFlag, ReportFlags, show
from jaxtrials.app.trial_flags import TrialFlags


def analyze(
    file: FileFlags,
    columns: TrialFlags,
    *,
    options: ModelFlags,
    inference: BootstrapFlags,
    as_json: JsonFlag = False,
    report: ReportFlags,
) -> None:
    """Estimate the effect in an assured-allocation trial."""
    chosen = options.only_model(columns)
    result = inference.run(chosen, columns.trial(file))
    show(result, as_json=as_json)
    report.write(result, seed=inference.seed)
