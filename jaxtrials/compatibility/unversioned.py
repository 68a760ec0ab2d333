"""Fits that were pickled by version 0.1, which recorded no version.

Its models solved for other parameters, which today's code would misread. So such a fit shows what
it stored, and refuses whatever would need its root.
"""

from typing import Any

from jaxtrials.engine.check import Finding
from jaxtrials.engine.estimand import scale_of
from jaxtrials.engine.fitted import Fitted, Inputs
from jaxtrials.engine.results.patients import describe_patients
from jaxtrials.engine.results.summary import SummaryText
from jaxtrials.engine.runtime.partitioned import Partitioned

_NOT_CHECKED = Finding(
    flag="older_release",
    finding="An older jaxtrials pickled this fit without its checks, so none is shown.",
    remedy="Fit again to see them.",
)
_MEANINGS = {
    "difference": "the effect of the new treatment",
    "ratio": "the effect of the new treatment, as a ratio,",
}


def summary_text(fit: Fitted, inputs: Inputs) -> SummaryText:
    """Return what can be said of an unversioned fit from its trial and its model's class."""
    kind = _class_of(inputs.model_parts)
    return SummaryText(
        model=kind.__name__,
        patients=describe_patients(inputs.trial),
        meaning=_MEANINGS[scale_of(fit)],
        assumptions=(),
        naive=None,
        checks=(_NOT_CHECKED.as_check(),),
        n_dropped=inputs.trial.n_dropped,
        is_assured=inputs.trial.allocation is not None,
        is_local=kind.is_local,
    )


def with_readable_model(inputs: Inputs) -> Inputs:
    """Return the inputs, less a model that the first release pickled in a form that is lost."""
    try:
        inputs.model_parts.open()
    except TypeError:
        return inputs._replace(model_parts=None)
    return inputs


def _class_of(model: Partitioned) -> Any:
    structure, _ = model.static
    kind, _ = structure.node_data()
    return kind
