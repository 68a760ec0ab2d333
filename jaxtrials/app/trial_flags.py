"""The flags that say which columns make the trial."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxtrials.app.file_flags import FileFlags
from jaxtrials.data.allocation import Allocation
from jaxtrials.data.errors import InputError
from jaxtrials.data.formula import Formula
from jaxtrials.data.trial import Trial

if TYPE_CHECKING:
    import pandas as pd

_RULES = ("above", "at_or_above", "below", "at_or_below")
_COLUMNS = (
    "x",
    "y",
    "arm",
    "auxiliary",
    "exposure",
    "event",
    "weights",
    "cluster",
    "sampling_weights",
    "received",
)


def _column(text: str, metavar: str = "COLUMN") -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Columns", show_default=False)


def _rule(sign: str) -> Any:
    text = f"The new treatment goes to x {sign} CUTOFF."
    return typer.Option(help=text, metavar="CUTOFF", rich_help_panel="Allocation")


@dataclasses.dataclass(frozen=True)
class TrialFlags:
    """The columns of a trial, and its allocation rule."""

    x: Annotated[str, _column("The baseline measurement on which patients are allocated.")]
    y: Annotated[str, _column("The outcome; for survival, the time.")]
    above: Annotated[list[float] | None, _rule(">")] = None
    at_or_above: Annotated[list[float] | None, _rule(">=")] = None
    below: Annotated[list[float] | None, _rule("<")] = None
    at_or_below: Annotated[list[float] | None, _rule("<=")] = None
    arm: Annotated[str | None, _column("The recorded arm.")] = None
    standard: Annotated[str | None, _column("The standard arm's label or code.", "LABEL")] = None
    new: Annotated[str | None, _column("The new arm's label.", "LABEL")] = None
    positive: Annotated[
        list[str] | None, _column("A label of y that is an event. Repeatable.", "LABEL")
    ] = None
    auxiliary: Annotated[str | None, _column("A second baseline measurement.")] = None
    exposure: Annotated[str | None, _column("Time at risk, for counts.")] = None
    event: Annotated[str | None, _column("1 for an event, 0 for censoring.")] = None
    covariates: Annotated[str | None, _column("Such as 'age + C(site)'.", "FORMULA")] = None
    weights: Annotated[str | None, _column("How many patients a row stands for.")] = None
    cluster: Annotated[str | None, _column("Groups of dependent patients.")] = None
    sampling_weights: Annotated[str | None, _column("1 / the chance of being included.")] = None
    received: Annotated[str | None, _column("The treatment taken, if not the rule's.")] = None
    incomplete: Annotated[
        str | None, _column("drop (default) patients with no outcome, or weight the rest.", "HOW")
    ] = None

    def allocations(self) -> list[Allocation]:
        """Return every rule that was given, of which there must be at least one."""
        rules = [
            Allocation(rule, cutoff) for rule in _RULES for cutoff in getattr(self, rule) or ()
        ]
        if not rules:
            raise InputError(
                "Say who gets the new treatment, with one of --above, --at-or-above, --below and "
                "--at-or-below."
            )
        return rules

    def allocation(self) -> Allocation:
        """Return the one rule."""
        first, *others = self.allocations()
        if others:
            raise InputError("A trial has one rule and one cutoff. Only backtest takes several.")
        return first

    def keywords(self) -> dict[str, Any]:
        """Return the arguments of `Trial.from_frame`, but for the allocation."""
        names = (*_COLUMNS, "standard", "new", "positive", "covariates", "incomplete")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def frame(self, file: FileFlags) -> "pd.DataFrame":
        """Read the columns that the flags name."""
        columns = [column for name in _COLUMNS if (column := getattr(self, name)) is not None]
        columns += Formula(self.covariates).columns if self.covariates else []
        return file.read(list(dict.fromkeys(columns)))

    def trial(self, file: FileFlags) -> Trial:
        """Read an assured-allocation trial."""
        allocation = self.allocation()
        return Trial.from_frame(self.frame(file), allocation=allocation, **self.keywords())
