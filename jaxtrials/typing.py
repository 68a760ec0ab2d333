"""Type aliases for annotating a model's hooks.

`Params` is one flat dict from a name to a number or an array, and `Weights` holds each row's
weight. `Data` is whatever `prepare` returns. `Diagnostics` maps a check's name to a function of no
arguments that runs it.
"""

from jaxtrials.engine.description import Diagnostics
from jaxtrials.engine.parameters import Params, Weights
from jaxtrials.engine.problem import Data

__all__ = ["Data", "Diagnostics", "Params", "Weights"]
