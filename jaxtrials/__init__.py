"""Assured-allocation and randomised trials, as estimating equations in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxtrials import moved  # noqa: F401
from jaxtrials.assured.registry import *  # noqa: F403
from jaxtrials.assured.survival.curves import Curve as Curve, PatientCurve as PatientCurve
from jaxtrials.data.allocation import (
    Allocation as Allocation,
    above as above,
    at_or_above as at_or_above,
    at_or_below as at_or_below,
    below as below,
    between as between,
)
from jaxtrials.data.errors import (
    EstimationError as EstimationError,
    InputError as InputError,
    JaxtrialsError as JaxtrialsError,
    JaxtrialsWarning as JaxtrialsWarning,
)
from jaxtrials.data.rules import Rule as Rule
from jaxtrials.data.trial import Trial as Trial
from jaxtrials.engine.check import Check as Check, NotCheckable as NotCheckable
from jaxtrials.engine.declarations import (
    Counterfactual as Counterfactual,
    Flag as Flag,
    Variation as Variation,
)
from jaxtrials.engine.equations import equations as equations
from jaxtrials.engine.fit import fit as fit
from jaxtrials.engine.model import Model as Model
from jaxtrials.engine.resampling.bootstrap import bootstrap as bootstrap
from jaxtrials.engine.results.base import Result as Result
from jaxtrials.engine.results.bootstrap import Bootstrap as Bootstrap
from jaxtrials.engine.results.fit import Fit as Fit
from jaxtrials.engine.runtime.disk import use_cache as use_cache
from jaxtrials.engine.status import Status as Status
from jaxtrials.engine.wrapper import WithAllowance as WithAllowance
from jaxtrials.version import __version__ as __version__

del yardstick  # noqa: F821

if TYPE_CHECKING:
    from jaxtrials import design as design, plots as plots, rct as rct
    from jaxtrials.app.reading import read_table as read_table
    from jaxtrials.app.stored import from_json as from_json
    from jaxtrials.assured import u as u
    from jaxtrials.assured.search.result import Search as Search
    from jaxtrials.assured.search.search_u import search_u as search_u
    from jaxtrials.checks.backtest import backtest as backtest
    from jaxtrials.checks.backtest_result import Backtest as Backtest, BacktestRow as BacktestRow
    from jaxtrials.checks.calibrate import calibrate as calibrate
    from jaxtrials.checks.calibrate_result import CalibratedModel as CalibratedModel
    from jaxtrials.checks.compare import (
        ComparisonRow as ComparisonRow,
        ModelComparison as ModelComparison,
        compare as compare,
    )
    from jaxtrials.checks.confidence_set import (
        ConfidenceSet as ConfidenceSet,
        confidence_set as confidence_set,
    )
    from jaxtrials.checks.diagnose import Diagnosis as Diagnosis, diagnose as diagnose
    from jaxtrials.checks.placebo import Placebo as Placebo
    from jaxtrials.checks.sensitivity import (
        Sensitivity as Sensitivity,
        SensitivityCurve as SensitivityCurve,
        sensitivity as sensitivity,
    )

# These load on first use. A name is looked up in its module, unless it is the module.
_LAZY_MODULES = {
    "design": "design",
    "plots": "plots",
    "rct": "rct",
    "app.reading": "read_table",
    "app.stored": "from_json",
    "assured.u": "u",
    "assured.search.result": "Search",
    "assured.search.search_u": "search_u",
    "checks.backtest": "backtest",
    "checks.backtest_result": "Backtest BacktestRow",
    "checks.calibrate": "calibrate",
    "checks.calibrate_result": "CalibratedModel",
    "checks.compare": "compare ModelComparison ComparisonRow",
    "checks.confidence_set": "confidence_set ConfidenceSet",
    "checks.diagnose": "diagnose Diagnosis",
    "checks.placebo": "Placebo",
    "checks.sensitivity": "sensitivity Sensitivity SensitivityCurve",
}
_LAZY = {name: module for module, names in _LAZY_MODULES.items() for name in names.split()}
_EAGER = [
    name
    for name, value in globals().items()
    if getattr(value, "__module__", "").startswith("jaxtrials.")
]
__all__ = sorted([*_EAGER, *_LAZY])


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_LAZY[name]}")
    return getattr(module, name, module)


def __dir__() -> list[str]:
    return list(__all__)
