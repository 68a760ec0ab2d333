"""Every model and every analysis of a randomised trial, through every pair of options.

To share compilations, an option outside the pair is given in its neutral form where it has one,
and covariates are always given. One fit of each model shows that those forms change nothing.
"""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest

import jaxtrials as jt
from benchmarks.pairs import MODELS, OPTIONS, reception, simulated, trial_for
from jaxtrials.assured import registry
from jaxtrials.data.errors import collected

PAIRS = list(itertools.combinations(OPTIONS, 2))
NAMED = {"band": "band", "earlier": "earlier", "exposure": "exposure"}
NAMED |= {"sampling_weights": "sampling", "seen": "loss"}
N, JUNK = 150, 6


def neutral(fields):
    ones = np.ones(N)
    found = {"exposure": ones, "cluster": np.arange(N), "weights": ones, "seen": ones}
    return found | {"sampling_weights": 7 * ones, "received": fields["treated"]}


def given(name, pair, takes):
    """Return a trial's arguments with the pair's real columns, and the others' neutral ones."""
    fields = simulated(MODELS[name][1], {*pair, "covariates"} - {"weights"}, n=N)[0]
    if "weights" in pair:
        fields["weights"] = 1.0 + (np.arange(N) % 3 == 0)
    return {o: v for o, v in neutral(fields).items() if takes[o] != "refused"} | fields


def altered(fields, option):
    """Return the same trial with one option neutral or, if it cannot be, with other values."""
    if option == "band":
        inside = fields["allocation"].probability(fields["x"]) == 0.5
        inside &= fields.get("earlier", 0) == 0
        return fields | {"treated": np.where(inside, 1 - fields["treated"], fields["treated"])}
    if option == "earlier":
        return fields | {"x": np.where(fields["earlier"], -fields["x"], fields["x"])}
    return fields | {option: neutral(fields).get(option, np.roll(fields["covariates"], 1))}


def with_junk(fields, weight):
    """Add wild rows, in a cluster of their own, whose `weight` is 0."""
    wild = {"x": 40, "treated": 1, "earlier": 0, "covariates": 9, "cluster": 999, weight: 0}
    wild |= {"y": 1 if fields["y"].max() == 1 else 500, "seen": 1}
    rows = {f: v for f, v in fields.items() if f != "allocation"}
    return fields | {f: np.append(v, np.full(JUNK, wild.get(f, v[0]))) for f, v in rows.items()}


def repeated(fields):
    counts = fields["weights"].astype(int)
    rows = {f: np.repeat(v, counts) for f, v in fields.items() if f != "allocation"}
    return fields | rows | {"weights": np.ones(counts.sum())}


def figures(result):
    keys = result.headline()
    found = {key: keys[key] for key in ("effect", "se", "n_standard", "n_new")}
    return found | dict(zip(("low", "high"), keys["conf_int"], strict=True))


def fitted(name, fields):
    """Return a fit's figures and flags, having seen that each warning is among its findings."""
    with collected(silent=True) as warned:
        fit = jt.fit(MODELS[name][0], trial_for(name, fields))
    findings, summary = fit.headline()["findings"], " ".join(fit.summary().split())
    said = [f"{each['finding']} {each['remedy']}" for each in findings]
    assert set(map(str, warned)) <= set(said)
    assert all(each in summary for each in said)
    found = figures(fit) | {"df": fit.df, "uptake": fit.params.get("uptake")}
    return found, fit.headline()["flags"], " ".join(map(str, warned))


@functools.cache
def receptions(name):
    return {option: reception(name, option) for option in OPTIONS}


def test_every_model_of_the_registry_is_tried():
    assert registry.MODELS.keys() <= MODELS.keys()


