import itertools
import math
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxtrials import EstimationError, InputError, JaxtrialsWarning
from jaxtrials.design import (
    BiasedCoin,
    Minimisation,
    PermutedBlocks,
    Simple,
    randomisation_test,
    read_log,
)
from jaxtrials.engine.encoding import decode_result

ARMS = ["Placebo", "Drug"]
SEX = {"sex": ["F", "M"]}
BLOCKS = PermutedBlocks(lengths=4, arms=ARMS, strata=SEX)
FRAME = pd.DataFrame(
    {
        "arm": [ARMS[i] for i in (0, 1, 1, 0, 0, 1, 1, 0)],
        "sex": list("FFMFMMFM"),
        "y": [0.1, 0.3, 0.9, 0.2, 0.7, 0.8, 0.2, 0.6],
        "day": range(8),
    }
)


def run(frame=FRAME, **options):
    defaults = {"scheme": BLOCKS, "outcome": "y", "arm": "arm", "standard": "Placebo"}
    return randomisation_test(frame, **defaults | options, key=jax.random.key(0))


def behind(gap, probability):
    return 0.5 if gap == 0 else probability if gap < 0 else 1 - probability


# Each rule is the chance of Drug, from the earlier arms (1 for Drug) and those of the same sex.
@pytest.mark.parametrize(
    ("scheme", "rule"),
    [
        (Simple(arms=ARMS, ratio=[1, 2]), lambda past, alike: 2 / 3),
        (BiasedCoin(arms=ARMS), lambda past, alike: behind(2 * sum(past) - len(past), 2 / 3)),
        (BLOCKS, lambda past, alike: (2 - sum(alike)) / (4 - len(alike))),
        (
            Minimisation(factors=SEX, arms=ARMS, probability=0.9),
            lambda past, alike: behind(2 * sum(alike) - len(alike), 0.9),
        ),
    ],
)
def test_matches_enumeration_of_every_sequence(scheme, rule):
    y, sex = FRAME.y.to_numpy(), FRAME.sex.to_numpy()
    observed, chances, effects = 0.15, [], []
    for arms in map(np.array, itertools.product([0, 1], repeat=8)):
        if 0 < arms.sum() < 8:
            drug = [rule(arms[:i], arms[:i][sex[:i] == sex[i]]) for i in range(8)]
            chances.append(np.prod(np.where(arms, drug, 1 - np.array(drug))))
            effects.append(round(y[arms == 1].mean() - y[arms == 0].mean(), 9))
    effects = np.array(effects)
    for alternative, extreme in [
        ("two-sided", np.abs(effects) >= observed),
        ("greater", effects >= observed),
        ("less", effects <= observed),
    ]:
        exact = np.average(extreme, weights=chances)
        test = run(scheme=scheme, alternative=alternative)
        assert test.effect == pytest.approx(observed)
        error = math.sqrt(exact * (1 - exact) / test.replicates)
        assert test.p_value == pytest.approx(exact, abs=4 * error + 1e-4)


def test_the_trial_counts_as_one_of_its_own_reruns():
    frame = {"arm": ARMS * 30, "y": [False, True] * 30}
    assert run(frame, scheme=Simple(arms=ARMS), replicates=99).p_value == 1 / 100


def test_units_order_and_frame_type_do_not_matter():
    p_value = run().p_value
    assert run(FRAME.assign(y=10 * FRAME.y + 1e9)).p_value == p_value
    shuffled = FRAME.sample(frac=1, random_state=0).astype({"arm": "category"})
    assert run(shuffled, order="day").p_value == p_value
    assert run(pl.DataFrame(FRAME.to_dict("list"))).p_value == p_value
    assert run(FRAME.assign(y=3.3)).p_value == 1


def test_the_caller_names_the_standard_arm():
    assert run(standard="Drug").effect == pytest.approx(-run().effect)


def test_a_missing_outcome_keeps_its_place():
    with pytest.warns(JaxtrialsWarning, match="1 patients have no outcome"):
        test = run(FRAME.assign(y=FRAME.y.astype("Float64").mask(FRAME.day == 0)))
    assert (test.n_standard, test.n_new, test.effect) == (3, 4, pytest.approx(0.05))
    again = decode_result(test.to_json())
    assert (again.to_json(), again.summary()) == (test.to_json(), test.summary())


def test_a_stored_log_can_be_tested_as_pandas_reads_it():
    path = Path(__file__).parent / "stored" / "log-format-1.csv"
    frame = pd.read_csv(path).assign(y=np.arange(12.0))
    test = run(frame, scheme=read_log(path).scheme, standard="Mustine", replicates=100)
    assert test.effect == pytest.approx(frame.groupby("arm").y.mean().diff()["Talc"])


def test_random_block_lengths_are_allowed_for():
    scheme = PermutedBlocks(lengths=[2, 4], arms=["A", "B"])
    options = {"scheme": scheme, "standard": "A", "replicates": 10}
    assert run({"arm": list("ABAABBBA"), "y": range(8)}, **options).n_new == 4
    with pytest.raises(InputError, match="row 5"):
        run({"arm": list("ABAAABBB"), "y": range(8)}, **options)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME.assign(sex="F").sort_values("arm"), {}, "could not have put the patient in row 3"),
        (FRAME, {"standard": "Control"}, "Use one of 'Placebo', 'Drug'"),
        (FRAME, {"new": "placebo"}, "two different arms"),
        (FRAME, {"scheme": Simple(arms=[*ARMS, "Other"])}, "Name one as new"),
        (FRAME, {"outcome": "sex"}, "text among its numbers"),
        (FRAME, {"outcome": "z"}, "no column"),
        (FRAME, {"order": "y"}, "ties"),
        (FRAME.assign(sex=FRAME.sex.mask(FRAME.day == 2)), {}, "missing in rows 3"),
        (FRAME[:0], {}, "no patients"),
        (
            FRAME.assign(dose=1.1),
            {"scheme": Simple(arms=ARMS, strata={"dose": ["1.1", "1.10"]})},
            "as text",
        ),
    ],
)
def test_bad_trials(frame, options, message):
    with pytest.raises(InputError, match=message):
        run(frame, **options)


def test_an_arm_without_outcomes():
    with pytest.raises(EstimationError, match="'Drug' has no outcome"):
        run(FRAME.assign(y=FRAME.y.mask(FRAME.arm == "Drug")))
