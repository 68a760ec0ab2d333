"""The layout of text files: encodings, delimiters, headers and ragged rows."""

import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxtrials import InputError
from jaxtrials.app.reading import limits, read_table
from tests.shared_data import shared_path

CLEAN = "arm,sbp,well,site\nDrug,141.5,yes,Zürich\nPlacebo,,no,Leeds\nDrug,-3.25,yes,Leeds\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = {
    "arm": ["Drug", "Placebo", "Drug"],
    "sbp": [141.5, np.nan, -3.25],
    "well": pd.array([True, False, True]),
    "site": ["Zürich", "Leeds", "Leeds"],
}
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-32", "cp1252"]},
    **{name: CLEAN.encode(name) for name in ["utf-16-le", "utf-16-be"]},
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "  "),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "A trial\n\n" + CLEAN,
    "titles with commas": "Trial 7, final\nLeeds, 2024\n" + EUROPEAN,
    "padded title": "A trial,,,\n,,,\n" + CLEAN,
    "export details": "Exported:,2024-01-02,,\nStudy,ABC\n# by the registry\n" + CLEAN,
    "group headings": "Design,Results,,Place\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n , ,,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "stray spaces": CLEAN.replace(",", " ,\u00a0"),
    "padded quotes": CLEAN.replace("Drug", ' "Drug" '),
    "letter case": CLEAN.replace("Drug,-", "DRUG,-").replace("yes,L", "TRUE,L"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    **{code: CLEAN.replace(",,", f",{code},") for code in ["NA", "N/A", "n/a", ".", "#N/A", ".a"]},
}


@pytest.mark.parametrize("columns", [None, list(EXPECTED)])
@pytest.mark.parametrize("form", FORMS)
def test_every_ordinary_form_gives_the_clean_table(read, form, columns):
    frame = read(FORMS[form], columns=columns)
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), pd.DataFrame(EXPECTED))


def test_the_index_counts_titles_blank_lines_and_line_breaks_in_cells(read):
    frame = read('Title\n\nx,note\n1,"two\nlines"\n\n2,\n,only a note\n', columns=["x"])
    assert frame.index.name == "line"
    assert list(frame.index) == [4, 7, 8]


def test_columns_come_back_as_requested_and_others_cannot_block(read):
    frame = read("SBP ,crp,a,a\n1,<50,1,2\n2,60,3,4\n", columns=["sbp"])
    assert frame.to_dict("list") == {"sbp": [1, 2]}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("kg, dry;cm, tall\n1,5;2,5\n", {"kg, dry": [1.5], "cm, tall": [2.5]}),
        ("x,drugs\n1,a;b\n2,c;d\n", {"x": [1, 2], "drugs": ["a;b", "c;d"]}),
        ('"x" "y"\n"1" 5 6\n"2" 7 8\n', {"column 1": [1, 2], "x": [5, 7], "y": [6, 8]}),
        (",x\n0,5\n1,6\n", {"column 1": [0, 1], "x": [5, 6]}),
        ("a,,c\np,q,r\n", {"a": ["p"], "column 2": ["q"], "c": ["r"]}),
        ("id,2019,2020\n1,5,6\n", {"id": [1], "2019": [5], "2020": [6]}),
        ("x\n1\n2\n", {"x": [1, 2]}),
        ("hip,x\n" + "Total,1\n" * 5, {"hip": ["Total"] * 5, "x": [1] * 5}),
        ("name,x\nMax,1\nAda,2\n", {"name": ["Max", "Ada"], "x": [1, 2]}),
    ],
)
def test_awkward_layouts(read, content, expected):
    assert read(content).to_dict("list") == expected


@pytest.mark.parametrize(
    ("content", "message", "remedy", "x"),
    [
        ("x,y,x\n1,2,3\n", "Columns 1, 3 on line 1.*--rename 3=x_2", {"rename": {1: "w"}}, [3]),
        ("x,y\n1,2\n3\n", "line 3 has 1.*--skip-line 3", {"skip_lines": [3]}, [1]),
        ("x,y\n1,2\n3,5,\n4,6\n", "line 3 has 3", {"skip_lines": [3]}, [1, 4]),
        ("x,y\nmmHg,kg\n1,2\n", "'mmHg' on line 2.*--skip-line 2", {"skip_lines": 2}, [1]),
        ("n,x\nA,1\nTotal,1\nSD,0\n", "line 3 --skip-line 4", {"skip_lines": [3, 4]}, [1]),
        ("n,x\nMean,1\nB,2\n", "'Mean'.*--labels n", {"labels": "n"}, [1, 2]),
        ("n,x\nA,1\nB,2\nC,4\n,7\n", "Line 5 holds the sum", {"skip_lines": [5]}, [1, 2, 4]),
        ("x,y\n1,Москва\n".encode("cp1251"), "line 2.*--encoding", {"encoding": "cp1251"}, [1]),
        ("x,y\n1,Łódź\n".encode("cp1250"), "line 2.*--encoding", {"encoding": "cp1250"}, [1]),
    ],
)
def test_a_doubt_is_named_and_its_option_settles_it(read, content, message, remedy, x):
    with pytest.raises(InputError, match=message):
        read(content, columns=["x"])
    assert list(read(content, columns=["x"], **remedy)["x"]) == x


