"""The `jaxtrials` command."""

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple

import typer

from jaxtrials.app.flags import StrictCommand, with_groups
from jaxtrials.data.errors import JaxtrialsError, JaxtrialsWarning, collected
from jaxtrials.version import __version__


class _Command(NamedTuple):
    """Where a command is, and its summary, so that --help can list it without importing JAX.

    Attributes:
        path: "module.function", within `jaxtrials.app.commands`.
        summary: Its line in --help. A command without one is not listed.
    """

    path: str
    summary: str = ""


_COMMANDS = {
    "demo": _Command(
        path="demo.demo", summary="Analyse a simulated trial whose true effect is known."
    ),
    "analyze": _Command(
        path="assured.analyze", summary="Estimate the effect in an assured-allocation trial."
    ),
    "backtest": _Command(
        path="assured.backtest",
        summary="Try a model on a randomised trial that is cut down by a rule.",
    ),
    "diagnose": _Command(
        path="assured.diagnose", summary="Check a model's assumptions on a trial."
    ),
    "compare": _Command(
        path="assured.compare", summary="Show every model that applies to a trial."
    ),
    "plan": _Command(
        path="plan.plan",
        summary="Size an assured-allocation trial, or find the most precise design.",
    ),
    "sample-size": _Command(path="sample_size.sample_size", summary="Size a randomised trial."),
    "randomize": _Command(
        path="randomize.randomize",
        summary="Write a randomisation list, or allocate the next patient.",
    ),
    "randomise": _Command(path="randomize.randomize"),
    "rct": _Command(path="rct.rct", summary="Analyse a randomised trial."),
}


def build(names: Sequence[str] = tuple(_COMMANDS), arguments: Sequence[str] = ()) -> typer.Typer:
    """Assemble the application. Only the named commands are loaded; the others are listed."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name, command in _COMMANDS.items():
        register = app.command(
            name, cls=StrictCommand, short_help=command.summary, hidden=not command.summary
        )
        if name in names:
            register(with_groups(_load(command), arguments))
        else:
            register(lambda: None)
    return app


def _load(command: _Command) -> Callable[..., None]:
    module, function = command.path.split(".")
    return getattr(importlib.import_module(f"jaxtrials.app.commands.{module}"), function)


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
    name = _command_in(arguments)
    names = [] if name is None else [name]

    with warnings.catch_warnings():
        warnings.simplefilter("default", JaxtrialsWarning)
        warnings.showwarning = _show_warning
        try:
            app = build(names, arguments)
            # A report reads the command line back from `obj`.
            app(list(arguments), prog_name="jaxtrials", obj=tuple(arguments))
        except (JaxtrialsError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            return 1
        except SystemExit as stop:
            return int(stop.code or 0)
    return 0


def main() -> None:
    """Run the process's command line, and exit. This is the console entry point."""
    arguments = sys.argv[1:]
    # Searching the imported modules for garbage would take a quarter of a short run.
    gc.set_threshold(50_000)
    if _command_in(arguments) is not None:
        _set_up_cache()
    gc.freeze()

    exit_code = run(arguments)
    gc.freeze()
    sys.exit(exit_code)


def _command_in(arguments: Sequence[str]) -> str | None:
    """Return the first word that names a command, if any does."""
    return next((word for word in arguments if word in _COMMANDS), None)


def _set_up_cache() -> None:
    """Keep compiled programs on disk, unless JAXTRIALS_NO_CACHE is set. This imports JAX."""
    from jaxtrials.engine.runtime.disk import use_cache

    with collected(silent=True) as messages:
        use_cache(not os.environ.get("JAXTRIALS_NO_CACHE"))
    for message in messages:
        _show_warning(message)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
