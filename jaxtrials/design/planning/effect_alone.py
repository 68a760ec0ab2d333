"""Models that report only their effect, since each further estimate takes a pass over the rows."""

from typing import ClassVar

from jaxtrials.engine import Model, Params, Weights, Wrapper
from jaxtrials.engine.problem import Data


class EffectAlone(Wrapper):
    """The model, reporting only the effect and what its interval needs."""

    model: Model

    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        report = self.model.report(params, data, weights)
        return {name: report[name] for name in ("effect", *self.difference_of)}

    def statistics(self, params: Params, data: Data, weights: Weights) -> Params:
        return {}


class EffectWithoutInterval(EffectAlone):
    """The model, reporting only the effect. That is enough for its standard error."""

    difference_of: ClassVar[tuple[str, ...]] = ()
