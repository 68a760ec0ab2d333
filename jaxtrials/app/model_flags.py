"""The flags that choose the models, their options, and any bootstrap."""

import dataclasses
import functools
import importlib
import inspect
import itertools
import os
import secrets
import sys
from collections.abc import Collection, Iterator, Sequence
from inspect import Parameter
from typing import Annotated, Any

import jax

from jaxtrials import Bootstrap, Fit, Flag, Model, Trial, bootstrap, fit
from jaxtrials.app.data_flags import TrialFlags
from jaxtrials.app.flags import given_flags, panel
from jaxtrials.assured.registry import DEFAULT, MODELS
from jaxtrials.data.errors import InputError, as_flag, listing, require_choice
from jaxtrials.engine.requirements import OPTIONAL_FIELDS

_SEEDS = 2**32
_option = panel("Inference")


class ModelFlags:
    """The `names` given to --model, and the options that were `given`."""

    def __init__(self, model: list[str] | None, **options: Any) -> None:
        self.names, self.is_default = model or [DEFAULT], not model
        self.given = given_flags(**options)

    @staticmethod
    def parameters(arguments: Sequence[str], taken: Collection[str]) -> Iterator[Parameter]:
        """Yield --model, and the flags of the registry's models and of any that it names."""
        words = [word for argument in arguments for word in argument.split("=", 1)]
        own = [b for a, b in itertools.pairwise(words) if a == "--model" and ":" in b]
        text = f"By default {DEFAULT}. One of {', '.join(MODELS)}; or package.module:Class."
        yield _parameter("model", list[str], text, metavar="NAME")
        takers: dict[str, tuple[Flag, list[str]]] = {}
        for name in dict.fromkeys([*MODELS, *own]):
            for flag in _kind(name).flags:
                if flag.name in taken and name in own:
                    typed = as_flag(flag.name)
                    raise InputError(f"The command has {typed} already. Rename {name}'s.")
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
        given += ["censored"] * bool(columns and columns.censored and "event" not in taken)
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


def _parameter(name: str, kind: Any, text: str, **settings: Any) -> Parameter:
    annotation = Annotated[kind | None, panel("Model")(text, as_flag(name), **settings)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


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


@dataclasses.dataclass
class BootstrapFlags:
    """How the uncertainty is to be measured."""

    variance: Annotated[str, _option("sandwich, corrected, model or jackknife.")] = "sandwich"
    bootstrap: Annotated[int | None, _option("Replicates to run.", metavar="N")] = None
    seed: Annotated[int | None, _option("By default, one is drawn and shown.")] = None
    within_arms: Annotated[bool, _option("Resample within arms.", "--within-arms")] = False

    def __post_init__(self) -> None:
        if self.bootstrap is None and self.within_arms:
            raise InputError("--within-arms is an option of the bootstrap. Add --bootstrap 2000.")
        if self.bootstrap is not None:
            self.seed = settled_seed(self.seed)

    def keywords(self) -> dict[str, Any]:
        """Return these flags as the arguments of `bootstrap` or `backtest`."""
        key = None if self.bootstrap is None else jax.random.key(settled_seed(self.seed))
        resampling = {"replicates": self.bootstrap, "key": key, "within_arms": self.within_arms}
        return {"variance": self.variance, **resampling}

    def run(self, model: Model, trial: Trial) -> Fit | Bootstrap:
        """Fit the model, with a bootstrap if one was asked for."""
        if self.bootstrap is None:
            return fit(model, trial, variance=self.variance)
        return bootstrap(model, trial, **self.keywords())


def settled_seed(seed: int | None) -> int:
    """Return the user's seed, or draw one from the system and say which."""
    if seed is None:
        seed = secrets.randbelow(_SEEDS)
        print(f"Drew --seed {seed}; give it to repeat this run.", file=sys.stderr)
    if not 0 <= seed < _SEEDS:
        raise InputError(f"--seed is {seed}. Give a whole number from 0 to {_SEEDS - 1}.")
    return seed
