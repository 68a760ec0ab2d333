"""The `jaxtrials` command."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import typer

from jaxtrials.app.grouping import with_groups
from jaxtrials.data.errors import JaxtrialsError, JaxtrialsWarning

# Each command is the function of this name, in the module of this name, of `commands`.
_COMMANDS: dict[str, str] = {
    "demo": "demo",
    "analyze": "analyze",
    "backtest": "backtest",
    "diagnose": "diagnose",
    "compare": "compare",
    "plan": "plan",
    "sample-size": "sample_size",
    "randomize": "randomize",
    "randomise": "randomize",
    "rct": "rct",
}


def build(names: Sequence[str] = tuple(_COMMANDS), arguments: Sequence[str] = ()) -> typer.Typer:
    """Assemble the application from the named commands."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback(help="Plan and analyse assured-allocation and randomised trials.")(lambda: None)
    for name in names:
        module = importlib.import_module(f"jaxtrials.app.commands.{_COMMANDS[name]}")
        command = with_groups(getattr(module, _COMMANDS[name]), arguments)
        app.command(name, hidden=name == "randomise")(command)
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
    _use_compilation_cache()
    sys.exit(run(sys.argv[1:]))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _use_compilation_cache() -> None:
    if os.environ.get("JAXTRIALS_NO_CACHE") or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtrials"
        # The cache holds code that will be run, so only its owner may write there.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # Without a cache the command is slower, and no less right.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
