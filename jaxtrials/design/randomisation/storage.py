"""The CSV form of lists and logs, and writing it so that a crash leaves no half of a file."""

import contextlib
import csv
import dataclasses
import io
import json
import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxtrials.data.errors import InputError, listing
from jaxtrials.data.names import normalised
from jaxtrials.design.randomisation.minimisation import Minimisation
from jaxtrials.design.randomisation.rule import Scheme
from jaxtrials.design.randomisation.schemes import BiasedCoin, PermutedBlocks, Simple, Urn

FORMAT_VERSION = 1
PROVENANCE = ("scheme", "seed", "format_version")
Rows = list[list[str]]

_SCHEMES = {s.kind: s for s in (Simple, PermutedBlocks, BiasedCoin, Urn, Minimisation)}
# What starts a formula, in ASCII and full width, and the apostrophe that guards one.
_GUARDED = tuple("=+-@\uff1d\uff0b\uff0d\uff20'")
# The csv module reads no longer cell by default.
_LONGEST_CELL = 131_072


def provenance(scheme: Scheme, seed: str) -> list[str]:
    """Return the cells that record how a row was made."""
    fields = {field.name: getattr(scheme, field.name) for field in dataclasses.fields(scheme)}
    text = json.dumps({"kind": scheme.kind, **fields}, ensure_ascii=False, separators=(",", ":"))
    if len(text) > _LONGEST_CELL:
        raise InputError("The scheme is too long for a CSV cell. Use fewer or shorter levels.")
    return [text, seed, str(FORMAT_VERSION)]


def header(before: Sequence[str], scheme: Scheme, after: Sequence[str]) -> list[str]:
    """Return the column names, with the scheme's factors between the fixed ones."""
    names = [name for name, _ in scheme._factors]
    if taken := [repr(name) for name in names if normalised(name) in (*before, *after)]:
        raise InputError(f"The file has its own column {listing(taken)}. Rename the factor.")
    return [*before, *names, *after]


def read(path: Path) -> tuple[Rows, Scheme, str]:
    """Return a stored file's rows, header first, with its scheme and seed."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            lines = csv.reader(file, strict=True)
            rows = [[cell.removeprefix("'") for cell in line] for line in lines if line]
        first = dict(zip(rows[0], rows[1], strict=True))
        version = int(first["format_version"])
        if version <= FORMAT_VERSION:
            fields = json.loads(first["scheme"])
            return rows, _SCHEMES[fields.pop("kind")](**fields), first["seed"]
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the name and the folder.") from None
    except (csv.Error, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} has no readable scheme, seed and format version. Either jaxtrials did not "
            "write it, or it has been edited: restore it from a copy."
        ) from error
    raise InputError(
        f"{path} has format version {version}, and this jaxtrials reads up to {FORMAT_VERSION}. "
        "Upgrade jaxtrials."
    )


def edited(path: Path, what: str) -> InputError:
    """Return the error for a file that is no longer as it was written."""
    return InputError(
        f"{path} has been edited: {what}. Restore it from a copy. Saving it from a spreadsheet "
        "can be enough to change it."
    )


def create(path: Path, rows: Rows) -> None:
    """Write a new file, and refuse if the name is taken."""
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent}. Create it, or choose another.")
    try:
        with _draft(path, rows) as draft:
            try:
                os.link(draft, path)  # Unlike a rename, this fails if the name is taken.
            except OSError:
                # Some file systems have no links. Opening with "x" refuses a taken name too.
                _write(path, rows)
    except FileExistsError:
        raise InputError(
            f"{path} already exists, and is never overwritten. Choose another name."
        ) from None


def replace(path: Path, rows: Rows) -> None:
    """Swap a file for its next version in one step. The caller holds the lock."""
    refusal = InputError(
        f"{path} cannot be written, so nobody was allocated. Close it in any other program, "
        "check its permissions, and try again."
    )
    # A rename would get round a read-only file, which is how a closed trial's log is kept.
    if not os.access(path, os.W_OK) or not path.stat().st_mode & 0o222:
        raise refusal
    try:
        with _draft(path, rows, like=path) as draft:
            os.replace(draft, path)
    except PermissionError as error:
        raise refusal from error


@contextlib.contextmanager
def _draft(path: Path, rows: Rows, like: Path | None = None) -> Iterator[Path]:
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        _write(draft, rows, like)
        yield draft
    finally:
        draft.unlink(missing_ok=True)
    if sys.platform != "win32":
        # The new name must survive a power cut. Not every file system can sync a folder.
        with contextlib.suppress(OSError):
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def _write(path: Path, rows: Rows, like: Path | None = None) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [f"'{cell}" if cell.startswith(_GUARDED) else cell for cell in row] for row in rows
    )
    with path.open("xb") as file:
        if like is not None:
            shutil.copymode(like, path)
            if sys.platform != "win32":
                with contextlib.suppress(OSError):
                    os.chown(path, -1, like.stat().st_gid)
        file.write(text.getvalue().encode())
        file.flush()
        os.fsync(file.fileno())
