"""The former modules that a release's pickles name, and where their classes are now."""

import functools
import importlib
import importlib.abc
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each former module, and the present ones that hold those of its classes that are not exported.
_FORMER_MODULES: dict[str, tuple[str, ...]] = {
    "assured.cox_sizes": ("assured.discrete_cox.sizes",),
    "assured.curve_result": (),
    "assured.search.cross_fitted": ("assured.cross_fitted",),
    "assured.search.result": (),
    "assured.survival.cox_sizes": ("assured.discrete_cox.sizes",),
    "assured.u.families": ("assured.u.base", "assured.u.model"),
    "assured.u.interface": ("assured.u.base", "assured.u.model"),
    "assured.u_family": ("assured.u.base", "assured.u.model"),
    "checks.backtest_result": (),
    "checks.calibrate_result": ("checks.calibrate",),
    "design.comparison": ("design.randomisation.comparison",),
    "design.levels": (),
    "design.lists": (),
    "design.logs": (),
    "design.minimisation": (),
    "design.outcomes": (),
    "design.plan_result": (),
    "design.population": (),
    "design.power": ("design.sample_size.power",),
    "design.rerandomise": (),
    "design.schemes": (),
    "design.simulation_result": (),
    "engine.account": ("engine.results.summary",),
    "engine.bootstrap_result": (),
    "engine.declarations": (),
    "engine.fit_result": ("engine.fitted",),
    "engine.functions": ("engine.runtime.functions",),
    "engine.precision": ("engine.runtime.partitioned",),
    "engine.records": ("engine.record",),
    "engine.refits": ("engine.resampling.refits",),
    "engine.results.base": ("engine.record",),
    "engine.results.fit_summary": ("engine.results.summary",),
    "engine.runtime.boxed": ("engine.runtime.partitioned",),
    "rct.binary": (),
    "rct.calibration_curve": (),
    "rct.continuous": (),
    "rct.diagnostics": ("rct.equal_slopes", "rct.inflation"),
    "rct.discrimination": (),
    "rct.linear_diagnostics": ("rct.equal_slopes", "rct.inflation"),
    "rct.linear_model": ("rct.equal_slopes",),
    "rct.logistic_model": ("rct.logistic_prediction",),
    "rct.reliability": (),
    "rct.roc_curve": (),
    "regression.risk_sets": ("regression.kaplan_meier",),
}
_EXPORTING = ("jaxtrials", "jaxtrials.design", "jaxtrials.rct", "jaxtrials.assured.u")
_RENAMED = {"Account": "SummaryText", "Boxed": "Partitioned"}


def _moved_class(former_module: str, name: str) -> type:
    """Return the class that had this name in a former module."""
    if not name.startswith("__"):
        homes = [f"jaxtrials.{home}" for home in _FORMER_MODULES[former_module]]
        for place in (*homes, *_EXPORTING):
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
