"""How a fit ended."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtrials.data.arrays import AnyArray


class Status(enum.IntEnum):
    """`OK`, or the reason why there is no estimate. The numbers are fixed.

    >>> Status(2).name
    'NOT_CONVERGED'
    """

    OK = 0
    INVALID_DATA = 1
    NOT_CONVERGED = 2
    SINGULAR = 3
    NO_ROOT = 4
    NOT_FINITE = 5
    COLLINEAR = 6
    SEPARATED = 7
    NO_EVENTS = 8
    BOUND_TOO_SMALL = 9
    IMPRECISE = 10
    JACKKNIFE_FAILED = 11
    TOO_FEW_UNITS = 12
    NOT_A_ROOT = 13

    @property
    def message(self) -> str:
        """The cause and its remedy."""
        return _MESSAGES[self]


class Root(NamedTuple):
    """What `Model.solve` returns. `params` means nothing unless `status` is OK.

    >>> Root(params={"effect": 1.0}, status=Status.OK).params
    {'effect': 1.0}
    """

    params: Any
    status: AnyArray


# The failures of a fast method, on which `Model.fallback` may succeed.
WORTH_RETRYING = (Status.BOUND_TOO_SMALL, Status.IMPRECISE)

_MESSAGES = {
    Status.OK: "The equations were solved.",
    Status.INVALID_DATA: (
        "The data or the options break a rule of the model. Fit once outside jit, grad and vmap "
        "to see which."
    ),
    Status.NOT_CONVERGED: (
        "Newton's method did not converge, so the equations may have no root. Try a simpler "
        "model, or other starting values."
    ),
    Status.SINGULAR: (
        "The equations are singular: these data cannot tell the parameters apart. Remove repeated "
        "or collinear terms, and check that x varies within each arm. In float32 the cause may "
        "be rounding: try float64."
    ),
    Status.NO_ROOT: "The equations have no real root for these data. Try another model.",
    Status.NOT_FINITE: (
        "The equations gave a value that is not finite. Check that every function given to the "
        "model is defined, with its derivative, over the whole range of the data."
    ),
    Status.COLLINEAR: (
        "The terms of the regression are collinear, or one is constant, among the patients that "
        "it is fitted to. Remove the repeated or constant term."
    ),
    Status.SEPARATED: (
        "There is separation: some combination of the terms predicts the outcome perfectly, so a "
        "coefficient is infinite. Remove or coarsen that term."
    ),
    Status.NO_EVENTS: (
        "There are no events among the standard patients, so their risk cannot be modelled. "
        "Check the coding of the outcome."
    ),
    Status.BOUND_TOO_SMALL: (
        "The data exceed a static size given to the model. Raise the bound, or leave it out."
    ),
    Status.IMPRECISE: (
        "Rounding has cost too many digits on these data. If JAX is in float32, call "
        'jax.config.update("jax_enable_x64", True) at start-up.'
    ),
    Status.TOO_FEW_UNITS: (
        "The effect rests on single patients or clusters, whose variance the data cannot show. "
        "Use fewer terms, or finer clusters."
    ),
    Status.NOT_A_ROOT: (
        "The model's method `solve` gave parameters at which its equations are not zero. Make the "
        "two agree, or remove `solve`, and Newton's method will find the root."
    ),
    Status.JACKKNIFE_FAILED: (
        "No estimate exists once a single patient or cluster is left out, so the jackknife has "
        "no variance and the fit is fragile. Try a simpler model."
    ),
}


def first_failure(*outcomes: AnyArray | tuple[AnyArray, Status]) -> AnyArray:
    """Return the first status that is not OK. Each outcome is a status, or (failed, status)."""
    result: AnyArray = np.int32(Status.OK)
    for outcome in reversed(outcomes):
        if isinstance(outcome, tuple):
            failed, code = outcome
        else:
            failed = outcome != Status.OK.value
            code = outcome
        if isinstance(code, int):
            code = np.int32(code)
        result = jnp.where(failed, code, result)
    return result


def tally(statuses: AnyArray) -> str:
    """Count the failures of each kind, as in "3 NO_ROOT, 1 SINGULAR"."""
    counts = np.bincount(np.ravel(statuses))
    failures = [
        f"{count} {Status(code).name}"
        for code, count in enumerate(counts)
        if count and code != Status.OK
    ]
    return ", ".join(failures)


def status_names(status: AnyArray) -> Any:
    """Return the name of a status, or nested lists of the names of a batch's."""
    codes = np.asarray(status)
    if codes.ndim:
        return [status_names(code) for code in codes]
    return Status(int(codes)).name
