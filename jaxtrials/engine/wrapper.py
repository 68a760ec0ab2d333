"""Models that pass all else on to another, and the one that adds an allowance to any."""

import functools
import types
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxtrials.data import AnyArray, InputError, Trial, Value, as_scalar, is_traced, replaced
from jaxtrials.engine.description import OWN_METHOD, Counterfactual, Variation
from jaxtrials.engine.display import number
from jaxtrials.engine.equations import Params
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.algebra import square_root, variance
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.programs import is_user_defined


class Wrapper(Model):
    """A model that is its field `model`, but for what a subclass changes.

    Every member of `Model` is passed on, by the loop below, so none can be
    forgotten. Any model that one returns is wrapped in its turn.
    """

    model: eqx.AbstractVar[Model]

    def start(self, data: Any) -> Params:
        return self.model.start(data)

    def inner_fit(self, fit: Fitted) -> Fitted:
        """Return a fit as the inner model is to see it."""
        return fit

    def rewrapped(self, found: Any) -> Any:
        """Return what the inner model gave, with this wrapper about any model in it."""
        if isinstance(found, Model):
            return self if found is self.model else replaced(self, model=found)
        if isinstance(found, Variation):
            return found._replace(assuming=lambda value: self.rewrapped(found.assuming(value)))
        if type(found) in (list, tuple):
            return type(found)(map(self.rewrapped, found))
        return map(self.rewrapped, found) if isinstance(found, types.GeneratorType) else found


class _Declared:
    """An attribute that a wrapper takes from its model. The class itself has `Model`'s."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, wrapper: Wrapper | None, kind: type) -> Any:
        return getattr(Model if wrapper is None else wrapper.model, self.name)


def _passed_on(name: str) -> Any:
    if not callable(declared := getattr(Model, name)):
        return _Declared(name)

    @functools.wraps(declared, updated=())
    def method(self: Wrapper, *given: Any, **named: Any) -> Any:
        given = tuple(self.inner_fit(each) if isinstance(each, Fitted) else each for each in given)
        return self.rewrapped(getattr(self.model, name)(*given, **named))

    return method


for _concern in Model.__bases__:
    for _name, _member in vars(_concern).items():
        _is_hook = _name not in dir(Value) and not _name.startswith("__")
        if _is_hook and not isinstance(_member, classmethod):
            setattr(Wrapper, _name, _passed_on(_name))


def innermost(model: Model) -> Model:
    """Return the model within the library's own wrappers."""
    return (
        innermost(model.model)
        if isinstance(model, Wrapper) and not is_user_defined(model)
        else model
    )


def writes(model: Model, hook: str) -> bool:
    """Return whether a model, or one that it wraps, has that method of its own."""
    found = getattr(type(model), hook)
    if isinstance(model, Wrapper) and found is getattr(Wrapper, hook):
        return writes(model.model, hook)
    return found is not getattr(Model, hook)


class WithAllowance(Wrapper):
    """Any model, with an allowance for extrapolation in its standard error and intervals.

        se^2 = sampling_se^2 + (sd unit)^2

    The unit is the sd of y for a difference in means, the effect itself for a ratio, so that `sd`
    is on the log scale, and 1 for a risk or a survival. It assumes that the model's errors vary
    between trials by that much, about zero. `calibrate` finds `sd` from earlier trials. An
    allowance only widens: it adds to any that the model has, and one of 0 changes nothing. Along a
    survival curve it grows with the counterfactual risk, to its whole size at the horizon. The
    method is ours.

    >>> import jaxtrials as jt
    >>> trial = jt.Trial(x=range(60), y=[1, 3, 5] * 20, allocation=jt.above(29))
    >>> fit = jt.fit(jt.WithAllowance(jt.NaiveChange(), sd=0.5), trial)
    >>> round(float(fit.extrapolation_sd / trial.y.std()), 6)
    0.5
    """

    attribution: ClassVar[str] = OWN_METHOD

    model: Model
    sd: AnyArray

    def __init__(self, model: Model, sd: float) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model is {model!r}. Give a jt.Model, and then the sd.")
        self.model, self.sd = model, as_scalar(sd, "sd")
        if not is_traced(self.sd) and self.sd < 0:
            raise InputError(f"sd is {self.sd:g}. Give one positive number, or 0.")

    def allowance(self, report: Params, trial: Trial) -> Array:
        unit = jnp.sqrt(variance(trial.y, trial.weights * trial.current))
        if "effect" in self.ratios:
            unit = report["effect"]
        elif self.estimand(trial) in ("risk", "survival"):
            unit = jnp.ones(())
        own = self.model.allowance(report, trial)
        return self.sd * unit if own is None else square_root((self.sd * unit) ** 2 + own**2)

    def counterfactual(self, fit: Fitted) -> Counterfactual | None:
        curve = self.model.counterfactual(self.inner_fit(fit))
        return curve and curve._replace(has_band=curve.has_band and self._is_zero)

    def curve(self, fit: Fitted, replicate: Callable[..., Any] | None) -> Any:
        curve = self.model.curve(self.inner_fit(fit), replicate)
        if hasattr(curve, "with_allowance"):
            return curve.with_allowance(self.sd)
        return curve if self._is_zero else None

    def scales(self) -> Params:
        return {}  # `calibrate` is to find the allowance, and leave the model as it is.

    def remarks(self, trial: Trial) -> list[str]:
        own = f"This is {type(self.model).__name__}, with an allowance of {number(self.sd)}."
        return [own, *self.model.remarks(trial)]

    def inner_fit(self, fit: Fitted) -> Fitted:
        inputs = fit.live()
        model, sized = Partitioned(self.model), Partitioned(inputs.sized.model)
        return replaced(fit, inputs=inputs._replace(model_parts=model, sized_parts=sized))

    @property
    def _is_zero(self) -> bool:
        return not is_traced(self.sd) and bool(self.sd == 0)
