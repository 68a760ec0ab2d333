import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxtrials as jt
from tests.rct.trials import ARMS, TERMS, simulated
from tests.shared_data import shared_path


def logistic(frame, covariates=TERMS, **options):
    return jt.rct.logistic(frame, outcome="event", **ARMS, covariates=covariates, **options)


def peer_of(frame, terms=TERMS, **options):
    return smf.logit(f"event ~ treated + {terms}", frame).fit(disp=0, tol=1e-12, **options)


def test_indo_rct():
    frame = pd.read_csv(shared_path("data/indo_rct.csv"))
    columns = {"outcome": "outcome", "positive": "1_yes", "arm": "rx", "standard": "0_placebo"}
    with pytest.warns(jt.JaxtrialsWarning, match=r"site = 4_Case \(events in 0 of 3 patients\)"):
        result = jt.rct.logistic(frame, **columns, covariates="site + risk")
    rx = [result.params["log_odds_ratio"], result.stderr["log_odds_ratio"]]
    assert_allclose(rx, [-0.752295, 0.260986], atol=1e-6)
    assert result.statistics["deviance"] == pytest.approx(427.806, abs=1e-3)
    area = [result.roc.auc, *result.roc.conf_int()]
    assert_allclose(area, [0.700027, 0.635916, 0.764138], atol=1e-6)
    assert_allclose(list(result.vif.values()), [1.088963, 1.094106, 1.005852], atol=2e-6)
    patients = {"site": ["1_UM", "2_IU"], "risk": [3, 1], "rx": ["0_placebo", "1_indomethacin"]}
    assert_allclose(result.predict(patients).risk, [0.383, 0.0261], rtol=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_logistic_agrees_with_statsmodels(seed):
    frame = simulated(seed, n=120 + 60 * seed)
    result = logistic(frame)
    peer = peer_of(frame)
    for name in peer.params.index:
        own = {"treated": "log_odds_ratio", "Intercept": "intercept"}.get(name, name)
        assert_allclose(result.conf_int(name=own), peer.conf_int().loc[name], rtol=1e-7)
    assert_allclose(result.conf_int(0.9), np.exp(peer.conf_int(0.1).loc["treated"]))
    assert_allclose(result.p_value, peer.pvalues["treated"])
    assert_allclose(result.statistics["deviance"], -2 * peer.llf)
    assert_allclose(result.statistics["null_deviance"], -2 * peer.llnull)
    assert_allclose(result.fitted, peer.predict())

    margins = peer.get_margeff(dummy=True)
    row = peer.model.exog_names.index("treated") - 1
    assert_allclose(result.params["risk_difference"], margins.margeff[row])
    assert_allclose(result.stderr["risk_difference"], margins.margeff_se[row])
    assert_allclose(result.nnt, 1 / margins.margeff[row])
    limits = [limit for piece in result.nnt_set() for limit in piece if np.isfinite(limit)]
    assert_allclose(sorted(limits), sorted(1 / margins.conf_int()[row]))

    robust = logistic(frame, variance="sandwich").stderr["log_odds_ratio"]
    assert_allclose(robust, peer_of(frame, cov_type="HC0").bse["treated"])


def test_new_patients_are_coded_as_the_trial_was():
    frame = simulated(0)
    terms = "C(site) + center(age)"
    others = simulated(1).query("site == 3 and age > 65")
    expected = peer_of(frame, terms).get_prediction(others).summary_frame(alpha=0.1)
    result = logistic(frame, terms)
    found = result.predict(others.astype({"site": float}), level=0.9)
    assert_allclose(found, expected[["predicted", "ci_lower", "ci_upper"]])
    assert found.index.equals(others.index)
    for change, message in [
        ({"site": 4}, "'site' has 4 in rows"),
        ({"arm": "Other"}, "Choose from Placebo, Drug"),
        ({"age": np.nan}, "'age' is missing"),
        ({"age": np.inf}, "not finite"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            result.predict(others.assign(**change))


@pytest.mark.parametrize(("site", "outcome"), [(1, 0), (1, 1), (3, 0), (2, 1)])
def test_a_separated_level_is_named_and_leaves_the_estimate_to_the_others(site, outcome):
    frame = simulated(3)
    inside = frame.site == site
    frame.loc[inside, "event"] = outcome
    with pytest.warns(jt.JaxtrialsWarning, match=f"separation at site = {site} ") as caught:
        result = logistic(frame)
    assert len(caught) == 1
    peer = peer_of(frame[~inside])
    assert_allclose(result.conf_int(), np.exp(peer.conf_int().loc["treated"]))
    assert_allclose(result.params["age"], peer.params["age"])
    under = [peer.predict(frame[~inside].assign(treated=arm)).sum() for arm in (0, 1)]
    risks = [result.params["risk_standard"], result.params["risk_new"]]
    assert_allclose(risks, (np.array(under) + outcome * inside.sum()) / len(frame))

    lost = {"intercept", "C(site)[T.2]", "C(site)[T.3]"} if site == 1 else {f"C(site)[T.{site}]"}
    for figures in (result.params, result.stderr):
        assert {name for name, value in figures.items() if np.isnan(value)} == lost
    with pytest.warns(jt.JaxtrialsWarning, match="has no interval"):
        predicted = result.predict(frame)
    assert_allclose(predicted.risk, result.fitted)
    assert (predicted.risk[inside] == outcome).all()
    assert predicted.low.isna().equals(inside)


def test_replicates_in_which_a_small_level_separates_still_count():
    frame = simulated(4)
    frame["site"] = np.where(frame.index < 4, 3, np.minimum(frame.site, 2))
    frame.loc[:3, "event"] = [1, 0, 0, 0]
    result = logistic(frame, variance="sandwich", replicates=400, key=jax.random.key(0))
    replicates = result.bootstrap.params
    assert result.bootstrap.n_failed == 0
    assert 0.25 < np.isnan(replicates["C(site)[T.3]"]).mean() < 0.55
    for name in ("log_odds_ratio", "risk_difference"):
        assert replicates[name].std() == pytest.approx(result.stderr[name], rel=0.15)

    stored = jt.from_json(result.to_json())
    assert stored.summary() == result.summary()
    assert stored.to_dict() == result.to_dict()
    with pytest.raises(jt.InputError, match="cannot predict"):
        stored.predict(frame)


def test_separation_in_the_treatment_is_an_error():
    frame = {"arm": ["Placebo"] * 4 + ["Drug"] * 4, "event": [0, 1, 0, 1, 1, 1, 1, 1]}
    with pytest.raises(jt.EstimationError, match="treatment: every patient of the new arm"):
        logistic(frame, None)
    with pytest.raises(jt.EstimationError, match="No patient had the event"):
        logistic(frame | {"event": [0] * 8}, None)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (lambda f: f.event * f.treated, "treatment: no patient of the standard arm"),
        (
            lambda f: np.where(f.site == 2, 1, f.event * (1 - f.treated)),
            r"treatment: outside site = 2 .* no patient of the new arm",
        ),
        (lambda f: f.age + 5 * f.treated > 62, "a combination of the terms"),
        (lambda f: f.site == 2, "a combination of the terms"),
    ],
)
def test_separation_that_involves_the_treatment_has_no_sandwich(events, message):
    frame = simulated(0)
    with pytest.raises(jt.EstimationError, match=message):
        logistic(frame.assign(event=events(frame)), variance="sandwich")


def test_a_repeated_column_is_not_mistaken_for_separation():
    frame = simulated(0)
    with pytest.raises(jt.EstimationError, match="copy follows from C"):
        logistic(frame.assign(copy=(frame.site == 2) * 1), "C(site) + copy")


def test_the_event_must_be_named():
    frame = simulated(0)
    with pytest.raises(jt.InputError, match="positive="):
        logistic(frame.assign(event=frame.event + 1))
    flipped = logistic(frame.assign(event=frame.event + 1), positive=1)
    assert_allclose(flipped.effect, 1 / logistic(frame).effect)
