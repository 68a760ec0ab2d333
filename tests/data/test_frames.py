import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxtrials as jt

RULE = jt.above(2)


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "before": pd.array([1, 2, None, 3, 4, 5], "Int64"),
            "after": pd.array([True, False, True, None, True, False], "boolean"),
            "site": pd.Categorical(list("bababa"), categories=list("cba")),
            "arm": ["Placebo", "Placebo", "Drug", "Drug", "Drug", "Drug"],
            "unused": np.nan,
        },
        index=[50, 40, 30, 20, 10, 0],
    )


@pytest.mark.parametrize(
    "convert", [pd.DataFrame.copy, pl.from_pandas, lambda f: f.to_dict("list")]
)
def test_nullable_categorical_and_boolean_columns_give_clean_arrays(frame, convert):
    trial = jt.Trial.from_frame(
        convert(frame), x="before", y="after", allocation=RULE, covariates="site", cluster="site"
    )
    assert trial.x.tolist() == [1, 2, 4, 5]
    assert trial.y.tolist() == [1, 0, 1, 0]
    assert trial.cluster.tolist() == [1, 0, 1, 0]
    assert trial.covariates.shape == (4, 1)  # The unused level has no column.
    assert (trial.n_dropped, trial.source.missing) == (2, (("before", 1), ("after", 1)))


def test_errors_name_the_column_and_the_frames_own_rows(frame):
    frame["after"] = [1, 2, 3, 4, "high", 6]
    with pytest.raises(jt.InputError, match=r"Column 'after' \(y\) has text.*'high', in row 10"):
        jt.Trial.from_frame(frame, x="before", y="after", allocation=RULE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "befor"}, "no column 'befor'. The nearest names are 'before'"),
        ({"arm": "arm"}, "Say which label of column 'arm' is the standard arm"),
        ({"arm": "arm", "standard": "Control"}, "no value 'Control'.*'Placebo', 'Drug'"),
        ({"arm": "arm", "standard": "Drug"}, r"'arm' \(treated\) contradicts.*rows 50, 10, 0"),
        ({"arm": "arm", "standard": "Drug", "new": " drug"}, "two different labels"),
        ({"standard": "Placebo"}, "name it with arm"),
        ({"y": "before", "positive": 1}, "more than two values"),
        ({"y": "arm", "positive": "yes"}, "no value 'yes'"),
        ({"y": "unused"}, "No complete row is left.*'unused' misses 6"),
    ],
)
def test_bad_options(frame, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.Trial.from_frame(frame, **{"x": "before", "y": "after", "allocation": RULE} | options)


def test_labels_are_matched_as_a_person_would_and_other_arms_are_counted():
    frame = {"y": ["Yes", "no", "YES ", "no"], "arm": [0.0, 1.0, 1.0, 2.0]}
    trial = jt.Trial.from_frame(frame, y="Y", arm="arm", standard="0", new=1, positive="yes")
    assert (trial.y.tolist(), trial.treated.tolist()) == ([1, 0, 1], [False, True, True])
    assert (trial.n_dropped, trial.source.n_other_arms) == (0, 1)


def test_two_columns_of_one_name_are_refused():
    frame = pd.DataFrame([[1, 2, 3]], columns=["x", "y", "y"])
    with pytest.raises(jt.InputError, match="Two columns have one name"):
        jt.Trial.from_frame(frame, x="x", y="y", allocation=RULE)
