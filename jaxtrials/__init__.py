"""Assured-allocation and randomised trials, as estimating equations in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxtrials import moved  # noqa: F401
from jaxtrials.assured.auxiliary_regression import AuxiliaryRegression
from jaxtrials.assured.discrete_cox import DiscreteCox
from jaxtrials.assured.logistic_risk import LogisticRisk
from jaxtrials.assured.naive_change import NaiveChange
from jaxtrials.assured.normal_density import NormalDensity
from jaxtrials.assured.normal_uv import NormalUV
from jaxtrials.assured.poisson_rate import PoissonRate
from jaxtrials.assured.poisson_uv import PoissonUV
from jaxtrials.assured.two_effects import TwoEffects
from jaxtrials.data.allocation import above, at_or_above, at_or_below, below
from jaxtrials.data.errors import EstimationError, InputError, JaxtrialsError, JaxtrialsWarning
from jaxtrials.data.trial import Trial
from jaxtrials.engine.fit import fit
from jaxtrials.engine.model import Model
from jaxtrials.engine.resampling.bootstrap import bootstrap
from jaxtrials.engine.results.bootstrap import Bootstrap
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.status import Status

if TYPE_CHECKING:
    from jaxtrials import design, plots, rct
    from jaxtrials.app.reading import read_table
    from jaxtrials.app.stored import from_json
    from jaxtrials.assured import u
    from jaxtrials.assured.cross_fitted import CrossFitted
    from jaxtrials.assured.search.search_u import search_u
    from jaxtrials.checks.backtest import backtest
    from jaxtrials.checks.compare import compare
    from jaxtrials.checks.confidence_set import confidence_set
    from jaxtrials.checks.diagnose import diagnose
    from jaxtrials.checks.sensitivity import sensitivity

# These load on first use. A name is looked up in its module, unless it is the module.
_LAZY = {
    "CrossFitted": "assured.cross_fitted",
    "backtest": "checks.backtest",
    "compare": "checks.compare",
    "confidence_set": "checks.confidence_set",
    "design": "design",
    "diagnose": "checks.diagnose",
    "from_json": "app.stored",
    "plots": "plots",
    "rct": "rct",
    "read_table": "app.reading",
    "search_u": "assured.search.search_u",
    "sensitivity": "checks.sensitivity",
    "u": "assured.u",
}

__all__ = [
    "AuxiliaryRegression",
    "Bootstrap",
    "CrossFitted",
    "DiscreteCox",
    "EstimationError",
    "Fit",
    "InputError",
    "JaxtrialsError",
    "JaxtrialsWarning",
    "LogisticRisk",
    "Model",
    "NaiveChange",
    "NormalDensity",
    "NormalUV",
    "PoissonRate",
    "PoissonUV",
    "Status",
    "Trial",
    "TwoEffects",
    "above",
    "at_or_above",
    "at_or_below",
    "backtest",
    "below",
    "bootstrap",
    "compare",
    "confidence_set",
    "design",
    "diagnose",
    "fit",
    "from_json",
    "plots",
    "rct",
    "read_table",
    "search_u",
    "sensitivity",
    "u",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_LAZY[name]}")
    return getattr(module, name, module)


def __dir__() -> list[str]:
    return list(__all__)
