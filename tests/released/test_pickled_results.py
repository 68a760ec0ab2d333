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
UNVERSIONED = {
    f"{release}-{name}": pickled
    for release in ("89a618f", "dc60dd5")
    for name, pickled in pickles_of(release).items()
}


@pytest.mark.parametrize("release", ["89a618f", "dc60dd5", "3528f88"])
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


@pytest.mark.parametrize("name", UNVERSIONED)
def test_a_result_of_an_earlier_release_shows_what_it_stored(name):
    result = pickle.loads(UNVERSIONED[name])
    assert result.jaxtrials_version is None
    assert result.summary()
    assert jt.from_json(result.to_json()).to_frame().equals(result.to_frame())


@pytest.mark.parametrize(
    ("name", "model", "effect"),
    [
        ("89a618f-normal-uv", jt.NormalUV(), -0.5872311451676827),
        ("89a618f-poisson-rate", jt.PoissonRate(), 1.159881048838788),
        ("dc60dd5-smooth-survival", cases.CASES["smooth-survival"][0], -0.0552369116),
    ],
)
def test_such_a_fit_keeps_its_numbers_and_can_be_fitted_again(name, model, effect):
    old = pickle.loads(UNVERSIONED[name])
    assert old.effect == pytest.approx(effect)
    assert "older_release" in old.flags
    assert "None of the quick checks" not in old.summary()
    assert jt.fit(model, old.trial).effect == pytest.approx(effect, abs=old.se)


def test_nothing_new_is_computed_from_such_a_fit():
    survival = pickle.loads(UNVERSIONED["dc60dd5-smooth-survival"])
    bootstrap = pickle.loads(UNVERSIONED["dc60dd5-smooth-bootstrap"])
    curve = pickle.loads(UNVERSIONED["dc60dd5-curve"])
    for compute in (
        lambda: survival.curve,
        lambda: jt.plots.cutoff(survival),
        lambda: bootstrap.conf_int(method="studentized"),
        lambda: curve.at(0.0),
    ):
        with pytest.raises(jt.InputError, match="Fit again"):
            compute()
