"""How commands hand over a result."""

import dataclasses
import hashlib
import json
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from jaxtrials.data.errors import InputError
from jaxtrials.engine.records import Result

JsonFlag = Annotated[bool, Option("--json", help="Print one JSON object instead of text.")]


def show(result: Result, *, as_json: bool, **further: Result) -> None:
    """Print a result to standard output, and any `further` ones: in JSON, under their keys."""
    if as_json:
        others = {key: each.to_dict() for key, each in further.items()}
        print(json.dumps(result.to_dict() | others, allow_nan=False))
    else:
        print("\n\n".join(each.summary() for each in (result, *further.values())))


@dataclasses.dataclass
class OutputFlags:
    """The --json and --report of a command. The report's path is checked before it runs."""

    context: Context
    as_json: JsonFlag = False
    report: Annotated[
        Path | None, Option(help="Also write a self-contained HTML report.", metavar="OUT.html")
    ] = None

    def __post_init__(self) -> None:
        # For a command that reads no FILE, this is a path that has no name and is no file.
        self._source = Path(self.context.params.get("file", "")).expanduser()
        if self.report is not None:
            _require_writable(self.report.expanduser(), self._source)
            self._as_found = _version(self._source)

    def write(
        self, result: Result, *, seed: int | None = None, about: str = "", **further: Result
    ) -> None:
        """Write the report, if one was asked for. `seed` is the run's, whether given or drawn.

        `about` describes the population of a plan.
        """
        if self.report is None:
            return
        source, given, digest = self._source, self.context.params, None
        if source.is_file():
            with source.open("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()
        if _version(source) != self._as_found:
            raise InputError(
                f"{source.name} changed during the analysis, so no report was written. Run again."
            )
        from jaxtrials.app.report.page import Origin, render

        name, *arguments = self.context.obj
        drawn = [] if seed is None or given.get("seed") is not None else ["--seed", str(seed)]
        command = shlex.join(["jaxtrials", name, *drawn, *arguments])
        origin = Origin(command, source.name, digest, seed)
        page = render(result, origin, about or _outcome(given), **further)
        # A file's name may hold bytes that are no text.
        self.report.expanduser().write_text(page, "utf-8", errors="backslashreplace")
        print(f"Wrote {self.report}", file=sys.stderr)


def _outcome(flags: dict[str, Any]) -> str | None:
    column = flags.get("y") or flags.get("outcome")
    if flags.get("event") or flags.get("censored"):
        return f"survival ({column})"
    return f"{column} = {' or '.join(flags['positive'])}" if flags.get("positive") else column


def _version(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None


def _require_writable(path: Path, source: Path) -> None:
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
