"""Every model that applies to a trial, side by side."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxtrials.assured.registry import MODELS
from jaxtrials.checks.diagnose import Diagnosis, diagnose
from jaxtrials.checks.model_names import Models, named
from jaxtrials.checks.several import labelled, no_estimate
from jaxtrials.data import InputError, Step, Trial, flow_of, listing, named_steps
from jaxtrials.data.rules import require_arms
from jaxtrials.engine import Block, Bullets, Model, Record, Result, Table, require_concrete
from jaxtrials.engine.check import DOUBTS, Check
from jaxtrials.engine.estimand import scale_of
from jaxtrials.engine.level import percent, shown_level
from jaxtrials.engine.results.fit import Fit, data_doubts
from jaxtrials.engine.results.patients import describe_patients
from jaxtrials.engine.results.summary import caveat

LOCAL_HEADING = "A different question: the effect at the cutoff"
_PRINTED_COLUMNS = ("model", "scale", "effect", "se", "low", "high", "flags")
_COLUMNS = (*_PRINTED_COLUMNS, "failure", "question")


class ComparisonRow(Record, kind="model_comparison_row"):
    """One model's answer, with its `diagnosis`, or in `failure` why it has none.

    `is_local` marks an effect at the cutoff, which need not agree with the others.
    """

    model: str
    is_ratio: bool
    diagnosis: Diagnosis | None
    failure: str | None
    is_local: bool = False

    def plain(self) -> dict[str, Any]:
        """Return the row's figures by name."""
        fit = self.diagnosis.fit if self.diagnosis else None
        low, high = fit.conf_int(shown_level()) if fit else (np.nan, np.nan)
        return {
            "model": self.model,
            "scale": "ratio" if self.is_ratio else "difference",
            "effect": fit.effect if fit else np.nan,
            "se": fit.se if fit else np.nan,
            "low": low,
            "high": high,
            "flags": self.diagnosis.flags if self.diagnosis else [],
            "failure": self.failure,
            "question": "at the cutoff" if self.is_local else "among the treated",
        }


class ModelComparison(Result, kind="model_comparison"):
    """Several models' answers on one trial. `left_out` says which were not tried, and why."""

    rows: tuple[ComparisonRow, ...]
    patients: str
    n_dropped: int
    left_out: tuple[str, ...] = ()
    flow: tuple[Step, ...] = ()

    def fits(self) -> list[Fit]:
        """Return the fit of each row that has one."""
        return [row.diagnosis.fit for row in self.rows if row.diagnosis and row.diagnosis.fit]

    def own_checks(self) -> Iterator[Check]:
        for row in self.rows:
            if row.diagnosis is None:
                yield no_estimate(f"{row.model}: {row.failure}")
            else:
                yield from labelled(row.diagnosis.checks, row.model)

    def table(self) -> Table:
        return Table(_COLUMNS, [_cells(row, _COLUMNS) for row in self.rows], _title())

    def headline(self) -> dict[str, Any]:
        return {
            "n_dropped": self.n_dropped,
            "flow": named_steps(self.flow),
            "rows": [row.plain() for row in self.rows],
            "left_out": self.left_out,
        }

    def blocks(self) -> list[Block]:
        among_treated = [row for row in self.rows if not row.is_local]
        at_cutoff = [row for row in self.rows if row.is_local]

        blocks: list[Block] = [
            self.patients,
            Bullets(DOUBTS, [check.advice for check in data_doubts(self.fits())]),
        ]
        if among_treated:
            blocks += _answer_blocks(among_treated, _title())
        blocks.append(Bullets("Left out", self.left_out))
        if among_treated:
            blocks.append(
                "Where the models disagree, the answer rests on their assumptions. Do not choose "
                f"one by its estimate or by its small standard error. {caveat(is_local=False)}"
            )
        if at_cutoff:
            blocks += _answer_blocks(at_cutoff, LOCAL_HEADING)
            blocks.append(caveat(is_local=True))
        return blocks


def _title() -> str:
    return f"With {percent()} intervals, and the checks that fired"


def _cells(row: ComparisonRow, columns: tuple[str, ...]) -> list[Any]:
    figures = row.plain()
    figures["flags"] = ", ".join(figures["flags"])
    return [figures[name] for name in columns]


def _answer_blocks(rows: list[ComparisonRow], title: str) -> list[Block]:
    """Return a table of these rows, and the reason for each one that has no estimate."""
    table = Table(_PRINTED_COLUMNS, [_cells(row, _PRINTED_COLUMNS) for row in rows], title)
    failures = [f"{row.model}: {row.failure}" for row in rows if row.failure]
    return [table, Bullets("No estimate", failures)]


