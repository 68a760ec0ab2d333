"""Results stored by a released version must open, whole, in every later one."""

import dataclasses
import gzip
import json
import pickle
from pathlib import Path

import pytest

import jaxtrials as jt
from jaxtrials.engine.encoding import FORMAT_VERSION
from jaxtrials.engine.record import KINDS

FILES = sorted((Path(__file__).parent / "stored_results").glob("*.json.gz"))


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def text_of(path):
    return gzip.decompress(path.read_bytes()).decode()


def assert_holds(now, then):
    """Later versions may add keys, and may round differently."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value)
    elif isinstance(then, list):
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old)
    else:
        assert now == (pytest.approx(then, rel=1e-9, abs=1e-12) if type(then) is float else then)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_stored_result_opens_with_every_key_and_number(path):
    result = jt.from_json(text_of(path))
    stored = json.loads(text_of(path), parse_constant=refuse)
    assert_holds(json.loads(result.to_json()), stored | {"format_version": FORMAT_VERSION})
    assert result.summary()
    assert "<" in result._repr_html_()
    assert len(result.to_frame().columns)


@pytest.mark.parametrize("version", [None, "0.1.7"])
def test_a_result_and_its_parts_keep_the_version_that_computed_them(version):
    stored = json.loads(text_of(FILES[0].with_name("bootstrap-1.json.gz")))
    boot = jt.from_json(stored | ({"jaxtrials_version": version} if version else {}))
    for result in (boot, boot.fit, pickle.loads(pickle.dumps(boot)), jt.from_json(boot.to_json())):
        assert result.to_dict()["jaxtrials_version"] == version


def test_what_is_computed_now_has_the_running_version():
    size, family = jt.design.sample_size_means(effect=3, sd=8), jt.u.Powers((1, 2.5))
    for record in (size, pickle.loads(pickle.dumps(size)), family):
        stored = json.loads(record.to_json())
        assert stored.pop("jaxtrials_version") == jt.__version__
        assert json.loads(jt.from_json(stored).to_json()) == stored | {"jaxtrials_version": None}


def test_a_pickle_without_a_version_is_not_given_the_running_one():
    size = jt.design.sample_size_means(effect=3, sd=8)
    old = object.__new__(type(size))
    old.__setstate__(vars(size) | {"_computed": {}})
    assert (old, old.jaxtrials_version) == (size, None)


def test_a_plan_from_before_the_two_sizes_says_that_its_size_is_the_cautious_one():
    plan = jt.from_json(text_of(FILES[0].with_name("error_curve-1.json.gz")))
    assert plan.n_cautious == 641
    assert "641 patients (cautious)" in plan.summary()
    assert "No cautious size reaches" in dataclasses.replace(plan, effect=-1.0).sized().summary()


def test_every_kind_of_result_has_a_stored_example():
    jt.from_json(text_of(FILES[0]))  # Imports every kind.
    stored = "".join(map(text_of, FILES))
    own = [kind for kind, cls in KINDS.items() if cls.__module__.startswith("jaxtrials")]
    assert [kind for kind in own if f'"kind": "{kind}"' not in stored] == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 999}', "Upgrade jaxtrials"),
        ('{"format_version": 1, "kind": "fit", "state": {}}', "not a whole jaxtrials result"),
        ('{"effect": 1', "not a whole jaxtrials result"),
        ("[]", "not a whole jaxtrials result"),
    ],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(jt.InputError, match=message):
        jt.from_json(text)
