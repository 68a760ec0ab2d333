"""Models that pass on to another model all that they do not change, such as `WithAllowance`."""

import functools
import types
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxtrials.data import AnyArray, InputError, Trial, Value, as_scalar, is_traced, replaced
from jaxtrials.engine.adapter.hooks import require_methods
from jaxtrials.engine.adapter.shortcuts import root_of, total_of
from jaxtrials.engine.description import OWN_METHOD, Counterfactual, Variation
from jaxtrials.engine.display import number
from jaxtrials.engine.estimand import estimand_of
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.algebra import square_root, variance
from jaxtrials.engine.parameters import Params, Weights
from jaxtrials.engine.problem import Data
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.user_code import is_user_defined
from jaxtrials.engine.status import Root


class Wrapper(Model):
    """A model that behaves as the one in its field `model`, except where a subclass differs.

    Every member of `Model` that is not written here is passed on by `_pass_on_members`, so none
    can be forgotten. Any model that one returns is wrapped in its turn.
    """

    model: eqx.AbstractVar[Model]

    def start(self, data: Data) -> Params:
        return self.model.start(data)

    def total(self, params: Params, data: Data, weights: Weights) -> Array:
        return total_of(self.model, params, data, weights)

    def solve(self, data: Data, weights: Weights, near: Params | None) -> Root:
        return root_of(self.model, data, weights, near)

    def estimand(self, trial: Trial) -> str | None:
        return estimand_of(self.model, trial).quantity

    def inner_fit(self, fit: Fitted) -> Fitted:
        """Return a fit as the inner model is to see it."""
        return fit

    def rewrapped(self, found: Any) -> Any:
        """Return what the inner model gave, with this wrapper around any model in it."""
        if isinstance(found, Model):
            return self if found is self.model else replaced(self, model=found)
        if isinstance(found, Variation):
            return found._replace(assuming=lambda value: self.rewrapped(found.assuming(value)))
        if type(found) in (list, tuple):
            return type(found)(self.rewrapped(item) for item in found)
        if isinstance(found, types.GeneratorType):
            return map(self.rewrapped, found)
        return found


class _InnerAttribute:
    """An attribute that a wrapper takes from its model. The class itself has `Model`'s."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, wrapper: Wrapper | None, kind: type) -> Any:
        return getattr(Model if wrapper is None else wrapper.model, self.name)


def _inner_method(name: str) -> Callable[..., Any]:
    """Return a method that calls the inner model's."""

    @functools.wraps(getattr(Model, name), updated=())
    def method(self: Wrapper, *arguments: Any, **options: Any) -> Any:
        require_methods(self.model, name)
        passed = [self.inner_fit(each) if isinstance(each, Fitted) else each for each in arguments]
        return self.rewrapped(getattr(self.model, name)(*passed, **options))

    return method


def _pass_on_members() -> None:
    for base in Model.__bases__:
        for name, member in vars(base).items():
            is_hook = name not in dir(Value) and not name.startswith("__")
            if not is_hook or name in vars(Wrapper) or isinstance(member, classmethod):
                continue
            passed_on = _inner_method(name) if callable(member) else _InnerAttribute(name)
            setattr(Wrapper, name, passed_on)


_pass_on_members()


def is_built_in(model: Model) -> bool:
    """Return whether the library wrote a model's class, and that of any model that it wraps."""
    if is_user_defined(model):
        return False
    return is_built_in(model.model) if isinstance(model, Wrapper) else True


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
        self.model = model
        self.sd = as_scalar(sd, "sd")
        if not is_traced(self.sd) and self.sd < 0:
            raise InputError(f"sd is {self.sd:g}. Give one positive number, or 0.")

    def allowance(self, report: Params, trial: Trial) -> Array:
        added = self.sd * self._unit(report, trial)
        models_own = super().allowance(report, trial)
        return added if models_own is None else square_root(added**2 + models_own**2)

    def counterfactual(self, fit: Fitted) -> Counterfactual | None:
        curve = super().counterfactual(fit)
        if curve is None:
            return None
        return curve._replace(has_band=curve.has_band and self._is_zero)

    def curve(self, fit: Fitted, replicate: Callable[..., Any] | None) -> Any:
        curve = super().curve(fit, replicate)
        if hasattr(curve, "with_allowance"):
            return curve.with_allowance(self.sd)
        return curve if self._is_zero else None

    def scales(self) -> Params:
        return {}  # `calibrate` is to find the allowance, and leave the model as it is.

    def remarks(self, trial: Trial) -> list[str]:
        remark = f"This is {type(self.model).__name__}, with an allowance of {number(self.sd)}."
        return [remark, *super().remarks(trial)]

    def inner_fit(self, fit: Fitted) -> Fitted:
        inputs = fit.live()
        inner_inputs = inputs._replace(
            model_parts=Partitioned(self.model),
            sized_parts=Partitioned(inputs.sized.model),
        )
        return replaced(fit, inputs=inner_inputs)

    def _unit(self, report: Params, trial: Trial) -> Array:
        estimand = estimand_of(self, trial)
        if estimand.is_ratio:
            return report["effect"]
        if estimand.is_probability:
            return jnp.ones(())
        return jnp.sqrt(variance(trial.y, trial.weights * trial.current))

    @property
    def _is_zero(self) -> bool:
        return not is_traced(self.sd) and bool(self.sd == 0)
