import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxtrials import InputError
from jaxtrials.design import (
    BiasedCoin,
    Minimisation,
    PermutedBlocks,
    Simple,
    Urn,
    randomisation_list,
)

SEX = {"sex": ["F", "M"]}


def test_mustine_and_talc():
    """Example 3.7 of Oughton's notes: the sum is +2, so talc is favoured."""
    counts = {"age": [3, 4], "stage": [6, 6], "interval": [4, 2], "menopause": [4, 3]}
    scheme = Minimisation(factors=dict.fromkeys(counts, (1, 2)), arms=["Mustine", "Talc"])
    scores = scheme.scores(counts)
    assert scores["Mustine"] - scores["Talc"] == 2
    assert scheme.probabilities(counts) == {"Mustine": 0.2, "Talc": 0.8}


def test_decimal_weights_tie_exactly():
    scheme = Minimisation(
        factors=dict.fromkeys("abc", (1, 2)), weights={"a": 0.1, "b": 0.2, "c": 0.3}
    )
    chances = scheme.probabilities({"a": [1, 0], "b": [1, 0], "c": [0, 1]})
    assert chances == {"standard": 0.5, "new": 0.5}


@given(st.lists(st.lists(st.integers(0, 3), min_size=3, max_size=3), min_size=2, max_size=2))
def test_minimisation_is_pocock_and_simons_variance_method(counts):
    scheme = Minimisation(factors={"a": [1], "b": [1]}, weights={"b": 2}, arms=list("xyz"))
    after = np.array([np.var(counts + row[None], axis=1) @ [1, 2] for row in np.eye(3)])
    best = np.isclose(after, after.min())
    expected = 0.1 + 0.7 * best / best.sum()
    found = scheme.probabilities(dict(zip("ab", counts, strict=True)))
    assert list(found.values()) == pytest.approx(expected)


@given(
    st.lists(st.integers(1, 3), min_size=2, max_size=4),
    st.sets(st.integers(1, 4), min_size=1),
    st.integers(0),
)
def test_real_blocks_keep_their_bound_and_hold_the_ratio(parts, multiples, seed):
    ratio = np.array(parts) // np.gcd.reduce(parts)
    lengths = [m * ratio.sum() for m in multiples]
    scheme = PermutedBlocks(lengths=lengths, arms=range(len(parts)), ratio=parts)
    rows = randomisation_list(scheme, n=120, seed=seed).rows
    shares = np.eye(len(parts))[[int(row[1]) for row in rows]].cumsum(axis=0) / ratio
    assert np.ptp(shares, axis=1).max() <= max(multiples)
    ends = np.flatnonzero(np.diff([row[2] for row in rows]))
    assert np.all(np.ptp(shares[ends], axis=1) == 0)
    assert set(np.diff(ends, prepend=-1)) <= set(lengths)


def test_spellings_of_one_scheme_are_equal():
    assert BiasedCoin(probability=2 / 3) == BiasedCoin(probability="2/3") == BiasedCoin()
    assert PermutedBlocks(lengths=[6, 4], ratio=[2, 2]) == PermutedBlocks()
    assert Simple(arms=np.array([0.0, 1.0])) == Simple(arms=["0", "1"])
    assert Simple(arms=["Placebo", "Drug"]).arms == ("Placebo", "Drug")


@pytest.mark.parametrize(
    ("scheme", "options", "message"),
    [
        (Simple, {"arms": "AB"}, "list or a tuple"),
        (Simple, {"arms": {"A", "B"}}, "list or a tuple"),
        (Simple, {"arms": ["A"]}, "too few"),
        (Simple, {"arms": ["A", " a"]}, "repeat"),
        (Simple, {"arms": ["A", "B\nC"]}, "one line"),
        (Simple, {"arms": ["A", None]}, "one line"),
        (Simple, {"ratio": [1, 2, 3]}, "3 parts"),
        (Simple, {"ratio": [1, 1.5]}, "whole number"),
        (Simple, {"strata": ["site"]}, "Give a dict"),
        (Simple, {"strata": {"site": []}}, "too few"),
        (Simple, {"strata": dict.fromkeys("abcde", range(10))}, "100,000 strata"),
        (PermutedBlocks, {"lengths": 4, "ratio": [1, 2]}, "multiples of 3"),
        (PermutedBlocks, {"lengths": []}, "one or more"),
        (PermutedBlocks, {"lengths": 0}, "whole number"),
        (BiasedCoin, {"probability": 0.3}, "from 1/2 to 1"),
        (BiasedCoin, {"probability": "often"}, "such as 0.8"),
        (BiasedCoin, {"arms": list("ABC")}, "two arms"),
        (BiasedCoin, {"ratio": [1, 2]}, "equal arms"),
        (Urn, {"added": 0}, "whole number"),
        (Minimisation, {"factors": {}}, "at least one"),
        (Minimisation, {"factors": SEX, "weights": {"age": 2}}, "Use one of 'sex'"),
        (Minimisation, {"factors": SEX, "weights": {"sex": 0}}, "positive"),
        (Minimisation, {"factors": SEX, "ratio": [33, 67]}, "too many"),
    ],
)
def test_bad_schemes(scheme, options, message):
    with pytest.raises(InputError, match=message):
        scheme(**options)
