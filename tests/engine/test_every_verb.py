"""Every model goes through every verb, plot and the report, and its name changes nothing."""

import copy
import inspect
import json
import re
import sys
import types

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxtrials as jt
from jaxtrials.app.report.page import Origin, render
from jaxtrials.assured.registry import MODELS
from tests.catalogue import CATALOGUE

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")
ASSURED = {name: entry for name, entry in CATALOGUE.items() if entry.trial.allocation}
ONE_OF_EACH = {type(entry.model): name for name, entry in reversed(ASSURED.items())}.values()


def renamed(model, monkeypatch):
    """Return the model as an instance of a copy of its file, in which its class is Renamed."""
    kind, module = type(model), types.ModuleType("copied")
    monkeypatch.setitem(sys.modules, "copied", module)
    source = inspect.getsource(sys.modules[kind.__module__])
    exec(re.sub(rf"\b{kind.__name__}\b", "Renamed", source), vars(module))
    twin = object.__new__(module.Renamed)
    vars(twin).update(vars(copy.copy(model)))
    assert not isinstance(twin, kind)
    return twin


def backtests(model, trial):
    fields = ("x", "y", "auxiliary", "exposure", "event")
    frame = {f: values for f in fields if (values := getattr(trial, f)) is not None}
    given = {f: f for f in frame} | {"allocation": trial.allocation}
    frame["arm"] = np.arange(len(trial.y)) % 2
    cut = jt.backtest(model, frame, arm="arm", standard=0, **given)
    return jt.backtest(model, frame, **given), cut


def everything(model, trial):
    """Return what the verbs and the cutoff plot say, and the results that have reports."""
    fit, diagnosis = jt.fit(model, trial), jt.diagnose(model, trial)
    results = [diagnosis, jt.compare([model], trial), jt.sensitivity(model, trial)]
    results += backtests(model, trial)
    if model.nonlinear(fit) is not None:
        results.append(jt.confidence_set(model, trial))
    ax = jt.plots.cutoff(fit, ax=Figure().subplots())
    drawn = {line.get_label(): np.ravel(line.get_ydata()).tolist() for line in ax.lines}
    return json.dumps([result.summary() for result in results]), drawn, results


def test_the_registry_is_exported_and_catalogued():
    assert set(MODELS.values()) <= {type(entry.model) for entry in ASSURED.values()}
    assert all(getattr(jt, kind.__name__) is kind for kind in MODELS.values())


@pytest.mark.parametrize("name", ASSURED)
def test_every_verb_takes_every_model_and_nothing_is_undeclared(name):
    model, trial = ASSURED[name].model, ASSURED[name].trial
    words, drawn, (diagnosis, comparison, varied, *_) = everything(model, trial)
    assert "declare" not in words
    assert "the treated, projected on standard" in drawn or not model.estimand(trial)
    assert comparison.rows[0].diagnosis.flags == diagnosis.flags
    for plot, result in ((jt.plots.forest, comparison), (jt.plots.sensitivity, varied)):
        assert plot(result, ax=Figure().subplots()).lines
    if name in ONE_OF_EACH:
        page = render(diagnosis, Origin("jaxtrials", "simulated.csv", None, None), "y")
        assert "<img" in page
        assert "could not be drawn" not in page


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_a_renamed_copy_behaves_as_the_original(name, monkeypatch):
    model, trial = ASSURED[name].model, ASSURED[name].trial
    words, drawn, _ = everything(renamed(model, monkeypatch), trial)
    expected_words, expected_drawn, _ = everything(model, trial)

    def tokens(text):  # A name of another length moves the line breaks.
        return text.replace("\\n", " ").replace(type(model).__name__, "Renamed").split()

    assert tokens(words) == tokens(expected_words)
    assert drawn.keys() == expected_drawn.keys()
    for label, values in drawn.items():  # A user's constants are arguments, and round otherwise.
        np.testing.assert_allclose(values, expected_drawn[label], rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_equations_sum_to_zero_at_the_estimate_and_only_there(name):
    model, trial = CATALOGUE[name].model, CATALOGUE[name].trial
    trial = trial.replace(weights=np.arange(len(trial.y)) % 3)
    params = jt.fit(model, trial).params

    def imbalance(params):
        terms = jt.equations(model, trial, params)
        return np.max(abs(trial.weights @ terms) / (trial.weights @ abs(terms) + 1e-300))

    assert imbalance(params) < 1e-8
    # Where the effect is derived from the root, the equations are in the coefficients alone.
    solved = next(name for name in ("coefficients", "beta", "effect") if name in params)
    assert imbalance(params | {solved: 1.2 * params[solved]}) > 1e-4


def test_the_equations_are_the_papers():
    trial = CATALOGUE["normal-uv"].trial
    D, T, z = trial.y - trial.x, trial.treated, np.maximum(1 - trial.x, 0)
    model, params = jt.NormalUV(lambda z: z, sigma=2), {"c": 0.3, "effect": -1}
    by_hand = np.column_stack([z * (D - 0.3) - 4 * ~T, D - 0.3 + T])
    np.testing.assert_allclose(jt.equations(model, trial, params), by_hand, atol=1e-12)

    trial = CATALOGUE["poisson-rate"].trial
    T, Z = trial.treated, np.column_stack([np.ones_like(trial.x), trial.x, trial.covariates])
    mu = trial.exposure * np.exp(Z @ [0.5, 0.3, 0.2])
    by_hand = np.column_stack([Z * (~T * (trial.y - mu))[:, None], T * (trial.y - 0.7 * mu)])
    params = {"a": 0.5, "b": 0.3, "gamma": [0.2], "effect": 0.7}
    np.testing.assert_allclose(jt.equations(jt.PoissonRate(), trial, params), by_hand, atol=1e-12)
    with pytest.raises(jt.InputError, match="params has no 'a'"):
        jt.equations(jt.PoissonRate(), trial, {"effect": 1})
