"""How commands hand over a result."""

import dataclasses
import hashlib
import json
import os
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from jaxtrials.data.errors import InputError, listing, warn
from jaxtrials.engine.check import DOUBTS
from jaxtrials.engine.display import as_text, without_repeats
from jaxtrials.engine.level import reporting_level
from jaxtrials.engine.result import Result

if TYPE_CHECKING:
    import pandas as pd

    from jaxtrials.app.report.page import Origin
    from jaxtrials.data import Trial

JsonFlag = Annotated[bool, Option("--json", help="Print one JSON object instead of text.")]
LevelFlag = Annotated[float, Option(help="The confidence level of every interval, such as 0.9.")]


def show(result: Result, *, as_json: bool, **further: Result) -> None:
    """Print a result to standard output, and any `further` ones: in JSON, under their keys."""
    if as_json:
        others = {key: other.to_dict() for key, other in further.items()}
        print(json.dumps(result.to_dict() | others, allow_nan=False))
    else:
        blocks = [block for each in (result, *further.values()) for block in each.summary_blocks()]
        print(as_text(without_repeats(blocks, DOUBTS)))


@dataclasses.dataclass
class OutputFlags:
    """The --json, --report and --figures of a command. Their paths are checked before it runs."""

    context: Context
    as_json: JsonFlag = False
    report: Annotated[
        Path | None, Option(help="Also write a self-contained HTML report.", metavar="OUT.html")
    ] = None
    figures: Annotated[
        Path | None,
        Option(help="Save the report's figures as SVG, and its tables as CSV.", metavar="FOLDER"),
    ] = None

    def __post_init__(self) -> None:
        # For a command that reads no FILE this is the empty path, whose name is "".
        self._source = Path(self.context.params.get("file", "")).expanduser()
        if self.report is not None:
            _require_writable(self.report.expanduser(), self._source)
        if self.figures is not None:
            _require_folder(self.figures.expanduser())
        self._stamp_at_start = _stamp(self._source)

    @property
    def has_report(self) -> bool:
        """Whether a report is laid out, for its page or for its figures and tables."""
        return self.report is not None or self.figures is not None

    def write(
        self,
        result: Result,
        *,
        seed: int | None = None,
        about: str = "",
        frame: "pd.DataFrame | None" = None,
        trial: "Trial | None" = None,
        groups: "pd.Series | None" = None,
        **further: Result | None,
    ) -> None:
        """Write the report and its figures, if they were asked for: all of them whole, or none.

        Args:
            seed: That of the run, whether it was given or drawn.
            about: For a plan, a sentence on the population.
            frame: The data as they were read, whose columns may have labels.
            trial: The patients who were analysed, whose arms may have names.
            groups: Each row's subgroup, if there are any.
            further: Any non_inferiority, subgroups and baseline_table, to show beside the result.
        """
        if not self.has_report:
            return
        # Only a report needs matplotlib and jinja2, which are slow to import.
        from jaxtrials.app.report import exhibits, labels, page

        flags = self.context.params
        origin = self._origin(seed)
        names = labels.names_of(frame, trial, flags)
        outcome = about or labels.outcome_name(flags, names)
        contents = page.laid_out(
            result, origin, outcome, trial=trial, groups=groups, names=names, **further
        )

        files = {}
        if self.report is not None:
            text = page.as_page(contents, result, origin, names)
            # A file's name may hold bytes that are not valid text.
            files[self.report.expanduser()] = text.encode("utf-8", errors="backslashreplace")
        if self.figures is not None:
            by_name = exhibits.as_files(contents, names.arms)
            files |= self._in_folder(self.figures.expanduser(), by_name)
        _write_whole(files)

        for path in (self.report, self.figures):
            if path is not None:
                print(f"Wrote {path}", file=sys.stderr)

    def _in_folder(self, folder: Path, contents: dict[str, bytes]) -> dict[Path, bytes]:
        """Make the folder, and return the contents by their paths in it."""
        folder.mkdir(exist_ok=True)
        files = {folder / name: content for name, content in contents.items()}
        for path in files:
            _require_replaceable("--figures", path, self._source)

        numbered = [*folder.glob("figure-*.svg"), *folder.glob("table-*.csv")]
        stale = sorted(path.name for path in numbered if path not in files)
        if stale:
            warn(
                f"{folder} also holds {listing(stale)}, which this run did not write. Delete "
                "those, or choose an empty folder."
            )
        return files

    def _origin(self, seed: int | None) -> "Origin":
        """Return what reproduces this run. The hash must be that of the data that were read."""
        from jaxtrials.app.report.page import Origin

        source = self._source
        digest = _sha256(source)
        if _stamp(source) != self._stamp_at_start:
            raise InputError(
                f"{source.name} changed during the analysis, so no report was written. Run again."
            )

        command_name, *arguments = self.context.obj
        seed_was_drawn = seed is not None and self.context.params.get("seed") is None
        if seed_was_drawn:
            arguments = ["--seed", str(seed), *arguments]
        command = shlex.join(["jaxtrials", command_name, *arguments])
        return Origin(command=command, file=source.name, sha256=digest, seed=seed)


