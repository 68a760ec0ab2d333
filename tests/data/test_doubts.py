import numpy as np
import pandas as pd
import pytest

import jaxtrials as jt
from jaxtrials.data.doubts import factor_doubt, sentinel_doubt

PRESSURES = [139, 143, 150, 145, 133, 138, 131, 140]


@pytest.mark.parametrize(
    ("others", "codes", "named"),
    [
        (PRESSURES, [-99, -99], "-99"),
        (PRESSURES, [999], "999"),
        (PRESSURES, [-88, -99, 998, 999], "-88, -99, 998, 999"),
        (PRESSURES, [999.9, 999.9], "999.9"),
        (PRESSURES, [-1, -1], "-1"),
        ([0, 10, 250, 900, 4000], [-9, -9], "-9"),
        ([1, 2, 3, 4, 5, 3], [9, 9], "9"),
        ([0, 1, 1, 0, 1], [99, 99], "99"),
        ([20, 45, 60, 80, 91], [99, 99], None),
        ([-140, -60, 0, 30, 90], [-99, -99], None),
        ([0.2, 1, 2, 3], [9, 9], None),
        ([1, 2, 3, 7, 8], [9, 9], None),
        ([0, 1, 2, 3, 4], [-1, -1], None),
    ],
)
def test_sentinels(others, codes, named):
    doubt = sentinel_doubt("v", np.array(others + codes), lambda _: "rows", from_file=False)
    assert doubt is None if named is None else f"has {named} in rows" in str(doubt)


def test_a_sentinel_is_spoken_of_once_in_arrays_and_frames_and_stays_in_the_summary():
    frame = {"y": [-99, -99, *PRESSURES], "arm": [0, 1] * 5}
    for call in (
        lambda: jt.Trial(y=frame["y"], treated=frame["arm"]),
        lambda: jt.rct.baseline_table(frame, arm="arm", standard=0, covariates="y"),
        lambda: jt.Trial.from_frame(frame, y="y", treated="arm"),
    ):
        with pytest.warns(jt.JaxtrialsWarning, match="'y' has -99 in rows 0, 1") as caught:
            result = call()
        assert len(caught) == 1
    assert result.replace(y=frame["y"]).source.doubts[0].finding.endswith("(131 to 150).")


@pytest.mark.parametrize(
    ("levels", "remedy"),
    [
        (["60 kg", "70 kg", "75.5 kg"], "--recode 'v:* kg=*'"),
        (["12%", "13%", "20%", "unknown"], "--recode 'v:*%=*'"),
        (["$5", "$6", "$7"], "--recode 'v:$*=*'"),
        (["1:30:00", "2:00:00", "1 day, 0:10:00"], "plain numbers"),
        (["1a", "1b", "2a", "2b"], None),
        (["1st", "2nd", "3rd"], None),
        (["10 mg", "20 mg"], None),
    ],
)
def test_measurements_as_a_factor(levels, remedy):
    doubt = factor_doubt("v", np.array(levels, object), lambda _: "rows")
    assert doubt is None if remedy is None else remedy in doubt.remedy


def test_a_frame_whose_ids_repeat():
    frame = pd.DataFrame(
        {"Patient ID": [1, 1, 2, 2, 3, 3, 4, 4], "y": PRESSURES, "arm": [0] * 4 + [1] * 4}
    )
    with pytest.warns(jt.JaxtrialsWarning, match="8 rows hold only 4 ids.*cluster='Patient ID'"):
        jt.Trial.from_frame(frame, y="y", treated="arm")
    assert not jt.Trial.from_frame(frame, y="y", treated="arm", cluster="Patient ID").source.doubts


def test_a_finding_is_kept_whole_whatever_its_column_is_called():
    name = "Q1. If yes"
    with pytest.warns(jt.JaxtrialsWarning, match="If that stands for missing"):
        trial = jt.Trial.from_frame(
            {name: [-99, -99, *PRESSURES], "arm": [0, 1] * 5}, y=name, treated="arm"
        )
    assert trial.source.doubts[0].finding.endswith("(131 to 150).")
