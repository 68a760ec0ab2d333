"""Record a release: `python -m tests.released.record NAME`, run once on its code.

It writes NAME.json and the files NAME-* beside this one. All the data are simulated.
"""

import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxtrials as jt
from tests.released import cases, surface
from tests.released.designs import DESIGNS

HERE = Path(__file__).parent
STORED_RESULTS = HERE.parent / "app" / "stored_results"
KEY = jax.random.key(0)
REPLICATES = 8


def answer(model, trial, variance):
    """Return every estimate and standard error of a fit."""
    fit = jt.fit(model, trial, variance=variance)
    return {
        "names": list(fit.names),
        "estimates": fit.estimates.tolist(),
        "errors": np.sqrt(abs(np.diag(fit.cov))).tolist(),
    }


def replicates(model, trial):
    """Return the first replicates that one key gives."""
    return jt.bootstrap(model, trial, key=KEY, replicates=REPLICATES).effects.tolist()


def models():
    """Return models to pickle, each with the name of the case whose trial suits it."""
    found = {name: (model, name) for name, (model, _) in cases.CASES.items()}
    families = {"spline": jt.u.Spline(), "mlp": jt.u.MLP(key=KEY)}
    for name, family in families.items():
        search = jt.search_u(jt.NormalUV(u=family), cases.MEASURED, key=KEY, steps=20)
        found[f"searched-{name}"] = (search.model, "normal-uv")
    for name, (model, case) in dict(found).items():
        found[f"{name}-from-fit"] = (jt.fit(model, cases.CASES[case][1]).model, case)
    return found


def results():
    """Return results that still hold their models and data."""
    found = {name: jt.fit(model, trial) for name, (model, trial) in cases.CASES.items()}
    rng = np.random.default_rng(0)
    trial = cases.MEASURED
    frame = {
        "x": trial.x,
        "y": np.where(rng.random(cases.N) < 0.1, np.nan, trial.y),
        "site": np.resize(["north", "south", "east"], cases.N),
        "cured": trial.y > 0,
        "arm": rng.integers(0, 2, cases.N),
    }
    columns = {"x": "x", "y": "y", "allocation": jt.above(1)}
    arms = {"arm": "arm", "standard": 0}
    from_frame = jt.Trial.from_frame(frame, **columns, covariates="C(site) + I(x^2)")
    found["from-frame"] = jt.fit(jt.AuxiliaryRegression(), from_frame)
    found["bootstrap"] = jt.bootstrap(jt.Smooth(), trial, key=KEY, replicates=50)
    found["curve"] = found["discrete-cox"].curve
    found["diagnosis"] = jt.diagnose(jt.NormalUV(), trial)
    found["backtest"] = jt.backtest(jt.NormalUV(), frame, **columns, **arms)
    found["search"] = jt.search_u(jt.NormalUV(u=jt.u.Spline()), trial, key=KEY, steps=20)
    found["ancova"] = jt.rct.ancova(frame, outcome="y", covariates="x + C(site)", **arms)
    found["logistic"] = jt.rct.logistic(frame, outcome="cured", covariates="C(site)", **arms)
    for path in sorted(STORED_RESULTS.glob("*.json.gz")):
        name = path.name.removesuffix(".json.gz")
        found[name] = jt.from_json(gzip.decompress(path.read_bytes()).decode())
    return found


def subclasses_of(base):
    """Yield the library's classes that derive from this one and that JSON stores."""
    for kind in base.__subclasses__():
        if kind.__module__.startswith("jaxtrials.") and "kind" in vars(kind):
            yield kind
        yield from subclasses_of(kind)


def classes_in_pickles():
    """Return the path of every class that is exported or that JSON stores."""

    exported = [getattr(home, name) for home in surface.MODULES.values() for name in home.__all__]
    stored = subclasses_of(jt.Check.__base__)
    kinds = {kind for kind in (*exported, *stored) if isinstance(kind, type)}
    return sorted(f"{kind.__module__}:{kind.__qualname__}" for kind in kinds)


def write_json(path, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_pickles(path, values):
    """Pickle each apart, so that one that fails to load does not hide the rest."""
    each = {name: pickle.dumps(value) for name, value in values.items()}
    path.write_bytes(gzip.compress(pickle.dumps(each), mtime=0))


def record(release):
    surface.write(HERE / f"{release}.json")
    answers = {name: answer(*design) for name, design in DESIGNS.items()}
    for name, (model, trial) in cases.CASES.items():
        answers[name]["replicates"] = replicates(model, trial)
    write_json(HERE / f"{release}-answers.json", answers)

    pickled = {}
    records = {}
    for name, (model, case) in models().items():
        fit = jt.fit(model, cases.CASES[case][1])
        pickled[name] = model
        records[name] = {"trial": case, "answer": [fit.effect, fit.se]}
    write_pickles(HERE / f"{release}-models.pickle.gz", pickled)
    write_json(HERE / f"{release}-models.json", records)
    (HERE / f"{release}-u.json").write_text(pickled["searched-spline"].u.to_json() + "\n")

    found = results()
    write_pickles(HERE / f"{release}-results.pickle.gz", found)
    (HERE / f"{release}-classes.txt").write_text("\n".join(classes_in_pickles()) + "\n")
    folder = HERE / f"{release}-results"
    folder.mkdir()
    for name in ("smooth", "smooth-survival", "at-cutoff", "from-frame", "bootstrap", "diagnosis"):
        text = found[name].to_json().encode()
        (folder / f"{name}.json.gz").write_bytes(gzip.compress(text, mtime=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.JaxtrialsWarning)
    record(sys.argv[1])
