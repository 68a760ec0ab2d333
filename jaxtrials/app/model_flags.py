"""The flags that choose the models and their options."""

import functools
import importlib
import inspect
import itertools
import os
import sys
from collections.abc import Collection, Iterator, Sequence
from inspect import Parameter
from typing import Annotated, Any

from jaxtrials import Flag, Model
from jaxtrials.app.data_flags import TrialFlags
from jaxtrials.app.flags import given_flags, panel, split_at_equals
from jaxtrials.assured.registry import DEFAULT, MODELS
from jaxtrials.data.errors import InputError, as_flag, listing, require_choice
from jaxtrials.data.fields import OPTIONAL_FIELDS

_option = panel("Model")


class ModelFlags:
    """The models that a command is to use.

    Attributes:
        names: Those given to --model, or else the default model's.
        is_default: Whether --model was left out.
        given: The models' options that were given, by name.
    """

    def __init__(self, model: list[str] | None, **options: Any) -> None:
        self.names = model or [DEFAULT]
        self.is_default = not model
        self.given = given_flags(**options)

    @staticmethod
    def parameters(arguments: Sequence[str], taken: Collection[str]) -> Iterator[Parameter]:
        """Yield --model, and the flags of the built-in models and of any user-defined ones named.

        Args:
            arguments: The command line.
            taken: The names of the command's other flags.
        """
        text = f"By default {DEFAULT}. One of {', '.join(MODELS)}; or package.module:Class."
        yield _parameter("model", list[str], text, metavar="NAME")

        user_defined = _user_defined_models(arguments)
        flags: dict[str, Flag] = {}
        models_with: dict[str, list[str]] = {}
        for name in dict.fromkeys([*MODELS, *user_defined]):
            for flag in _model_class(name).flags:
                if flag.name in taken and name in user_defined:
                    typed = as_flag(flag.name)
                    raise InputError(f"The command has {typed} already. Rename {name}'s.")
                first = flags.setdefault(flag.name, flag)
                if first.type is not flag.type:
                    raise InputError(f"{name} gives --{flag.name} another type. Rename its flag.")
                models_with.setdefault(flag.name, []).append(name)

        for flag in flags.values():
            if flag.name in taken:  # Such as plan's --outcome, which Smooth then infers.
                continue
            text = f"{flag.help} For {', '.join(models_with[flag.name])}."
            yield _parameter(flag.name, flag.type, text)

    def models(self, columns: TrialFlags | None = None) -> list[Model]:
        """Build the named models. A flag that none of them would use is an error."""
        models = []
        used: set[str] = set()
        for name in self.names:
            kind = _model_class(name)
            flag_names = {flag.name for flag in kind.flags}
            options = {flag: value for flag, value in self.given.items() if flag in flag_names}
            model = kind.from_flags(**options)
            models.append(model)
            used.update(flag_names, model.uses)

        self._refuse_unused(columns, used)
        return models

    def only_model(self, columns: TrialFlags | None = None) -> Model:
        """Build the one model of a command that takes one."""
        first, *others = self.models(columns)
        if others:
            raise InputError("Give one --model. To see several, use compare or backtest.")
        return first

    def _refuse_unused(self, columns: TrialFlags | None, used: Collection[str]) -> None:
        """Raise an `InputError` if an option or an optional column was given and is not `used`."""
        given = list(self.given)
        if columns is not None:
            given += [field for field in OPTIONAL_FIELDS if getattr(columns, field, None)]
            if columns.censored and "event" not in used:  # --censored stands in for --event.
                given.append("censored")

        unused = [as_flag(name) for name in given if name not in used]
        if unused:
            ignoring = listing(self.names)
            remedy = "Leave it out, or choose a --model." if self.is_default else "Leave it out."
            raise InputError(f"{listing(unused)} would be ignored by {ignoring}. {remedy}")


def _user_defined_models(arguments: Sequence[str]) -> list[str]:
    """Return each "package.module:Class" that the command line gives to --model."""
    pairs = itertools.pairwise(split_at_equals(arguments))
    return [value for flag, value in pairs if flag == "--model" and ":" in value]


def _parameter(name: str, kind: Any, text: str, **settings: Any) -> Parameter:
    """Return an optional flag of the type `kind`, as a parameter for typer to read."""
    annotation = Annotated[kind | None, _option(text, as_flag(name), **settings)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _model_class(name: str) -> type[Model]:
    """Return the class that a value of --model names."""
    if ":" in name:
        return _import_model_class(name)
    require_choice("--model", name, MODELS)
    return MODELS[name]


def _import_model_class(name: str) -> type[Model]:
    module_name, _, class_path = name.partition(":")
    if os.getcwd() not in sys.path:  # A console script does not look in the current folder.
        sys.path.append(os.getcwd())
    try:
        module = importlib.import_module(module_name)
        kind: Any = functools.reduce(getattr, class_path.split("."), module)
    except (ImportError, AttributeError, TypeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"--model {name} cannot be loaded ({error}). Give package.module:Class, for a module "
            "that is installed or is in the current folder."
        ) from error

    is_model = inspect.isclass(kind) and issubclass(kind, Model)
    if not is_model or inspect.isabstract(kind):
        raise InputError(f"--model {name} is no model. Name a subclass of jt.Model with `start`.")
    return kind
