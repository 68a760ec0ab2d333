"""`jaxtrials backtest`."""

from typing import Annotated

import jax
import typer

import jaxtrials as jt
from jaxtrials.app.bootstrap_flags import BootstrapFlags, settled_seed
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
    seed, key = inference.seed, inference.key
    if key is None and any(rule.is_band for rule in allocations):
        key = jax.random.key(seed := settled_seed(seed))
    result = jt.backtest(
        models,
        columns.frame(file),
        allocation=allocations,
        arm_ratio=arm_ratio,
        variance=inference.variance,
        replicates=inference.bootstrap,
        key=key,
        within_arms=inference.within_arms,
        **columns.keywords(),
    )
    show(result, as_json=as_json)
    report.write(result, seed=seed)
