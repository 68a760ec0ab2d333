"""Every container gives the same trial, or the same refusal, for the same cells."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxtrials as jt

ARM = [0, 0, 0, 1, 1, 1]
Y = [1.0, 2.0, 3.0, 7.0, 8.0, 10.0]
SITES = ["York", "York ", "york", "Hull", "Hull\u00a0", "Hull"]


def through_file(frame, path):
    (frame.to_csv if path.suffix == ".csv" else frame.to_parquet)(path, index=False)
    return jt.read_table(path)


def categorical(frame):
    return frame.astype({"v": "category"}) if frame.v.dtype.kind == "O" else frame


WAYS = {
    "pandas": lambda f, _: f,
    "objects": lambda f, _: f.astype({"v": object}) if f.v.dtype.kind == "O" else f,
    "nullable": lambda f, _: f if f.v.dtype == "float16" else f.convert_dtypes(),
    "arrow types": lambda f, _: pa.Table.from_pandas(f).to_pandas(types_mapper=pd.ArrowDtype),
    "categories": lambda f, _: categorical(f),
    "dict of series": lambda f, _: dict(f.items()),
    "dict of arrays": lambda f, _: {name: values.to_numpy() for name, values in f.items()},
    "polars": lambda f, _: pl.from_pandas(f),
    "polars categories": lambda f, _: pl.from_pandas(categorical(f)),
    "arrow dictionary": lambda f, _: pa.Table.from_pandas(categorical(f)),
    "dict of polars series": lambda f, _: pl.from_pandas(f).to_dict(),
    "arrow": lambda f, _: pa.Table.from_pandas(f),
    "csv": lambda f, folder: through_file(f, folder / "t.csv"),
    "parquet": lambda f, folder: through_file(f, folder / "t.parquet"),
}
DECIMALS = [0.1, 6.3, 2.7, 0.5, 1.1, np.nan]


@pytest.fixture(params=WAYS)
def given(request, tmp_path):
    return lambda v: WAYS[request.param](pd.DataFrame({"arm": ARM, "y": Y, "v": v}), tmp_path)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (DECIMALS, DECIMALS[:5]),
        (np.float32(DECIMALS), DECIMALS[:5]),
        (np.float16(DECIMALS), DECIMALS[:5]),
        (pd.array([1, 2, None, 4, 5, 50000], "Int32"), [1, 2, 4, 5, 50000]),
        ([" 1.5", "NA", "n/a", "2 ", ".", "\u22123"], [1.5, 2, -3]),
        (["1,5", "2,25", "", "3", "4", "5"], [1.5, 2.25, 3, 4, 5]),
        (["Yes", "no", "Y", None, "NO ", "true"], [1, 0, 1, 0, 1]),
        (pd.array([True, False, None, True, True, False], "boolean"), [1, 0, 1, 1, 0]),
    ],
)
def test_numbers(given, cells, expected):
    frame = given(cells)
    trial = jt.Trial.from_frame(frame, y="v", treated="arm")
    assert (trial.y.tolist(), trial.n_dropped) == (expected, 6 - len(expected))
    if trial.n_dropped == 1 and not isinstance(cells[0], str):
        assert jt.Trial.from_frame(
            frame, y="y", treated="arm", covariates="v"
        ).covariates.shape == (5, 1)


@pytest.mark.parametrize("odd", ["<50", "1,234", "#DIV/0!", "1_0"])
def test_refusals(given, odd):
    cells = ["10", "980", odd, "12", "13", "14"]
    with pytest.raises(jt.InputError, match=rf"'v'.*'{odd}'"):
        jt.Trial.from_frame(given(cells), y="v", treated="arm")
    with pytest.raises(jt.InputError, match=f"'{odd}'"):
        jt.Trial(y=cells, treated=ARM)


def test_labels(given):
    trial = jt.Trial.from_frame(given(SITES), y="y", treated="arm", covariates="v", cluster="v")
    assert (trial.cluster.tolist(), trial.covariates.shape) == ([1, 1, 1, 0, 0, 0], (6, 1))
    gaps = ["Drug", "N/A", "drug.", "Placebo", "placebo ", "Placebo"]
    trial = jt.Trial.from_frame(given(gaps), y="y", arm="v", standard="Placebo")
    assert (trial.n_new, trial.n_standard, trial.n_dropped) == (2, 3, 1)


@pytest.mark.parametrize("dtype", ["float16", "float32"])
def test_narrow_numbers_are_on_the_cutoff(given, dtype):
    frame = given(np.array([0.05, 0.1, 0.1, 0.3, 0.7, 0.7], dtype))
    whole = jt.Trial.from_frame(frame, x="v", y="y", treated="arm")
    for cutoff, new in [(0.1, 3), (0.3, 2), (0.7, 0)]:
        assert whole.replace(allocation=jt.above(cutoff)).n_new == new
        assert jt.Trial(frame["v"], Y, jt.above(cutoff)).n_new == new


def test_arrays_have_their_labels_cleaned_too_and_say_so():
    trial = jt.Trial(y=Y, treated=["no"] * 3 + ["Yes"] * 3, cluster=SITES)
    assert (len(set(trial.cluster)), trial.treated.tolist()) == (2, ARM)
    assert "'york' as 'York'" in trial.source.notes[0]


def test_labels_that_were_spelled_out_keep_their_letter_case(tmp_path):
    genes = ["AA", "Aa", "aa"] * 2
    frame = pd.DataFrame({"arm": ARM, "y": Y, "v": pd.Categorical(genes, ordered=True)})
    frame.to_csv(tmp_path / "t.csv")
    for each in (frame, jt.read_table(tmp_path / "t.csv", labels="v")):
        trial = jt.Trial.from_frame(each, y="y", treated="arm", covariates="v", cluster="v")
        assert (len(set(trial.cluster)), trial.covariates.shape) == (3, (6, 2))


def test_categories_of_numbers_are_a_factor_from_parquet_too(tmp_path):
    frame = pd.DataFrame({"arm": ARM, "y": Y, "v": pd.Categorical([1, 2, 3] * 2)})
    for each in (frame, through_file(frame, tmp_path / "t.parquet")):
        assert jt.Trial.from_frame(each, y="y", treated="arm", covariates="v").covariates.shape == (
            6,
            2,
        )


def test_an_arm_that_is_called_na_can_be_named():
    frame = {"y": Y, "arm": ["NA"] * 3 + ["Vasopressin"] * 3}
    assert jt.Trial.from_frame(frame, y="y", arm="arm", standard="NA").treated.tolist() == ARM


FIELDS = ["x", "auxiliary", "exposure", "event", "covariates", "weights", "cluster", "treated"]


@pytest.mark.parametrize("field", FIELDS)
def test_series_are_never_paired_against_their_index(field):
    y = pd.Series(Y).sort_values(ascending=False)
    with pytest.raises(jt.InputError, match="different indexes"):
        jt.Trial(**{"y": y, "treated": ARM, field: pd.Series(ARM)})


def test_nor_are_they_anywhere_else():
    arm, y = pd.Series(ARM), pd.Series(Y)
    turned = y.sort_values(ascending=False)
    trial = jt.Trial(y=y, treated=arm)
    for call in (
        lambda: jt.Trial.from_frame({"y": turned, "arm": arm}, y="y", treated="arm"),
        lambda: jt.Trial(y=turned, treated=ARM, covariates=arm.to_frame()),
        lambda: jt.rct.roc(arm, turned),
        lambda: jt.rct.calibration(arm, turned / 10),
        lambda: trial.replace(y=turned),
        lambda: trial.subset(turned > 2),
    ):
        with pytest.raises(jt.InputError, match="different indexes"):
            call()
    assert jt.rct.roc(arm[::-1], turned).auc == 1
