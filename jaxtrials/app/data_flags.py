"""The FILE argument, and the flags that say how to read it and which columns make the trial."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.models import OptionInfo

from jaxtrials.app.flags import given_flags, panel
from jaxtrials.app.reading import read_table
from jaxtrials.data import Doubt, Formula, InputError, Trial, listing, warn
from jaxtrials.data.allocation import Allocation, between
from jaxtrials.data.fields import FIELDS, Flag
from jaxtrials.data.provenance import Provenance

if TYPE_CHECKING:
    import pandas as pd

_SHARP_RULES = ("above", "at_or_above", "below", "at_or_below")
_SHARED_WITH_EARLIER = ("encoding", "delimiter", "decimal", "missing", "recode", "labels")
_WHERE = "Rows to use: 'visit=Week 12', 'site!=Hull' or 'age>=65'. Repeatable."
_VISIT = "The column of visits, to pair by --id: sbp.Week12 is then sbp at Week 12."

_file_flag = panel("Reading the file", show_default=False)
_rule_flag = panel("Allocation", show_default=False)
_column_flag = panel("Columns", metavar="COLUMN", show_default=False)


@dataclasses.dataclass(frozen=True)
class FileFlags:
    """A data file, and the options of `read_table`."""

    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="A CSV, TSV, Excel, Parquet, SAS, Stata or SPSS file."),
    ]
    id: Annotated[
        str | None, _file_flag("The column of patient ids. It joins sheets, and pairs visits.")
    ] = None
    where: Annotated[list[str] | None, _file_flag(_WHERE, metavar="CONDITION")] = None
    visit: Annotated[str | None, _file_flag(_VISIT, metavar="COLUMN")] = None
    fill_down: Annotated[
        list[str] | None,
        _file_flag("A column whose blanks take the value above. Repeatable.", metavar="COLUMN"),
    ] = None
    sheet: Annotated[str | None, _file_flag("The name of the workbook's sheet.")] = None
    encoding: Annotated[str | None, _file_flag("The text encoding, such as cp1250.")] = None
    delimiter: Annotated[
        str | None, _file_flag("The character between cells, or tab or space.")
    ] = None
    decimal: Annotated[str | None, _file_flag("The decimal mark: . or ,")] = None
    header_line: Annotated[
        int | None,
        _file_flag("The line of column names, counted from 1."),
    ] = None
    skip_line: Annotated[list[int] | None, _file_flag("A line to leave out. Repeatable.")] = None
    missing: Annotated[
        list[str] | None,
        _file_flag("A code for missing: 999, or weight:999 in one column. Repeatable."),
    ] = None
    recode: Annotated[
        list[str] | None,
        _file_flag("A value to replace: '<50=25', 'crp:<50=25' or '* kg=*'. Repeatable."),
    ] = None
    labels: Annotated[
        list[str] | None,
        _file_flag("A column to read as text, or by its value labels. Repeatable."),
    ] = None
    rename: Annotated[
        list[str] | None,
        _file_flag("A new name for the column at a position: 4=after. Repeatable."),
    ] = None

    def read(self, columns: Iterable[str] | None = None, *if_present: str) -> "pd.DataFrame":
        """Return the named columns of the file, or all of them, and any that are `if_present`."""
        options = given_flags(**vars(self))
        path = options.pop("file")
        options["skip_lines"] = options.pop("skip_line", ())
        options["recode"] = _replacements("--recode", self.recode, example="'<50=25'")
        options["rename"] = _replacements("--rename", self.rename, example="4=after")
        return read_table(path, columns=columns, _if_present=if_present, **options)


def _replacements(flag: str, entries: list[str] | None, *, example: str) -> dict[str, str]:
    """Split each entry at its last "=", so that "<=50=25" replaces "<=50"."""
    replacements: dict[str, str] = {}
    for entry in entries or ():
        old, equals, new = entry.rpartition("=")
        # An entry such as "crp:<=50" has no new value, since its "=" belongs to the old one.
        _, _, old_value = old.rpartition(":")
        if not equals or old_value in ("<", ">"):
            raise InputError(f"{flag} {entry!r} gives no new value. Write it as {flag} {example}.")
        if replacements.setdefault(old, new) != new:
            raise InputError(f"{flag} gives {old!r} two new values. Give it one.")
    return replacements


def _cutoff_flag(sign: str) -> OptionInfo:
    return _rule_flag(f"The new treatment goes to x {sign} CUTOFF.", metavar="CUTOFF")


@dataclasses.dataclass(frozen=True, kw_only=True)
class RuleFlags:
    """One rule or, where a command compares them, several."""

    above: Annotated[list[float] | None, _cutoff_flag(">")] = None
    at_or_above: Annotated[list[float] | None, _cutoff_flag(">=")] = None
    below: Annotated[list[float] | None, _cutoff_flag("<")] = None
    at_or_below: Annotated[list[float] | None, _cutoff_flag("<=")] = None
    between: Annotated[
        tuple[float, float] | None, _rule_flag("Randomise x from LOW to HIGH.", metavar="LOW HIGH")
    ] = None
    assured: Annotated[
        str | None,
        _rule_flag("Who is assured the new treatment: above (default) or below.", metavar="SIDE"),
    ] = None
    share: Annotated[
        float | None,
        _rule_flag("Its chance within the band (0.5).", metavar="P"),
    ] = None

    def allocations(self) -> list[Allocation]:
        """Return every rule that was given, of which there must be at least one."""
        rules = []
        for rule in _SHARP_RULES:
            cutoffs = getattr(self, rule) or ()
            rules += [Allocation(rule, cutoff) for cutoff in cutoffs]

        if self.between is not None:
            low, high = self.between
            share = 0.5 if self.share is None else self.share
            rules.append(between(low, high, new=self.assured or "above", share=share))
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


# Flags that say how to read a trial's columns.
# In --help, each follows the field that is its key.
_COMPANION_FLAGS = {
    "y": {
        "arm": Flag(help="The recorded arm."),
        "standard": Flag(help="The standard arm's label or code.", takes="LABEL"),
        "new": Flag(help="The new arm's label.", takes="LABEL"),
        "positive": Flag(
            help="A label of y that is an event. Repeatable.", takes="LABEL", is_repeatable=True
        ),
    },
    "event": {"censored": Flag(help="In place of --event: 0 for an event.")},
}


def _frame_flags() -> dict[str, Flag]:
    """Return the flags of a trial's fields and their companions, by argument of `from_frame`."""
    # Columns are read, and listed by --help, in the table's order but for --cluster.
    names = [name for name in FIELDS if name != "cluster"]
    names.insert(names.index("weights") + 1, "cluster")

    flags = {}
    for name in names:
        flag = FIELDS[name].flag
        if flag is not None:
            flags[name] = flag
        flags |= _COMPANION_FLAGS.get(name, {})
    return flags


