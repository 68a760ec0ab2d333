"""The `jaxtrials` command."""

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from jaxtrials.app.flags import with_groups
from jaxtrials.data.errors import JaxtrialsError, JaxtrialsWarning, collected
from jaxtrials.version import __version__

# Each command's module in `commands`, and its summary, so that --help need not import JAX.
_COMMANDS = {
    "demo": ("demo", "Analyse a simulated trial whose true effect is known."),
    "analyze": ("assured", "Estimate the effect in an assured-allocation trial."),
    "backtest": ("assured", "Try a model on a randomised trial that is cut down by a rule."),
    "diagnose": ("assured", "Check a model's assumptions on a trial."),
    "compare": ("assured", "Show every model that applies to a trial."),
    "plan": ("plan", "Size an assured-allocation trial, or find the most precise design."),
    "sample-size": ("plan", "Size a randomised trial."),
    "randomize": ("randomize", "Write a randomisation list, or allocate the next patient."),
    "randomise": ("randomize", ""),
    "rct": ("rct", "Analyse a randomised trial."),
}


def build(names: Sequence[str] = tuple(_COMMANDS), arguments: Sequence[str] = ()) -> typer.Typer:
    """Assemble the application. Only the named commands are loaded; the others are listed."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name, (module, summary) in _COMMANDS.items():
        register = app.command(name, short_help=summary, hidden=not summary)
        if name in names:
            loaded = importlib.import_module(f"jaxtrials.app.commands.{module}")
            command = getattr(loaded, name.replace("-", "_").replace("randomise", "randomize"))
            register(with_groups(command, arguments))
        else:
            register(lambda: None)
    return app


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"jaxtrials {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Plan and analyse assured-allocation and randomised trials."""


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit code. Errors and warnings go to standard error."""
    # Importing only the command that was asked for keeps start-up short.
    names = [word for word in arguments if word in _COMMANDS][:1]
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
    # Searching the imported modules for garbage would take a quarter of a short run.
    gc.set_threshold(50_000)
    if _COMMANDS.keys() & sys.argv[1:]:
        from jaxtrials.engine.runtime.disk import use_cache

        with collected(silent=True) as warned:
            use_cache(not os.environ.get("JAXTRIALS_NO_CACHE"))
        for message in warned:
            _show_warning(message)
    gc.freeze()
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
