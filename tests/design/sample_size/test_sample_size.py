import math

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import integrate, stats
from statsmodels.stats.power import NormalIndPower, TTestIndPower
from statsmodels.stats.proportion import proportion_effectsize

from jaxtrials import InputError, design
from jaxtrials.engine.encoding import decode_result


@pytest.mark.parametrize(("method", "exact", "n"), [("normal", 111.6285, 112), ("t", 112.597, 113)])
def test_published_means(method, exact, n):
    plan = design.sample_size_means(effect=3, sd=8, power=0.8, method=method)
    assert plan.n_exact == pytest.approx(exact, abs=5e-5 if method == "normal" else 5e-4)
    assert (plan.n_per_arm, plan.n_total) == (n, 2 * n)


@pytest.mark.parametrize(
    ("standard", "new", "exact", "n"), [(0.2, 0.05, 114.576, 115), (0.5, 0.35, 279.945, 280)]
)
def test_published_proportions(standard, new, exact, n):
    plan = design.sample_size_proportions(standard=standard, new=new, power=0.95)
    assert plan.n_exact == pytest.approx(exact, abs=5e-4)
    assert plan.n_per_arm == n


@pytest.mark.parametrize(("arms", "power"), [(15, 0.78), ((10, 20), 0.73), ((6, 24), 0.59)])
def test_published_power_of_unequal_arms(arms, power):
    assert round(design.power_means(effect=1, sd=1, n_per_arm=arms).power, 2) == power


@pytest.mark.parametrize("seed", range(8))
def test_agrees_with_statsmodels(seed):
    rng = np.random.default_rng(seed)
    size, alpha, power, ratio = rng.uniform([0.1, 0.005, 0.6, 0.3], [0.5, 0.1, 0.95, 3])
    arms, sides = rng.integers(5, 100, 2), 1 + seed % 2
    alternative = ("larger", "two-sided")[sides - 1]
    test = {"alpha": alpha, "sides": sides}
    peer_test = {"alpha": alpha, "ratio": arms[1] / arms[0], "alternative": alternative}
    near_tail = {"alpha": alpha / sides, "alternative": "larger"}
    for method, peer in [("normal", NormalIndPower()), ("t", TTestIndPower())]:
        ours = {"sd": 7, "method": method, **test}
        found = design.power_means(effect=-7 * size, n_per_arm=arms, **ours).power
        assert found == pytest.approx(peer.power(size, arms[0], **peer_test), rel=1e-9)
        n = design.sample_size_means(effect=7 * size, power=power, ratio=ratio, **ours).n_exact
        assert peer.power(size, n, ratio=ratio, **near_tail) == pytest.approx(power, rel=1e-9)
        least = design.detectable_effect_means(n_per_arm=arms, power=power, **ours).effect / 7
        reached = peer.power(least, arms[0], **peer_test | near_tail)
        assert reached == pytest.approx(power, rel=1e-9)
    standard, new = rng.uniform(0.05, 0.95, 2)
    expected = NormalIndPower().power(
        abs(proportion_effectsize(new, standard)), arms[0], **peer_test
    )
    found = design.power_proportions(standard=standard, new=new, n_per_arm=arms, **test).power
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("analysis", "factor"), [("change", 0.6), ("ancova", 0.51)])
def test_gain_from_the_baseline(analysis, factor):
    plain = design.sample_size_means(effect=3, sd=8)
    plan = design.sample_size_means(effect=3, sd=8, analysis=analysis, correlation=0.7)
    assert plan.n_exact / plain.n_exact == pytest.approx(factor)


def test_ancova_t_power_matches_an_integral_and_simulated_regressions():
    n, rho, trials = 6, 0.7, 100_000
    power = design.power_means(
        effect=1.2, sd=1, n_per_arm=n, method="t", analysis="ancova", correlation=rho
    ).power
    critical, shift = stats.t.isf(0.025, 2 * n - 3), 1.2 * math.sqrt(n / 2 / (1 - rho**2))

    def given_imbalance(t):
        square = shift**2 / (1 + t**2 / (2 * n - 2))
        return stats.ncf.sf(critical**2, 1, 2 * n - 3, square) * stats.t.pdf(t, 2 * n - 2)

    assert power == pytest.approx(2 * integrate.quad(given_imbalance, 0, 60)[0], abs=1e-6)
    x, noise = np.random.default_rng(0).normal(size=(2, trials, 2 * n))
    arm = np.repeat([[0.0, 1.0]], n, axis=1)
    y = 1.2 * arm + rho * x + math.sqrt(1 - rho**2) * noise
    columns = np.stack(np.broadcast_arrays(arm, 1.0, x), axis=-1)
    inverse = np.linalg.inv(columns.mT @ columns)
    beta = inverse @ columns.mT @ y[..., None]
    variance = ((y - (columns @ beta)[..., 0]) ** 2).sum(axis=1) / (2 * n - 3) * inverse[:, 0, 0]
    assert np.mean(beta[:, 0, 0] ** 2 / variance > critical**2) == pytest.approx(power, abs=0.006)


