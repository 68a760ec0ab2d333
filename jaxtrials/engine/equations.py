"""A model's equations, as a reader would check them."""

from collections.abc import Mapping

from jaxtyping import Array

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError
from jaxtrials.data.trial import Trial
from jaxtrials.engine.fit import admitted
from jaxtrials.engine.model import Model, as_columns, as_floats
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.runtime.padding import for_compiling
from jaxtrials.engine.runtime.precision import compiled, delivered, transforming, working_precision


def equations(model: Model, trial: Trial, params: Mapping[str, AnyArray]) -> AnyArray:
    """Return psi(params; patient i): a row for each patient, and a column for each equation.

    `params` is named and scaled as `fit.params` is. At the estimate, sum_i w_i psi_i = 0
    (Stefanski and Boos 2002); spare equations come combined as GMM combined them. A model that
    is no sum over patients raises an `InputError`.

    >>> import jaxtrials as jt
    >>> trial = jt.Trial(x=range(6), y=[1, 2, 3, 3, 5, 7], allocation=jt.above(2))
    >>> jt.equations(jt.NaiveChange(), trial, {"c": 1, "effect": 0})[3:, 1].tolist()
    [-1.0, 0.0, 1.0]
    """
    model, trial = admitted(model, trial)
    with working_precision():
        rows = for_compiling(trial, traced=transforming())
        try:
            terms = _terms(model.sized(trial, resampling=False), rows, as_floats(dict(params)))
        except KeyError as error:
            raise InputError(f"params has no {error}. Name them as fit.params does.") from error
        return delivered(terms)[: len(trial.y)]


@compiled
def _terms(model: Model, trial: Trial, params: Params) -> Array:
    return as_columns(model.patient_terms(params, model.prepare(trial), trial), len(trial.y))
