"""What the checks share: names for models, quiet fits, and variances from influence values."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError, JaxtrialsWarning
from jaxtrials.data.trial import Trial
from jaxtrials.engine.fit import fit
from jaxtrials.engine.model import Model
from jaxtrials.engine.results.display import number
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.runtime.functions import Function
from jaxtrials.engine.runtime.precision import transforming

Models: TypeAlias = Model | Sequence[Model] | Mapping[str, Model]

_UNREMARKABLE = ("folds", "options", "seed", "sizes", "found", "event_times", "max_ties")


def named(models: Models) -> dict[str, Model]:
    """Return the models under distinct names. A mapping brings its own."""
    several = isinstance(models, Sequence | Mapping) and not isinstance(models, str)
    given: Any = models if several else [models]
    values = list(given.values() if isinstance(given, Mapping) else given)
    if not values or not all(isinstance(model, Model) for model in values):
        raise InputError(
            f"models is {models!r}. Give a model such as jt.NormalUV(), or a list or dict of them."
        )
    if isinstance(given, Mapping):
        return {str(name): model for name, model in given.items()}
    labels = [_label(model) for model in values]
    return {
        label if labels.count(label) == 1 else f"{label} #{labels[: i + 1].count(label)}": model
        for i, (label, model) in enumerate(zip(labels, values, strict=True))
    }


def _label(model: Model) -> str:
    options = []
    for field in dataclasses.fields(model):
        name, value = field.name, getattr(model, field.name)
        if isinstance(value, str):
            options.append(value)
        elif isinstance(value, Function):
            options.append(name)
        elif isinstance(value, int | float) and name not in _UNREMARKABLE:
            options.append(f"{name}={number(value)}")
    return type(model).__name__ + (f"({', '.join(options)})" if options else "")


def inner(model: Model) -> Model:
    """Return the model whose assumptions a wrapper, such as `CrossFitted`, takes over."""
    from jaxtrials.assured.cross_fitted import CrossFitted

    return model.model if isinstance(model, CrossFitted) else model


def require_concrete(name: str) -> None:
    """Raise an `InputError` inside a JAX transformation."""
    if transforming():
        raise InputError(f"{name} needs concrete data. Call it outside jit, grad and vmap.")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back the warnings of fits whose findings the caller reports as flags."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxtrialsWarning)
        yield


def quiet_fit(model: Model, trial: Trial, variance: str = "sandwich") -> Fit:
    """Fit without warnings."""
    with quietly():
        return fit(model, trial, variance=variance)


def second_moments(terms: AnyArray, trial: Trial) -> AnyArray:
    """Return the sum of squares of per-patient terms, over weighted patients or over clusters."""
    values, counts = _units(terms, trial)
    return (values.T * counts) @ values


def standard_error(influence: AnyArray, trial: Trial) -> float:
    """Return the sandwich standard error of one estimate, from its influence values."""
    values, counts = _units(influence, trial)
    return float(np.sqrt(counts @ (values[:, 0] - np.average(values[:, 0], weights=counts)) ** 2))


def _units(terms: AnyArray, trial: Trial) -> tuple[AnyArray, AnyArray]:
    values, weights = terms.reshape(len(terms), -1), trial.frequencies
    if trial.cluster is None:
        return values, weights
    sums = [np.bincount(trial.cluster, weights * column) for column in values.T]
    return np.stack(sums, 1), 1.0 * (np.bincount(trial.cluster, weights) > 0)


def degrees_of_freedom(trial: Trial) -> float | None:
    """Return one less than the number of clusters, or None without clusters."""
    if trial.cluster is None:
        return None
    return float(len(np.unique(trial.cluster[trial.frequencies > 0])) - 1)


def quantile(values: AnyArray, levels: Any, weights: AnyArray) -> AnyArray:
    """Return quantiles that are among the values, under frequency weights."""
    return np.quantile(values, levels, weights=weights, method="inverted_cdf")


def p_text(p_value: float) -> str:
    """Return "p = 0.03" or "p < 0.0001"."""
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"
