"""Every model that applies to a trial, side by side."""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxtrials.assured.registry import MODELS
from jaxtrials.checks.diagnose import Diagnosis, diagnose
from jaxtrials.data import InputError, Step, Trial, flow_of, listing, named_steps
from jaxtrials.data.rules import require_arms
from jaxtrials.engine import Block, Bullets, Model, Record, Result, Table, number, require_concrete
from jaxtrials.engine.results.fit import DOUBTS, caveat, data_doubts, describe_patients
from jaxtrials.engine.runtime.functions import Function

_COLUMNS = ("model", "scale", "effect", "se", "low", "high", "flags", "failure", "question")
LOCAL_HEADING = "A different question: the effect at the cutoff"
Models: TypeAlias = Model | Sequence[Model] | Mapping[str, Model]

_UNREMARKABLE = ("folds", "options", "seed", "found", "event_times", "max_ties")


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
        fit = self.diagnosis and self.diagnosis.fit
        figures = (fit.effect, fit.se, *fit.conf_int()) if fit else (np.nan,) * 4
        flags = self.diagnosis.flags if self.diagnosis else []
        scale = "ratio" if self.is_ratio else "difference"
        question = "at the cutoff" if self.is_local else "among the treated"
        values = self.model, scale, *figures, flags, self.failure, question
        return dict(zip(_COLUMNS, values, strict=True))


class ModelComparison(Result, kind="model_comparison"):
    """Several models' answers on one trial. `left_out` says which were not tried, and why."""

    rows: tuple[ComparisonRow, ...]
    patients: str
    n_dropped: int
    left_out: tuple[str, ...] = ()
    flow: tuple[Step, ...] = ()

    def table(self) -> Table:
        rows = [row.plain() for row in self.rows]
        joined = [list((row | {"flags": ", ".join(row["flags"])}).values()) for row in rows]
        return Table(_COLUMNS, joined, "With 95% intervals, and the checks that fired")

    def headline(self) -> dict[str, Any]:
        rows = [row.plain() for row in self.rows]
        shared = {"n_dropped": self.n_dropped, "flow": named_steps(self.flow)}
        return shared | {"rows": rows, "left_out": self.left_out}

    def blocks(self) -> list[Block]:
        columns, figures, title = self.table()

        def answers(is_local: bool, title: str) -> list[Block]:
            own = [i for i, row in enumerate(self.rows) if row.is_local == is_local]
            failed = [f"{r.model}: {r.failure}" for i in own if (r := self.rows[i]).failure]
            table = Table(columns[:-2], [figures[i][:-2] for i in own], title)
            return [table, Bullets("No estimate", failed)] if own else []

        verdict = (
            "Where the models disagree, the answer rests on their assumptions. Do not choose one "
            f"by its estimate or by its small standard error. {caveat(is_local=False)}"
        )
        overall, local = answers(False, title), answers(True, LOCAL_HEADING)
        fits = [row.diagnosis.fit for row in self.rows if row.diagnosis and row.diagnosis.fit]
        return [
            self.patients,
            Bullets(DOUBTS, [check.advice for check in data_doubts(fits)]),
            *overall,
            Bullets("Left out", self.left_out),
            *([verdict] if overall else []),
            *([*local, caveat(is_local=True)] if local else []),
        ]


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
    values: list[Any] = [*given, *(value for value in (models, trial) if value is not None)]
    trials = [value for value in values if isinstance(value, Trial)]
    if len(trials) != 1 or len(values) > 2 or (trial := trials[0]).allocation is None:
        raise InputError("compare needs a Trial with an allocation rule, as compare(trial).")
    models = next((value for value in values if value is not trial), None)
    require_arms(trial)
    options = {"sigma": sigma, "horizon": horizon, "transform": transform, "time_basis": time_basis}
    left_out: tuple[str, ...] = ()
    if models is None:
        models, left_out = applicable(trial, **options)
    elif any(value is not None for value in options.values()):
        raise InputError("Give either models, or options from which to build them; not both.")
    rows = tuple(_row(name, model, trial) for name, model in named(models).items())
    patients = describe_patients(trial)
    return ModelComparison(rows, patients, trial.n_dropped, left_out, flow_of(trial))


def applicable(trial: Trial, **options: Any) -> tuple[list[Model], tuple[str, ...]]:
    """Return the models that suit a trial, and sentences on any that were left out."""
    options = collections.defaultdict(lambda: None, options)
    if trial.event is not None and options["horizon"] is None:
        raise InputError("Censored times need horizon= (--horizon), the time of comparison.")
    if trial.event is None and (options["horizon"] is not None or options["time_basis"]):
        raise InputError("A horizon or a time basis needs censored times. Give event= (--event).")
    found = [each for kind in MODELS.values() for each in kind.candidates(trial, options)]
    models = [each for each in found if not isinstance(each, str)]
    needed = {"band"} if trial.allocation.is_band else set()
    needed |= set() if trial.earlier is None else {"earlier"}
    if unfit := dict.fromkeys(type(m).__name__ for m in models if not needed <= set(m.designs)):
        what = "an earlier cohort" if "earlier" in needed else "a randomised band"
        found.append(f"{listing(unfit, 20)}: none can use {what}.")
        models = [model for model in models if needed <= set(model.designs)]
    for name, value in options.items():
        if value is not None and all(vars(model).get(name) is None for model in models):
            raise InputError(f"No model that takes {name} suits this trial. Leave it out.")
    return models, tuple(each for each in found if isinstance(each, str))


def local_models(trial: Trial) -> list[Model]:
    """Return the models of the effect at the cutoff that suit the trial."""
    options: dict[str, Any] = collections.defaultdict(lambda: None)
    kinds = [kind for kind in MODELS.values() if kind.is_local]
    return [m for kind in kinds for m in kind.candidates(trial, options) if isinstance(m, Model)]


def _row(name: str, model: Model, trial: Trial) -> ComparisonRow:
    try:
        found = diagnose(model := model.settled(trial), trial)
    except InputError as error:
        return ComparisonRow(name, "effect" in model.ratios, None, str(error), model.is_local)
    failure = None if found.fit else found.checks[0].sentence
    return ComparisonRow(name, "effect" in model.ratios, found, failure, model.is_local)


def named(models: Models) -> dict[str, Model]:
    """Return the models under distinct names. A mapping brings its own."""
    several = isinstance(models, Sequence | Mapping) and not isinstance(models, str)
    given: Any = models if several else [models]
    values = list(given.values() if isinstance(given, Mapping) else given)
    if not values or not all(isinstance(model, Model) for model in values):
        remedy = "Give a model such as jt.NormalUV(), or a list or dict of them."
        raise InputError(f"models is {models!r}. {remedy}")
    if isinstance(given, Mapping):
        return {str(name): model for name, model in given.items()}
    labels = [_label(model) for model in values]
    return {
        label if labels.count(label) == 1 else f"{label} #{labels[: i + 1].count(label)}": model
        for i, (label, model) in enumerate(zip(labels, values, strict=True))
    }


def _label(model: Model) -> str:
    options = []
    for name in [field.name for field in dataclasses.fields(model) if field.repr]:
        value = getattr(model, name)
        if isinstance(value, str):
            options.append(value)
        elif isinstance(value, Function):
            options.append(name)
        elif isinstance(value, int | float) and name not in _UNREMARKABLE:
            options.append(f"{name}={number(value)}")
    return type(model).__name__ + (f"({', '.join(options)})" if options else "")
