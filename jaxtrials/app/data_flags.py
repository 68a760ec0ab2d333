"""The FILE argument, and the flags that say how to read it and which columns make the trial."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxtrials.app.flags import given_flags, panel
from jaxtrials.app.reading import read_table
from jaxtrials.data import Doubt, Formula, InputError, Trial, listing, warn
from jaxtrials.data.allocation import Allocation, between
from jaxtrials.data.columns import Provenance

if TYPE_CHECKING:
    import pandas as pd

_SHARP = ("above", "at_or_above", "below", "at_or_below")
_COLUMNS: tuple[str, ...] = ("x", "y", "arm", "auxiliary", "exposure", "event", "censored")
_COLUMNS += ("weights", "cluster", "sampling_weights", "received")
_SHARED_WITH_EARLIER = ("encoding", "delimiter", "decimal", "missing", "recode", "labels")
_WHERE = "Rows to use: 'visit=Week 12', 'site!=Hull' or 'age>=65'. Repeatable."
_VISIT = "The column of visits, to pair by --id: sbp.Week12 is then sbp at Week 12."
_flag = panel("Reading the file", show_default=False)
_option = panel("Allocation", show_default=False)
_column = panel("Columns", metavar="COLUMN", show_default=False)


@dataclasses.dataclass(frozen=True)
class FileFlags:
    """A data file, and the options of `read_table`."""

    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="A CSV, TSV, Excel, Parquet, SAS, Stata or SPSS file."),
    ]
    id: Annotated[
        str | None, _flag("The column of patient ids. It joins sheets, and pairs visits.")
    ] = None
    where: Annotated[list[str] | None, _flag(_WHERE, metavar="CONDITION")] = None
    visit: Annotated[str | None, _flag(_VISIT, metavar="COLUMN")] = None
    fill_down: Annotated[
        list[str] | None,
        _flag("A column whose blanks take the value above. Repeatable.", metavar="COLUMN"),
    ] = None
    sheet: Annotated[str | None, _flag("The name of the workbook's sheet.")] = None
    encoding: Annotated[str | None, _flag("The text encoding, such as cp1250.")] = None
    delimiter: Annotated[str | None, _flag("The character between cells, or tab or space.")] = None
    decimal: Annotated[str | None, _flag("The decimal mark: . or ,")] = None
    header_line: Annotated[int | None, _flag("The line of column names, counted from 1.")] = None
    skip_line: Annotated[list[int] | None, _flag("A line to leave out. Repeatable.")] = None
    missing: Annotated[
        list[str] | None, _flag("A code for missing: 999, or weight:999 in one column. Repeatable.")
    ] = None
    recode: Annotated[
        list[str] | None,
        _flag("A value to replace: '<50=25', 'crp:<50=25' or '* kg=*'. Repeatable."),
    ] = None
    labels: Annotated[
        list[str] | None, _flag("A column to read as text, or by its value labels. Repeatable.")
    ] = None
    rename: Annotated[
        list[str] | None, _flag("A new name for the column at a position: 4=after. Repeatable.")
    ] = None

    def read(self, columns: Iterable[str] | None = None, *if_present: str) -> "pd.DataFrame":
        """Return the named columns of the file, or all of them."""
        options = given_flags(**vars(self))
        options["skip_lines"] = options.pop("skip_line", ())
        options["recode"] = _pairs("--recode", self.recode, "'<50=25'")
        options["rename"] = _pairs("--rename", self.rename, "4=after")
        return read_table(options.pop("file"), columns=columns, _if_present=if_present, **options)


def _pairs(flag: str, entries: list[str] | None, example: str) -> dict[Any, str]:
    """Split each entry at its last "=", so that "<=50=25" replaces "<=50"."""
    pairs = {}
    for entry in entries or ():
        old, equals, new = entry.rpartition("=")
        if not equals or old.rpartition(":")[2] in ("<", ">"):
            raise InputError(f"{flag} {entry!r} gives no new value. Write it as {flag} {example}.")
        pairs[old] = new
    return pairs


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
