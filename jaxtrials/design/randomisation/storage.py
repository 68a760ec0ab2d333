"""The CSV form of lists and logs, and writing it so that a crash leaves no half of a file."""

import contextlib
import csv
import dataclasses
import io
import json
import os
import secrets
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxtrials.data import InputError, listing, normalised
from jaxtrials.design.randomisation import schemes
from jaxtrials.design.randomisation.logged_rule import LoggedRule
from jaxtrials.design.randomisation.rule import Scheme, digest

FORMAT_VERSION = 1
# Only a log with a rule on x has this version, so earlier releases still read all the others.
_RULE_VERSION = 2
PROVENANCE = ("scheme", "seed", "format_version")
# A list ends with these columns. A log has these before and after the scheme's own.
LIST_STORED = ("list_length", *PROVENANCE)
LOG_BEFORE = ("number", "id")
LOG_RULE = ("x", "basis")
LOG_STORED = (*PROVENANCE, "check", "seal")
LOG_AFTER = ("arm", "time", *LOG_STORED)
Rows = list[list[str]]

# What starts a formula, in ASCII and full width, and the apostrophe that guards one.
GUARDED = tuple("=+-@\uff1d\uff0b\uff0d\uff20'")
# The csv module reads no longer cell by default.
_LONGEST_CELL = 131_072
_LOCK_SECONDS = 60.0


class AlteredError(InputError):
    """A file is not as it was written. `recovery` can say how."""

    # How many rows a reading proved. The one that proved most has the likeliest cause.
    proved = 0


def provenance(scheme: Scheme, seed: str, rule: LoggedRule | None = None) -> list[str]:
    """Return the cells that record how a row was made."""
    fields = {field.name: getattr(scheme, field.name) for field in dataclasses.fields(scheme)}
    if rule is not None:
        fields["allocation"] = [rule.side, *rule.edges]
    text = json.dumps({"kind": scheme.kind, **fields}, ensure_ascii=False, separators=(",", ":"))
    if len(text) > _LONGEST_CELL:
        raise InputError("The scheme is too long for a CSV cell. Use fewer or shorter levels.")
    return [text, seed, str(version_for(text))]


def version_for(scheme: str) -> int:
    """Return the format version of a file with this cell for its scheme."""
    return _RULE_VERSION if '"allocation":' in scheme else FORMAT_VERSION


def header(before: Sequence[str], scheme: Scheme, after: Sequence[str]) -> list[str]:
    """Return the column names, with the scheme's factors between the fixed ones."""
    names = [name for name, _ in scheme._factors]
    if taken := [repr(name) for name in names if normalised(name) in (*before, *after)]:
        raise InputError(f"The file has its own column {listing(taken)}. Rename the factor.")
    return [*before, *names, *after]


def log_header(scheme: Scheme, rule: LoggedRule | None) -> list[str]:
    """Return a log's column names."""
    return header(LOG_BEFORE + LOG_RULE * (rule is not None), scheme, LOG_AFTER)


def checksum(*parts: str) -> str:
    """Return a log's check or seal. The letter keeps it text in a spreadsheet."""
    return "h" + digest(parts)[:16]


def parse_scheme(text: str) -> Scheme | None:
    """Return the scheme that a cell records, if it is one."""
    try:
        fields = json.loads(text)
        fields.pop("allocation", None)
        scheme = schemes.KINDS[fields.pop("kind")](**fields)
        if rule := parse_rule(text):
            rule.allocation(scheme).describe()  # Raises unless it is a rule.
    except (AttributeError, LookupError, TypeError, ValueError):
        return None
    return scheme


def parse_rule(text: str) -> LoggedRule | None:
    """Return the rule on x, if there is one, from a cell that `parse_scheme` accepts."""
    found = json.loads(text).get("allocation")
    return None if found is None else LoggedRule(found[0], tuple(found[1:]))


def content(path: Path) -> bytes:
    """Return a file's bytes."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the name and the folder.") from None


def read(path: Path) -> tuple[Rows, Scheme, str]:
    """Return a stored file's rows, header first, with its scheme and seed."""
    stored = content(path)
    try:
        file = io.StringIO(stored.decode().removeprefix("\ufeff"), newline="")
        lines = csv.reader(file, strict=True)
        rows = [[cell.removeprefix("'") for cell in line] for line in lines if line]
        first = dict(zip(rows[0], rows[1], strict=True))
        version, text, seed = int(first["format_version"]), first["scheme"], first["seed"]
    except (csv.Error, LookupError, ValueError) as error:
        raise unreadable(path) from error
    require_version(path, version, text)
    if (scheme := parse_scheme(text)) is None:
        raise unreadable(path)
    return rows, scheme, seed


def require_version(path: Path, version: int, scheme: str) -> None:
    """Refuse a file from a later release."""
    if version > version_for(scheme):
        raise InputError(
            f"{path} has format version {version}, and this jaxtrials reads such a file up to "
            f"{version_for(scheme)}. Upgrade jaxtrials."
        )


