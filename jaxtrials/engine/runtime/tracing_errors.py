"""Explaining the ordinary mistakes that stop JAX from tracing a user's code."""

import contextlib
import re
import sysconfig
import traceback
from collections.abc import Iterator
from pathlib import Path

from jaxtrials.data.errors import InputError, JaxtrialsError

# A file whose name starts with one of these is not the user's.
_LIBRARY_PATHS = (
    sysconfig.get_path("stdlib"),
    sysconfig.get_path("purelib"),
    str(Path(__file__).parents[2]),
    "<gen",
)
# These errors are the user's even if no line of theirs is in the traceback, as with u=np.tanh.
_ALWAYS_THE_USERS = "custom_vjp|Tracer.*Error"
# By a pattern in the message, since JAX raises a plain TypeError or ValueError for most mistakes.
_REMEDIES = {
    "custom_vjp": "Give its derivative by jax.custom_jvp: variances need forward mode too.",
    "callbacks do not support": "Call it on the data alone, or give it a jax.custom_jvp.",
    "NonConcreteBooleanIndex": "Multiply by the mask, or use jnp.where, and do not index by it.",
    "NoneType": "The trial lacks a column that this reads. Give it to jt.Trial.",
    "Tracer.*Error|Concretization": (
        "Write it with jax.numpy in place of numpy and math, and jnp.where in place of if and max."
    ),
    "KeyError": "Name each parameter in `start`.",
    "assignment": "JAX arrays cannot be changed in place. Use array.at[index].set(value).",
    "shape": "Give each array a row for each patient. One that must follow subsets is a covariate.",
}


@contextlib.contextmanager
def explaining_tracing_errors() -> Iterator[None]:
    """Turn what JAX raises in a user's code into an `InputError`, with the line and a remedy."""
    try:
        yield
    except (TypeError, ValueError, LookupError, AttributeError, NotImplementedError) as error:
        explanation = _explanation(error)
        if explanation is None:
            raise
        raise InputError(explanation) from error


def _explanation(error: Exception) -> str | None:
    """Return the message for a known mistake in a user's code, and None for any other error."""
    if isinstance(error, JaxtrialsError):
        return None
    first_line = str(error).partition("\n")[0]
    summary = f"{type(error).__name__}: {first_line}"
    remedy = _remedy(summary)
    if remedy is None:
        return None

    frames = traceback.extract_tb(error.__traceback__)
    user_frames = [frame for frame in frames if not frame.filename.startswith(_LIBRARY_PATHS)]
    if user_frames:
        frame = user_frames[-1]
        where = f"{frame.name}, at line {frame.lineno} of {Path(frame.filename).name},"
    elif re.search(_ALWAYS_THE_USERS, summary):
        where = "Your function"
    else:
        return None
    return f"{where} cannot be traced ({summary.rstrip('.')}). {remedy}"


def _remedy(summary: str) -> str | None:
    for pattern, remedy in _REMEDIES.items():
        if re.search(pattern, summary):
            return remedy
    return None
