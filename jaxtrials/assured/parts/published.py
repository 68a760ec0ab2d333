"""What the papers' models share: each takes one shape for the unseen curve as certain."""

from typing import ClassVar

from jaxtrials.assured.parts.outcomes import effect_in_words
from jaxtrials.data.trial import Trial
from jaxtrials.engine.model import Model
from jaxtrials.regression import contrast


class PublishedModel(Model):
    """A model of an assured design whose interval counts chance alone."""

    needs_allocation: ClassVar[bool] = True

    def meaning(self, trial: Trial) -> str:
        return effect_in_words(self.estimand(trial) or "mean", trial.source, self.compared_at)

    def within_band(self, trial: Trial) -> tuple[float, float] | None:
        return contrast.within_band(self, trial)

    def remarks(self, trial: Trial) -> list[str]:
        return [
            "This interval counts chance alone, and on real trials such intervals often missed the "
            "randomised answer. Smooth (--model smooth) allows for the extrapolation."
        ]
