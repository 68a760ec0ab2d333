"""Declaring flags, alone or in a group that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter
from typing import Any

import typer
from typer.core import TyperCommand

from jaxtrials.data.errors import InputError

_FORMULA_FLAGS = ("--covariates", "--baseline-table")


class StrictCommand(TyperCommand):
    """A command that refuses a second value of a flag, which would replace the first."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the command line, in which only a repeatable flag may have several values."""
        parser = self.make_parser(ctx)
        flags = [flag for flag in self.params if _takes_one_value(flag)]
        for flag in flags:
            _keep_every_value(parser, flag)

        given, _, _ = parser.parse_args(list(args))
        for flag in flags:
            values = given.get(str(flag.name), [])
            if len(set(values)) > 1:
                raise _repeated_flag_error(flag.opts[0], len(values))
        return super().parse_args(ctx, args)


def _takes_one_value(flag: Any) -> bool:
    if flag.param_type_name != "option" or flag.multiple:
        return False
    return not flag.is_flag or bool(flag.secondary_opts)


def _keep_every_value(parser: Any, flag: Any) -> None:
    """Make a parser list a flag's values, of which it would keep only the last."""
    add = functools.partial(parser.add_option, obj=flag, dest=flag.name)
    if flag.is_flag:
        add(opts=flag.opts, action="append_const", const=True)
        add(opts=flag.secondary_opts, action="append_const", const=False)
    else:
        add(opts=flag.opts, action="append", nargs=flag.nargs)


def _repeated_flag_error(name: str, count: int) -> InputError:
    remedy = "Give it once."
    if name in _FORMULA_FLAGS:
        remedy = f"Give it once, with all the columns, as in {name} 'age + sex'."
    return InputError(f"{name} is given {count} times, and takes one value. {remedy}")


def panel(title: str | None, **shared: Any) -> Callable[..., Any]:
    """Return a function that declares flags, which --help lists together under `title`.

    It takes a flag's help text, any names for it, and settings that override the `shared` ones.
    """

    def flag(text: str, *names: str, **settings: Any) -> Any:
        return typer.Option(*names, help=text, rich_help_panel=title, **(shared | settings))

    return flag


def given_flags(**flags: Any) -> dict[str, Any]:
    """Return the flags that have a value."""
    return {name: value for name, value in flags.items() if value is not None}


def split_at_equals(arguments: Sequence[str]) -> list[str]:
    """Return the words of a command line, with "--flag=value" as two."""
    return [word for argument in arguments for word in argument.split("=", 1)]


def with_groups(command: Callable[..., None], arguments: Sequence[str] = ()) -> Callable[..., None]:
    """Wrap a command so that typer sees each field of a group as a flag of its own.

    The command itself receives each group as one object. A group is a parameter whose type is a
    dataclass, or a class with a method `parameters(arguments, taken)`. That method yields flags
    which depend on the command line, and which must avoid the names already taken.
    """
    parameters = inspect.signature(command, eval_str=True).parameters
    groups = _flags_by_group(parameters, arguments)

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {}
        for name, group_flags in groups.items():
            group_values = {flag.name: values.pop(flag.name) for flag in group_flags}
            built[name] = parameters[name].annotation(**group_values)
        command(**values, **built)

    flags = [flag.replace(kind=Parameter.KEYWORD_ONLY) for flag in _flattened(parameters, groups)]
    run.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return run


def _flags_by_group(
    parameters: Mapping[str, Parameter], arguments: Sequence[str]
) -> dict[str, list[Parameter]]:
    """Return the flags of each parameter that is a group, by that parameter's name."""
    groups = {}
    for name, parameter in parameters.items():
        kind: Any = parameter.annotation
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            groups[name] = list(inspect.signature(kind, eval_str=True).parameters.values())

    taken = {flag.name for flag in _flattened(parameters, groups)}
    for name, parameter in parameters.items():
        kind = parameter.annotation
        if isinstance(kind, type) and hasattr(kind, "parameters"):
            groups[name] = list(kind.parameters(arguments, taken))
    return groups


def _flattened(
    parameters: Mapping[str, Parameter], groups: Mapping[str, list[Parameter]]
) -> list[Parameter]:
    """Return the parameters in order, with each group replaced by its flags."""
    flags = []
    for name, parameter in parameters.items():
        flags += groups.get(name, [parameter])
    return flags
