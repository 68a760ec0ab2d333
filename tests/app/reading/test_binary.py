import decimal
import gzip
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxtrials import InputError
from jaxtrials.app.reading import read_table

FRAME = pd.DataFrame(
    {"ARM": ["Drug", "Placebo", "drug", "Placebo"], "SBP": [141.5, np.nan, 0.1, np.nan]}
)
EXPECTED = pd.DataFrame(
    {"arm": ["Drug", "Placebo"] * 2, "sbp": FRAME["SBP"].to_numpy()},
    index=pd.Index([1, 2, 3, 4], name="row"),
)
WRITERS = {
    "parquet": pd.DataFrame.to_parquet,
    "old stata": lambda frame, path: frame.to_stata(path, version=114),
    "stata": pyreadstat.write_dta,
    "spss": pyreadstat.write_sav,
    "transport 8": pyreadstat.write_xport,
    "transport 5": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trial"


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_is_known_by_its_content_and_refused_if_cut_short(kind, path):
    WRITERS[kind](FRAME, path)
    pd.testing.assert_frame_equal(read_table(path, columns=["arm", "sbp"]), EXPECTED)
    assert list(read_table(path, skip_lines=[2]).index) == [1, 3, 4]
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 1])
    with pytest.raises(InputError, match=r"cannot be read|cut short"):
        read_table(path)


def test_sas7bdat(path):
    # FRAME as ReadStat's C library writes it, with the special missing value .A in the last row.
    packed = Path(__file__).with_name("four_rows.sas7bdat.gz")
    path.write_bytes(gzip.decompress(packed.read_bytes()))
    frame = read_table(path, columns=["arm", "sbp"])
    pd.testing.assert_frame_equal(frame, EXPECTED)


@pytest.mark.parametrize("kind", ["parquet", "old stata"])
def test_single_precision_gives_the_number_that_was_typed(kind, path):
    WRITERS[kind](FRAME.astype({"SBP": "float32"}), path)
    np.testing.assert_array_equal(read_table(path)["SBP"], FRAME["SBP"])


def test_parquet_types(path):
    pd.DataFrame(
        {
            "id": pd.array([2**53 + 1, None], dtype="Int64"),
            "well": pd.array([True, None]),
            "arm": pd.Categorical(["a", None], categories=["a", "unused"]),
            "dose": [decimal.Decimal("1.234"), None],
            "day": pd.to_datetime(["2024-02-01", None]),
        }
    ).to_parquet(path)
    frame = read_table(path)
    assert list(frame.loc[1]) == ["9007199254740993", True, "a", 1.234, "2024-02-01"]
    assert frame.loc[2].isna().all()


def test_value_labels_and_declared_missing_codes(path):
    pyreadstat.write_sav(
        pd.DataFrame({"arm": [1, 2, 1], "well": [1, 2, 9], "x": [5, -99, 7]}),
        path,
        variable_value_labels={"arm": {1: "Drug", 2: "Placebo"}, "well": {1: "Yes", 2: "No"}},
        missing_ranges={"well": [9], "x": [{"lo": -99, "hi": -90}]},
    )
    frame = read_table(path)
    assert list(frame["arm"]) == [1, 2, 1]
    assert list(frame["well"]) == [True, False, pd.NA]
    np.testing.assert_array_equal(frame["x"], [5, np.nan, 7])
    assert list(read_table(path, labels=["arm"])["arm"]) == ["Drug", "Placebo", "Drug"]


def test_stata_extended_missing(path):
    pyreadstat.write_dta(pd.DataFrame({"x": [1.5, "a"]}), path, missing_user_values={"x": ["a"]})
    np.testing.assert_array_equal(read_table(path)["x"], [1.5, np.nan])


def test_a_code_labelled_missing_but_not_declared_so_needs_a_choice(path):
    labels = {"x": {999: "Not measured"}}
    pyreadstat.write_sav(pd.DataFrame({"x": [5, 999]}), path, variable_value_labels=labels)
    with pytest.raises(InputError, match=r"'999' on row 2.*'Not measured'.*--missing x:999"):
        read_table(path)
    np.testing.assert_array_equal(read_table(path, missing=["x:999"])["x"], [5, np.nan])
    assert list(read_table(path, recode={"x:999": 999})["x"]) == [5, 999]


def test_a_transport_file_of_two_data_sets_is_refused(path):
    WRITERS["transport 5"](FRAME, path)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(InputError, match="several data sets"):
        read_table(path)


@pytest.mark.parametrize(("kind", "module"), [("parquet", "pyarrow"), ("spss", "pyreadstat")])
def test_an_absent_extra_gives_the_install_line(kind, module, path, monkeypatch):
    WRITERS[kind](FRAME, path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r'pip install "\.\[files\]"'):
        read_table(path)