def unreadable(path: Path) -> AlteredError:
    """Return the error for a file that does not say how it was made."""
    return AlteredError(
        f"{path} has no readable scheme, seed and format version. Either jaxtrials did not "
        "write it, or it has been edited: restore it from a copy."
    )


def edited(path: Path, what: str, remedy: str = "Restore it from a copy") -> AlteredError:
    """Return the error for a change that no spreadsheet makes by itself."""
    return AlteredError(f"{path} has been edited: {what}. {remedy}.")


def encoded(rows: Rows) -> bytes:
    """Return rows as they are stored."""
    text = io.StringIO()
    # A negative x is no formula, and must reach the analysis as a number.
    has_x = rows[0][-1] == "seal" and rows[-1][-3] == str(_RULE_VERSION)
    x = len(LOG_BEFORE) if has_x else None
    csv.writer(text, lineterminator="\n").writerows(
        [f"'{cell}" if cell.startswith(GUARDED) and i != x else cell for i, cell in enumerate(row)]
        for row in rows
    )
    return text.getvalue().encode()


def create(path: Path, data: bytes, like: Path | None = None) -> None:
    """Write a new file with the permissions of `like`, and refuse if the name is taken."""
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent}. Create it, or choose another.")
    try:
        with _draft(path, data, like) as draft:
            try:
                os.link(draft, path)  # Unlike a rename, this fails if the name is taken.
            except OSError:
                # Some file systems have no links. Opening with "x" refuses a taken name too.
                _write(path, data, like)
    except FileExistsError:
        remedy = "Choose another name."
        raise InputError(f"{path} already exists, and is never overwritten. {remedy}") from None


def writable(path: Path) -> bool:
    """A rename would get round a read-only file, which is how a closed trial's log is kept."""
    allowed = os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)
    return allowed and bool(path.stat().st_mode & 0o222)


def share(descriptor: int, like: Path, keep: int = 0) -> None:
    """Give an open file the group and permissions of another, with the mode bits `keep` too."""
    if sys.platform != "win32":
        wanted = like.stat()
        # Only root may choose the owner, and some file systems have no owners or modes.
        for owner in (-1, wanted.st_uid):
            with contextlib.suppress(OSError):
                os.fchown(descriptor, owner, wanted.st_gid)
        with contextlib.suppress(OSError):
            os.fchmod(descriptor, (wanted.st_mode | keep) & 0o777)


def replace(path: Path, rows: Rows) -> None:
    """Swap a file for its next version in one step. The caller holds the lock."""
    refusal = InputError(
        f"{path} cannot be written, so it is unchanged and nobody was allocated. Close it in any "
        "other program, check that you may write to it and replace files in its folder, and try "
        "again."
    )
    if not writable(path):
        raise refusal
    try:
        with _draft(path, encoded(rows), like=path) as draft:
            os.replace(draft, path)
    except PermissionError as error:
        raise refusal from error


@contextlib.contextmanager
def _draft(path: Path, data: bytes, like: Path | None) -> Iterator[Path]:
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        _write(draft, data, like)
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


def _write(path: Path, data: bytes, like: Path | None = None) -> None:
    with path.open("xb") as file:
        if like is not None:
            share(file.fileno(), like)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of a resolved path, under which writers take turns, whatever their accounts.

    The system releases it if its holder dies.
    """
    lock = f"{path}.lock"
    with contextlib.ExitStack() as held:
        try:
            if sys.platform == "win32":
                import filelock

                held.enter_context(filelock.FileLock(lock, timeout=_LOCK_SECONDS))
            else:
                descriptor = _open(lock, like=path)
                held.callback(os.close, descriptor)
                _wait_for(descriptor)
                # Closing would not release it while a forked child has the descriptor too.
                held.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
        except TimeoutError:
            raise InputError(
                f"Another program has held {path} for {_LOCK_SECONDS:g} seconds, so nobody was "
                "allocated. Try again when it has finished."
            ) from None
        except PermissionError:
            raise InputError(
                f"This account may not open {lock}, so nobody was allocated. It needs to write to "
                "the log's folder. Give the lock the log's group and permissions, or delete it "
                "while nobody is allocating."
            ) from None
        yield


if sys.platform != "win32":
    import fcntl

    def _open(lock: str, like: Path) -> int:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        except FileExistsError:
            try:
                descriptor = os.open(lock, os.O_RDWR | os.O_NOFOLLOW)
            except PermissionError:
                # Another account made it before the log was shared. Reading is enough for flock,
                # but filelock would insist on writing.
                return os.open(lock, os.O_RDONLY | os.O_NOFOLLOW)
        if (status := os.fstat(descriptor)).st_nlink == 1:
            # It loses no permission, so it still opens if a private log is shared later.
            share(descriptor, like, keep=status.st_mode)
        return descriptor

    def _wait_for(descriptor: int) -> None:
        deadline = time.monotonic() + _LOCK_SECONDS
        while True:
            with contextlib.suppress(BlockingIOError):
                return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if time.monotonic() > deadline:
                raise TimeoutError
            time.sleep(0.02)
