"""Calling compiled code from NumPy: pad, set the precision, compile, and convert back.

With concrete data a call computes in float64, on rows padded so that trials of nearly equal size
share one compilation, and returns NumPy values. Under a transformation it does none of that.
"""

import contextlib
import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import Source, padded, warn
from jaxtrials.data.trial import Trial, unchecked
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.programs import Runner, runner
from jaxtrials.engine.runtime.sharding import on_each_device
from jaxtrials.engine.runtime.tracing import transforming
from jaxtrials.engine.runtime.tracing_errors import explaining_tracing_errors
from jaxtrials.engine.runtime.tuning import SMALL_TRIAL
from jaxtrials.engine.weighting import WeightedTrial, weighted

_NO_SOURCE = Source()


class PerRow(NamedTuple):
    """Marks results whose first axis is the last trial's rows, so that padding is taken off."""

    values: Any


class Compiled:
    """A function of any pytrees, compiled. A `Trial` among its arguments gets explicit weights.

    This is `equinox.filter_jit` with floats promoted and with less work on each call. A user's
    code is known in the cache by what it computes. `work` names a set of the compiler's options
    in `runtime.tuning`; a small trial has its own.
    """

    def __init__(self, function: Callable[..., Any], work: str = "general") -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.work = work
        self.find: Callable[..., Runner] = runner

    def __call__(self, *arguments: Any) -> Any:
        sizes = [len(argument.y) for argument in arguments if _is_trial(argument)]
        with working_precision(), explaining_tracing_errors():
            parts = Partitioned([for_compiling(argument) for argument in arguments])
            # JAX remembers an array, by its identity, in the precision in which it first saw it.
            numbers = [each.view() if type(each) is np.ndarray else each for each in parts.numbers]
            if transforming():  # The caller's compiler options hold.
                results = on_each_device(self.find(self.function, parts, None), numbers)
            else:
                is_small = bool(sizes) and max(sizes) <= SMALL_TRIAL
                run = self.find(self.function, parts, "small" if is_small else self.work)
                results = run(numbers)
        return to_numpy(results.open(), sizes[-1] if sizes else None)

    def for_loop(self) -> Self:
        """Return the function for one loop, in which only the numbers given to it change.

        A user's population would otherwise be traced again at every call.
        """
        runners: list[Runner] = []

        def find_once(*arguments: Any) -> Runner:
            if not runners:
                runners.append(runner(*arguments))
            return runners[0]

        looping = copy.copy(self)
        looping.find = find_once
        return looping


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that pads and converts as a `Compiled` one does, but runs step by step."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with working_precision():
            return to_numpy(function(*map(for_compiling, arguments)))

    return call


def for_compiling(value: Any) -> Any:
    """Return a trial as compiled code is to see it, with no names to force a new compilation."""
    if not _is_trial(value) or type(value) is WeightedTrial:
        return value
    if not transforming():
        return weighted(with_empty_rows(value))
    # XLA would spend seconds, in a large trial, working out all that follows from constant weights.
    counts = value.frequencies
    if value.weights is None:
        counts = jax.lax.optimization_barrier(counts)
    return weighted(unchecked(value, weights=counts, source=_NO_SOURCE))


def _is_trial(value: Any) -> bool:
    return Trial in type(value).__mro__  # `isinstance` is slow for an Equinox module.


def to_numpy(tree: Any, rows: int | None = None) -> Any:
    """Return NumPy values to a concrete caller, and JAX values under a transformation.

    What is `PerRow` is cut to `rows`. What is `Partitioned` is bound for JAX again, and is left.
    """
    is_concrete = not transforming()

    def convert(leaf: Any) -> Any:
        if type(leaf) is PerRow:
            return jax.tree.map(lambda values: convert(values)[:rows], leaf.values)
        return np.asarray(leaf)[()] if is_concrete and _is_jax_number(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: type(node) in (PerRow, Partitioned))


def _is_jax_number(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)  # A key's is not.


def working_precision() -> contextlib.AbstractContextManager[Any]:
    """Return a scope of float64, or of the caller's own precision under a transformation.

    Entering `enable_x64` inside someone else's transformation would round its inputs silently.
    """
    if not transforming():
        return jax.enable_x64(True)
    if jnp.result_type(float) == jnp.float32:
        _warn_of_float32()
    return contextlib.nullcontext()


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "Under jit, grad or vmap, jaxtrials follows JAX's precision, which is float32 here, so "
        "expect three or four good digits. For float64, call "
        'jax.config.update("jax_enable_x64", True) at start-up.'
    )


def in_float64(tree: Any) -> Any:
    """Return a concrete trial or model that has been through JAX with NumPy values again."""

    def is_foreign(leaf: Any) -> bool:
        return type(leaf) is float or _is_jax_number(leaf)

    def convert(leaf: Any) -> Any:
        array = np.asarray(leaf)
        return array.astype(np.float64 if array.dtype.kind == "f" else array.dtype)[()]

    if not any(map(is_foreign, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: convert(leaf) if is_foreign(leaf) else leaf, tree)


def shared_size(size: int, smallest: int = 256) -> int:
    """Round up by at most a quarter, to a number with three significant bits.

    Sizes from 65,536 have five, since there the wasted rows cost more than compiling again.

    >>> shared_size(200), shared_size(1000), shared_size(1025), shared_size(100_000)
    (256, 1024, 1280, 102400)
    """
    significant_bits = 3 if size < 2**16 else 5
    step = 2 ** max(0, int(size).bit_length() - significant_bits)
    return max(smallest, math.ceil(size / step) * step)


def compiled_rows(trial: Trial, least: int = 0) -> int:
    """Return how many rows compiled code sees of a trial."""
    is_padded = trial.source.may_be_padded and not transforming()
    return shared_size(max(len(trial.y), least)) if is_padded else len(trial.y)


def with_empty_rows(trial: Trial, least: int = 0) -> Trial:
    """Return a concrete trial with explicit weights, and with rows of weight zero appended."""
    return unchecked(padded(trial, compiled_rows(trial, least)), source=_NO_SOURCE)
