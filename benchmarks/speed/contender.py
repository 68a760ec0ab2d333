"""Time one function on one file: contender MODULE.FUNCTION FILE [JSON ARGUMENT ...]."""

import importlib
import json
import sys

import numpy as np

from benchmarks.speed.timing import measure

module, function = sys.argv[1].split(".")
build = getattr(importlib.import_module(f"benchmarks.speed.{module}"), function)
print(json.dumps(measure(build(dict(np.load(sys.argv[2])), *map(json.loads, sys.argv[3:])))))
