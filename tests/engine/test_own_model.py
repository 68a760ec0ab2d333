"""A user's model gets all that it declares, and nothing is guessed of the rest."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxtrials as jt
from jaxtrials.app.cli import run
from jaxtrials.engine.record import KINDS
from tests import catalogue


class Bare(jt.Model):
    """y - slope x has one mean on the standard treatment."""

    slope: float = 1.0

    def start(self, data):
        return {"level": 0.0, "effect": 0.0}

    def equations(self, params, data):
        residual = data.y - self.slope * data.x - params["level"]
        return [~data.treated * residual, data.treated * (residual - params["effect"])]


class Declared(Bare):
    uses = ()
    whole_cohort = False
    flags = (jt.Flag("slope", float, "The slope in x."),)

    def estimand(self, trial):
        return "mean"

    def counterfactual(self, fit):
        return jt.Counterfactual(lambda params, them: params["level"] + self.slope * them.x)

    def diagnostics(self, trial, fit):
        def needs_more():
            raise jt.NotCheckable("it needs more patients")

        steep = jt.Check("steep", self.slope, self.slope > 0.5, "It is steep.", "Flatten it.")
        return {"steep": lambda: steep, "other": needs_more}

    def variations(self, fit):
        yield jt.Variation("slope", "the slope in x", self.slope, [0.0, 1.0], type(self))

    def nonlinear(self, fit):
        return {}


class Rescaled(Bare):
    def report(self, params, data, weights):
        return params | {"effect": 10 * params["effect"]}


TRIAL = catalogue.measurement_trial()
FRAME = {"x": TRIAL.x, "y": TRIAL.y, "age": TRIAL.auxiliary, "arm": np.arange(catalogue.N) % 2}
CUT = {"x": "x", "y": "y", "allocation": jt.above(1), "arm": "arm", "standard": 0}


def by_hand(slope):
    residual = TRIAL.y - slope * TRIAL.x
    return residual[TRIAL.treated].mean() - residual[~TRIAL.treated].mean()


def test_what_is_not_declared_is_reported_as_not_checked():
    trial = TRIAL.replace(auxiliary=None, covariates=TRIAL.auxiliary)
    assert "may ignore the trial's covariates" in jt.fit(Bare(), trial).account.patients
    with pytest.warns(jt.JaxtrialsWarning, match="does not use the trial's covariates"):
        assert "unused_column" in jt.fit(Declared(), trial).headline()["flags"]
    assert {"uses", "assumptions"} <= jt.diagnose(Bare(), trial).skipped.keys()
    assert "Not checked" in jt.sensitivity(Bare(), trial).summary()
    assert "declares no estimand" in jt.backtest(Bare(), FRAME, **CUT).notes[0]
    with pytest.raises(jt.InputError, match="declares `nonlinear`"):
        jt.confidence_set(Bare(), trial)


def test_what_is_declared_is_used():
    found = jt.diagnose(Declared(), TRIAL)
    assert "steep" in found.flags
    assert found.skipped == {"other": "it needs more patients"}
    varied = jt.sensitivity(Declared(), TRIAL, slope=[0.2, 0.7]).curves["slope"]
    np.testing.assert_allclose(varied.effect, [by_hand(0.2), by_hand(0.7)])
    assert jt.backtest(Declared(), FRAME, **CUT).notes == ()
    (piece,) = jt.confidence_set(Declared(), TRIAL).intervals
    np.testing.assert_allclose(piece, found.fit.conf_int(), rtol=0.02)
    ax = jt.plots.cutoff(found.fit, ax=Figure().subplots())
    x, y = next(line for line in ax.lines if "treatment, projected" in line.get_label()).get_data()
    np.testing.assert_allclose(y, x + found.fit.params["level"])


def test_equations_are_refused_where_the_report_has_other_units():
    fit = jt.fit(Bare(), TRIAL)
    np.testing.assert_allclose(jt.equations(Bare(), TRIAL, fit.params).sum(0), 0, atol=1e-9)
    with pytest.raises(jt.InputError, match="patient_terms"):
        jt.equations(Rescaled(), TRIAL, fit.params)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path.parent)  # Restores the path, to which the command adds.
    pd.DataFrame(FRAME).to_csv("trial.csv", index=False)
    (tmp_path / "my_models.py").write_text("from tests.engine.test_own_model import *")

    def call(verb, options):
        code = run([verb, "trial.csv", *f"--x x --y y --above 1 {options}".split()])
        return code, *capsys.readouterr()

    return call


def test_the_command_line_takes_a_model_from_the_current_folder(command, tmp_path):
    options = "--model my_models:Declared --slope 0.7 --vary slope=0.2 --json --report out.html"
    code, out, _ = command("diagnose", options)
    assert code == 0
    assert json.loads(out)["effect"] == pytest.approx(by_hand(0.7))
    assert json.loads(out)["sensitivity"]["rows"][0]["effect"] == pytest.approx(by_hand(0.2))
    assert (tmp_path / "out.html").read_text().count("<img") == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model my_models:Declared --covariates age", "--covariates would be ignored"),
        ("--model my_models:Absent", "cannot be loaded"),
        ("--model absent:Declared", "cannot be loaded"),
        ("--model my_models:TRIAL", "is no model"),
    ],
)
def test_the_command_line_names_what_is_wrong(command, options, message):
    code, _, err = command("analyze", options)
    assert code == 1
    assert message in err


def test_every_result_is_exported():
    jt.from_json(jt.fit(Bare(), TRIAL).to_json())  # Imports every kind.
    exported = {getattr(m, name) for m in (jt, jt.design, jt.rct, jt.u) for name in m.__all__}
    results = {kind for kind in KINDS.values() if issubclass(kind, jt.Result)}
    assert {k for k in results - exported if k.__module__.startswith("jaxtrials")} == set()


@pytest.mark.parametrize("name", ["poisson-rate", "logistic-risk"])
def test_counterfactual_is_another_name_for_expected(name):
    fit = jt.fit(catalogue.CATALOGUE[name].model, catalogue.CATALOGUE[name].trial)
    for found in (fit, jt.from_json(fit.to_json())):
        assert found.params["counterfactual"] == found.params["expected"]
        assert found.conf_int(name="counterfactual") == found.conf_int(name="expected")
    derived = fit.derive(lambda params: params["counterfactual"])
    assert derived.se == pytest.approx(fit.stderr["counterfactual"])


def test_randomise_has_both_spellings(capsys):
    assert jt.design.randomization_list is jt.design.randomisation_list
    assert jt.design.RandomizationLog is jt.design.RandomisationLog
    row = jt.backtest(Bare(), FRAME, randomized=Bare(0.0), **CUT).rows[0]
    assert (row.randomized, row.quantity) == (row.randomised, "the effect of Bare")
    assert run(["randomise", "--help"]) == 0
    assert "--scheme" in capsys.readouterr().out
