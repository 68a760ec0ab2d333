"""The lock under which the writers of a log take turns."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from jaxtrials.data import InputError
from jaxtrials.design.randomisation import files

_LOCK_SECONDS = 60.0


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
        """Open the lock file, creating it if need be, with the permissions of `like`."""
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        except FileExistsError:
            try:
                descriptor = os.open(lock, os.O_RDWR | os.O_NOFOLLOW)
            except PermissionError:
                # Another account made it before the log was shared. Reading is enough for flock,
                # but filelock would insist on writing.
                return os.open(lock, os.O_RDONLY | os.O_NOFOLLOW)

        # A lock with several names may be a link to another file, whose permissions must stay.
        status = os.fstat(descriptor)
        if status.st_nlink == 1:
            # It loses no permission, so it still opens if a private log is shared later.
            files.copy_permissions(descriptor, like, keep_mode=status.st_mode)
        return descriptor

    def _wait_for(descriptor: int) -> None:
        """Take the lock, or raise `TimeoutError`."""
        deadline = time.monotonic() + _LOCK_SECONDS
        while True:
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return
            if time.monotonic() > deadline:
                raise TimeoutError
            time.sleep(0.02)
