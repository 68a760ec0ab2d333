"""The ordinary mistakes in a user's own model or function, explained at their line."""

import contextlib
import re
import sysconfig
import traceback
from collections.abc import Iterator
from pathlib import Path

from jaxtrials.data.errors import InputError, JaxtrialsError

_PACKAGE = str(Path(__file__).parents[2])
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib")), _PACKAGE, "<gen")
# By words of the error, since JAX raises a plain TypeError or ValueError for most of them.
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
def explaining_slips() -> Iterator[None]:
    """Turn what JAX raises in a user's code into an `InputError`, with the line and a remedy."""
    try:
        yield
    except (TypeError, ValueError, LookupError, AttributeError, NotImplementedError) as error:
        said = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        remedy = next((cure for words, cure in _REMEDIES.items() if re.search(words, said)), None)
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
        is_theirs = own or re.search("custom_vjp|Tracer.*Error", said)  # As np.tanh for a u is.
        if isinstance(error, JaxtrialsError) or not remedy or not is_theirs:
            raise
        where = "Your function"
        if own:
            where = f"{own[-1].name}, at line {own[-1].lineno} of {Path(own[-1].filename).name},"
        raise InputError(f"{where} cannot be traced ({said.rstrip('.')}). {remedy}") from error