def test_unequal_arms_and_dropout():
    plan = design.sample_size_means(effect=3, sd=8, ratio=2)
    mirror = design.sample_size_means(effect=3, sd=8, ratio=0.5)
    assert (plan.n_standard, plan.n_new) == (mirror.n_new, mirror.n_standard) == (84, 168)
    with pytest.raises(InputError, match="unequal"):
        _ = plan.n_per_arm
    assert design.sample_size_means(effect=3, sd=8, dropout=0.1).n_per_arm == 125
    assert design.sample_size_means(effect=0.87, sd=1).n_per_arm == 21
    assert design.sample_size_means(effect=0.87, sd=1, dropout=0.3).n_per_arm == 30


@given(
    st.floats(0.01, 30),
    st.floats(1e-6, 1e6),
    st.floats(0.06, 0.9999),
    st.floats(0.1, 10),
    st.floats(0, 0.9),
    st.sampled_from(["normal", "t"]),
)
def test_size_reaches_its_power_in_any_units(size, sd, power, ratio, dropout, method):
    options = {"power": power, "ratio": ratio, "dropout": dropout, "method": method}
    plan = design.sample_size_means(effect=-size * sd, sd=sd, **options)
    assert power - 1e-9 <= plan.power <= 1
    assert plan.n_total == design.sample_size_means(effect=size, sd=1, **options).n_total


@pytest.mark.parametrize(("direction", "sign"), [("lower", -1), ("higher", 1)])
def test_detectable_proportion_inverts_the_size(direction, sign):
    effect = design.detectable_effect_proportions(
        standard=0.3, n_per_arm=90, direction=direction
    ).effect
    assert np.sign(effect) == sign
    assert design.sample_size_proportions(standard=0.3, new=0.3 + effect).n_per_arm == 90


@pytest.mark.parametrize("method", ["normal", "t"])
def test_power_curves(method):
    plan = design.sample_size_means(effect=3, sd=8, dropout=0.2, method=method)
    curve = plan.power_at(effect=np.linspace(0, 100, 400))
    assert (curve[0], curve[-1]) == pytest.approx((0.05, 1))
    assert np.all(np.diff(curve) > -1e-12)
    half = design.power_means(effect=3, sd=8, dropout=0.2, method=method, n_per_arm=70).power
    assert plan.power_at(n_total=[140, plan.n_total]) == pytest.approx([half, plan.power])
    with pytest.raises(InputError, match="n_total"):
        plan.power_at(n_total=0)


def test_doubtful_approximations_are_named():
    assert "t method" in design.sample_size_means(effect=2, sd=1).summary()
    assert "fewer than 5" in design.sample_size_proportions(standard=0.1, new=0.001).summary()
    assert design.sample_size_means(effect=3, sd=8).to_dict()["notes"] == []


def test_json_round_trip():
    for plan in (
        design.sample_size_means(effect=3, sd=8, ratio=2, analysis="change", correlation=0.4),
        design.detectable_effect_proportions(standard=0.2, n_per_arm=115, direction="lower"),
    ):
        again = decode_result(plan.to_json())
        assert again == plan
        assert again.summary() == plan.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"effect": 0}, "effect of zero"),
        ({"effect": 1e-200}, "units"),
        ({"effect": float("nan")}, "finite"),
        ({"effect": "3"}, "finite"),
        ({"power": 0.04}, "above alpha"),
        ({"power": 0.05}, "above alpha"),
        ({"power": 80}, "fraction"),
        ({"alpha": 0.95}, "such as 0.05"),
        ({"sd": 0}, "above zero"),
        ({"sides": 3}, "at least 1 and at most 2"),
        ({"ratio": 0}, "ratio"),
        ({"dropout": 1}, "dropout"),
        ({"method": "z"}, "Choose one"),
        ({"analysis": "ancova"}, "Give correlation"),
        ({"correlation": 0.5}, "Set analysis"),
        ({"analysis": "change", "correlation": 1}, "strictly"),
    ],
)
def test_bad_means(change, message):
    with pytest.raises(InputError, match=message):
        design.sample_size_means(**{"effect": 3, "sd": 8} | change)


def test_bad_proportions_and_sizes():
    with pytest.raises(InputError, match="effect of zero"):
        design.sample_size_proportions(standard=0.3, new=0.3)
    with pytest.raises(InputError, match="units"):
        design.sample_size_proportions(standard=0.3, new=0.1 + 0.2)
    with pytest.raises(InputError, match="fraction"):
        design.sample_size_proportions(standard=20, new=5)
    with pytest.raises(InputError, match="No proportion lower"):
        design.detectable_effect_proportions(standard=0.05, n_per_arm=10, direction="lower")
    for arms in (1, 10.5, (10, 10, 10), "ten"):
        with pytest.raises(InputError, match="n_per_arm"):
            design.power_means(effect=1, sd=1, n_per_arm=arms)
