"""One diagnostic finding."""

from typing import ClassVar

from jaxtrials.engine.results.base import Record

# No model has more than five checks that are tests, so together they fire by chance in at most
# about 5% of trials that meet its assumptions.
FALSE_ALARMS = 0.05
TEST_LEVEL = FALSE_ALARMS / 5
# An F statistic below this means weak identification.
WEAK_F = 10.0


class NotCheckable(Exception):
    """A check cannot be run on these data. The message says why, as a clause."""


class Check(Record):
    """A check on a fit.

    Attributes:
        name: A short name that does not change.
        statistic: The figure on which the check rests.
        flagged: Whether the figure gives reason for doubt.
        sentence: What was found, in plain words.
        remedy: What to do if it is flagged.
        p_value: For a check that is a significance test.
        urgent: Whether a flag is also raised as a Python warning by `fit`.
    """

    kind: ClassVar[str] = "check"

    name: str
    statistic: float
    flagged: bool
    sentence: str
    remedy: str
    p_value: float | None = None
    urgent: bool = False

    @property
    def advice(self) -> str:
        """The finding and its remedy."""
        return f"{self.sentence} {self.remedy}"
