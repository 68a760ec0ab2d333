import jax
import numpy as np
import pytest
from scipy import stats

import jaxtrials as jt
from jaxtrials.engine.resampling.draws import fill_urn, resample
from jaxtrials.engine.resampling.splitmix import words

SEED = np.uint32([0, 1234567])
X = np.array([0, 1, 0, 0, 1, 1, 0])


@pytest.mark.parametrize("wide", [True, False])
def test_splitmix_gives_its_published_outputs_with_or_without_64_bit_integers(wide):
    with jax.enable_x64(wide):
        drawn = np.asarray(jax.jit(words)(SEED, np.arange(10)))
    assert drawn.view("<u8").tolist() == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
        4593380528125082431,
        16408922859458223821,
    ]


def draws(within_arms=False, **fields):
    trial = jt.Trial(X, X, jt.above(0.5), **{"weights": np.ones(7)} | fields)

    @jax.jit
    def run(trial):
        urn = fill_urn(trial, weighted="weights" in fields, within_arms=within_arms)
        return jax.vmap(lambda index: resample(urn, SEED, index))(np.arange(20_000))

    with jax.enable_x64(True):
        return np.asarray(run(trial))


@pytest.mark.parametrize("fields", [{}, {"weights": np.array([3, 0, 1, 9, 2, 5, 1])}])
def test_counts_are_multinomial(fields):
    weights, counts = fields.get("weights", np.ones(7)), draws(**fields)
    law = stats.multinomial(int(weights.sum()), weights / weights.sum())
    assert (counts.sum(axis=1) == weights.sum()).all()
    assert (counts[:, weights == 0] == 0).all()
    np.testing.assert_allclose(counts.mean(axis=0), law.mean(), atol=0.05)
    np.testing.assert_allclose(
        np.cov(counts.T), law.cov(), atol=0.03 * weights.max() ** 0.5, rtol=0.03
    )
    assert abs(np.corrcoef(counts[1:, 0], counts[:-1, 0])[0, 1]) < 0.03


@pytest.mark.parametrize("fields", [{}, {"weights": np.array([3, 0, 1, 9, 2, 5, 1])}])
def test_within_arms_each_arm_keeps_its_size(fields):
    weights, counts = fields.get("weights", np.ones(7)), draws(within_arms=True, **fields)
    assert (counts @ X == weights @ X).all()
    assert (counts @ (1 - X) == weights @ (1 - X)).all()
    np.testing.assert_allclose(counts.mean(axis=0), weights, atol=0.05)


def test_clusters_are_drawn_whole():
    weights = np.array([1, 2, 3, 1, 1, 1, 2])
    times = draws(cluster=list("abacbdc"), weights=weights) / weights
    np.testing.assert_array_equal(times[:, [0, 1, 3]], times[:, [2, 4, 6]])
    assert (times[:, [0, 1, 3, 5]].sum(axis=1) == 4).all()
    np.testing.assert_allclose(times.var(axis=0), 0.75, atol=0.03)
