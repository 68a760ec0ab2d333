"""Codes and labels of SPSS and Stata files, on invented patients."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxtrials as jt
from jaxtrials.engine.results.patients import describe_patients

FRAME = pd.DataFrame(
    {
        "treated": [1] * 6 + [2] * 6,
        "dose": [1] * 6 + [2] * 6,
        "site": [1, 2, 3] * 4,
        "sbp": [140, 147, 139, 143, 150, 145, 133, 138, 131, 140, 135, 134],
        "alive": [1, 1, 1, 0, 0, 1, 0, 0, 1, 0, 1, 0],
    }
)
LABELS = {
    "treated": {1: "No", 2: "Yes"},
    "dose": {1: "2", 2: "10"},
    "site": {1: "Leeds", 2: "York", 3: "Hull"},
    "alive": {0: "Yes", 1: "No"},
}
NEW = (FRAME.treated == 2).tolist()


@pytest.fixture(params=[pyreadstat.write_sav, pyreadstat.write_dta])
def read(request, tmp_path):
    request.param(FRAME, tmp_path / "trial", variable_value_labels=LABELS)
    return lambda **options: jt.read_table(tmp_path / "trial", **options)


def trial(frame, **options):
    return jt.Trial.from_frame(frame, **{"y": "sbp", "arm": "treated", "standard": "No"} | options)


@pytest.mark.parametrize("labels", [(), ("treated", "dose")])
def test_a_code_or_a_label_names_the_arm_and_a_digit_is_a_code(read, labels):
    frame = read(labels=labels)
    for standard in (1, "1", "1.0", "no", False):
        assert trial(frame, standard=standard).treated.tolist() == NEW
    assert "(1 = No) and 6 the new one (2 = Yes)" in describe_patients(trial(frame))
    assert trial(frame, arm="dose", standard=2).treated.tolist() == NEW[::-1]
    assert trial(frame, arm="dose", standard=1, new=10).treated.tolist() == NEW
    with pytest.raises(jt.InputError, match=r"no value 0. Choose from 1 = 'No', 2 = 'Yes'"):
        trial(frame, standard=0)


def test_the_event_is_named(read):
    by_code, by_default = trial(read(), y="alive", positive=1), trial(read(), y="alive")
    assert by_code.y.tolist() == FRAME.alive.tolist() == (1 - by_default.y).tolist()
    assert "the event is 1 = No" in describe_patients(by_code)
    assert "the event is 0 = Yes" in describe_patients(by_default)
    assert trial(read(), y="site", positive=["york", 3]).y.tolist() == [0, 1, 1] * 4
    with pytest.raises(jt.InputError, match=r"--missing site:Hull.*--recode.*repeat --positive"):
        trial(read(), y="site", positive="York")


@pytest.mark.parametrize(
    ("options", "sites"),
    [
        ({"missing": "site:Hull"}, [1, 2, np.nan]),
        ({"missing": "hull"}, [1, 2, np.nan]),
        ({"missing": "site:3"}, [1, 2, np.nan]),
        ({"recode": {"site:Hull": "York"}}, [1, 2, 2]),
        ({"recode": {"site:3": "East"}}, ["Leeds", "York", "East"]),
        ({"where": "site!=Hull"}, [1, 2]),
        ({"where": ["site=1", "site=Hull"]}, [1, 3]),
        ({"where": "site>=York"}, [2, 3]),
    ],
)
def test_options_take_codes_and_labels(read, options, sites):
    np.testing.assert_array_equal(list(read(**options)["site"]), sites * 4)


def test_where_on_yes_and_no_takes_the_files_code(read):
    assert (
        list(read(where="treated=1").index) == list(read(where="treated<2").index) == [*range(1, 7)]
    )


def test_a_fully_labelled_column_is_a_category(read):
    adjusted = trial(read(), covariates="site")
    assert adjusted.source.covariates == ("site[T.York]", "site[T.Hull]")
    assert describe_patients(pickle.loads(pickle.dumps(trial(read())))) == describe_patients(
        trial(read())
    )
    with pytest.warns(jt.JaxtrialsWarning, match="is a category.*--recode site:1=1"):
        trial(read(), y="site")
    as_numbers = read(recode={"site:1": 1})
    assert trial(as_numbers, y="site", covariates="site").source.covariates == ("site",)


def test_new_patients_may_have_codes_or_labels(read):
    result = jt.rct.logistic(read(), outcome="alive", arm="treated", standard=1, covariates="site")
    expected = result.fitted[[2, 7]]
    for new in (
        {"treated": [1, 2], "site": [3, 2]},
        {"treated": ["No", "Yes"], "site": ["Hull", "York"]},
    ):
        np.testing.assert_allclose(result.predict(new).risk, expected)
    np.testing.assert_allclose(result.predict(read()).risk, result.fitted)


def test_labels_follow_a_frame_until_its_codes_are_changed(read, tmp_path):
    frame = read()
    frame.to_parquet(tmp_path / "copy")
    for same in (frame[frame.sbp > 0].iloc[::-1], pd.read_parquet(tmp_path / "copy")):
        assert trial(same, standard=1).source.arms == ("No", "Yes")
    for changed in (4 - frame.site, frame.site + 1):
        assert trial(frame.assign(site=changed), covariates="site").source.covariates == ("site",)


def test_codes_that_are_text_and_labels_that_repeat(tmp_path):
    labels = {"arm": {"A": "Drug", "B": "Placebo"}, "site": {1: "St Mary", 2: "St Mary", 3: "Hull"}}
    frame = FRAME.assign(arm=["B"] * 6 + ["A"] * 6)
    pyreadstat.write_sav(frame, tmp_path / "t.sav", variable_value_labels=labels)
    for standard in ("b", "Placebo"):
        found = trial(
            jt.read_table(tmp_path / "t.sav"), arm="arm", standard=standard, covariates="site"
        )
        assert (found.treated.tolist(), found.covariates.shape) == (NEW, (12, 2))
