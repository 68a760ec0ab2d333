"""A program written against a release keeps working, and a model that it pickled still loads.

The files beside this one were written by the release that they name. Never regenerate them.
The JSON keys of every other kind of result are held by tests/app/test_stored.py.
"""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import jaxtrials as jt
from tests import catalogue
from tests.released import surface

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "89a618f.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")


def breaks(then, now):
    """Yield the ways in which a call that suited `then` could fail or change under `now`."""
    current = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(then):
        if name not in current:
            yield f"{name} is gone"
        elif kind in POSITIONAL and current[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default != "required" and current[name][2] != default:
            yield f"{name} has another default"
    old = {name for name, _, _ in then}
    for name, kind, default in now:
        if name not in old and default == "required" and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def test_the_comparison_of_signatures_notices_breaks():
    then = surface.arguments(lambda a, b=1, *, c=2, d=3: None)
    now = surface.arguments(lambda b=1, a=0, *, c=5, e: None)
    assert list(breaks(then, now)) == [
        *("a has moved", "b has moved", "c has another default", "d is gone"),
        "e is new and required",
    ]


def test_every_name_and_argument_remains():
    now = surface.names()
    assert [name for name in RELEASED["names"] if name not in now] == []
    found = {n: list(breaks(then, now[n])) for n, then in RELEASED["names"].items() if then}
    # It takes its trial first or second, and tests/checks/test_compare.py tries both.
    found["jt.compare"] = [way for way in found["jt.compare"] if way != "trial has moved"]
    assert {name: ways for name, ways in found.items() if ways} == {}


def test_every_flag_remains():
    now = surface.flags()
    for flag, (required, repeatable, switch, default) in RELEASED["flags"].items():
        assert now[flag][0] <= required, flag
        assert now[flag][1] >= repeatable, flag
        assert now[flag][2:] == [switch, default], flag
    commands = {flag.split()[0] for flag in RELEASED["flags"]}
    added = [flag for flag in now.keys() - RELEASED["flags"].keys() if flag.split()[0] in commands]
    assert [flag for flag in added if now[flag][0]] == []


@pytest.mark.parametrize("name", RELEASED["fits"])
def test_a_fit_keeps_its_order_of_parameters_and_its_json_keys(name):
    then, now = RELEASED["fits"][name], surface.keys(catalogue.CATALOGUE[name])
    assert now["names"] == then["names"]
    assert set(then["keys"]) <= set(now["keys"])


def test_the_imports_that_the_hooks_needed_remain():
    from jaxtrials.data.rules import Rule
    from jaxtrials.engine.check import Check

    assert Check("name", 1.0, True, "Found.", "Mend it.").advice == "Found. Mend it."
    assert Rule("y", True, "is odd", "Mend it.").field == "y"


PICKLED = json.loads((HERE / "89a618f-models.json").read_text())


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickled_model_gives_the_answer_that_it_gave(name):
    models = pickle.loads(gzip.decompress((HERE / "89a618f-models.pickle.gz").read_bytes()))
    fit = jt.fit(models[name], catalogue.CATALOGUE[PICKLED[name]["trial"]].trial)
    np.testing.assert_allclose([fit.effect, fit.se], PICKLED[name]["answer"], rtol=1e-8)
