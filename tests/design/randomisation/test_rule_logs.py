import csv
import io
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtrials as jt
from jaxtrials import design

BAND = jt.between(-1.5, 6.3)
BLOCKS = design.PermutedBlocks(lengths=4, arms=["Placebo", "Drug"], strata={"site": ["A", "B"]})


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.csv"


def fill(log, xs, allocation=BAND, scheme=BLOCKS):
    levels = {"site": "A"} if scheme is BLOCKS else None
    first = {"start": True, "scheme": scheme, "allocation": allocation, "seed": "k"}
    return [
        design.randomise_patient(log, id=f"P{i}", x=x, levels=levels, **({} if i else first))
        for i, x in enumerate(xs)
    ]


@pytest.mark.parametrize(
    "rule",
    [
        *(BAND, jt.between(-1.5, 6.3, "below", 2 / 3)),
        *(make(6.3) for make in (jt.above, jt.at_or_above, jt.below, jt.at_or_below)),
    ],
)
def test_the_basis_is_the_rules_probability_even_on_an_edge(log, rule):
    xs = [-2, -1.5, -1.5000001, 0, 6.3, (6.2 + 6.4) / 2, np.float32(6.3), 6.3000001, 1e20]
    for x, given in zip(xs, fill(log, xs, rule, None), strict=True):
        chance = float(rule.probability(rule.snapped(np.asarray(x))))
        assert given.basis == {0: "standard", 1: "assured"}.get(chance, "randomised")
        assert chance != (given.arm == "standard")
    kept = design.read_log(log)
    assert kept.allocation.describe() == rule.describe()
    assert jt.from_json(kept.to_json()) == kept
    assert jt.from_json(given.to_json()) == given
    assert pd.read_csv(log).x.tolist() == kept.to_frame().x.tolist()


def test_the_band_alone_uses_up_the_schemes_list(log):
    given = fill(log, [0, 9, 1, -3, 2, 9, 9, 3, 4, -3, 5, 6, 0])
    listed = design.randomisation_list(BLOCKS, n=8, seed="k").to_frame().query("site == 'A'")
    assert [each.arm for each in given if each.basis == "randomised"] == listed.arm.tolist()
    assert {each.arm for each in given if each.basis == "assured"} == {"Drug"}
    assert re.search(r"basis +randomised +4 +4", design.read_log(log).summary())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"allocation": jt.between(-1.5, 6.4)}, "rule on x differs"),
        ({"allocation": jt.between(-1.5, 6.3, "below")}, "rule on x differs"),
        ({"allocation": jt.between(-1.5, 6.3, share=0.6)}, "rule on x differs"),
        ({"allocation": jt.above(6.3)}, "rule on x differs"),
        ({"allocation": (1, 2)}, "such as jt.between"),
        ({"x": None}, "patient's x"),
        ({"x": np.nan}, "finite"),
        ({"x": "=1+1"}, "finite"),
    ],
)
def test_a_later_call_cannot_change_the_rule_or_leave_out_x(log, given, message):
    fill(log, [0])
    before, patient = log.read_bytes(), {"id": "Q", "levels": {"site": "B"}, "x": 1}
    with pytest.raises(jt.InputError, match=message):
        design.randomise_patient(log, **patient | given)
    assert log.read_bytes() == before
    assert design.randomise_patient(log, **patient, allocation=BAND, scheme=BLOCKS).number == 2


@pytest.mark.parametrize(
    ("rule", "scheme", "message"),
    [
        (jt.between(0, 1, share=0.25), design.Simple(), "ratio 3:1"),
        (jt.between(0, 1, share=1e-4), None, "no ratio"),
        (BAND, design.Simple(arms=["a", "b", "c"]), "needs two"),
        (BAND, design.Simple(arms=["New", "Old"]), "standard treatment first"),
        (BAND, design.Simple(strata={"X": [1, 2]}), "own column"),
        (jt.above(1), design.PermutedBlocks(), "randomises nobody"),
        (None, design.Simple(), "no rule on x"),
    ],
)
def test_a_scheme_that_contradicts_the_rule_starts_no_log(log, rule, scheme, message):
    with pytest.raises(jt.InputError, match=message):
        fill(log, [0], rule, scheme)
    assert not log.exists()


def test_a_log_of_format_1_takes_no_rule_and_stays_in_its_format(log):
    shutil.copyfile(Path(__file__).with_name("stored") / "log-format-1.csv", log)
    patient = {"id": "Q", "levels": {"age": ">50", "nodes": "-"}}
    with pytest.raises(jt.InputError, match="which has none"):
        design.randomise_patient(log, **patient, x=1, allocation=BAND)
    assert "basis" not in design.randomise_patient(log, **patient).headline()
    assert set(pd.read_csv(log).format_version) == {1}


def test_what_a_spreadsheet_does_to_x_is_undone(log):
    fill(log, [-2.5, 1234.5, 7, 0.00001, 1 / 3])
    original = log.read_text()
    rows = list(csv.reader(io.StringIO(original)))
    for row, shown in zip(rows[1:], ["-2,50", "1.234,50", "7,00", "1,00E-05", "0,33"], strict=True):
        row[2] = shown
    with log.open("w", newline="") as file:
        csv.writer(file, delimiter=";").writerows(rows)
    with pytest.raises(jt.InputError, match=r"line 6.*or an x"):
        design.restore_file(log)
    with pytest.warns(jt.JaxtrialsWarning, match="rounded in column 'x' on line 6"):
        design.restore_file(log, originals=[repr(1 / 3)])
    assert log.read_text() == original


def test_a_workbook_keeps_all_the_digits_of_a_mean_of_readings(log):
    fill(log, [-457 / 3, 0.1 + 0.2, 457 / 3])
    pd.read_csv(log).to_excel(log.with_name("book.xlsx"), index=False)
    with pytest.warns(jt.JaxtrialsWarning, match="saved as a workbook"):
        design.restore_file(log.with_name("book.xlsx"))
    assert log.with_name("book.csv").read_text() == log.read_text()


@pytest.mark.parametrize(
    ("old", "new"),
    [(",9,", ",8,"), (",assured,", ",randomised,"), ("6.3]", "9.5]"), ('""above', '""aside')],
)
def test_an_edited_x_basis_or_rule_is_refused(log, old, new):
    fill(log, [0, 9])
    log.write_text(log.read_text().replace(old, new))
    for read in (design.read_log, design.restore_file):
        with pytest.raises(jt.InputError, match="edited"):
            read(log)
