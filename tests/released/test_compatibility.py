"""A program written against a release keeps working, and a model that it pickled still loads.

The files beside this one were written by the release that they name, from the simulated trials
of cases.py. Never regenerate them. A model called "...-from-fit" was taken from `fit.model`.
The JSON keys of every other kind of result are held by tests/app/test_stored.py.
"""

import gzip
import json
import pickle
import shutil
import sys
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jaxtrials as jt
from tests.app.test_stored import assert_holds
from tests.released import cases, surface

HERE = Path(__file__).parent
RELEASES = ("89a618f", "dc60dd5", "3528f88")
RELEASED = {release: json.loads((HERE / f"{release}.json").read_text()) for release in RELEASES}
PICKLED = {
    (release, name): record
    for release in RELEASES
    for name, record in json.loads((HERE / f"{release}-models.json").read_text()).items()
}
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


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_and_argument_remains(release):
    names, now = RELEASED[release]["names"], surface.names()
    assert [name for name in names if name not in now] == []
    found = {n: list(breaks(then, now[n])) for n, then in names.items() if then}
    if release == "89a618f":
        # It takes its trial first or second, and tests/checks/test_compare.py tries both.
        found["jt.compare"] = [way for way in found["jt.compare"] if way != "trial has moved"]
    assert {name: ways for name, ways in found.items() if ways} == {}


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_remains(release):
    flags, now = RELEASED[release]["flags"], surface.flags()
    for flag, (required, repeatable, switch, default) in flags.items():
        assert now[flag][0] <= required, flag
        assert now[flag][1] >= repeatable, flag
        assert now[flag][2:] == [switch, default], flag
    commands = {flag.split()[0] for flag in flags}
    added = [flag for flag in now.keys() - flags.keys() if flag.split()[0] in commands]
    assert [flag for flag in added if now[flag][0]] == []


@pytest.mark.parametrize("name", RELEASED[RELEASES[-1]]["fits"])
def test_a_fit_keeps_its_order_of_parameters_and_its_json_keys(name):
    model, trial = cases.CASES[name]
    now = surface.keys(model, trial)
    for then in (each["fits"][name] for each in RELEASED.values() if name in each["fits"]):
        if isinstance(model, jt.Smooth):  # It may gain parameters, and change its coefficients.
            assert unindexed(then["names"]) <= unindexed(now["names"])
            assert unindexed(then["keys"]) <= unindexed(now["keys"])
        else:
            assert now["names"] == then["names"]
            assert set(then["keys"]) <= set(now["keys"])


def unindexed(names):
    return {name.partition("[")[0] for name in names}


def test_the_imports_that_the_hooks_needed_remain():
    from jaxtrials.data.rules import Rule
    from jaxtrials.engine.check import Check

    assert Check("name", 1.0, True, "Found.", "Mend it.").advice == "Found. Mend it."
    assert Rule("y", True, "is odd", "Mend it.").field == "y"


def unpickled(release, name, monkeypatch):
    # The first release took its plain functions from the catalogue.
    monkeypatch.setitem(sys.modules, "tests.catalogue", cases)
    found = pickle.loads(gzip.decompress((HERE / f"{release}-models.pickle.gz").read_bytes()))[name]
    return pickle.loads(found) if isinstance(found, bytes) else found


@pytest.mark.parametrize(("release", "name"), PICKLED)
def test_a_pickled_model_gives_the_answer_that_it_gave(release, name, monkeypatch):
    record = PICKLED[release, name]
    if tuple(record.get("python", sys.version_info[:2])) != sys.version_info[:2]:
        pytest.skip("A lambda is pickled as bytecode, which only one version of Python runs.")
    model, trial = unpickled(release, name, monkeypatch), cases.CASES[record["trial"]][1]
    answer = record["answer"]
    if "smooth" in record:  # Its method may be revised, so it answers as a new one does.
        fields = dict.fromkeys(("outcome", "horizon", "bend", "heterogeneity")) | record["smooth"]
        assert {field: getattr(model, field) for field in fields} == fields
        fresh = jt.fit(jt.Smooth(**record["smooth"]), trial)
        answer = [fresh.effect, fresh.se]
    fit = jt.fit(model, trial)
    np.testing.assert_allclose([fit.effect, fit.se], answer, rtol=1e-8)


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_u_saved_as_json_is_the_one_that_was_pickled(release, monkeypatch):
    u = jt.from_json((HERE / f"{release}-u.json").read_text())
    assert eqx.tree_equal(u, unpickled(release, "searched-spline", monkeypatch).u)
    fit = jt.fit(jt.NormalUV(u=u), cases.MEASURED)
    answer = PICKLED[release, "searched-spline"]["answer"]
    np.testing.assert_allclose([fit.effect, fit.se], answer, rtol=1e-8)


def test_a_log_with_a_rule_opens_and_continues(tmp_path):
    path = shutil.copyfile(HERE / "dc60dd5-log.csv", tmp_path / "log.csv")
    log = jt.design.read_log(path)
    assert "".join(arm[0] for arm in log.arms) == "DDDPPPPDDD"
    assert log.allocation.describe() == jt.between(-1.5, 6.3).describe()
    given = jt.design.randomise_patient(path, id="P11", x=1, levels={"site": "A"})
    assert (given.number, given.basis, given.arm) == (11, "randomised", "Drug")
    assert jt.design.read_log(path).rows[:10] == log.rows


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("*-results/*.gz")), ids=lambda path: str(path.relative_to(HERE))
)
def test_a_stored_result_opens_with_every_key_and_number(path):
    stored = json.loads(gzip.decompress(path.read_bytes()))
    result = jt.from_json(json.dumps(stored))
    del stored["format_version"]
    assert_holds(json.loads(result.to_json()), stored)
    assert result.summary()
    assert len(result.to_frame().columns)


def test_the_missed_attributes_are_deprecated_and_keep_their_figures():
    with pytest.warns(DeprecationWarning, match="NormalUV.missed is deprecated"):
        assert jt.NormalUV.missed == jt.NormalUV().missed == (38, 15)
    with pytest.warns(DeprecationWarning, match="PoissonRate.missed is deprecated"):
        assert jt.PoissonRate.missed == (50, 2)
    assert not hasattr(jt.Smooth, "missed")
