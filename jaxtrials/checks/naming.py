"""Distinct names for several models, as rows of a table."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from jaxtrials.data.errors import InputError
from jaxtrials.engine.model import Model
from jaxtrials.engine.results.display import number
from jaxtrials.engine.runtime.functions import Function

Models: TypeAlias = Model | Sequence[Model] | Mapping[str, Model]

_UNREMARKABLE = ("folds", "options", "seed", "found", "event_times", "max_ties")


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
        if not field.repr:
            continue
        if isinstance(value, str):
            options.append(value)
        elif isinstance(value, Function):
            options.append(name)
        elif isinstance(value, int | float) and name not in _UNREMARKABLE:
            options.append(f"{name}={number(value)}")
    return type(model).__name__ + (f"({', '.join(options)})" if options else "")
