"""Checking a list or log, and undoing what a spreadsheet did to it."""

import contextlib
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

from jaxtrials.data.errors import InputError, warn
from jaxtrials.design.randomisation import lists, logs, recovery, storage
from jaxtrials.design.randomisation.rule import label

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def restore_file(
    path: str | os.PathLike[str], *, originals: Sequence[str | int] = ()
) -> lists.RandomisationList | logs.RandomisationLog:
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
    given = [originals] if isinstance(originals, str | int) else originals
    path, originals = Path(path), [label("An original", text) for text in given]
    is_log = recovery.kind_of(path) == "log"
    checked = logs.log_of if is_log else lists.list_of
    damaged = storage.content(path)
    try:
        return checked(path, *storage.read(path))
    except storage.AlteredError:
        pass
    recoverer = recovery.recover_log if is_log else lists.recover_list
    recovered = recovery.recover(path, recoverer, originals)
    result = checked(path, recovered.rows, recovered.scheme, recovered.seed)
    grounds = "Its checksums prove" if is_log else "Its scheme and seed give"
    said = f"{recovery.described(path, recovered)} {grounds} the original"
    warn(f"{said}, {_write_back(path.resolve(), damaged, recovered.rows, said, is_log)}.")
    return result


def _write_back(path: Path, damaged: bytes, rows: storage.Rows, said: str, is_log: bool) -> str:
    if path.suffix.lower() in _WORKBOOKS:
        target = path.with_suffix(".csv")
        if target.exists():
            # It may hold later patients, so it is neither replaced nor given a rival.
            raise InputError(
                f"{said}, but {target} is there already. Go on with that file. If it is damaged "
                "or out of date, move it away and run --check again."
            )
        storage.create(target, storage.encoded(rows), like=path)
        return f"which is restored as {target}. Use that file from now on"
    if not storage.writable(path):
        return "but the file is read-only, and is left as it is. Make it writable to restore it"
    with storage.locked(path) if is_log else contextlib.nullcontext():
        if storage.content(path) != damaged:
            raise InputError(f"{path} changed while it was being checked. Run --check again.")
        names = (path.with_name(f"{path.name}.{count}.bak") for count in itertools.count(1))
        backup = next(name for name in names if not os.path.lexists(name))
        storage.create(backup, damaged, like=path)
        storage.replace(path, rows)
    return f"which is restored. The damaged file is kept as {backup}"