@dataclasses.dataclass
class AnalysisOutputFlags(OutputFlags):
    """The same, with the --level and the --name of a command that analyses a file."""

    level: LevelFlag = 0.95
    name: Annotated[
        list[str] | None,
        Option(help="What the report calls a column. Repeatable.", metavar="COLUMN=TEXT"),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.name and not self.has_report:
            raise InputError("--name is for a report. Add --report out.html, or leave it out.")
        for entry in self.name or ():
            column, _, text = entry.partition("=")
            if not column.strip() or not text.strip():
                raise InputError(
                    f"--name {entry!r} is not COLUMN=TEXT. Write it as --name 'sbp=blood pressure'."
                )
        self.context.with_resource(reporting_level(self.level))


def _sha256(path: Path) -> str | None:
    """Return a file's hash, or None for a stream, which can be read only once."""
    if not path.is_file():
        return None
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _stamp(path: Path) -> tuple[int, int] | None:
    """Return a file's size and time of last change, by which an edit can be noticed."""
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _require_writable(path: Path, source: Path) -> None:
    """Raise an `InputError` unless a report can be written there. Leave no new file behind."""
    existed = path.exists()
    _require_replaceable("--report", path, source)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report {path} does not end in .html. Give a name such as out.html.")

    try:
        path.open("a").close()
    except OSError as error:
        raise InputError(
            f"--report {path} cannot be written ({error.strerror}). Choose a folder that exists, "
            "and that you may write to."
        ) from error
    if not existed:
        path.resolve().unlink()


def _require_replaceable(flag: str, path: Path, source: Path) -> None:
    """Raise an `InputError` if something is at `path` that an output must not replace."""
    from jaxtrials.design.randomisation.files import is_writable

    if not path.exists():
        return
    if source.is_file() and path.samefile(source):
        raise InputError(f"{flag} {path} would overwrite the data. Choose another name.")
    if not path.is_file():
        raise InputError(f"{flag} {path} is not a file. Choose another name.")
    if not is_writable(path.resolve()):
        raise InputError(
            f"{flag} {path} cannot be written, since it or its folder is read-only. Choose "
            "another name."
        )


def _require_folder(path: Path) -> None:
    """Raise an `InputError` unless `path` is a folder that can be written to, or can be made."""
    existing = path if path.exists() else path.parent
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"--figures {path} cannot be written. Name a folder that you may write to, or a new "
            "one within such a folder."
        )


def _write_whole(files: dict[Path, bytes]) -> None:
    from jaxtrials.design.randomisation.files import overwrite

    try:
        overwrite(files)
    except OSError as error:
        raise InputError(
            f"The report could not be written ({error.strerror}), and no file is left half "
            "written. Free some space, close its files in any other program, and run again."
        ) from error
