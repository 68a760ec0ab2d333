"""A column means in the frame what it meant in the file."""

import gzip
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import jaxtrials as jt
from jaxtrials.engine import as_checks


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


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "trial")


@pytest.mark.parametrize("shown_as", ["%td", "%tdDD/NN/CCYY", "%tw", "%tm", "%tq", "%th"])
def test_stata_dates_are_those_of_pandas(path, shown_as):
    made = pd.DataFrame({"day": np.float32([-30, 0, 125])})
    pyreadstat.write_dta(made, path, variable_format={"day": shown_as})
    expected = pd.read_stata(path).day.dt.strftime("%Y-%m-%d")
    assert jt.read_table(path).day.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("kind", "shown_as", "stored", "expected"),
    [
        ("xport", "MONYY7.", 366, "1961-01-01"),
        ("xport", "E8601DA10.", -1, "1959-12-31"),
        ("xport", "DATETIME20.", 86400 + 90, "1960-01-02 00:01:30"),
        ("xport", "DTDATE9.", 86400, "1960-01-02"),
        ("xport", "HHMM5.", 49.5 * 3600, "49:30:00"),
        ("xport", "TOD8.", 86400 * 3653 + 60, "1970-01-01 00:01:00"),
        ("xport", "TIMEPT.", 7, 7),
        ("xport", "DATE9.", 99999999, 99999999),
        ("sav", "EDATE10", 86400, "1582-10-15"),
        ("sav", "MOYR8", 86400 * 18, "1582-11-01"),
        ("sav", "TIME8", -900, "-00:15:00"),
        ("dta", "%tcHH:MM", 25 * 3600e3, "25:00:00"),
        ("dta", "%tcDDmonCCYY_HH:MM", 25 * 3600e3, "1960-01-02 01:00:00"),
    ],
)
def test_a_format_says_what_a_number_counts(path, kind, shown_as, stored, expected):
    write = getattr(pyreadstat, f"write_{kind}")
    write(pd.DataFrame({"T": [float(stored)]}), path, variable_format={"T": shown_as})
    assert jt.read_table(path)["T"].tolist() == [expected]


@pytest.mark.parametrize("width", [3, 4, 5, 6, 7])
def test_a_short_sas_number_is_the_one_that_was_typed(path, width):
    typed = np.arange(-999, 1000) / np.resize([10, 100, 1000], 1999)
    pyreadstat.write_xport(pd.DataFrame({"X": typed}), path, file_format_version=5)
    content = Path(path).read_bytes()
    start = content.index(b"HEADER RECORD*******OBS") + 80
    head = bytearray(content[:start])
    struct.pack_into(">h", head, content.index(b"HEADER RECORD*******NAMESTR") + 84, width)
    body = np.frombuffer(content, np.uint8, 8 * len(typed), start).reshape(-1, 8)[:, :width]
    Path(path).write_bytes(head + body.tobytes() + b" " * (-body.size % 80))
    assert jt.read_table(path).X.tolist() == typed.tolist()


@pytest.mark.parametrize("text_width", [1, 255, 256, 504, 3000])
def test_the_weight_of_an_spss_file_is_found_after_any_text(path, text_width):
    made = pd.DataFrame({"a": [1, 2], "note": "x" * text_width, "times": [3, 4], "b": [5, 6]})
    pyreadstat.write_sav(made, path, column_labels={"a": "First"}, missing_ranges={"a": [9]})
    content = bytearray(Path(path).read_bytes())
    extra_bytes = 12 + 8  # The label and the missing value of `a`.
    record = (content.index(b"TIMES   ") - 176 - extra_bytes) // 32 + 1
    struct.pack_into("<i", content, 76, record)
    Path(path).write_bytes(content)
    assert jt.read_table(path).attrs["jaxtrials"]["weight"] == "times"


def test_an_encoding_has_the_same_names_for_every_format(path):
    packed = Path(__file__).with_name("four_rows.sas7bdat.gz").read_bytes()
    Path(path).write_bytes(gzip.decompress(packed).replace(b"Placebo", b"Plac\xe9bo"))
    for name in ("latin-1", "latin_1", "iso8859_15", "windows-1252"):
        assert jt.read_table(path, encoding=name).ARM[2] == "Placébo"
    with pytest.raises(jt.InputError, match=r"--encoding klingon\) is not an encoding"):
        jt.read_table(path, encoding="klingon")


def test_na_among_labels_is_warned_of_until_an_option_says_which_it_is(read):
    content = "region,y\nEurope,1\nNA,2\nAsia,3\n"
    with pytest.warns(jt.JaxtrialsWarning, match="'NA' on line 3, read as missing.*--labels"):
        assert read(content).region.count() == 2
    assert read(content, missing="region:NA").region.count() == 2
    assert read(content, labels="region").region.tolist() == ["Europe", "NA", "Asia"]
    assert read(content, labels="region", where="region=NA").y.tolist() == [2]
    with pytest.warns(jt.JaxtrialsWarning, match="read as missing"):
        assert read(content, where="region!=NA").y.tolist() == [1, 3]


def test_na_is_missing_in_a_file_that_writes_it_among_numbers(read):
    content = "site,region,y\nYork,EU,NA\nNA,NA,2\nHull,APAC,3\n"
    assert read(content, columns=["site"]).site.count() == 2
    with pytest.warns(jt.JaxtrialsWarning, match="read as a label.*--missing site:NA"):
        read(content, columns=["site"], labels="site")
    with pytest.warns(jt.JaxtrialsWarning, match="'region' has 'NA'"):
        read(content, columns=["region"])


