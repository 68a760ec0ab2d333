"""The data of the workloads, simulated but for ACTG 175. Each is a dict of columns."""

import os
from pathlib import Path

import numpy as np

DATA = Path(os.environ.get("JAXTRIALS_DATA", "../shared/data"))
ACTG_175 = DATA / "actg175.csv"
PROTOTYPE = DATA.parent / "smooth_prototype.py"
CUTOFFS = {"measurement": 1, "binary": 0.5, "count": 0.5, "survival": 0.5}
HORIZON = 36


def measurements(n):
    """Treated above 1."""
    rng = np.random.default_rng(0)
    level = np.where(rng.random(n) < 0.6, rng.normal(-1.5, 0.7, n), rng.normal(2, 1, n))
    x = level + rng.normal(size=n)
    return {"x": x, "y": level + rng.normal(size=n) - (x > 1)}


def risks(n):
    """Treated above 0.5."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    return {"x": x, "y": (rng.logistic(size=n) < 0.6 * x - 0.5 * (x > 0.5)).astype(float)}


def rates(n):
    """Treated above 0.5."""
    rng = np.random.default_rng(0)
    x, exposure = rng.normal(size=n), rng.uniform(0.5, 2, n)
    y = rng.poisson(exposure * np.exp(0.2 + 0.3 * x) * np.where(x > 0.5, 0.7, 1))
    return {"x": x, "y": y.astype(float), "exposure": exposure}


def survival(n, periods=60):
    """Treated above 0.5. Five years in `periods` steps, with uniform entry over the first two."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    odds = 0.6 / periods * np.exp(0.4 * x) * np.where(x > 0.5, 0.6, 1)
    time, end = rng.geometric(odds / (1 + odds)), rng.integers(0.6 * periods, periods + 1, n)
    return {"x": x, "y": np.minimum(time, end).astype(float), "event": (time <= end).astype(float)}


def actg_175():
    """Arm 1 at CD4 <= 300 and arm 0 above; x is -log((CD4 + 1) / 301), treated from 0 up."""
    table = np.genfromtxt(ACTG_175, delimiter=",", names=True)
    table = table[table["arms"] == (table["cd40"] <= 300)]
    return {"x": -np.log((table["cd40"] + 1) / 301), "y": table["days"], "event": table["cens"]}


OF_OUTCOME = {"measurement": measurements, "binary": risks, "count": rates, "survival": survival}