@pytest.mark.parametrize("name", MODELS)
def test_each_pair_is_refused_by_name_or_obeys_the_invariances(name):
    takes = receptions(name)
    loaded = given(name, (), takes)
    plain = {f: v for f, v in loaded.items() if f not in neutral(loaded)}
    bare, whole = (fitted(name, fields)[0] for fields in (plain, loaded))
    if name != "cross-fitted":  # It deals clusters into folds otherwise than patients.
        assert (whole["effect"], whole["se"]) == pytest.approx((bare["effect"], bare["se"]), 1e-5)
    for pair in PAIRS:
        fields = given(name, pair, takes)
        if refused := [NAMED[option] for option in pair if takes[option] == "refused"]:
            with pytest.raises(jt.InputError, match="|".join(refused)):
                fitted(name, fields)
            continue
        found, flags, warned = fitted(name, fields)
        for option in pair:
            other = altered(fields, option)
            if "received" not in pair:
                other["received"] = other["treated"]
            is_idle = fitted(name, other)[0] == pytest.approx(found, rel=1e-9)
            is_for_loss = option == "covariates" and "seen" in pair
            assert is_idle == (takes[option] == "warned of" and not is_for_loss), (pair, option)
            if is_idle:
                assert "unused_column" in flags, pair
                assert option in warned, pair
        for weight in fields.keys() & {"weights", "sampling_weights"}:
            longer = fitted(name, with_junk(fields, weight))
            assert longer[0] == pytest.approx(found, rel=1e-6), (pair, weight)
            assert longer[1] == flags, (pair, weight)
        if "weights" in pair:
            assert fitted(name, repeated(fields))[0] == pytest.approx(found, rel=1e-6), pair


ANALYSES = {
    "t_test": ("measurement", {"covariates"}),
    "ancova": ("measurement", set()),
    "logistic": ("binary", set()),
    "proportions": ("binary", {"covariates", "cluster", "sampling_weights", "seen"}),
}


def analysed(name, fields, options):
    frame = pd.DataFrame({f: v for f, v in fields.items() if f != "allocation"})
    keywords = {option: option for option in options if option != "seen"}
    if "seen" in options:
        frame["y"] = frame["y"].where(frame["seen"] == 1)
        keywords["incomplete"] = "weight"
    with collected(silent=True):
        return getattr(jt.rct, name)(frame, outcome="y", arm="treated", standard=0, **keywords)


@pytest.mark.parametrize("name", ANALYSES)
def test_each_pair_in_a_randomised_trial_is_refused_by_name_or_obeys_them_too(name):
    outcome, refuses = ANALYSES[name]
    refuses = refuses | {"band", "earlier", "exposure", "received"}
    for pair in PAIRS:
        fields = simulated(outcome, {*pair, "covariates"} - {"weights", "band"}, n=N)[0]
        fields |= {"weights": 1.0 + (np.arange(N) % 3 == 0) * ("weights" in pair)}
        if refused := refuses & {*pair}:
            with pytest.raises(jt.InputError, match="|".join([*refused, "incomplete"])):
                analysed(name, fields, pair)
            continue
        options = {*pair, "weights"} | ({"covariates"} - refuses)
        result = analysed(name, fields, options)
        found = figures(result)
        for option in pair:
            assert figures(analysed(name, altered(fields, option), options)) != pytest.approx(found)
        for weight in fields.keys() & {"weights", "sampling_weights"}:
            longer = analysed(name, with_junk(fields, weight), options)
            assert figures(longer) == pytest.approx(found), pair
            # In a table of counts, a row with a count of 0 is no patient.
            is_empty = weight == "weights" and "weights" in pair
            added = 0 if is_empty else JUNK * fields["weights"][0]
            assert longer.flow[0]["total"] == result.flow[0]["total"] + added
        if "weights" in pair:
            each = analysed(name, repeated(fields), options)
            assert figures(each) == pytest.approx(found), pair
            if name == "logistic":
                assert (each.roc.auc, each.roc.se) == pytest.approx((result.roc.auc, result.roc.se))
                assert each.calibration.statistic == pytest.approx(result.calibration.statistic)
            elif name == "ancova":
                assert each.slopes_test.p_value == pytest.approx(result.slopes_test.p_value)
                assert np.unique(each.leverage.round(9)) == pytest.approx(
                    np.unique(result.leverage.round(9))
                )
