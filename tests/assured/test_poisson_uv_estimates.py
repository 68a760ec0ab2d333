import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxtrials as jt
from tests.catalogue import count_trial

TRIAL, SATURATING = count_trial(), jt.PoissonUV("saturating")


def by_the_paper(trial, g, bracket):
    x, y = trial.x, trial.y
    standard, before = ~trial.treated, ~trial.allocation.treats(x - 1)

    def shape(b):
        return np.where(x > 0, x * g(np.maximum(x - 1, 0), b), 0)

    def eq_6(b):
        return (x * y) @ standard / (y @ standard) - (x - 1) * shape(b) @ before / (
            shape(b) @ before
        )

    b = brentq(eq_6, *bracket, xtol=1e-14)
    counterfactual = y @ standard / (shape(b) @ before) * (shape(b) @ ~before) / trial.n_new
    baseline, observed = x[trial.treated].mean(), y[trial.treated].mean()
    return [observed - counterfactual, b, counterfactual, counterfactual / baseline]


def reported(fit):
    return [fit.params[k] for k in ("effect", "b", "counterfactual", "ratio_to_baseline")]


@pytest.mark.parametrize(
    "rule", [jt.at_or_below(5), jt.below(5.5), jt.above(14), jt.at_or_above(14.2)]
)
def test_any_rule_and_real_cutoff_give_the_papers_equations(rule):
    trial = TRIAL.replace(allocation=rule)
    expected = by_the_paper(trial, lambda x, b: 1 - np.exp(-b * x), (1e-4, 5))
    np.testing.assert_allclose(reported(jt.fit(SATURATING, trial)), expected, rtol=1e-8)


def test_a_users_g_may_have_a_negative_root_and_is_never_asked_for_minus_one():
    trial = TRIAL.replace(y=np.round(40 * np.sqrt(TRIAL.x)))
    assert (trial.x == 0).any()
    fit = jt.fit(jt.PoissonUV(lambda x, b: jnp.exp(b * jnp.log(x + 0.5))), trial)
    expected = by_the_paper(trial, lambda x, b: (x + 0.5) ** b, (-3, 0))
    np.testing.assert_allclose(reported(fit), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"x": TRIAL.x + 0.5}, jt.InputError, "x is fractional"),
        ({"x": TRIAL.x - 3}, jt.InputError, "x is negative"),
        ({"y": -TRIAL.y}, jt.InputError, "y is negative"),
        ({"y": TRIAL.y * TRIAL.treated}, jt.EstimationError, "no events"),
        ({"y": np.ones(240)}, jt.EstimationError, "Eq 6.*no root"),
        ({"y": TRIAL.x**4}, jt.EstimationError, "Eq 6.*no root"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        jt.fit(SATURATING, TRIAL.replace(**changes))
