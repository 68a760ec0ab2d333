"""Reading outcomes and scores that are given as two columns."""

from typing import Any

import numpy as np

from jaxtrials.data.arrays import AnyArray, as_numbers, shared_index
from jaxtrials.data.errors import InputError
from jaxtrials.data.rules import Rule, enforce
from jaxtrials.data.source import Source


def read_scores(y: Any, scores: Any, name: str) -> tuple[AnyArray, AnyArray]:
    """Return who had the event, and the scores, which messages call `name`."""
    index = shared_index({"y": y, name: scores})
    source = Source(row_labels=None if index is None else index.to_numpy())
    y, scores = as_numbers(y, "y", source.rows), as_numbers(scores, name, source.rows)
    if y.ndim != 1 or y.shape != scores.shape or not len(y):
        raise InputError(
            f"y has shape {y.shape} and {name} {scores.shape}. Give one of each for every patient."
        )
    rules = [
        Rule("y", np.isnan(y), "has missing values", "Remove those rows."),
        Rule(name, np.isnan(scores), "has missing values", "Remove those rows."),
        Rule("y", (y != 0) & (y != 1), "is not 0 or 1", "Use 1 or True for the event."),
    ]
    enforce(rules, source)
    return y == 1, scores