def compare(
    *given: Any,
    models: Models | None = None,
    trial: Trial | None = None,
    sigma: float | None = None,
    horizon: float | None = None,
    transform: Callable[..., Any] | None = None,
    time_basis: Callable[..., Any] | None = None,
) -> ModelComparison:
    """Fit and diagnose every model that suits the kind of outcome. A failure is a row.

    Call it as `compare(trial)`, or as `compare(models, trial)`.

    Every trial gets `Smooth`. Censored times get `DiscreteCox`, and an outcome of 0 and 1
    `LogisticRisk`. Whole numbers get `PoissonRate`, and `PoissonUV` if x is a count too. Without an
    exposure, numbers get `AuxiliaryRegression`, and the normal models where x and y are near in
    size, and within a factor of 3 in spread. `AtCutoff` is shown apart, since it answers a
    different question.

    Args:
        models: A list, or a dict that names them, in place of that choice.
        sigma: Adds the normal models for this known sd of the noise.
        horizon, transform, time_basis: Passed to the models that take them.

    >>> import numpy as np, jaxtrials as jt
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 250))
    >>> trial = jt.Trial(x=x, y=x + 2 * noise > 0, allocation=jt.above(0.5))  # Simulated.
    >>> [row.model for row in jt.compare(trial).rows]
    ['LogisticRisk', 'Smooth', 'AtCutoff']
    """
    require_concrete("compare")
    by_keyword = [argument for argument in (models, trial) if argument is not None]
    models, trial = _models_and_trial([*given, *by_keyword])
    require_arms(trial)

    options = {"sigma": sigma, "horizon": horizon, "transform": transform, "time_basis": time_basis}
    left_out: tuple[str, ...] = ()
    if models is None:
        models, left_out = applicable(trial, **options)
    elif any(value is not None for value in options.values()):
        raise InputError("Give either models, or options from which to build them; not both.")

    return ModelComparison(
        rows=tuple(_row(name, model, trial) for name, model in named(models).items()),
        patients=describe_patients(trial),
        n_dropped=trial.n_dropped,
        left_out=left_out,
        flow=flow_of(trial),
    )


def _models_and_trial(arguments: list[Models | Trial]) -> tuple[Models | None, Trial]:
    """Tell the models from the trial, which may come in either order."""
    trials = [argument for argument in arguments if isinstance(argument, Trial)]
    others = [argument for argument in arguments if not isinstance(argument, Trial)]
    if len(trials) != 1 or len(others) > 1 or trials[0].allocation is None:
        raise InputError("compare needs a Trial with an allocation rule, as compare(trial).")
    models = others[0] if others else None
    return models, trials[0]


def applicable(trial: Trial, **options: Any) -> tuple[list[Model], tuple[str, ...]]:
    """Return the models that suit a trial, and sentences on any that were left out."""
    options = collections.defaultdict(lambda: None, options)
    if trial.event is not None and options["horizon"] is None:
        raise InputError("Censored times need horizon= (--horizon), the time of comparison.")
    if trial.event is None and (options["horizon"] is not None or options["time_basis"]):
        raise InputError("A horizon or a time basis needs censored times. Give event= (--event).")

    # A candidate is a model, or a sentence on why one was left out.
    candidates: list[Model | str] = []
    for model_class in MODELS.values():
        candidates += model_class.candidates(trial, options)
    models = [candidate for candidate in candidates if not isinstance(candidate, str)]
    left_out = [candidate for candidate in candidates if isinstance(candidate, str)]

    if unsuited := [model for model in models if not _allows_design(model, trial)]:
        names = dict.fromkeys(type(model).__name__ for model in unsuited)
        design = "a randomised band" if trial.earlier is None else "an earlier cohort"
        left_out.append(f"{listing(names, 20)}: none can use {design}.")
        models = [model for model in models if _allows_design(model, trial)]

    for name, value in options.items():
        is_taken = any(vars(model).get(name) is not None for model in models)
        if value is not None and not is_taken:
            raise InputError(f"No model that takes {name} suits this trial. Leave it out.")
    return models, tuple(left_out)


def _allows_design(model: Model, trial: Trial) -> bool:
    """Return whether a model can use the trial's band and earlier cohort, where it has them."""
    if trial.allocation.is_band and "band" not in model.designs:
        return False
    return trial.earlier is None or "earlier" in model.designs


def local_models(trial: Trial) -> list[Model]:
    """Return the models of the effect at the cutoff that suit the trial."""
    no_options: dict[str, Any] = collections.defaultdict(lambda: None)
    candidates: list[Model | str] = []
    for model_class in MODELS.values():
        if model_class.is_local:
            candidates += model_class.candidates(trial, no_options)
    return [candidate for candidate in candidates if isinstance(candidate, Model)]


def _row(name: str, model: Model, trial: Trial) -> ComparisonRow:
    diagnosis = None
    failure = None
    try:
        model = model.settled(trial)
        diagnosis = diagnose(model, trial)
    except InputError as error:
        failure = str(error)
    else:
        if diagnosis.fit is None:
            failure = diagnosis.checks[0].sentence

    # A model that refuses the trial may have no estimand on it, so only the model is asked.
    return ComparisonRow(
        model=name,
        is_ratio=scale_of(model) == "ratio",
        diagnosis=diagnosis,
        failure=failure,
        is_local=model.is_local,
    )
