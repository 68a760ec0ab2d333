"""Reading and writing whole files, so that a crash never leaves half of one."""

import contextlib
import os
import secrets
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from jaxtrials.data import InputError


def read_bytes(path: Path) -> bytes:
    """Return a file's bytes."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the name and the folder.") from None


def create(path: Path, data: bytes, *, like: Path | None = None) -> None:
    """Write a new file with the permissions of `like`, and refuse if the name is taken."""
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent}. Create it, or choose another.")
    try:
        with _draft(path, data, like) as draft:
            try:
                os.link(draft, path)  # Unlike a rename, this fails if the name is taken.
            except OSError:
                # Some file systems have no links. Opening with "x" refuses a taken name too.
                _write_new(path, data, like)
    except FileExistsError:
        raise InputError(
            f"{path} already exists, and is never overwritten. Choose another name."
        ) from None


def replace(path: Path, data: bytes) -> None:
    """Swap a file for its next version in one step. The caller holds the lock."""
    refusal = InputError(
        f"{path} cannot be written, so it is unchanged and nobody was allocated. Close it in any "
        "other program, check that you may write to it and replace files in its folder, and try "
        "again."
    )
    if not is_writable(path):
        raise refusal
    try:
        with _draft(path, data, like=path) as draft:
            os.replace(draft, path)
    except PermissionError as error:
        raise refusal from error


def overwrite(contents: Mapping[Path, bytes]) -> None:
    """Write files, new or not, and put none in its place until all have been written whole."""
    with contextlib.ExitStack() as stack:
        drafts = {}
        for path, data in contents.items():
            target = path.resolve()  # A link keeps pointing to the file.
            like = target if target.exists() else None
            drafts[target] = stack.enter_context(_draft(target, data, like))
        for target, draft in drafts.items():
            os.replace(draft, target)


def is_writable(path: Path) -> bool:
    """Say whether a file may be replaced.

    A rename would replace even a read-only file, but that is how a closed trial's log is kept.
    """
    if not os.access(path, os.W_OK) or not os.access(path.parent, os.W_OK):
        return False
    # Root has access to every file, so look at the write permissions too.
    return bool(path.stat().st_mode & 0o222)


def copy_permissions(descriptor: int, like: Path, *, keep_mode: int = 0) -> None:
    """Give an open file the group and permissions of `like`, and the bits `keep_mode` too."""
    if sys.platform == "win32":
        return
    wanted = like.stat()
    # Only root may choose the owner, so the group is first set alone. Some file systems have no
    # owners or modes.
    with contextlib.suppress(OSError):
        os.fchown(descriptor, -1, wanted.st_gid)
    with contextlib.suppress(OSError):
        os.fchown(descriptor, wanted.st_uid, wanted.st_gid)
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, (wanted.st_mode | keep_mode) & 0o777)


@contextlib.contextmanager
def _draft(path: Path, data: bytes, like: Path | None) -> Iterator[Path]:
    """Yield a temporary file beside `path` that holds the data, for the caller to put in place."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        _write_new(draft, data, like)
        yield draft
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _write_new(path: Path, data: bytes, like: Path | None) -> None:
    file = path.open("xb")
    try:
        with file:
            if like is not None:
                copy_permissions(file.fileno(), like)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        path.unlink()
        raise


def _sync_folder(folder: Path) -> None:
    """Make a new name survive a power cut, if the file system can sync a folder."""
    if sys.platform == "win32":
        return
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
