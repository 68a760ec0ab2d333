"""The old paths of the classes that a release's pickles name."""

import importlib
import importlib.util
import sys
from types import ModuleType
from typing import Any

# Each old module's classes are now in these.
_HOMES = {
    "assured.cox_sizes": "assured.discrete_cox.sizes",
    "assured.search.cross_fitted": "assured.cross_fitted",
    "assured.search.result": "assured.search.search_u",
    "assured.survival.cox_sizes": "assured.discrete_cox.sizes",
    "assured.u.interface": "assured.u.families",
    "assured.u_family": "assured.u.families",
    "design.planning.levels": "design.planning.population",
    "engine.functions": "engine.runtime.functions",
    "engine.precision": "engine.runtime.partitioned",
    "engine.runtime.boxed": "engine.runtime.partitioned",
    "rct.linear_model": "rct.linear_analysis",
    "rct.logistic_model": "rct.logistic_analysis",
    "regression.risk_sets": "regression.kaplan_meier",
}


class _Moved:
    """An importer of the old paths, which loads a new module only when a pickle asks."""

    def find_spec(self, name: str, *_: Any) -> Any:
        is_moved = name.startswith("jaxtrials.") and name.removeprefix("jaxtrials.") in _HOMES
        return importlib.util.spec_from_loader(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: Any) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = _HOMES[module.__name__.removeprefix("jaxtrials.")]
        sys.modules[module.__name__] = importlib.import_module(f"jaxtrials.{home}")


sys.meta_path.append(_Moved())
