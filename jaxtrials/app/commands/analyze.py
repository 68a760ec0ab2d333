"""`jaxtrials analyze`."""

from jaxtrials.app.bootstrap_flags import BootstrapFlags
from jaxtrials.app.file_flags import FileFlags
from jaxtrials.app.model_flags import ModelFlag, ModelFlags
from jaxtrials.app.output import JsonFlag, show
from jaxtrials.app.trial_flags import TrialFlags


def analyze(
    file: FileFlags,
    columns: TrialFlags,
    *,
    model: ModelFlag = None,
    options: ModelFlags,
    inference: BootstrapFlags,
    as_json: JsonFlag = False,
) -> None:
    """Estimate the effect in an assured-allocation trial."""
    chosen = options.only_model(model, columns)
    show(inference.run(chosen, columns.trial(file)), as_json=as_json)
