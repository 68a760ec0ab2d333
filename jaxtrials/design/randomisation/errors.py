"""The errors for a list or log that is not as it was written."""

from collections.abc import Sequence
from pathlib import Path

from jaxtrials.data import InputError, listing


class AlteredError(InputError):
    """A file is not as it was written. `recovery` can say how."""

    # How many rows were verified before the failure. Of several readings of one file, that which
    # verified the most has the likeliest cause.
    proved = 0


def unreadable(path: Path) -> AlteredError:
    """Return the error for a file that does not say how it was made."""
    return AlteredError(
        f"{path} has no readable scheme, seed and format version. Either jaxtrials did not "
        "write it, or it has been edited: restore it from a copy."
    )


def edited(path: Path, what: str, *, remedy: str = "Restore it from a copy") -> AlteredError:
    """Return the error for a change that no spreadsheet makes by itself."""
    return AlteredError(f"{path} has been edited: {what}. {remedy}.")


def lost(path: Path, *, cause: str, where: str, needed: str) -> AlteredError:
    """Return the error for a spreadsheet's change that only the user can undo."""
    return AlteredError(
        f"{path} seems to have been saved by a spreadsheet, with {cause}: {where}. It is "
        f"left as it is. Give each {needed} as first typed, with --check --original TEXT "
        "(restore_file's originals=), or restore the file from a copy."
    )


def on_lines(lines: Sequence[int]) -> str:
    """Return "line 2" or "lines 2, 3, 4"."""
    noun = "lines" if len(lines) > 1 else "line"
    return f"{noun} {listing(sorted(lines))}"
