"""`jaxtrials backtest`."""

from typing import Annotated

import typer

import jaxtrials as jt
from jaxtrials.app.bootstrap_flags import BootstrapFlags
from jaxtrials.app.file_flags import FileFlags
from jaxtrials.app.model_flags import ModelFlags
from jaxtrials.app.output import JsonFlag, ReportFlags, show
from jaxtrials.app.trial_flags import TrialFlags

ArmRatio = Annotated[
    float,
    typer.Option(help="New to standard, as randomised: 2 for 2:1.", rich_help_panel="Allocation"),
]


def backtest(
    file: FileFlags,
    columns: TrialFlags,
    *,
    arm_ratio: ArmRatio = 1.0,
    options: ModelFlags,
    inference: BootstrapFlags,
    as_json: JsonFlag = False,
    report: ReportFlags,
) -> None:
    """Cut a randomised trial down by a rule, and set the estimate beside the randomised answer.

    --model and the cutoff can be repeated. Without --arm the file is an untreated cohort.
    """
    models, allocations = options.models(columns), columns.allocations()
    result = jt.backtest(
        models,
        columns.frame(file),
        allocation=allocations,
        arm_ratio=arm_ratio,
        variance=inference.variance,
        replicates=inference.bootstrap,
        key=inference.key,
        within_arms=inference.within_arms,
        **columns.keywords(),
    )
    show(result, as_json=as_json)
    report.write(result, seed=inference.seed)
