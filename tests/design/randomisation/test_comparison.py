import collections
import math

import jax
import numpy as np
import pytest
from scipy import stats

from jaxtrials import InputError
from jaxtrials.design import (
    BiasedCoin,
    Minimisation,
    PermutedBlocks,
    Simple,
    Urn,
    compare_schemes,
)
from jaxtrials.design.randomisation import comparison, replay
from jaxtrials.design.randomisation.allocator import Allocator
from jaxtrials.design.sample_size import power
from jaxtrials.engine.encoding import decode_result

N, REPLICATES = 30, 20_000
FACTORS = {"a": ["1.2", "1"], "b": ["3", "2.3"]}


@pytest.fixture(scope="module")
def plain():
    schemes = {
        "simple": Simple(),
        "blocks": PermutedBlocks(lengths=4),
        "random blocks": PermutedBlocks(lengths=[4, 6]),
        "coin": BiasedCoin(),
        "urn": Urn(initial=2, added=3),
    }
    return compare_schemes(schemes, n=N, replicates=REPLICATES, effect=1, key=jax.random.key(0))


@pytest.fixture(scope="module")
def with_factors():
    schemes = {
        "blocks": PermutedBlocks(lengths=2, strata=FACTORS),
        "minimisation": Minimisation(factors=FACTORS, ratio=[1, 2], probability=0.9),
    }
    return compare_schemes(schemes, n=N, replicates=4000, key=jax.random.key(0))


def walk(towards_balance):
    """The exact law of the absolute imbalance after N patients, as a Markov chain."""
    law = {0: 1.0}
    for n in range(N):
        after = collections.Counter()
        for gap, chance in law.items():
            back = towards_balance(gap, n) if gap else 0
            after[abs(gap - 1)] += chance * back
            after[gap + 1] += chance * (1 - back)
        law = after
    return law


def block_law(lengths):
    """A block starts where a renewal process says, and its first patients are hypergeometric."""
    starts, law = collections.Counter({0: 1.0}), collections.Counter()
    for start in range(N):
        for length in lengths:
            chance, taken = starts[start] / len(lengths), N - start
            starts[start + length] += chance
            for k in range(taken + 1 if taken <= length else 0):
                law[abs(2 * k - taken)] += chance * stats.hypergeom.pmf(
                    k, length, length // 2, taken
                )
    return law


def assert_follows(values, law):
    assert sum(law.values()) == pytest.approx(1)
    assert all(law[value] > 0 for value in set(values))
    for value, chance in law.items():
        assert stats.binomtest(int(np.sum(values == value)), len(values), chance).pvalue > 1e-4


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("simple", lambda: walk(lambda gap, n: 0.5)),
        ("coin", lambda: walk(lambda gap, n: 2 / 3)),
        ("urn", lambda: walk(lambda gap, n: 0.5 + 3 * gap / (2 * (4 + 3 * n)))),
        ("blocks", lambda: block_law([4])),
        ("random blocks", lambda: block_law([4, 6])),
    ],
)
def test_imbalance_follows_its_exact_law(plain, name, law):
    assert_follows(plain[name].imbalance, law())


def test_minimisation_on_one_level_is_a_biased_coin():
    scheme = Minimisation(factors={"site": ["only"]}, probability=0.6)
    run = compare_schemes(scheme, n=N, key=jax.random.key(0)).runs[0]
    assert_follows(run.imbalance, walk(lambda gap, n: 0.6))


def test_a_fair_coin_gives_one_arm_twenty_of_thirty(plain):
    exact = 2 * stats.binom.sf(19, 30, 0.5)
    assert round(exact, 3) == 0.099
    found = np.mean(plain["simple"].counts.max(axis=1) >= 20)
    assert found == pytest.approx(exact, abs=3 * math.sqrt(exact * (1 - exact) / REPLICATES))


def test_blocks_reach_their_bound_and_never_pass_it(plain, with_factors):
    assert plain["blocks"].max_path.tolist() == [1, 2, 1, 0] * 7 + [1, 2]
    assert plain["random blocks"].max_path.max() == 3
    assert with_factors["blocks"].max_path.max() == 4  # One in each of four distinct strata.
    assert with_factors["blocks"].factor_imbalance.max() == 2


