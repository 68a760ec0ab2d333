"""The flags that choose a model and its options."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import jax.numpy as jnp
import typer

import jaxtrials as jt
from jaxtrials.app.trial_flags import TrialFlags
from jaxtrials.data.arguments import whole
from jaxtrials.data.errors import InputError, listing, require_choice
from jaxtrials.engine.model import Model

# Each model's name, with the options that it takes.
MODELS = {
    "normal-uv": ("sigma", "powers", "drift"),
    "cross-fitted": ("sigma", "drift"),
    "normal-density": ("sigma", "second_cutoff"),
    "two-effects": ("method",),
    "naive-change": (),
    "poisson-uv": ("g",),
    "auxiliary-regression": ("c", "log", "degree"),
    "poisson-rate": ("log", "degree"),
    "logistic-risk": ("log", "degree"),
    "discrete-cox": ("horizon", "knot", "log", "degree"),
}
_OPTIONAL_COLUMNS = ("auxiliary", "exposure", "event", "covariates")


def _option(text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Model", show_default=False, **settings)


ModelFlag = Annotated[
    list[str] | None, _option(f"There is no default. One of: {', '.join(MODELS)}.", metavar="NAME")
]


@dataclasses.dataclass(frozen=True)
class ModelFlags:
    """The options of all models. Each model takes those that `MODELS` lists."""

    sigma: Annotated[float | None, _option("The sd of the noise in x, if known.")] = None
    powers: Annotated[str | None, _option("normal-uv: u = z^k for each k, as in 1,2.")] = None
    drift: Annotated[int | None, _option("normal-uv: a polynomial drift's degree.")] = None
    second_cutoff: Annotated[
        float | None, _option("normal-density: an x on the standard side.")
    ] = None
    method: Annotated[str | None, _option("two-effects: uv (default) or conditional.")] = None
    g: Annotated[str | None, _option("poisson-uv: constant (default) or saturating.")] = None
    c: Annotated[str | None, _option("auxiliary-regression: a number (1), or estimate.")] = None
    horizon: Annotated[float | None, _option("discrete-cox: the time of comparison.")] = None
    knot: Annotated[float | None, _option("discrete-cox: the slope changes after this time.")] = (
        None
    )
    log: Annotated[bool | None, _option("Regress on log(x + 1).", "--log")] = None
    degree: Annotated[int | None, _option("Regress on a polynomial of this degree.")] = None

    def models(self, names: Sequence[str] | None, columns: TrialFlags | None = None) -> list[Model]:
        """Build the named models. A flag that none of them would use is an error."""
        if not names:
            raise InputError(
                f"Choose a model with --model: {', '.join(MODELS)}. There is no default, since a "
                "model whose assumptions fail can be precise and wrong; `jaxtrials compare` shows "
                "all that apply."
            )
        for name in names:
            require_choice("--model", name, MODELS)
        models = [self.model(name) for name in names]
        taken = {option for name in names for option in MODELS[name]}
        taken |= {field for model in models for field in model.uses}
        given = vars(self) | {name: getattr(columns, name, None) for name in _OPTIONAL_COLUMNS}
        if idle := [
            name for name, value in given.items() if value is not None and name not in taken
        ]:
            flags = listing(f"--{name.replace('_', '-')}" for name in idle)
            raise InputError(f"{flags} would be ignored by {listing(names)}. Leave it out.")
        return models

    def only_model(self, names: Sequence[str] | None, columns: TrialFlags | None = None) -> Model:
        """Build the one model of a command that takes one."""
        first, *others = self.models(names, columns)
        if others:
            raise InputError("Give one --model. To see several, use compare or backtest.")
        return first

    def model(self, name: str) -> Model:
        """Build one model from the options that it takes."""
        match name:
            case "normal-uv":
                return jt.NormalUV(self._u(), self.sigma, _powers(self.drift, "--drift", 0))
            case "cross-fitted":
                drift = _powers(self.drift, "--drift", 0)
                return jt.CrossFitted(jt.NormalUV(jt.u.Spline(), self.sigma, drift))
            case "normal-density":
                return jt.NormalDensity(self.second_cutoff, self.sigma)
            case "two-effects":
                return jt.TwoEffects(self.method or "uv")
            case "naive-change":
                return jt.NaiveChange()
            case "poisson-uv":
                return jt.PoissonUV(self.g or "constant")
            case "auxiliary-regression":
                c = None if self.c == "estimate" else _number(self.c or "1", "--c")
                return jt.AuxiliaryRegression(c, transform=self.transform())
            case "poisson-rate":
                return jt.PoissonRate(transform=self.transform())
            case "logistic-risk":
                return jt.LogisticRisk(transform=self.transform())
        if self.horizon is None:
            raise InputError("discrete-cox needs --horizon, the time at which to compare survival.")
        return jt.DiscreteCox(self.horizon, self.transform(), self.time_basis())

    def transform(self) -> Callable[..., Any] | None:
        """Return the function of x that --log and --degree describe."""
        powers = _powers(self.degree, "--degree", 1)
        if not self.log:
            return powers
        return jnp.log1p if powers is None else lambda x: powers(jnp.log1p(x))

    def time_basis(self) -> Callable[..., Any] | None:
        """Return the basis that --knot describes."""
        knot = self.knot
        return None if knot is None else lambda t: (1, jnp.maximum(0, t - knot))

    def _u(self) -> Callable[..., Any] | None:
        if self.powers is None:
            return None
        powers = [_number(power, "--powers") for power in self.powers.split(",")]
        return lambda z: [z**power for power in powers]


def _powers(degree: int | None, flag: str, lowest: int) -> Callable[..., Any] | None:
    if degree is None:
        return None
    whole(flag, degree)
    return lambda x: [x**power for power in range(lowest, degree + 1)]


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} has {text!r} where a number belongs. See --help.") from None
