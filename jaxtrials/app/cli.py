"""The `jaxtrials` command."""

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from jaxtrials.app.flags import with_groups
from jaxtrials.data.errors import JaxtrialsError, JaxtrialsWarning
from jaxtrials.engine.runtime.disk import use_cache

# The module of `commands` that has each command's function.
_COMMANDS = {
    "demo": "demo",
    **dict.fromkeys(("analyze", "backtest", "diagnose", "compare"), "assured"),
    **dict.fromkeys(("plan", "sample-size"), "plan"),
    **dict.fromkeys(("randomize", "randomise"), "randomize"),
    "rct": "rct",
}


def build(names: Sequence[str] = tuple(_COMMANDS), arguments: Sequence[str] = ()) -> typer.Typer:
    """Assemble the application from the named commands."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback(help="Plan and analyse assured-allocation and randomised trials.")(lambda: None)
    for name in names:
        module = importlib.import_module(f"jaxtrials.app.commands.{_COMMANDS[name]}")
        command = getattr(module, name.replace("-", "_").replace("randomise", "randomize"))
        app.command(name, hidden=name == "randomise")(with_groups(command, arguments))
    return app


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit code. Errors and warnings go to standard error."""
    # Importing only the command that was asked for keeps start-up short.
    names = arguments[:1] if arguments and arguments[0] in _COMMANDS else tuple(_COMMANDS)
    with warnings.catch_warnings():
        warnings.simplefilter("default", JaxtrialsWarning)
        warnings.showwarning = _show_warning
        try:
            build(names, arguments)(list(arguments), prog_name="jaxtrials", obj=tuple(arguments))
        except (JaxtrialsError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            return 1
        except SystemExit as stop:
            return int(stop.code or 0)
    return 0


def main() -> None:
    """The console entry point."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        use_cache(not os.environ.get("JAXTRIALS_NO_CACHE"))
    # Searching the imported modules for garbage would take a quarter of a short run.
    gc.freeze()
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
