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
from jaxtrials.assured.parts.smooth_description import ESTIMANDS
from jaxtrials.assured.poisson_rate import PoissonRate
from jaxtrials.assured.poisson_uv import PoissonUV
from jaxtrials.assured.smooth import Smooth
from jaxtrials.assured.two_effects import TwoEffects
from jaxtrials.data.trial import Trial
from jaxtrials.engine.model import Model

_KINDS: tuple[type[Model], ...] = (
    *(NormalUV, CrossFitted, NormalDensity, TwoEffects, NaiveChange, AuxiliaryRegression),
    *(PoissonRate, PoissonUV, LogisticRisk, DiscreteCox, Smooth, AtCutoff),
)
# By their names on the command line, where NormalUV is normal-uv.
MODELS = {re.sub("(?<=[a-z])(?=[A-Z])", "-", kind.__name__).lower(): kind for kind in _KINDS}
DEFAULT = "smooth"


def matching_smooth(model: Model, trial: Trial) -> Model | None:
    """Return the Smooth whose effect is on this model's scale, if there is one."""
    estimand = "mean" if (own := model.estimand(trial)) == "change" else own
    outcome = next((kind for kind, its in ESTIMANDS.items() if its == estimand), None)
    if outcome is None or ("effect" in model.ratios) != (outcome == "count"):
        return None
    return Smooth(outcome, model.compared_at if outcome == "survival" else None)
