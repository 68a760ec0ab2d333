"""A column means in the frame what it meant in the file."""

import pandas as pd
import pyreadstat
import pytest

import jaxtrials as jt


@pytest.mark.parametrize("kind", ["sav", "dta", "xport"])
def test_variable_labels_follow_renamed_and_paired_columns(tmp_path, kind):
    path = tmp_path / "trial"
    made = pd.DataFrame({"ID": [1, 1, 2, 2], "WEEK": [0, 12] * 2, "SBP": [150, 141, 160, 158]})
    made = made.assign(SBP_SITE=1, AGE=[60, 60, 70, 70])
    write = getattr(pyreadstat, f"write_{kind}")
    write(made, str(path), column_labels={"SBP": "Systolic pressure", "AGE": "Age (years)"})

    frame = jt.read_table(path, id="id", visit="week", rename={5: "years"})
    assert frame.attrs["variable_labels"] == {
        "SBP.0": "Systolic pressure at 0",
        "SBP.12": "Systolic pressure at 12",
        "years": "Age (years)",
    }
    frame = jt.read_table(path, id="id", visit="week", columns=["age", "Sbp.12", "sbp_site"])
    assert frame.attrs["variable_labels"] == {
        "age": "Age (years)",
        "Sbp.12": "Systolic pressure at 12",
    }
