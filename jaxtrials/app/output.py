"""How commands hand over a result."""

import dataclasses
import hashlib
import json
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from jaxtrials.data.errors import InputError
from jaxtrials.engine.level import reporting_level
from jaxtrials.engine.result import Result

if TYPE_CHECKING:
    from jaxtrials.app.report.page import Origin

JsonFlag = Annotated[bool, Option("--json", help="Print one JSON object instead of text.")]
LevelFlag = Annotated[float, Option(help="The confidence level of every interval, such as 0.9.")]


def show(result: Result, *, as_json: bool, **further: Result) -> None:
    """Print a result to standard output, and any `further` ones: in JSON, under their keys."""
    if as_json:
        others = {key: other.to_dict() for key, other in further.items()}
        print(json.dumps(result.to_dict() | others, allow_nan=False))
    else:
        summaries = [each.summary() for each in (result, *further.values())]
        print("\n\n".join(summaries))


@dataclasses.dataclass
class OutputFlags:
    """The --json and --report of a command. The report's path is checked before it runs."""

    context: Context
    as_json: JsonFlag = False
    report: Annotated[
        Path | None, Option(help="Also write a self-contained HTML report.", metavar="OUT.html")
    ] = None

    def __post_init__(self) -> None:
        # For a command that reads no FILE this is the empty path, whose name is "".
        self._source = Path(self.context.params.get("file", "")).expanduser()
        if self.report is not None:
            _require_writable(self.report.expanduser(), self._source)
            self._stamp_at_start = _stamp(self._source)

    def write(
        self, result: Result, *, seed: int | None = None, about: str = "", **further: Result | None
    ) -> None:
        """Write the report, if one was asked for.

        Args:
            seed: That of the run, whether it was given or drawn.
            about: For a plan, a sentence on the population.
            further: Any non_inferiority, subgroups and baseline_table, to show beside the result.
        """
        if self.report is None:
            return
        # Only a report needs matplotlib and jinja2, which are slow to import.
        from jaxtrials.app.report.page import render

        origin = self._origin(seed)
        page = render(result, origin, about or _outcome_name(self.context.params), **further)
        # A file's name may hold bytes that are not valid text.
        self.report.expanduser().write_text(page, "utf-8", errors="backslashreplace")
        print(f"Wrote {self.report}", file=sys.stderr)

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
    """The same, with the --level of a command that gives intervals."""

    level: LevelFlag = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        self.context.with_resource(reporting_level(self.level))


def _outcome_name(flags: dict[str, Any]) -> str | None:
    """Return what a report calls the outcome, from a command's flags."""
    column = flags.get("y") or flags.get("outcome")
    if flags.get("event") or flags.get("censored"):
        return f"survival ({column})"
    if flags.get("positive"):
        return f"{column} = {' or '.join(flags['positive'])}"
    return column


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
    if existed and source.exists() and path.samefile(source):
        raise InputError(f"--report {path} would overwrite the data. Choose another name.")
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report {path} does not end in .html. Give a name such as out.html.")
    if existed and not path.is_file():
        raise InputError(f"--report {path} is not a file. Choose another name.")

    try:
        path.open("a").close()
    except OSError as error:
        raise InputError(
            f"--report {path} cannot be written ({error.strerror}). Choose a folder that exists, "
            "and that you may write to."
        ) from error
    if not existed:
        path.resolve().unlink()
