"""The former modules that a release's pickles name, and where their classes are now."""

import functools
import importlib
import importlib.abc
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each former module, and the present one that holds any class of it that is not exported.
_FORMER_MODULES = {
    "assured.cox_sizes": "assured.discrete_cox.sizes",
    "assured.curve_result": None,
    "assured.search.cross_fitted": "assured.cross_fitted",
    "assured.search.result": None,
    "assured.survival.cox_sizes": "assured.discrete_cox.sizes",
    "assured.u.interface": "assured.u.families",
    "assured.u_family": "assured.u.families",
    "checks.backtest_result": None,
    "checks.calibrate_result": "checks.calibrate",
    "design.comparison": "design.randomisation.comparison",
    "design.levels": None,
    "design.lists": None,
    "design.logs": None,
    "design.minimisation": None,
    "design.outcomes": None,
    "design.plan_result": None,
    "design.planning.design_result": None,
    "design.planning.levels": None,
    "design.planning.simulation_result": None,
    "design.population": None,
    "design.power": "design.sample_size.power",
    "design.rerandomise": None,
    "design.schemes": None,
    "design.simulation_result": None,
    "engine.account": "engine.results.summary",
    "engine.bootstrap_result": None,
    "engine.declarations": None,
    "engine.fit_result": "engine.fitted",
    "engine.functions": "engine.runtime.functions",
    "engine.precision": "engine.runtime.partitioned",
    "engine.refits": "engine.resampling.refits",
    "engine.results.base": "engine.records",
    "engine.results.fit_summary": "engine.results.summary",
    "engine.runtime.boxed": "engine.runtime.partitioned",
    "rct.binary": None,
    "rct.calibration_curve": None,
    "rct.continuous": None,
    "rct.diagnostics": "rct.linear_model",
    "rct.discrimination": None,
    "rct.linear_analysis": None,
    "rct.linear_diagnostics": "rct.linear_model",
    "rct.logistic_analysis": None,
    "rct.reliability": None,
    "rct.roc_curve": None,
    "regression.risk_sets": "regression.kaplan_meier",
}
_EXPORTING = ("jaxtrials", "jaxtrials.design", "jaxtrials.rct", "jaxtrials.assured.u")
_RENAMED = {"Account": "SummaryText", "Boxed": "Partitioned"}
# Classes whose present module is not that of the others beside which they stood.
_APART = {"Inflation": "rct.regression_analysis"}


def _moved_class(former_module: str, name: str) -> type:
    """Return the class that had this name in a former module."""
    if not name.startswith("__"):
        home = _APART.get(name, _FORMER_MODULES[former_module])
        places = _EXPORTING if home is None else (f"jaxtrials.{home}", *_EXPORTING)
        for place in places:
            kind = getattr(importlib.import_module(place), _RENAMED.get(name, name), None)
            if isinstance(kind, type):
                return kind
    raise AttributeError(f"jaxtrials.{former_module} is a former module, with no class {name}.")


class _FormerModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports a former module as an empty one, which looks each class up when a pickle asks."""

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        is_former = package == "jaxtrials" and name in _FORMER_MODULES
        return ModuleSpec(fullname, self) if is_former else None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__.removeprefix("jaxtrials.")
        vars(module)["__getattr__"] = functools.partial(_moved_class, name)


sys.meta_path.append(_FormerModules())
