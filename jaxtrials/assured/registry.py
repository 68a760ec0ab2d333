"""The models that `compare` and the command line offer, in the order shown."""

import re

from jaxtrials.assured.at_cutoff import AtCutoff
from jaxtrials.assured.auxiliary_regression import AuxiliaryRegression
from jaxtrials.assured.cross_fitted import CrossFitted
from jaxtrials.assured.discrete_cox import DiscreteCox
from jaxtrials.assured.logistic_risk import LogisticRisk
from jaxtrials.assured.naive_change import NaiveChange
from jaxtrials.assured.normal_density import NormalDensity
from jaxtrials.assured.normal_uv import NormalUV
from jaxtrials.assured.poisson_rate import PoissonRate
from jaxtrials.assured.poisson_uv import PoissonUV
from jaxtrials.assured.smooth import Smooth
from jaxtrials.assured.smooth.kinds import KINDS
from jaxtrials.assured.two_effects import TwoEffects
from jaxtrials.data.trial import Trial
from jaxtrials.engine.estimand import estimand_of
from jaxtrials.engine.model import Model

_CLASSES: tuple[type[Model], ...] = (
    NormalUV,
    CrossFitted,
    NormalDensity,
    TwoEffects,
    NaiveChange,
    AuxiliaryRegression,
    PoissonRate,
    PoissonUV,
    LogisticRisk,
    DiscreteCox,
    Smooth,
    AtCutoff,
)


def _command_line_name(model: type[Model]) -> str:
    """Return a model's name on the command line, where NormalUV is normal-uv."""
    return re.sub("(?<=[a-z])(?=[A-Z])", "-", model.__name__).lower()


MODELS = {_command_line_name(model): model for model in _CLASSES}
DEFAULT = "smooth"


def matching_smooth(model: Model, trial: Trial) -> Model | None:
    """Return the Smooth whose effect is on this model's scale, if there is one."""
    estimand = estimand_of(model, trial)
    # The effect on the mean change is the effect on the mean.
    quantity = "mean" if estimand.quantity == "change" else estimand.quantity

    for outcome, kind in KINDS.items():
        is_ratio = "effect" in kind.ratios
        if kind.quantity == quantity and is_ratio == estimand.is_ratio:
            horizon = estimand.horizon if outcome == "survival" else None
            return Smooth(outcome=outcome, horizon=horizon)
    return None
