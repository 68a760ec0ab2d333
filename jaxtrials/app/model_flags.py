"""The flags that choose a model and its options, made from what the models declare."""

import functools
import importlib
import inspect
import itertools
import os
import sys
from collections.abc import Collection, Iterator, Sequence
from typing import Annotated, Any

import typer

from jaxtrials.app.flags import given_flags
from jaxtrials.app.trial_flags import TrialFlags
from jaxtrials.assured.registry import DEFAULT, MODELS
from jaxtrials.data.errors import InputError, as_flag, listing, require_choice
from jaxtrials.engine.declarations import Flag
from jaxtrials.engine.model import OPTIONAL_FIELDS, Model


class ModelFlags:
    """The `names` given to --model, and the options that were `given`."""

    def __init__(self, model: list[str] | None, **options: Any) -> None:
        self.names, self.is_default = model or [DEFAULT], not model
        self.given = given_flags(**options)

    @staticmethod
    def parameters(arguments: Sequence[str], taken: Collection[str]) -> Iterator[inspect.Parameter]:
        """Yield --model, and the flags of the registry's models and of any that it names."""
        words = [word for argument in arguments for word in argument.split("=", 1)]
        own = [b for a, b in itertools.pairwise(words) if a == "--model" and ":" in b]
        text = f"By default {DEFAULT}. One of {', '.join(MODELS)}; or package.module:Class."
        yield _parameter("model", list[str], text, metavar="NAME")
        takers: dict[str, tuple[Flag, list[str]]] = {}
        for name in dict.fromkeys([*MODELS, *own]):
            for flag in _kind(name).flags:
                if flag.name in taken and name in own:
                    raise InputError(
                        f"The command has {as_flag(flag.name)} already. Rename {name}'s."
                    )
                first, names = takers.setdefault(flag.name, (flag, []))
                if first.type is not flag.type:
                    raise InputError(f"{name} gives --{flag.name} another type. Rename its flag.")
                names.append(name)
        for flag, names in takers.values():
            if flag.name not in taken:  # Such as plan's --outcome, which Smooth then infers.
                yield _parameter(flag.name, flag.type, f"{flag.help} For {', '.join(names)}.")

    def models(self, columns: TrialFlags | None = None) -> list[Model]:
        """Build the named models. A flag that none of them would use is an error."""
        models, taken = [], set()
        for kind in map(_kind, self.names):
            own = {flag.name for flag in kind.flags}
            models.append(kind.from_flags(**{n: v for n, v in self.given.items() if n in own}))
            taken |= own | set(models[-1].uses)
        given = [*self.given, *(f for f in OPTIONAL_FIELDS if getattr(columns, f, None))]
        if idle := [as_flag(name) for name in given if name not in taken]:
            ignoring = listing(self.names)
            remedy = "Leave it out, or choose a --model." if self.is_default else "Leave it out."
            raise InputError(f"{listing(idle)} would be ignored by {ignoring}. {remedy}")
        return models

    def only_model(self, columns: TrialFlags | None = None) -> Model:
        """Build the one model of a command that takes one."""
        first, *others = self.models(columns)
        if others:
            raise InputError("Give one --model. To see several, use compare or backtest.")
        return first


def _parameter(name: str, kind: Any, text: str, **settings: Any) -> inspect.Parameter:
    option = typer.Option(as_flag(name), help=text, rich_help_panel="Model", **settings)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


def _kind(name: str) -> type[Model]:
    if ":" not in name:
        require_choice("--model", name, MODELS)
        return MODELS[name]
    path, _, member = name.partition(":")
    if os.getcwd() not in sys.path:  # A console script does not look in the current folder.
        sys.path.append(os.getcwd())
    try:
        kind: Any = functools.reduce(getattr, member.split("."), importlib.import_module(path))
    except (ImportError, AttributeError, TypeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"--model {name} cannot be loaded ({error}). Give package.module:Class, for a module "
            "that is installed or is in the current folder."
        ) from error
    if not (inspect.isclass(kind) and issubclass(kind, Model)) or inspect.isabstract(kind):
        raise InputError(f"--model {name} is no model. Name a subclass of jt.Model with `start`.")
    return kind
