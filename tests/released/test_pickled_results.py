"""What a release pickled, other than its models, opens and shows what it stored."""

import gzip
import importlib
import pickle
from pathlib import Path

import pytest

import jaxtrials as jt
from tests.released import cases

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")


def pickles_of(release):
    return pickle.loads(gzip.decompress((HERE / f"{release}-results.pickle.gz").read_bytes()))


LATEST = pickles_of("3528f88")


@pytest.mark.parametrize("release", ["3528f88"])
def test_every_class_is_found_where_a_pickle_looks_for_it(release):
    missing = []
    for path in (HERE / f"{release}-classes.txt").read_text().split():
        module, name = path.split(":")
        try:
            assert isinstance(getattr(importlib.import_module(module), name), type)
        except (ImportError, AttributeError):
            missing.append(path)
    assert missing == []


@pytest.mark.parametrize("name", LATEST)
def test_a_result_of_the_latest_release_opens_and_prints(name):
    result = pickle.loads(LATEST[name])
    assert result.summary()
    assert len(result.to_frame().columns)


@pytest.mark.parametrize("name", ["smooth-survival", "discrete-cox"])
def test_a_fit_of_the_latest_release_still_gives_its_curves(name):
    old = pickle.loads(LATEST[name])
    new = jt.fit(*cases.CASES[name])
    assert old.curve.se == pytest.approx(new.curve.se)
    assert old.curve.effect == pytest.approx(new.curve.effect)
