"""The flags that say how uncertainty is measured: the variance, any bootstrap, and its seed."""

import dataclasses
import secrets
import sys
from typing import Annotated, Any

import jax

from jaxtrials import Bootstrap, Fit, Model, Trial, bootstrap, fit
from jaxtrials.app.flags import panel
from jaxtrials.data.errors import InputError

_SEEDS = 2**32
_option = panel("Inference")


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
        return {
            "variance": self.variance,
            "replicates": self.bootstrap,
            "key": key,
            "within_arms": self.within_arms,
        }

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
