"""`jaxtrials demo`, which analyses a simulated trial."""

import io
import shlex
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import jaxtrials as jt
from jaxtrials.app.inference_flags import settled_seed
from jaxtrials.app.output import LevelFlag
from jaxtrials.data.errors import InputError
from jaxtrials.engine.display import Table, as_text
from jaxtrials.engine.level import percent, reporting_level, shown_level

_PATIENTS = 4000
_CUTOFF = 145
_NOISE = 8
_EFFECT = -8
_DRIFT = -2  # Everyone's pressure changes by this much between the readings.


def demo(
    context: typer.Context,
    seed: Annotated[int, typer.Option(help="Seed of the simulation.")] = 0,
    save: Annotated[
        Path | None,
        typer.Option(help="Also write the simulated trial, as .xlsx or .csv.", metavar="FILE"),
    ] = None,
    level: LevelFlag = 0.95,
) -> None:
    """Analyse a simulated trial whose true effect is known."""
    context.with_resource(reporting_level(level))
    trial = simulated_trial(settled_seed(seed))
    if save is not None:
        _save(trial, save.expanduser())

    naive = jt.fit(jt.NaiveChange(), trial)
    uv = jt.fit(jt.NormalUV(), trial)
    smooth = jt.fit(jt.Smooth(), trial)

    story = (
        f"A simulated blood-pressure trial of {_PATIENTS} patients. Their true pressures have two "
        f"peaks, each reading has noise of sd {_NOISE}, and everyone who screens above {_CUTOFF} "
        "is assured the new drug. Those patients would have read lower next time anyway, so the "
        "naive comparison of changes flatters the drug."
    )
    rows = [
        ("the truth", _EFFECT, None, None),
        ("naive comparison", naive.effect, *naive.conf_int(shown_level())),
        ("u,v estimate", uv.effect, *uv.conf_int(shown_level())),
        ("Smooth", smooth.effect, *smooth.conf_int(shown_level())),
    ]
    table = Table(
        columns=("", "effect", "low", "high"),
        rows=rows,
        title=f"The drug's effect, with {percent()} intervals",
    )
    moral = (
        "These patients obey the u,v model exactly, and so it is right. Real ones often do not. "
        "Smooth assumes less, counts that in its interval, and is the default."
    )
    print(as_text([story, table, moral, *smooth.blocks()]))

    if save is not None:
        flags = f"{shlex.quote(str(save))} --x screening --y followup --above {_CUTOFF}"
        print(f"\nThe simulated trial is saved. For the same answer:\n  jaxtrials analyze {flags}")


def simulated_trial(seed: int) -> jt.Trial:
    """Return the demo's trial."""
    rng = np.random.default_rng(seed)
    hypertensive = rng.random(_PATIENTS) < 0.4
    true_pressure = rng.normal(
        loc=np.where(hypertensive, 152, 125), scale=np.where(hypertensive, 8, 6)
    )
    screening, followup = rng.normal(loc=true_pressure, scale=_NOISE, size=(2, _PATIENTS))
    followup += _EFFECT * (screening > _CUTOFF) + _DRIFT

    frame = {"screening": screening, "followup": followup}
    return jt.Trial.from_frame(frame, x="screening", y="followup", allocation=jt.above(_CUTOFF))


def _save(trial: jt.Trial, path: Path) -> None:
    """Write the trial to a new file."""
    from jaxtrials.design.randomisation.files import create

    content = _file_content(trial, path)
    if not path.parent.is_dir():
        raise InputError(f"--save {path} cannot be written. Choose a folder that exists.")
    try:
        create(path, content)
    except OSError as error:
        raise InputError(
            f"--save {path} cannot be written ({error.strerror}). Choose a folder that exists, "
            "and that you may write to."
        ) from error


def _file_content(trial: jt.Trial, path: Path) -> bytes:
    """Return the trial as a workbook or as CSV, whichever the path's ending asks for."""
    import pandas as pd

    frame = pd.DataFrame(
        {
            "patient": np.arange(len(trial.x)) + 1,
            "screening": trial.x,
            "followup": trial.y,
            "arm": np.where(trial.treated, "new", "standard"),
            "source": "simulated",  # In every row, so that any extract says so too.
        }
    )
    content = io.BytesIO()
    if path.suffix.lower() == ".xlsx":
        frame.to_excel(content, sheet_name="Simulated trial", index=False, engine="openpyxl")
    elif path.suffix.lower() == ".csv":
        frame.to_csv(content, index=False)
    else:
        raise InputError(f"--save {path} ends in neither .xlsx nor .csv. Try trial.xlsx.")
    return content.getvalue()
