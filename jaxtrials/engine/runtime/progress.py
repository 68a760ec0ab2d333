"""A progress bar for long runs, shown on a terminal only."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 1.0


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield `advance(steps)`. The bar appears on standard error once a second has passed."""
    started, done, bar = time.monotonic(), 0, None
    with contextlib.ExitStack() as stack:

        def advance(steps: int) -> None:
            nonlocal done, bar
            done += steps
            if bar is None and time.monotonic() - started > _QUIET_SECONDS and sys.stderr.isatty():
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                bar.add_task(label, total=total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

        yield advance
