"""Let several commands share a group of flags, declared once as a dataclass."""

import dataclasses
import functools
import inspect
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from jaxtrials.data.errors import InputError


def with_groups(command: Callable[..., None], arguments: Sequence[str] = ()) -> Callable[..., None]:
    """Show typer each field of a group as a flag, and hand `command` the whole.

    A group is a dataclass, or a class whose `parameters` depend on the arguments.
    """
    groups: dict[str, tuple[Any, list[inspect.Parameter]]] = {}
    flags = []
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        group: Any = parameter.annotation
        if dataclasses.is_dataclass(group) and callable(group):
            groups[name] = group, [*inspect.signature(group, eval_str=True).parameters.values()]
        elif hasattr(group, "parameters"):
            groups[name] = group, [*group.parameters(arguments)]
        own = groups[name][1] if name in groups else [parameter]
        flags += [flag.replace(kind=inspect.Parameter.KEYWORD_ONLY) for flag in own]
    if twice := [n for n, count in Counter(flag.name for flag in flags).items() if count > 1]:
        raise InputError(f"The command has a flag named {twice[0]} already. Rename the model's.")

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: group(**{f.name: values.pop(f.name) for f in own})
            for name, (group, own) in groups.items()
        }
        command(**values, **built)

    run.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return run
