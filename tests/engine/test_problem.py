"""The engine solves a declared problem, and only the adapter reads a model's hooks."""

import re
from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrials as jt
from jaxtrials.engine.compiled import Compiled
from jaxtrials.engine.core import SolveOptions, solve
from jaxtrials.engine.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")

X, NOISE = np.random.default_rng(0).normal(size=(2, 250))
TRIAL = jt.Trial(x=X, y=X + NOISE, allocation=jt.above(0))
MANUAL = Path(__file__).parents[2] / "docs" / "own-model.md"


class MeanOfY(Problem):
    """A problem that is no model."""

    estimand: ClassVar = jt.Estimand(quantity="mean", scale="difference", among="treated")
    difference_of: ClassVar = ()
    nuisance: ClassVar = "estimated"
    differentiable: ClassVar = False

    def prepare(self, trial):
        return trial.y

    def total(self, params, data, weights):
        return (weights @ (data - params["effect"]))[None]

    def solve(self, data, weights, near):
        return jt.Root({"effect": jnp.average(data, weights=weights)}, jt.Status.OK)

    def report(self, params, data, weights):
        return params


class Centred(jt.Model):
    """The treated patients' mean y, less a mean of all y that `prepare` estimates."""

    def prepare(self, trial):
        return trial.treated, trial.y - jnp.average(trial.y, weights=trial.weights)

    def start(self, data):
        return {"effect": 0.0}

    def equations(self, params, data):
        treated, y = data
        return [treated * (y - params["effect"])]


class CentredAtKnownMean(Centred):
    traits = jt.Traits(nuisance="fixed")


@pytest.mark.parametrize(("variance", "ddof"), [("sandwich", 0), ("jackknife", 1)])
def test_the_core_needs_nothing_but_a_problem(variance, ddof):
    solution = Compiled(solve)(MeanOfY(), TRIAL, SolveOptions(variance=variance, n_units=256))
    assert solution.status == jt.Status.OK
    assert solution.estimates[0] == pytest.approx(TRIAL.y.mean())
    assert solution.cov[0, 0] == pytest.approx(TRIAL.y.var(ddof=ddof) / 250)


def test_a_nuisance_parameter_is_counted_unless_it_is_declared_fixed():
    y = TRIAL.y
    treated = TRIAL.treated
    of_treated_mean = treated * (y - y[treated].mean()) / treated.sum()
    of_whole_mean = (y - y.mean()) / len(y)
    fixed = jt.fit(CentredAtKnownMean(), TRIAL)
    estimated = jt.fit(Centred(), TRIAL)
    assert fixed.se == pytest.approx(np.linalg.norm(of_treated_mean))
    assert estimated.se == pytest.approx(np.linalg.norm(of_treated_mean - of_whole_mean))


def test_a_fit_says_what_it_estimates():
    fit = jt.fit(jt.AtCutoff(), TRIAL)
    assert fit.estimand == jt.Estimand(quantity=None, scale="difference", among="cutoff")
    assert jt.from_json(fit.to_json()).estimand == fit.estimand

    change = jt.fit(jt.NaiveChange(), TRIAL)
    assert change.estimand == jt.Estimand(quantity="change", scale="difference", among="treated")
    ratio = change.derive(lambda params: jnp.exp(params["effect"]), ratio=True).estimand
    assert (ratio.quantity, ratio.null, ratio.contrast(6, 3)) == (None, 1, 2)


def with_field(name):
    return type("WithField", (Centred,), {"__annotations__": {name: float}, name: 0.5})()


@pytest.mark.parametrize("name", ["penalty", "allowance", "statistics", "checks", "meaning"])
def test_a_field_that_hides_a_hook_of_every_fit_is_refused_by_name(name):
    for model in (with_field(name), jt.WithAllowance(with_field(name), sd=0.1)):
        with pytest.raises(jt.InputError, match=f"called {name}, which hides"):
            jt.fit(model, TRIAL)


@pytest.mark.parametrize(
    ("name", "verb"),
    [
        ("cost", lambda model: jt.bootstrap(model, TRIAL, key=jax.random.key(0))),
        ("curve", lambda model: jt.fit(model, TRIAL).curve),
        ("counterfactual", lambda model: jt.plots.cutoff(jt.fit(model, TRIAL))),
        ("diagnostics", lambda model: jt.diagnose(model, TRIAL)),
        ("variations", lambda model: jt.sensitivity(model, TRIAL)),
    ],
)
def test_one_that_hides_another_hook_is_refused_only_where_that_is_needed(name, verb):
    assert jt.fit(with_field(name), TRIAL).effect == pytest.approx(jt.fit(Centred(), TRIAL).effect)
    with pytest.raises(jt.InputError, match=f"called {name}, which hides"):
        verb(with_field(name))


@pytest.mark.parametrize("name", ["traits", "estimand"])
def test_a_field_named_as_a_declaration_declares_nothing(name):
    fit = jt.fit(with_field(name), TRIAL)
    assert fit.se == pytest.approx(jt.fit(Centred(), TRIAL).se)
    assert fit.estimand.quantity is None


def test_the_manuals_table_has_every_hook_and_no_other():
    table = MANUAL.read_text().partition("| Declare | For |")[2].partition("\n\n")[0]
    first_cells = [line.split("|")[1] for line in table.strip().splitlines()]
    listed = {name for cell in first_cells for name in re.findall(r"`(\w+)`", cell)}
    assert listed == {name for name in dir(jt.Model) if not name.startswith("_")}


def test_models_that_differ_only_in_what_they_declare_share_compiled_code():
    class Declared(Centred):
        def estimand(self, trial):
            return "mean"

    assert jt.fit(Declared(), TRIAL).se == jt.fit(Centred(), TRIAL).se