def test_na_in_a_frame_is_warned_of_unless_it_has_a_value_label(path):
    made = pd.DataFrame({"region": ["NA", "EU", "AP"] * 2, "arm": [0, 1] * 3, "y": np.arange(6.0)})
    with pytest.warns(jt.JaxtrialsWarning) as caught:
        jt.Trial.from_frame(made, y="y", treated="arm", covariates="region")
    assert "'region' has 'NA'" in str(caught[0].message)

    labels = {"region": {"NA": "America", "EU": "Europe", "AP": "Asia"}}
    pyreadstat.write_sav(made, path, variable_value_labels=labels)
    trial = jt.Trial.from_frame(jt.read_table(path), y="y", treated="arm", covariates="region")
    assert trial.covariates.shape == (6, 2)


def test_a_blank_text_is_unequal_to_any_value_and_a_missing_number_is_unknown(read):
    content = "flag,out,code,y\nY,yes,1,1\n,,,2\n,,,3\n"
    for where in ("flag!=Y", "out!=yes"):
        assert read(content, where=where).y.tolist() == [2, 3]
    with pytest.raises(jt.InputError, match="write COLUMN= alone"):
        read(content, where="code!=1")


def test_labels_are_ordered_only_by_codes_that_are_numbers(path):
    labels = {"digit": {"1": "Mild", "2": "Moderate"}, "letter": {"A": "Mild", "B": "Moderate"}}
    made = pd.DataFrame({"digit": ["1", "2"], "letter": ["A", "B"]})
    pyreadstat.write_sav(made, path, variable_value_labels=labels)
    assert jt.read_table(path, where="digit>=Moderate").index.tolist() == [2]
    with pytest.raises(jt.InputError, match="needs numbers"):
        jt.read_table(path, where="letter>=Moderate")


def test_a_frame_that_has_lost_its_codes_says_so(path):
    made = pd.DataFrame({"ARM": [1, 2] * 3, "SITE": [1, 2, 3] * 2, "Y": np.arange(6.0)})
    labels = {"ARM": {1: "No", 2: "Yes"}, "SITE": {1: "Leeds", 2: "York", 3: "Hull"}}
    pyreadstat.write_sav(made, path, variable_value_labels=labels)
    frame = jt.read_table(path)

    lowered = frame.rename(columns=str.lower)
    trial = jt.Trial.from_frame(lowered, y="y", arm="arm", standard=1, covariates="site")
    assert trial.treated.tolist() == [False, True] * 3
    assert trial.source.covariates == ("site[T.York]", "site[T.Hull]")

    merged = frame.merge(made[["Y"]], on="Y")
    assert jt.Trial.from_frame(merged, y="y", arm="arm", standard="no").treated[1]
    with pytest.warns(jt.JaxtrialsWarning, match="does not record their codes"):
        jt.Trial.from_frame(merged, y="y", arm="arm", standard=1)

    renamed = frame.rename(columns={"SITE": "centre"})
    with pytest.warns(jt.JaxtrialsWarning, match="'centre' seems to be the file's 'SITE'"):
        jt.Trial.from_frame(renamed, y="y", arm="arm", standard=1, covariates="centre")


@pytest.mark.parametrize(
    "container",
    [pd.Categorical, pd.CategoricalIndex, lambda sites: pa.array(sites).dictionary_encode()],
)
def test_categories_are_a_factor_in_a_dict(container):
    columns = {"site": container([1, 2, 3] * 2), "arm": [0, 1] * 3, "y": np.arange(6.0)}
    trial = jt.Trial.from_frame(columns, y="y", treated="arm", covariates="site")
    assert trial.covariates.tolist() == [[0, 0], [1, 0], [0, 1]] * 2


def test_categories_that_are_taken_for_amounts_are_warned_of():
    sites = pd.DataFrame({"site": pd.Categorical([1, 2, 3] * 2)})
    for given in (sites, sites.site):
        with pytest.warns(jt.JaxtrialsWarning, match="given as categories"):
            trial = jt.Trial(y=np.arange(6.0), treated=[0, 1] * 3, covariates=given)
        assert [check.name for check in as_checks(trial.source.doubts)] == ["reading"]


def test_a_merged_block_fills_its_first_column_and_no_other(path):
    book = openpyxl.Workbook()
    for row in (["y", "arm", "dose"], [1, "Drug"], [2], [3, "Placebo", 0]):
        book.active.append(row)
    book.active.merge_cells("B2:C3")
    book.save(path)
    with pytest.warns(jt.JaxtrialsWarning, match="'group' on line 2"):
        frame = jt.read_table(path, columns=["group"], rename={2: "group"})
    assert frame.group.tolist() == ["Drug", "Drug", "Placebo"]
    with pytest.raises(jt.InputError, match="a cell merged"):
        jt.read_table(path, columns=["dose"])


def test_an_opendocument_sheet_that_is_too_large_is_called_so(path):
    prefix = "urn:oasis:names:tc:opendocument:xmlns"
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    gap = '<table:table-cell table:number-columns-repeated="900"/>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:body xmlns:office="{prefix}:office:1.0" xmlns:table="{prefix}:table:1.0">'
            f'<table:table table:name="S"><table:table-row>{cell}</table:table-row>'
            f'<table:table-row table:number-rows-repeated="1000000">{gap}</table:table-row>'
            f"<table:table-row>{gap}{cell}</table:table-row></table:table></office:body>",
        )
    with pytest.raises(jt.InputError, match="past the limit of 50,000,000 cells"):
        jt.read_table(path)
