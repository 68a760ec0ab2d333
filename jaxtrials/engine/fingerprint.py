"""A record of what a model computes where it runs a user's own classes.

Compiled code is found by this fingerprint, so a fit need trace only the model's methods.
"""

import contextlib
import dataclasses
from typing import Any

import jax

from jaxtrials.data import InputError, Trial, replaced
from jaxtrials.engine.compiled import for_compiling, working_precision
from jaxtrials.engine.equations import as_floats
from jaxtrials.engine.model import Model
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.programs import (
    code_without_fingerprint,
    is_user_defined,
    promoted,
    user_code,
)
from jaxtrials.engine.runtime.tracing import digest_of, is_double, outline, trace


@dataclasses.dataclass(frozen=True)
class CodeFingerprint:
    """A digest of a model's methods and of the values that they read."""

    digest: str
    double: bool
    token: object  # Sets a fingerprint apart from all others, where the digest cannot tell.
    shapes: Partitioned = dataclasses.field(compare=False)  # Of the model and the trial.

    def verify(self) -> None:
        """Raise an `InputError` unless the methods still compute the same."""
        with jax.enable_x64(self.double):
            if outline(_digest(self.shapes)) != self.digest:
                raise InputError(
                    f"Something that {type(self.shapes.open()[0]).__name__} or one of its modules "
                    "reads has changed since the fit, as in a loop. Fit again, or make the value "
                    "a field, which a fit keeps."
                )


def with_fingerprint(model: Any, trial: Trial) -> Any:
    """Return the model with a fingerprint, if it holds a user's own code."""
    if not user_code(model):
        return model
    if not is_user_defined(model):
        inner = {name: part for name, part in vars(model).items() if isinstance(part, Model)}
        inner = {name: with_fingerprint(part, trial) for name, part in inner.items()}
        if not code_without_fingerprint(model := replaced(model, **inner)):
            return model
    with working_precision():
        try:
            sized = model.sized(trial, resampling=False)
        except Exception:  # The fit will meet the same fault, after checks that explain it.
            return model
        parts = Partitioned((sized, for_compiling(trial)))
        types = jax.tree.map(jax.typeof, parts)
        shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), types)
        plain = outline(digest := _digest(shapes))
        token = None if plain == digest else object()
        return replaced(model, _fingerprint=CodeFingerprint(plain, is_double(), token, shapes))


def _digest(shapes: Partitioned) -> str:
    words: list[Any] = []

    def numbers(parts: Partitioned) -> Any:
        found = Partitioned(_every_method(*promoted(parts).open()))
        structure, others = found.static
        words.extend([str(structure), [o for o in others if isinstance(o, int | str)]])
        return found.numbers

    program, constants = trace(numbers, shapes)
    return digest_of(program.digest, constants, words)


def _every_method(model: Model, trial: Trial) -> list[Any]:
    """Call each method that compiled code calls. One that raises does so there too."""
    found: list[Any] = []
    weights, kind = trial.weights, type(model)

    def attempt(method: Any) -> Any:
        found.append(None)
        with contextlib.suppress(Exception):
            found[-1] = method()
        return found[-1]

    data = attempt(lambda: model.prepare(trial))
    params = attempt(lambda: as_floats(model.start(data)))
    if is_user_defined(model) and kind.solve is not Model.solve:
        root = attempt(lambda: tuple(model.solve(data, weights, None)))
        params = root[0] if root else params
        attempt(lambda: model.solve(data, weights, params))
    attempt(lambda: model.total(params, data, weights))
    if not is_user_defined(model):  # It calls its functions and modules in the methods above.
        return found
    report = attempt(lambda: as_floats(model.report(params, data, weights)))
    attempt(lambda: model.statistics(params, data, weights))
    attempt(lambda: model.allowance(report, trial))
    attempt(lambda: model.penalty(data))
    attempt(lambda: [rule.broken for rule in model.rules(trial)])
    if kind.total is not Model.total:
        attempt(lambda: model.equations(params, data))
    if kind.patient_terms is not Model.patient_terms:
        attempt(lambda: model.patient_terms(report, data, trial))
    if kind.model_cov is not Model.model_cov:
        sizes = [sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in (report, params)]
        attempt(lambda: model.model_cov(params, data, weights, jax.numpy.ones(sizes)))
    return found
