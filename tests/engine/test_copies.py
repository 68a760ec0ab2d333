"""Models and results survive pickle, deepcopy and Equinox's serialisation."""

import copy
import io
import pickle

import equinox as eqx
import jax
import optax
import pytest

import jaxtrials as jt
from tests.app.test_stored import FILES, text_of
from tests.catalogue import CATALOGUE, measurement_trial

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")
TRIAL, KEY = measurement_trial(), jax.random.key(0)
FRAME = {"x": TRIAL.x, "y": TRIAL.y, "age": TRIAL.auxiliary, "arm": [0, 1] * 120}
ANY_VERSION = {"jaxtrials_version": None}


def copies(value):
    eqx.tree_serialise_leaves(file := io.BytesIO(), value)
    file.seek(0)
    loaded = eqx.tree_deserialise_leaves(file, value)
    return pickle.loads(pickle.dumps(value)), copy.deepcopy(value), loaded


def assert_survives(result):
    for copied in copies(result):
        assert type(copied) is type(result)
        assert repr(copied) == repr(result)
        assert copied.to_dict() | ANY_VERSION == result.to_dict() | ANY_VERSION
    # A result that JAX has rebuilt from its leaves is this version's.
    assert {copied.jaxtrials_version for copied in copies(result)[:2]} == {result.jaxtrials_version}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_every_kind_of_result(path):
    assert_survives(jt.from_json(text_of(path)))


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_model_and_its_fit(name):
    model, trial = CATALOGUE[name].model, CATALOGUE[name].trial
    fit = jt.fit(model, trial)
    for copied, copied_fit in zip(copies(model), copies(fit), strict=True):
        assert jt.fit(copied, trial).effect == fit.effect
        assert jt.fit(copied_fit.model, copied_fit.trial).effect == fit.effect
        assert repr(copied_fit) == repr(fit)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jt.bootstrap(jt.NormalUV(), TRIAL, replicates=20, key=KEY),
        lambda: jt.diagnose(jt.NaiveChange(), TRIAL),
        lambda: jt.backtest(
            jt.NaiveChange(), FRAME, x="x", y="y", allocation=jt.above(1), arm="arm", standard=0
        ),
        lambda: jt.rct.ancova(
            FRAME, outcome="y", arm="arm", standard=0, covariates="x + log(age**2)"
        ),
    ],
    ids=["bootstrap", "diagnosis", "backtest", "ancova"],
)
def test_results_that_hold_their_data(make):
    assert_survives(make())


def test_a_result_cannot_be_changed():
    with pytest.raises(AttributeError, match="cannot assign"):
        jt.fit(jt.NaiveChange(), TRIAL).df = 3


def test_an_optimiser_is_pickled_by_its_code():
    options = pickle.loads(pickle.dumps(jt.CrossFitted(optimiser=optax.sgd(0.5)))).options
    assert options.optimiser.update(1.0, options.optimiser.init(0.0))[0] == -0.5
