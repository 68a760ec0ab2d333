"""The flags that say which columns make the trial."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxtrials.app.file_flags import FileFlags
from jaxtrials.app.flags import panel
from jaxtrials.data.allocation import Allocation, between
from jaxtrials.data.columns import Provenance
from jaxtrials.data.errors import Doubt, InputError, listing, warn
from jaxtrials.data.formula import Formula
from jaxtrials.data.trial import Trial

if TYPE_CHECKING:
    import pandas as pd

_SHARP = ("above", "at_or_above", "below", "at_or_below")
_option = panel("Allocation", show_default=False)
_COLUMNS: tuple[str, ...] = ("x", "y", "arm", "auxiliary", "exposure", "event", "censored")
_COLUMNS += ("weights", "cluster", "sampling_weights", "received")
_SHARED_WITH_EARLIER = ("encoding", "delimiter", "decimal", "missing", "recode", "labels")
_column = panel("Columns", metavar="COLUMN", show_default=False)


def _rule(sign: str) -> Any:
    return _option(f"The new treatment goes to x {sign} CUTOFF.", metavar="CUTOFF")


@dataclasses.dataclass(frozen=True, kw_only=True)
class RuleFlags:
    """One rule or, where a command compares them, several."""

    above: Annotated[list[float] | None, _rule(">")] = None
    at_or_above: Annotated[list[float] | None, _rule(">=")] = None
    below: Annotated[list[float] | None, _rule("<")] = None
    at_or_below: Annotated[list[float] | None, _rule("<=")] = None
    between: Annotated[
        tuple[float, float] | None, _option("Randomise x from LOW to HIGH.", metavar="LOW HIGH")
    ] = None
    assured: Annotated[
        str | None,
        _option("Who is assured the new treatment: above (default) or below.", metavar="SIDE"),
    ] = None
    share: Annotated[float | None, _option("Its chance within the band (0.5).", metavar="P")] = None

    def allocations(self) -> list[Allocation]:
        """Return every rule that was given, of which there must be at least one."""
        rules = [Allocation(rule, cutoff) for rule in _SHARP for cutoff in vars(self)[rule] or ()]
        if self.between is not None:
            share = 0.5 if self.share is None else self.share
            rules.append(between(*self.between, self.assured or "above", share))
        elif self.assured is not None or self.share is not None:
            raise InputError("--assured and --share describe a band. Add --between LOW HIGH.")
        if not rules:
            raise InputError(
                "Say who gets the new treatment, with one of --above, --at-or-above, --below, "
                "--at-or-below and --between."
            )
        return rules

    def allocation(self) -> Allocation:
        """Return the one rule."""
        first, *others = self.allocations()
        if others:
            raise InputError("A trial has one rule and one cutoff. Only backtest takes several.")
        return first


@dataclasses.dataclass(frozen=True)
class TrialFlags(RuleFlags):
    """The columns of a trial, and its allocation rule."""

    x: Annotated[str, _column("The baseline measurement on which patients are allocated.")]
    y: Annotated[str, _column("The outcome; for survival, the time.")]
    arm: Annotated[str | None, _column("The recorded arm.")] = None
    standard: Annotated[
        str | None, _column("The standard arm's label or code.", metavar="LABEL")
    ] = None
    new: Annotated[str | None, _column("The new arm's label.", metavar="LABEL")] = None
    positive: Annotated[
        list[str] | None, _column("A label of y that is an event. Repeatable.", metavar="LABEL")
    ] = None
    auxiliary: Annotated[str | None, _column("A second baseline measurement.")] = None
    exposure: Annotated[str | None, _column("Time at risk, for counts.")] = None
    event: Annotated[str | None, _column("1 for an event, 0 for censoring.")] = None
    censored: Annotated[str | None, _column("In place of --event: 0 for an event.")] = None
    covariates: Annotated[str | None, _column("Such as 'age + C(site)'.", metavar="FORMULA")] = None
    weights: Annotated[str | None, _column("How many patients a row stands for.")] = None
    cluster: Annotated[str | None, _column("Groups of dependent patients.")] = None
    sampling_weights: Annotated[str | None, _column("1 / the chance of being included.")] = None
    received: Annotated[str | None, _column("The treatment taken, if not the rule's.")] = None
    incomplete: Annotated[
        str | None,
        _column("drop (default) patients with no outcome, or weight the rest.", metavar="HOW"),
    ] = None
    earlier: Annotated[
        Path | None,
        _column("An earlier cohort on the standard treatment, with like columns.", metavar="FILE"),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """Return the arguments of `Trial.from_frame`, but for the allocation."""
        names = (*_COLUMNS, "standard", "new", "positive", "covariates", "incomplete")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def frame(self, file: FileFlags) -> "pd.DataFrame":
        """Read the columns that the flags name."""
        if self.earlier is not None:
            raise InputError("This command takes no --earlier. Leave it out.")
        return file.read(self._columns())

    def read(self, file: FileFlags, *further: str) -> tuple["pd.DataFrame", Trial]:
        """Return the frame, with any `further` columns, and its assured-allocation trial."""
        keywords: dict[str, Any] = self.keywords() | {"allocation": self.allocation()}
        frame = file.read(names := self._columns(*further))
        if self.earlier is not None:
            from jaxtrials.app.reading.cohort import MARKER

            frame = self._with_earlier(frame, file, self.earlier, names)
            keywords["earlier"] = MARKER
        return frame, Trial.from_frame(frame, **keywords)

    def _columns(self, *further: str) -> list[str]:
        columns = [column for name in _COLUMNS if (column := getattr(self, name)) is not None]
        columns += Formula(self.covariates).columns if self.covariates else []
        return list(dict.fromkeys([*columns, *further]))

    def _with_earlier(
        self, frame: "pd.DataFrame", file: FileFlags, path: Path, names: list[str]
    ) -> "pd.DataFrame":
        """Append the cohort, whose file is read by the same flags but for those of layout."""
        from jaxtrials.app.reading.cohort import with_earlier

        if file.where:
            finding = f"{listing(file.where)} chose the trial's rows, and not those of {path.name}."
            warn(doubt := Doubt(finding, "Check that the cohort's file holds like patients."))
            (origin := Provenance.of(frame)).warnings.append(list(doubt))
            origin.attach(frame)
        arms = [name for name in (self.arm, self.received) if name]  # A cohort need not have them.
        own = FileFlags(path, **{name: getattr(file, name) for name in _SHARED_WITH_EARLIER})
        try:
            cohort = own.read([name for name in names if name not in arms], *arms)
            return with_earlier(frame, cohort, path.name)
        except InputError as error:
            raise InputError(f"--earlier {path.name}: {error}") from error
