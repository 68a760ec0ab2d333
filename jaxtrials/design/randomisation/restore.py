"""Checking a list or log, and undoing what a spreadsheet did to it."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

from jaxtrials.data.errors import InputError, warn
from jaxtrials.design.randomisation import files, locking, recovery, storage
from jaxtrials.design.randomisation.errors import AlteredError
from jaxtrials.design.randomisation.labels import label
from jaxtrials.design.randomisation.list_recovery import recover_list
from jaxtrials.design.randomisation.lists import RandomisationList, verified_list
from jaxtrials.design.randomisation.log_recovery import recover_log
from jaxtrials.design.randomisation.logs import RandomisationLog, verified_log

_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def restore_file(
    path: str | os.PathLike[str], *, originals: Sequence[str | int] = ()
) -> RandomisationList | RandomisationLog:
    """Check a list or log and return it. If a spreadsheet has saved it, write the original back.

    A log is restored only if its checksums prove every cell, and a list only if its scheme and
    seed give every row. A warning names the changes and the copy kept of the damaged file. A
    workbook is left alone, and restored beside itself as CSV. `originals` are ids, seeds or labels
    as first typed, for those that a spreadsheet has lost beyond guessing.

    >>> import tempfile
    >>> from jaxtrials.design import Simple, randomisation_list
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     randomisation_list(Simple(), n=4, seed=1).write(f"{folder}/list.csv")
    ...     restore_file(f"{folder}/list.csv").n
    4
    """
    path = Path(path)
    given = [originals] if isinstance(originals, str | int) else originals
    original_texts = [label("An original", text) for text in given]

    is_log = recovery.kind_of(path) == "log"
    verified = verified_log if is_log else verified_list
    content = files.read_bytes(path)
    with contextlib.suppress(AlteredError):
        return verified(path, storage.read(path))

    recovered = recovery.recover(path, recover_log if is_log else recover_list, original_texts)
    result = verified(path, recovered.original)
    evidence = "Its checksums prove" if is_log else "Its scheme and seed give"
    finding = f"{recovery.described(path, recovered)} {evidence} the original"

    path = path.resolve()
    restored = storage.encoded(recovered.original.rows)
    if path.suffix.lower() in _WORKBOOK_SUFFIXES:
        target = _write_beside_workbook(path, restored, finding)
        warn(f"{finding}, which is restored as {target}. Use that file from now on.")
    elif not files.is_writable(path):
        warn(
            f"{finding}, but the file is read-only, and is left as it is. Make it writable to "
            "restore it."
        )
    else:
        with locking.locked(path) if is_log else contextlib.nullcontext():
            backup = _back_up(path, content)
            files.replace(path, restored)
        warn(f"{finding}, which is restored. The damaged file is kept as {backup}.")
    return result


def _write_beside_workbook(workbook: Path, restored: bytes, finding: str) -> Path:
    """Write the restored file as CSV under the workbook's name, and return its path."""
    target = workbook.with_suffix(".csv")
    if target.exists():
        # It may hold later patients, so it is not replaced, and no second copy is made.
        raise InputError(
            f"{finding}, but {target} is there already. Go on with that file. If it is damaged "
            "or out of date, move it away and run --check again."
        )
    files.create(target, restored, like=workbook)
    return target


def _back_up(path: Path, content: bytes) -> Path:
    """Copy a file to the first free name.N.bak and return that, if it still has this content."""
    if files.read_bytes(path) != content:
        raise InputError(f"{path} changed while it was being checked. Run --check again.")

    number = 1
    while os.path.lexists(f"{path}.{number}.bak"):
        number += 1
    backup = Path(f"{path}.{number}.bak")
    files.create(backup, content, like=path)
    return backup
