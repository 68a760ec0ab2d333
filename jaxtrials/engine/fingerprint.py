"""A record of what a model computes where it runs a user's own classes.

Compiled code is found by this fingerprint, so a fit need trace only the model's methods.
"""

import dataclasses
from typing import Any

import jax

from jaxtrials.data import InputError, Trial, replaced
from jaxtrials.engine.adapter.hooks import results_of_hooks
from jaxtrials.engine.compiled import for_compiling, working_precision
from jaxtrials.engine.model import Model
from jaxtrials.engine.runtime.digests import digest_of, outline
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.programs import promoted
from jaxtrials.engine.runtime.tracing import is_double, trace
from jaxtrials.engine.runtime.user_code import code_without_fingerprint, is_user_defined, user_code


@dataclasses.dataclass(frozen=True)
class CodeFingerprint:
    """A digest of a model's methods and of the values that they read.

    Attributes:
        double: Whether the digest was taken in float64.
        token: Sets this fingerprint apart from all others, where the digest cannot; or None.
        shapes: The model and the trial, with shapes in place of their arrays.
    """

    digest: str
    double: bool
    token: object
    shapes: Partitioned = dataclasses.field(compare=False)

    def verify(self) -> None:
        """Raise an `InputError` unless the methods still compute the same."""
        with jax.enable_x64(self.double):
            digest = outline(_digest(self.shapes))
        if digest != self.digest:
            model, _ = self.shapes.open()
            raise InputError(
                f"Something that {type(model).__name__} or one of its modules reads has changed "
                "since the fit, as in a loop. Fit again, or make the value a field, which a fit "
                "keeps."
            )


def with_fingerprint(model: Any, trial: Trial) -> Any:
    """Return the model with a fingerprint, if it holds a user's own code."""
    if not user_code(model):
        return model

    if not is_user_defined(model):
        inner_models = {
            name: with_fingerprint(field, trial)
            for name, field in vars(model).items()
            if isinstance(field, Model)
        }
        model = replaced(model, **inner_models)
        if not code_without_fingerprint(model):
            return model

    with working_precision():
        try:
            sized = model.sized(trial, resampling=False)
        except Exception:  # The fit will meet the same fault, after checks that explain it.
            return model
        return replaced(model, _fingerprint=_fingerprint(sized, trial))


def _fingerprint(sized: Model, trial: Trial) -> CodeFingerprint:
    parts = Partitioned((sized, for_compiling(trial)))
    types = jax.tree.map(jax.typeof, parts)
    shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), types)
    digest = _digest(shapes)
    comparable = outline(digest)
    return CodeFingerprint(
        digest=comparable,
        double=is_double(),
        token=None if comparable == digest else object(),
        shapes=shapes,
    )


def _digest(shapes: Partitioned) -> str:
    """Return a digest of the traced hooks: their program, constants and static results."""
    static_results: list[Any] = []

    def numbers(parts: Partitioned) -> list[Any]:
        model, trial = promoted(parts).open()
        results = Partitioned(results_of_hooks(model, trial))
        structure, leaves = results.static
        static_results.append(str(structure))
        static_results.append([leaf for leaf in leaves if isinstance(leaf, int | str)])
        return results.numbers

    program, constants = trace(numbers, shapes)
    return digest_of(program.digest, constants, static_results)
