"""The command `rct` on censored times."""

import json
import shlex

import pytest

import jaxtrials as jt
from jaxtrials.app.cli import run
from tests.rct.test_survival import survival, tied_times

FRAME = tied_times(0, n=240).assign(site=lambda frame: frame.index // 120)
SURVIVAL = "--event event --horizon 10"


@pytest.fixture
def rct(tmp_path, capsys):
    def call(flags, frame=FRAME):
        frame.to_csv(tmp_path / "trial.csv", index=False)
        words = shlex.split(f"--arm arm --standard 0 --outcome time {flags}")
        code = run(["rct", str(tmp_path / "trial.csv"), *words])
        return code, *capsys.readouterr()

    return call


def test_counted_rows_give_the_library_s_analysis_of_the_patients(rct):
    counted = FRAME.value_counts().rename("n").reset_index()
    further = "--margin 0.1 --better higher --by site --baseline-table 'C(site)'"
    code, out, err = rct(f"{SURVIVAL} --weights n {further} --level 0.9 --json", counted)
    assert (code, err) == (0, "")

    found = json.loads(out)
    expected = survival(FRAME)
    assert found["conf_int"] == pytest.approx(expected.conf_int(0.9))
    assert found["non_inferiority"]["conf_int"] == pytest.approx(expected.conf_int(0.9))
    assert found["log_rank"]["p_value"] == pytest.approx(expected.log_rank.p_value)
    assert jt.from_json(out).baseline_table is not None
    for row, (_, group) in zip(found["subgroups"]["rows"], FRAME.groupby("site"), strict=True):
        own = survival(group)
        figures = (row["n_new"], row["effect"], row["low"], row["high"])
        assert figures == pytest.approx((60, own.effect, *own.conf_int(0.9)))


@pytest.mark.parametrize(
    "flag",
    [
        "--cluster site",
        "--covariates site",
        "--sampling-weights site",
        "--change-from site",
        "--bootstrap 100",
        "--variance sandwich",
        "--incomplete weight",
        "--positive 1",
        "--margin-scale ratio --margin 0.8 --better higher",
    ],
)
def test_other_options_are_refused_by_name(rct, flag):
    code, _, err = rct(f"{SURVIVAL} {flag}")
    assert code
    assert flag.split()[0] in err


@pytest.mark.parametrize("flags", ["", "--covariates event"])
def test_means_of_censored_times_are_doubted_once(rct, flags):
    code, out, err = rct(f"{flags} --json")
    assert (code, err.count("looks like a censored time")) == (0, 1)
    assert [finding["flag"] for finding in json.loads(out)["findings"]].count("censoring_code") == 1


def test_a_fault_in_an_unused_column_neither_stops_the_analysis_nor_hides_the_doubt(rct):
    frame = FRAME.assign(note=1, other=2).rename(columns={"other": "note"})
    code, _, err = rct("", frame)
    assert (code, err.count("Warning"), "censored time" in err) == (0, 1, True)


def test_the_report_has_the_curves_the_test_and_the_methods(rct, tmp_path):
    margin = "--margin 0.1 --better lower"
    code, _, _ = rct(f"{SURVIVAL} --level 0.9 {margin} --report {tmp_path / 'out.html'}")
    page = (tmp_path / "out.html").read_text()
    assert code == 0
    for words in ("pointwise 90% band", "log-rank test gives", "Kaplan and Meier 1958"):
        assert words in page
    assert "The side of the margin" in page
