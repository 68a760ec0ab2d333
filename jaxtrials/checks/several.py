"""The findings of several fits, gathered in one result."""

import dataclasses
from collections.abc import Iterable, Iterator

from jaxtrials.engine.check import Check, Finding
from jaxtrials.engine.results.fit import DATA_FLAGS


def labelled(checks: Iterable[Check], label: str) -> Iterator[Check]:
    """Yield one fit's checks, with any `label` before each sentence.

    Checks on how the data were read get no label, since all the fits share them.
    """
    for check in checks:
        if label and check.name not in DATA_FLAGS:
            yield dataclasses.replace(check, sentence=f"{label}: {check.sentence}")
        else:
            yield check


def no_estimate(sentence: str) -> Check:
    """Return the finding that one of the fits failed."""
    remedy = "Judge by the other rows, or try another model."
    return Finding(flag="no_estimate", finding=sentence, remedy=remedy).as_check()
