"""Declaring flags, alone or in a group that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import typer


def panel(title: str | None, **shared: Any) -> Callable[..., Any]:
    """Return a maker of the flags that --help lists under a title, from each one's help text."""

    def flag(text: str, *names: str, **settings: Any) -> Any:
        return typer.Option(*names, help=text, rich_help_panel=title, **shared | settings)

    return flag


def given_flags(**flags: Any) -> dict[str, Any]:
    """Return the flags that have a value."""
    return {name: value for name, value in flags.items() if value is not None}


def with_groups(command: Callable[..., None], arguments: Sequence[str] = ()) -> Callable[..., None]:
    """Show typer each field of a group as a flag, and hand `command` the whole.

    A group is a dataclass, or a class whose `parameters` depend on the arguments and on the
    names that are taken.
    """
    parameters = inspect.signature(command, eval_str=True).parameters
    groups: dict[str, Any] = {name: parameter.annotation for name, parameter in parameters.items()}
    fields = {
        name: [*inspect.signature(groups[name], eval_str=True).parameters.values()]
        for name in groups
        if dataclasses.is_dataclass(groups[name])
    }
    taken = {flag.name for name in groups for flag in fields.get(name, [parameters[name]])}
    for name, group in groups.items():
        if inspect.isclass(group) and hasattr(group, "parameters"):
            fields[name] = [*group.parameters(arguments, taken)]
    flags = [flag for name in groups for flag in fields.get(name, [parameters[name]])]
    flags = [flag.replace(kind=inspect.Parameter.KEYWORD_ONLY) for flag in flags]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: groups[name](**{f.name: values.pop(f.name) for f in own})
            for name, own in fields.items()
        }
        command(**values, **built)

    run.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return run
