import pytest

import jaxtrials as jt
from jaxtrials.checks.compare import applicable
from jaxtrials.checks.model_names import named
from tests import catalogue

TRIAL = catalogue.measurement_trial().replace(auxiliary=None)
NORMAL = {"NormalUV", "NormalDensity", "TwoEffects", "NaiveChange"}


@pytest.mark.parametrize(
    ("trial", "options", "expected"),
    [
        (TRIAL, {}, NORMAL | {"AuxiliaryRegression"}),
        (TRIAL.replace(y=100 * TRIAL.y), {}, {"AuxiliaryRegression"}),
        (catalogue.count_trial(), {}, {"AuxiliaryRegression", "PoissonRate", "PoissonUV"}),
        (catalogue.rate_trial(), {}, {"PoissonRate"}),
        (catalogue.binary_trial(), {}, {"LogisticRisk"}),
        (catalogue.survival_trial(), {"horizon": 18}, {"DiscreteCox"}),
    ],
)
def test_the_models_follow_the_kind_of_outcome(trial, options, expected):
    local = {"AtCutoff"} if trial.exposure is None and trial.event is None else set()
    found = {type(model).__name__ for model in applicable(trial, **options)[0]}
    assert found == expected | {"Smooth"} | local


def test_each_row_is_a_diagnosis_and_a_failure_is_a_row():
    known = jt.NormalUV(sigma=1)
    result = jt.compare(TRIAL, models=[known, jt.NaiveChange(), jt.LogisticRisk()])
    good, naive, bad = result.to_dict()["rows"]
    assert (good["effect"], good["flags"]) == (jt.fit(known, TRIAL).effect, [])
    assert naive["flags"] == ["naive"]
    assert (bad["effect"], "is not 0 or 1" in bad["failure"]) == (None, True)
    assert jt.from_json(result.to_json()).summary() == result.summary()


def test_models_get_distinct_names():
    models = [jt.NormalUV(abs, 2), jt.NormalUV(catalogue.line, 2), jt.TwoEffects("conditional")]
    expected = ["NormalUV(u, sigma=2) #1", "NormalUV(u, sigma=2) #2", "TwoEffects(conditional)"]
    assert list(named(models)) == expected


@pytest.mark.parametrize(
    ("trial", "options", "message"),
    [
        (catalogue.survival_trial(), {}, "need horizon"),
        (TRIAL, {"horizon": 5}, "needs censored times"),
        (catalogue.binary_trial(), {"sigma": 1}, "No model that takes sigma"),
        (TRIAL, {"models": [jt.NormalUV()], "sigma": 1}, "not both"),
        (TRIAL.replace(allocation=None), {}, "allocation rule"),
    ],
)
def test_bad_input(trial, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.compare(trial, **options)


def test_the_models_may_come_first_as_in_the_other_verbs():
    model, trial = jt.LogisticRisk(), catalogue.binary_trial()
    expected = jt.compare(trial, models=[model]).summary()
    assert jt.compare([model], trial).summary() == expected
    assert jt.compare(model, trial=trial).summary() == expected
    with pytest.raises(jt.InputError, match="needs a Trial"):
        jt.compare([model])