def test_predictability_matches_algebra(plain):
    assert plain["simple"].predictability == pytest.approx(0.5)
    blocks = (7 * 17 / 6 + 1 / 2 + 2 / 3) / N
    assert plain["blocks"].predictability.mean() == pytest.approx(blocks, abs=5e-4)
    # Guessing the arm that is behind scores m - 1/2 + 2^(2m-1) / C(2m, m) in a block of 2m.
    long_run = (17 / 6 + 41 / 10) / 10
    assert plain["random blocks"].predictability.mean() == pytest.approx(long_run, abs=0.01)


def test_power_is_the_formula_at_the_arm_sizes(plain):
    run = plain["simple"]
    shift, z = np.sqrt(run.counts.prod(axis=1) / N), stats.norm.isf(0.025)
    assert run.power == pytest.approx(stats.norm.cdf(shift - z) + stats.norm.cdf(-shift - z))
    assert round(run.ideal_power, 2) == 0.78
    loss = plain.to_frame().set_index("scheme").power_loss
    assert loss["simple"] > loss["urn"] > loss["coin"] > loss["blocks"] > 0


def test_adjusted_power_matches_least_squares():
    rng, test = np.random.default_rng(0), power.PlannedTest("normal", 0.05, 2, 0)
    level, arm = np.eye(3)[rng.integers(0, 3, 20)], rng.integers(0, 2, 20)
    full = [np.column_stack([np.ones(20), level, t]) for t in (arm, level[:, 0])]
    found = comparison._power(np.array([x.T @ x for x in full]), 1, test, 1.0)
    shift = math.sqrt(np.linalg.lstsq(level, arm)[1][0])
    expected = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, shift**2)
    assert found == pytest.approx([expected, 0], abs=1e-6)


def test_unequal_minimisation_delivers_its_ratio_in_simulation_and_for_real(with_factors):
    run = with_factors["minimisation"]
    assert run.counts.mean(axis=0) == pytest.approx([10, 20], abs=0.05)
    assert run.imbalance.mean() < 1.2  # Simple randomisation gives 3.0.
    real, rng = np.zeros((500, N), bool), np.random.default_rng(0)
    for seed, arms in enumerate(real):
        allocator = Allocator(run.scheme, str(seed))
        arms[:] = [allocator.allocate(levels)[0] == "new" for levels in rng.integers(0, 2, (N, 2))]
    # Each place in the sequence has the planned chance, and not only the total.
    assert np.abs(real.mean(axis=0) - 2 / 3).max() < 4 * math.sqrt(2 / 9 / 500)
    assert real.sum(axis=1).std() == pytest.approx(run.counts[:, 1].std(), rel=0.15)


def test_patients_are_resampled_and_batches_change_nothing(monkeypatch):
    scheme = PermutedBlocks(lengths=4, arms=list("ABC"), ratio=[1, 1, 2], strata=FACTORS)
    options = {"n": 8, "replicates": 7, "patients": {"a": [1.2], "b": [3]}}
    whole = compare_schemes([scheme], key=jax.random.key(1), **options)
    assert whole.runs[0].counts.tolist() == [[2, 2, 4]] * 7
    monkeypatch.setattr(replay, "_BATCH_NUMBERS", 500)
    pieces = compare_schemes([scheme], key=jax.random.PRNGKey(1), **options)
    assert pieces.to_json() == whole.to_json()
    again = decode_result(whole.to_json())
    assert (again.to_json(), again.summary()) == (whole.to_json(), whole.summary())


@pytest.mark.parametrize(
    ("schemes", "options", "message"),
    [
        ([], {}, "one or more"),
        ([Simple(), Simple()], {}, "names them"),
        (["simple"], {}, "not a scheme"),
        ([Simple()], {"key": 0}, "jax.random.key"),
        ([Simple(strata={"a": [1]}), Urn(strata={"a": [2]})], {}, "different levels"),
        ([Simple(strata={"a": [1]})], {"patients": {"a": [1, 2]}}, "Use one of '1'"),
    ],
)
def test_bad_comparisons(schemes, options, message):
    with pytest.raises(InputError, match=message):
        compare_schemes(schemes, **{"n": 10, "key": jax.random.key(0)} | options)
