"""Reading a result back from JSON."""

import importlib
import pkgutil
from collections.abc import Mapping
from typing import Any

from jaxtrials.engine.encoding import decode_result

_PACKAGES_WITH_RESULTS = ("assured", "checks", "design", "rct")


def from_json(text: str | Mapping[str, Any]) -> Any:
    """Return the result that `to_json`, `to_dict` or `--json` wrote.

    It has the same numbers, intervals, summary and `jaxtrials_version`. A fit's model and
    patient-level data are never stored, so `fit.model`, `fit.trial` and `fit.influence` are not
    available. It also reads a family of u functions.

    >>> import jaxtrials as jt
    >>> size = jt.design.sample_size_means(effect=3, sd=8, power=0.8)
    >>> jt.from_json(size.to_json()).n_per_arm
    112
    """
    # A kind of result is known once its class has been imported.
    for name in _PACKAGES_WITH_RESULTS:
        package = importlib.import_module(f"jaxtrials.{name}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    return decode_result(text)
