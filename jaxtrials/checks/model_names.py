"""Distinct names for the models in a table."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from jaxtrials.data import InputError
from jaxtrials.engine import Model, number
from jaxtrials.engine.runtime.functions import Function

Models: TypeAlias = Model | Sequence[Model] | Mapping[str, Model]

# Numeric fields that say how a model is computed, and so are left out of its name.
_TECHNICAL_FIELDS = ("folds", "options", "seed", "found", "event_times", "max_ties")


def named(models: Models) -> dict[str, Model]:
    """Return the models under distinct names. A mapping brings its own."""
    if isinstance(models, Mapping):
        listed = list(models.values())
    elif isinstance(models, Sequence):
        listed = list(models)
    else:
        listed = [models]

    if not listed or not all(isinstance(model, Model) for model in listed):
        remedy = "Give a model such as jt.NormalUV(), or a list or dict of them."
        raise InputError(f"models is {models!r}. {remedy}")

    if isinstance(models, Mapping):
        return {str(name): model for name, model in models.items()}
    names = _number_repeats([_label(model) for model in listed])
    return dict(zip(names, listed, strict=True))


def _number_repeats(labels: list[str]) -> list[str]:
    """Add "#1", "#2" and so on to any label that occurs more than once."""
    seen: collections.Counter[str] = collections.Counter()
    names = []
    for label in labels:
        seen[label] += 1
        is_repeated = labels.count(label) > 1
        names.append(f"{label} #{seen[label]}" if is_repeated else label)
    return names


def _label(model: Model) -> str:
    """Return a model's class and its main options, such as "NormalUV(sigma=1)"."""
    options = []
    for field in dataclasses.fields(model):
        if not field.repr:
            continue
        value = getattr(model, field.name)
        if isinstance(value, str):
            options.append(value)
        elif isinstance(value, Function):
            options.append(field.name)
        elif isinstance(value, int | float) and field.name not in _TECHNICAL_FIELDS:
            options.append(f"{field.name}={number(value)}")

    name = type(model).__name__
    return f"{name}({', '.join(options)})" if options else name
