"""A progress bar for a long computation, shown only on a terminal."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_QUIET_SECONDS = 1.0


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield `advance(steps)`. The bar appears on standard error once a second has passed."""
    start_time = time.monotonic()
    completed = 0
    bar: Progress | None = None

    with contextlib.ExitStack() as stack:

        def advance(steps: int) -> None:
            nonlocal completed, bar
            completed += steps

            is_slow = time.monotonic() - start_time > _QUIET_SECONDS
            if bar is None and is_slow and sys.stderr.isatty():
                bar = stack.enter_context(_new_bar())
                bar.add_task(label, total=total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=completed)

        yield advance


def _new_bar() -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    return Progress(console=Console(stderr=True), transient=True)
