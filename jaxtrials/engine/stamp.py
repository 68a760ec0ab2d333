"""A record of what a model computes where it runs a user's own classes.

Compiled code is found by the stamp, so a fit need trace only the model's methods and not itself.
"""

import contextlib
import dataclasses
from typing import Any

import jax

from jaxtrials.data.errors import InputError
from jaxtrials.data.trial import Trial
from jaxtrials.data.value import replaced
from jaxtrials.engine.model import Model, as_floats
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.results.fit_summary import describe
from jaxtrials.engine.runtime.boxed import Boxed
from jaxtrials.engine.runtime.functions import is_stamped
from jaxtrials.engine.runtime.memo import computed
from jaxtrials.engine.runtime.padding import for_compiling
from jaxtrials.engine.runtime.precision import promoted, transforming, working_precision
from jaxtrials.engine.runtime.programs import is_own, own_code, unstamped_code
from jaxtrials.engine.runtime.tracing import digest_of, is_double, outline, trace


@dataclasses.dataclass(frozen=True)
class Stamp:
    """A digest of a model's methods and of the values that they read."""

    digest: str
    double: bool
    token: object  # Sets a stamp apart from all others, where the digest cannot tell.
    shapes: Boxed = dataclasses.field(compare=False)  # Of the model and the trial.

    def verify(self) -> None:
        """Raise an `InputError` unless the methods still compute the same."""
        with jax.enable_x64(self.double):
            if outline(_digest(self.shapes)) != self.digest:
                raise InputError(
                    f"Something that {type(self.shapes.open()[0]).__name__} or one of its modules "
                    "reads has changed since the fit, as in a loop. Fit again, or make the value "
                    "a field, which a fit keeps."
                )


def stamped(model: Any, trial: Trial) -> Any:
    """Return a refreshed model with a stamp, if it holds a user's own code."""
    if not own_code(model):
        return model
    if not is_own(model):
        inner = {k: stamped(v, trial) for k, v in vars(model).items() if isinstance(v, Model)}
        if not unstamped_code(model := replaced(model, **inner)):
            return model
    with working_precision():
        try:
            sized = model.sized(trial, resampling=False)
        except Exception:  # The fit will meet the same fault, after checks that explain it.
            return model
        box = Boxed((sized, for_compiling(trial, traced=transforming())))
        shapes = jax.tree.map(
            lambda n: jax.ShapeDtypeStruct((t := jax.typeof(n)).shape, t.dtype), box
        )
        plain = outline(digest := _digest(shapes))
        stamp = Stamp(plain, is_double(), None if plain == digest else object(), shapes)
        return replaced(model, _stamp=stamp)


def keep_account(fit: Fit, model: Model) -> None:
    """Write a fit's summary at once if a user's own code has a part in it, as that may change."""
    if any(map(is_stamped, jax.tree.leaves(model, is_leaf=is_stamped))):
        computed(fit)["account"] = describe(fit)


def _digest(shapes: Boxed) -> str:
    words: list[Any] = []

    def numbers(box: Boxed) -> Any:
        found = Boxed(_every_method(*promoted(box).open()))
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
    if is_own(model) and kind.solve is not Model.solve:
        root = attempt(lambda: tuple(model.solve(data, weights, None)))
        params = root[0] if root else params
        attempt(lambda: model.solve(data, weights, params))
    attempt(lambda: model.total(params, data, weights))
    if not is_own(model):  # It calls its functions and modules in the methods above.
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