@pytest.mark.parametrize(
    ("content", "given", "message"),
    [
        (CLEAN, {"columns": ["spb"]}, "nearest names are 'sbp'"),
        (CLEAN, {"columns": ["Placebo"]}, "no column 'Placebo'"),
        (CLEAN, {"labels": ["sit"]}, "nearest names are 'site'"),
        (CLEAN, {"sheet": "A"}, "does not apply"),
        (CLEAN, {"encoding": "klingon"}, "no text encoding"),
        (CLEAN, {"delimiter": "::"}, "one character"),
        (CLEAN, {"decimal": ";"}, "decimal"),
        (CLEAN, {"header_line": 0}, "counted from 1"),
        (CLEAN, {"rename": {9: "x"}}, "from 1 to 4"),
        ("\n" + CLEAN, {"header_line": 1}, "--header-line 2"),
        ("1,Drug,yes,NA\n2,Drug,no,5\n", {}, "Line 1 .* looks like data"),
        ("1,2\nx,y\n3,4\n", {"columns": ["x", "y"]}, "Line 1 .* above .*--header-line 2"),
        ('"x,y"\n"1,2"\n', {}, "each one quoted cell"),
        ("x y z\n1 2,5 3\n4 5,5 6\n", {}, "--delimiter space"),
        ("x,y\n1,5,2\n3,5,4\n", {}, "line 2 has 3"),
        ('x,y\n1,"a\n2,b\n', {}, "Line 2 has a quotation mark"),
        ('x,y\n1,"a\n2,b\n3,c"\n4,d\n', {}, "Line 2 has a quotation mark"),
        ("x,y\n", {}, "no rows of data"),
        ("", {}, "no table"),
        (gzip.compress(b"x,y\n1,2\n", mtime=0), {}, "compressed"),
        ("<html><table>", {}, "HTML"),
        (b"PK\x03\x04 cut short", {}, "cannot be read as a workbook"),
    ],
)
def test_refusals(read, content, given, message):
    with pytest.raises(InputError, match=message):
        read(content, **given)


def test_header_line_and_delimiter_override_the_guess(read):
    frame = read("a:b\nx:y\n1:2\n", header_line=2, delimiter=":")
    assert frame.to_dict() == {"x": {3: 1}, "y": {3: 2}}


def test_an_absent_file(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*absent\.csv"):
        read_table(tmp_path / "absent.csv")


def test_the_size_limits(read, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match="500,000,000 bytes"):
        read_table(tmp_path / "huge.csv")
    with pytest.raises(InputError, match="5,000,000 rows"):
        read(b"x\n" + b"1\n" * (limits.MAX_ROWS + 1))


def test_a_csv_loads_no_other_reader(tmp_path):
    (tmp_path / "trial.csv").write_text("x,y\n1,2\n")
    script = (
        "import sys; from jaxtrials.app.reading import read_table;"
        "assert 'pandas' not in sys.modules; read_table(sys.argv[1]);"
        "assert not {'python_calamine', 'pyreadstat', 'pyarrow.parquet'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "trial.csv"], check=True)


@pytest.mark.filterwarnings("ignore:Column .* looks like a patient id")
@pytest.mark.filterwarnings("ignore:Mismatched null-like")
def test_real_trials_read_as_pandas_reads_them():
    paths = sorted(shared_path("data").glob("*.csv"))
    assert paths
    for path in paths:
        ours = read_table(path).reset_index(drop=True)
        theirs = pd.read_csv(path, na_values=["."])
        for name in ours.select_dtypes("boolean"):
            words = theirs[name].astype("string").str.lower()
            theirs[name] = words.isin(["yes", "true"]).astype("boolean").mask(words.isna())
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-13, atol=0)
