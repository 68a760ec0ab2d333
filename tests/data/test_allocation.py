"""The rule gives the arms that decimal arithmetic gives."""

from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, strategies as st

import jaxtrials as jt
from jaxtrials.data.arrays import widened

RULES = {
    jt.above: [0, 0, 1],
    jt.at_or_above: [0, 1, 1],
    jt.below: [1, 0, 0],
    jt.at_or_below: [1, 1, 0],
}
tenths = st.integers(-2000, 2000).map(lambda n: Decimal(n) / 10)


@given(tenths, tenths, st.sampled_from(list(RULES)))
def test_a_mean_or_a_difference_of_decimals_is_on_the_cutoff(a, b, rule):
    for exact, x in [((a + b) / 2, (float(a) + float(b)) / 2), (a - b, float(a) - float(b))]:
        near = np.array([x - 1e-6, x, x + 1e-6])
        assert jt.Trial(near, near, rule(float(exact))).treated.tolist() == RULES[rule]
        assert rule(float(exact)).treats(near).tolist() == RULES[rule]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
@pytest.mark.parametrize("cutoff_dtype", ["float32", "float64"])
def test_every_precision_concrete_or_traced(x64, dtype, cutoff_dtype):
    def arms(x, cutoff):
        rules = [rule(cutoff) for rule in RULES]
        return [[jt.Trial(x, x, r).treated for r in rules], [r.treats(x) for r in rules]]

    with jax.enable_x64(x64):
        traced = jax.jit(arms)
        for cutoff in (0.1, 0.7, 6.3, -2.7, 0, 145.3):
            x = np.array([cutoff - 1, cutoff, cutoff + 1], dtype)
            edge = np.array(cutoff, cutoff_dtype)
            for found in (arms(x, edge), arms(x, jnp.asarray(edge)), traced(x, edge)):
                np.testing.assert_array_equal(found, [list(RULES.values())] * 2)


@pytest.mark.parametrize(
    ("x", "cutoff"),
    [
        ((np.float32([6.2]) + np.float32(6.4)) / 2, 6.3),
        (np.float32([0.1]).astype(float), 0.1),
        (np.array([0.1]), float(np.float32(0.1))),
        (np.array([0.3 - 0.1 - 0.2, 1]), 0),
        (np.array([6.3], jnp.bfloat16), 6.3),
        (pd.Series([0.1], dtype="Float32"), 0.1),
        (pl.Series([0.1], dtype=pl.Float32), 0.1),
    ],
)
def test_other_roundings(x, cutoff):
    for rule, expected in RULES.items():
        assert jt.Trial(x, x, rule(cutoff)).treated[0] == rule(cutoff).treats(x)[0] == expected[1]


@pytest.mark.parametrize(
    ("x", "cutoff"),
    [(145.0, 144.999999), (1.7e15 + 1, 1.7e15), (np.float32(16e6 + 1), 16e6), (1e-30, 0)],
)
def test_a_real_difference_is_kept(x, cutoff):
    assert jt.above(cutoff).treats(x)


def test_a_patient_on_the_cutoff_keeps_their_gradient():
    with pytest.warns(jt.JaxtrialsWarning, match="Moving x"):
        slope = jax.grad(lambda x: jt.Trial(x, x, jt.above(0.1)).x.sum())(jnp.array([0.1, 0.2]))
    assert slope.tolist() == [1, 1]


@pytest.mark.parametrize("dtype", ["float16", "float32"])
def test_widening_gives_the_shortest_decimal(dtype):
    rng = np.random.default_rng(0)
    values = (rng.uniform(1, 10, 5000) * 10.0 ** rng.integers(-1, 3, 5000)).astype(dtype)
    np.testing.assert_array_equal(widened(values, dtype), values.astype(str).astype(float))


@pytest.mark.parametrize("cutoff", [np.timedelta64(1, "ns"), np.ma.masked, np.True_, "1", np.inf])
def test_a_cutoff_is_one_finite_number(cutoff):
    with pytest.raises(jt.InputError, match="Give one finite number"):
        jt.above(cutoff)
