"""The old paths of modules whose classes a pickled model can name."""

import importlib
import sys

_NEW_PATHS = {
    "assured.cox_sizes": "assured.survival.cox_sizes",
    "assured.search.cross_fitted": "assured.cross_fitted",
    "assured.u_family": "assured.u.interface",
    "engine.functions": "engine.runtime.functions",
    "engine.precision": "engine.runtime.precision",
}

for old, new in _NEW_PATHS.items():
    sys.modules[f"jaxtrials.{old}"] = importlib.import_module(f"jaxtrials.{new}")
