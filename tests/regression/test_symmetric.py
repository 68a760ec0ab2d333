"""Both routes to the exact likelihood's denominator, against enumeration and exact arithmetic."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from jaxtrials.regression.symmetric import is_precise, log_by_fourier, log_by_power_sums


@jax.jit
def both_routes(log_odds, weights, events, tilt):
    def powers(at):
        return (weights @ jnp.exp(at[:, None] * jnp.arange(1, 13)[None]))[None]

    fourier = jax.value_and_grad(
        lambda at: log_by_fourier(at + tilt, weights, events) - events * tilt
    )
    power = jax.value_and_grad(lambda at: log_by_power_sums(powers(at), events[None])[0])
    return fourier(log_odds), power(log_odds), is_precise(powers(log_odds), events[None])


def routes(log_odds, weights, events):
    tilt = brentq(lambda at: weights @ expit(log_odds + at) - events, -99, 99)
    with jax.enable_x64(True):
        return jax.device_get(both_routes(log_odds, weights * 1.0, np.float64(events), tilt))


@settings(max_examples=100)
@given(seed=st.integers(0, 2**32 - 1), spread=st.floats(0.01, 4))
def test_value_and_gradient_equal_enumeration(seed, spread):
    rng = np.random.default_rng(seed)
    log_odds, weights = spread * rng.normal(size=6), rng.permutation([0, 1, 1, 2, 3, 4])
    events = rng.integers(1, 11)
    subsets = np.array(list(itertools.combinations(np.repeat(range(6), weights), events)))
    terms = log_odds[subsets].sum(axis=1)
    chances = np.exp(terms - logsumexp(terms))
    gradient = np.bincount(subsets.ravel(), np.repeat(chances, events), 6)
    fourier, power, precise = routes(log_odds, weights, events)
    for value, slope in [fourier, power] if precise else [fourier]:
        np.testing.assert_allclose(value, logsumexp(terms), atol=1e-8)
        np.testing.assert_allclose(slope, gradient, atol=1e-8)
    assert precise or events > 2


@pytest.mark.parametrize("events", [1, 5, 8, 9, 10, 12, 17, 26, 60, 753, 9990])
def test_fourier_inversion_is_exact_for_ties_of_any_size(events):
    weights, log_odds = np.array([4000, 6000, 0, 0, 0, 0]), np.log([3.0, 1, 1, 1, 1, 1])
    ways = sum(
        math.comb(4000, k) * 3**k * math.comb(6000, events - k)
        for k in range(max(0, events - 6000), min(events, 4000) + 1)
    )
    (value, _), _, _ = routes(log_odds, weights, events)
    np.testing.assert_allclose(value, math.log(ways), rtol=1e-13, atol=1e-11)
