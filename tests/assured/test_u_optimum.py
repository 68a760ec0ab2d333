"""The exact optimum, against tabulated values, algebra and its own differential equation."""

import functools

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.stats import expon, norm, uniform

import jaxtrials as jt
from benchmarks.search import density

NORMAL = norm(0, 5**0.5).pdf


def best(f=NORMAL, allocation=None, **options):
    options = {"limits": (-15, 20), "sigma": 1, "sigma_known": False} | options
    return jt.u.optimum(f, allocation or jt.above(1), **options)


@pytest.mark.parametrize(
    ("population", "known", "unknown"),
    [("normal", 15.08, 57.99), ("two peaks", 13.24, 19.14), ("skewed", 16.93, 29.70)],
)
def test_the_tabulated_optima(population, known, unknown):
    f = functools.partial(density, population)
    assert best(f, sigma_known=True).variance == pytest.approx(known, abs=0.005)
    assert best(f).variance == pytest.approx(unknown, abs=0.005)


def test_a_uniform_density_has_a_closed_form():
    found = best(uniform(-2, 5).pdf, limits=(-2, 3), sigma=0.8, sigma_y=2, sigma_known=True)
    w2 = 0.8**2 + 2**2
    rate = w2**0.5 / 0.8**2
    mean = (3 - np.tanh(3 * rate) / rate) / 5
    shape = 1 - np.cosh(rate * (3 - found.z)) / np.cosh(3 * rate)
    np.testing.assert_allclose(found.u, shape / mean, atol=1e-5)
    assert found.variance == pytest.approx((w2 / mean - w2) / 0.4**2, rel=1e-6)


def test_with_unknown_sigma_it_solves_the_boundary_value_problem():
    found = best(sigma_y=3)
    x, slope = 1 - found.z, -np.gradient(found.u, found.z)
    left = 10 * found.u + np.gradient(NORMAL(x) * slope, found.z) / NORMAL(x)
    inside = (found.z > 0.05) & (found.z < 8)
    line = np.polynomial.Polynomial.fit(x[inside], left[inside], 1)  # f'/f is linear in x.
    np.testing.assert_allclose(left[inside], line(x[inside]), atol=0.01)
    assert np.trapezoid(NORMAL(x) * slope, found.z) == pytest.approx(0, abs=1e-4)
    assert np.trapezoid(NORMAL(x) * found.u, found.z) == pytest.approx(1, abs=1e-4)


@given(exponent=st.floats(-5, 5), mirrored=st.booleans())
def test_units_and_mirroring_do_not_matter(exponent, mirrored):
    k = 10**exponent * (-1 if mirrored else 1)
    found = best(
        lambda x: density("skewed", x / k) / abs(k),
        (jt.below if mirrored else jt.above)(k),
        limits=sorted((-15 * k, 20 * k)),
        sigma=abs(k),
    )
    assert found.variance / k**2 == pytest.approx(29.70, abs=0.005)


def test_limits_where_the_density_underflows_and_json():
    found = best(limits=(-200, 200))
    assert found.variance == pytest.approx(57.99, abs=0.02)
    stored = jt.from_json(found.to_json())
    assert stored.summary() == found.summary()
    np.testing.assert_array_equal(stored.u, found.u)


def test_an_exponential_density_leaves_sigma_unidentified():
    with pytest.raises(jt.EstimationError, match="exponential"):
        best(lambda x: expon.pdf(2 - x), limits=(-40, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": (-3, 3)}, "integrates to 0.82"),
        ({"limits": (2, 9)}, "either side"),
        ({"limits": 3}, "either side"),
        ({"f": lambda x: -NORMAL(x)}, "0 or more"),
        ({"f": lambda x: 1.0}, "for each x"),
        ({"f": uniform(-2, 2).pdf}, "one side"),
        ({"allocation": 1}, "a rule"),
        ({"sigma": 0}, "sigma"),
        ({"sigma_y": -1}, "sigma_y"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jt.InputError, match=message):
        best(**options)
