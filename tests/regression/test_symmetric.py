"""Both routes to the exact likelihood's moments, against enumeration and exact arithmetic."""

import itertools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import brentq
from scipy.special import expit, softmax

from jaxtrials.regression.symmetric import by_fourier, by_series

TERMS = 12


@jax.jit
def both_routes(log_odds, weights, x, events, tilt):
    """Each gives the mean and variance of the failing patients' total x, and the latter's slope."""

    def series(slope):
        shifted = log_odds - log_odds.max() + slope * x
        powers = weights[:, None] * jnp.exp(shifted[:, None] * jnp.arange(1, TERMS + 1)[None])
        sums = [(x**k @ powers).reshape(*[1] * k, TERMS, 1) for k in range(3)]
        *moments, precise = by_series(*sums, events[None])
        return jnp.array([moment.sum() for moment in moments]), precise[0]

    def fourier(slope):
        moments = by_fourier(log_odds + tilt + slope * x, weights, x[:, None], events)
        return jnp.array([moment.sum() for moment in moments])

    *of_series, precise = jax.jvp(series, (0.0,), (1.0,), has_aux=True)
    of_fourier = jax.jvp(fourier, (0.0,), (1.0,))
    return *(jnp.append(value, slope[1]) for value, slope in (of_fourier, of_series)), precise


def routes(log_odds, weights, x, events):
    tilt = brentq(lambda at: weights @ expit(log_odds + at) - events, -99, 99)
    with jax.enable_x64(True):
        return jax.device_get(both_routes(log_odds, weights * 1.0, x, np.float64(events), tilt))


def cumulants(chances, totals):
    mean = chances @ totals
    return [mean, chances @ (totals - mean) ** 2, chances @ (totals - mean) ** 3]


@settings(max_examples=100)
@given(seed=st.integers(0, 2**32 - 1), spread=st.floats(0.01, 4))
def test_the_moments_equal_enumeration(seed, spread):
    rng = np.random.default_rng(seed)
    log_odds, weights = spread * rng.normal(size=6), rng.permutation([0, 1, 1, 2, 3, 4])
    x, events = rng.uniform(-1, 1, 6), rng.integers(1, 11)
    subsets = np.array(list(itertools.combinations(np.repeat(range(6), weights), events)))
    expected = cumulants(softmax(log_odds[subsets].sum(axis=1)), x[subsets].sum(axis=1))
    fourier, series, precise = routes(log_odds, weights, x, events)
    for found in [fourier, series] if precise else [fourier]:
        np.testing.assert_allclose(found[:2], expected[:2], atol=1e-8)
        np.testing.assert_allclose(found[2], expected[2], atol=1e-6)
    assert precise or events > 2


@settings(max_examples=200)
@given(seed=st.integers(0, 2**32 - 1))
def test_a_series_that_is_cut_short_is_right_or_says_that_it_is_not(seed):
    rng = np.random.default_rng(seed)
    weights, x = np.ceil(10 ** rng.uniform(0, 4, 6)), rng.uniform(-1, 1, 6)
    events = np.ceil((weights.sum() - 1) * 10 ** rng.uniform(-3, 0))
    fourier, series, precise = routes(rng.uniform(0, 5) * x, weights, x, events)
    if precise:
        np.testing.assert_allclose(series[:2], fourier[:2], atol=2e-9 * events)


@pytest.mark.parametrize("events", [1, 5, 12, 13, 26, 60, 300, 753, 9990])
def test_ties_of_any_size_equal_exact_arithmetic(events):
    weights, x = np.array([4000, 6000, 0, 0, 0, 0]), np.eye(6)[0]
    totals = np.arange(max(0, events - 6000), min(events, 4000) + 1)
    ways = [math.comb(4000, k) * 3**k * math.comb(6000, events - k) for k in totals.tolist()]
    every = sum(ways)
    expected = cumulants(np.array([float(Fraction(some, every)) for some in ways]), totals)
    fourier, series, precise = routes(np.log(3) * x, weights, x, events)
    assert precise or events > 300
    for found in [fourier, series] if precise else [fourier]:
        np.testing.assert_allclose(found[:2], expected[:2], rtol=1e-9)