def _as_dataclass_field(name: str, flag: Flag) -> tuple[Any, ...]:
    """Return a flag as `make_dataclass` takes it: a name, an annotation, and any default."""
    option = _column_flag(flag.help, metavar=flag.takes)
    if flag.is_required:
        return name, Annotated[str, option]
    if flag.is_repeatable:
        return name, Annotated[list[str] | None, option], None
    return name, Annotated[str | None, option], None


_FRAME_FLAGS = _frame_flags()
_FrameFlags: Any = dataclasses.make_dataclass(
    "_FrameFlags",
    [_as_dataclass_field(name, flag) for name, flag in _FRAME_FLAGS.items()],
    frozen=True,
    kw_only=True,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrialFlags(_FrameFlags, RuleFlags):
    """The columns of a trial, and its allocation rule.

    The flags that name columns, such as `x`, come from the table in `data/fields.py`.
    """

    incomplete: Annotated[
        str | None,
        _column_flag("drop (default) patients with no outcome, or weight the rest.", metavar="HOW"),
    ] = None
    earlier: Annotated[
        Path | None,
        _column_flag(
            "An earlier cohort on the standard treatment, with like columns.", metavar="FILE"
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """Return the arguments of `Trial.from_frame`, but for the allocation."""
        values = {name: getattr(self, name) for name in _FRAME_FLAGS}
        return given_flags(**values, incomplete=self.incomplete)

    def frame(self, file: FileFlags) -> "pd.DataFrame":
        """Read the columns that the flags name."""
        if self.earlier is not None:
            raise InputError("This command takes no --earlier. Leave it out.")
        return file.read(self._columns())

    def read(self, file: FileFlags, *further: str) -> tuple["pd.DataFrame", Trial]:
        """Return the frame, with any `further` columns, and its assured-allocation trial."""
        keywords = self.keywords()
        keywords["allocation"] = self.allocation()
        names = self._columns(*further)
        frame = file.read(names)

        if self.earlier is not None:
            from jaxtrials.app.reading.cohort import MARKER

            frame = self._with_earlier(frame, file, self.earlier, names)
            keywords["earlier"] = MARKER
        return frame, Trial.from_frame(frame, **keywords)

    def _columns(self, *further: str) -> list[str]:
        """Return the name of each column that is needed, once."""
        named = [
            getattr(self, name) for name, flag in _FRAME_FLAGS.items() if flag.takes == "COLUMN"
        ]
        columns = [column for column in named if column is not None]
        if self.covariates:
            columns += Formula(self.covariates).columns
        return list(dict.fromkeys([*columns, *further]))

    def _with_earlier(
        self, frame: "pd.DataFrame", file: FileFlags, path: Path, names: list[str]
    ) -> "pd.DataFrame":
        """Append the cohort, whose file is read by the same flags but for those of layout."""
        from jaxtrials.app.reading.cohort import with_earlier

        if file.where:
            _warn_of_unfiltered_cohort(frame, file.where, path)

        # The whole cohort had the standard treatment, so its file need not say so.
        optional = [name for name in (self.arm, self.received) if name]
        required = [name for name in names if name not in optional]
        shared_flags = {name: getattr(file, name) for name in _SHARED_WITH_EARLIER}
        try:
            cohort = FileFlags(file=path, **shared_flags).read(required, *optional)
            both = with_earlier(frame, cohort, path.name)
        except InputError as error:
            raise InputError(f"--earlier {path.name}: {error}") from error
        both.attrs["variable_labels"] = frame.attrs["variable_labels"]
        return both


def _warn_of_unfiltered_cohort(frame: "pd.DataFrame", where: list[str], path: Path) -> None:
    """Warn that --where does not apply to the cohort's file, and keep that with the frame."""
    doubt = Doubt(
        finding=f"{listing(where)} chose the trial's rows, and not those of {path.name}.",
        remedy="Check that the cohort's file holds like patients.",
    )
    warn(doubt)

    provenance = Provenance.of(frame)
    provenance.warnings.append(list(doubt))
    provenance.attach(frame)
