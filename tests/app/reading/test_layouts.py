"""Choosing rows, filling down, pairing visits and joining sheets, on invented patients."""

import numpy as np
import openpyxl
import pytest

from jaxtrials import InputError, JaxtrialsWarning
from jaxtrials.app.reading import read_table

LONG = """id,arm,visit,age,day,sbp
p1,Drug,Baseline,70,2024-01-05,150
p2,Placebo,Baseline,50,2024-02-01,140
p2,,Week 12,50,2024-05-01,141
P1,Drug,week 12,70,2024-04-05,135
p3,Drug,Baseline,65,2024-03-01,160
"""
ROWS = LONG.replace("id,", "code,", 1)
PAIRED = {"id": "id", "visit": "visit"}


@pytest.mark.parametrize(
    ("where", "lines"),
    [
        ("visit=Week 12", [4, 5]),
        ("Visit == 'week 12'", [4, 5]),
        ({"age": [50, 65]}, [3, 4, 6]),
        ("age!=50.0", [2, 5, 6]),
        (["age>=65", "visit!=Week 12"], [2, 6]),
        (["age>50", "age<70"], [6]),
        ("day<=2024-02-01", [2, 3]),
        ("arm=", [4]),
        ("arm!=Drug", [3, 4]),
        ("arm!=", [2, 3, 5, 6]),
    ],
)
def test_where(read, where, lines):
    frame = read(ROWS, columns=["sbp"], where=where)
    assert (list(frame), list(frame.index)) == (["sbp"], lines)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "visit"}, "is no condition"),
        ({"where": "visit=Week 13"}, "does not have. It holds 'Baseline', 'Week 12'"),
        ({"where": "visit>2"}, "needs numbers"),
        ({"where": "age>5 and age<9"}, "repeat --where"),
        ({"where": "vist=1"}, "nearest names are 'visit'"),
        ({"where": ["age>60", "age<60"]}, "No row has age>60 and age<60"),
        ({"columns": ["sbp.Baseline"]}, "If 'Baseline' is a visit.*--visit"),
        (PAIRED | {"columns": ["Baseline"]}, "written COLUMN.VISIT"),
        (PAIRED | {"columns": ["sbp.Baseline"], "missing": "sbp.Baseline:9"}, "without visit"),
        ({"visit": "visit"}, r"\(--id\)"),
        ({"id": "id"}, "id 'p2' on lines 3, 4.*--visit"),
        (PAIRED, r"changes between.*lines 2, 5.*sbp\.Baseline, sbp\.Week12"),
        (PAIRED | {"columns": ["sbp.Week1"]}, "names no single visit"),
        ({"id": "id", "visit": "age"}, "id 'p2' at age 50 on lines 3, 4"),
        ({"id": "id", "visit": "arm"}, "no visit on line 4"),
    ],
)
def test_refusals(read, options, message):
    with pytest.raises(InputError, match=message):
        read(LONG, **{"columns": ["sbp"]} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "arm=Drug"}, "no value to judge.*line 4"),
        ({"where": "visit!=Week 13"}, "does not have"),
        ({"missing": 999}, "--missing 999. matched nothing"),
        ({"recode": {"sbp:<5": 2}}, "matched nothing: column 'sbp' holds '150'"),
        ({"missing": "age:50"}, "'age' is not used.*--where 'age!=50'"),
    ],
)
def test_doubts(read, options, message):
    with pytest.warns(JaxtrialsWarning, match=message):
        read(ROWS, columns=["sbp"], **options)


def test_an_id_that_repeats_is_spoken_of_unless_it_is_used(read):
    with pytest.warns(JaxtrialsWarning, match="5 rows hold only 3 ids.*--visit visit"):
        read(LONG, columns=["sbp"])
    assert len(read(LONG, columns=["sbp", "id"])) == 5
    assert len(read(LONG, columns=["sbp"], where="visit=Baseline")) == 3


def test_a_sentinel_is_spoken_of_until_it_is_settled(read):
    content = "a,x\n" + "\n".join(f"1,{x}" for x in [-99, -99, 139, 143, 150, 145])
    for options in ({}, {"where": "x>0", "columns": ["a"]}, {"where": "x<145", "columns": ["a"]}):
        with pytest.warns(JaxtrialsWarning, match="lines 2, 3.*--missing -99"):
            read(content, **options)
    assert read(content, missing=-99).x.mean() == 144.25
    assert read(content, recode={"x:-99": -99}).x.min() == -99


def test_rows_that_are_left_out_cannot_be_ambiguous(read):
    assert list(read("test,x\nsbp,140\nurine,trace\nsbp,150\n", where="test=sbp").x) == [140, 150]


def test_a_unit_can_be_taken_off(read):
    content = "w;cost\n60 kg;$5\n70,5KG;$6\n80;$7\n"
    frame = read(content, recode={"w:* kg": "*", "$*": "*"})
    assert frame.to_dict("list") == {"w": [60, 70.5, 80], "cost": [5, 6, 7]}


def test_fill_down_fills_only_blanks(read):
    frame = read("arm,x\n,0\nA,1\n,2\nN/A,3\nB,4\n ,5\n", fill_down="Arm")
    assert list(frame.arm.fillna("-")) == list("-AA-BB")


def test_visits_are_paired_by_id_and_not_by_position(read):
    frame = read(LONG, columns=["arm", "sbp.baseline", "sbp_week_12"], **PAIRED)
    assert frame.fillna(0).to_dict("list") == {
        "arm": ["Drug", "Placebo", "Drug"],
        "sbp.baseline": [150, 140, 160],
        "sbp_week_12": [135, 141, 0],
        "id": ["p1", "p2", "p3"],
    }
    assert list(read(LONG, **PAIRED))[-3:] == ["day.Week12", "sbp.Baseline", "sbp.Week12"]
    chosen = read(LONG, columns=["sbp.Week12"], where="sbp.Baseline<150", **PAIRED)
    assert chosen["sbp.Week12"].to_dict() == {"p2": 141}


@pytest.fixture
def book(tmp_path):
    def book(formats=(), **sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name.replace("_", " "))
            for row in rows:
                sheet.append(row)
        for row, code in enumerate(formats, 2):
            sheet.cell(row, 2).number_format = code
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return book


FIRST = [["id", "arm", "sbp"], [1, "Drug", 150], [2, "Placebo", 140], [3, "Drug", 160]]
LATER = [["Follow-up"], ["ID", "sbp", "hr"], [4, 120, 60], [2, 141, 62], [1, 135, 61]]


def test_sheets_are_joined_by_id_and_the_unmatched_are_counted(book):
    path = book(Notes=[["Item", "Meaning"], ["hr", "pulse"]], Baseline=FIRST, Week_12=LATER)
    columns = ["arm", "sbp.Baseline", "sbp.Week12", "hr"]
    with pytest.warns(JaxtrialsWarning, match=r"lacks 1 of the 4 patients \(id [34]\)") as caught:
        frame = read_table(path, columns=columns, id="id")
    assert len(caught) == 2
    np.testing.assert_array_equal(
        frame[columns[1:]],
        [[150, 135, 61], [140, 141, 62], [160, np.nan, np.nan], [np.nan, 120, 60]],
    )
    both = read_table(path, columns=["hr"], id="id", where=["arm=Drug", "id<3"])
    assert both.hr.to_dict() == {"1": 61}
    with pytest.raises(InputError, match=r"'arm' on 'Baseline'; 'hr' on 'Week 12'.*--id id"):
        read_table(path, columns=["arm", "hr"])
    with pytest.warns(JaxtrialsWarning, match=r"'Week 12' has other values.*sbp\.Week12"):
        read_table(path, columns=["arm", "sbp"])
    with pytest.raises(InputError, match=r"differs between.*id 1, 2.*sbp\.Baseline, sbp\.Week12"):
        read_table(path, columns=["arm", "sbp", "hr"], id="id", where="id<3")


def test_a_sheet_of_visits_joins_a_sheet_of_patients(book):
    visits = [["id", "week", "hr"], *([i, w, 60 + i + w] for w in (12, 0) for i in (3, 2, 1))]
    path = book(Patients=FIRST, Visits=visits)
    frame = read_table(path, columns=["arm", "hr.0", "hr.12"], id="id", visit="week")
    assert frame.loc["2"].tolist() == ["Placebo", 62, 74, "2"]
    assert list(read_table(path, columns=["arm", "hr"], id="id", where="week=0").hr) == [61, 62, 63]
    with pytest.raises(InputError, match=r"On sheet 'Visits'.*lines 2, 5.*--visit"):
        read_table(path, columns=["arm", "hr"], id="id")


@pytest.mark.parametrize(
    ("code", "shown"), [("[m]", 90), ("[mm]", 90), ("[h]", 1.5), ('[ss]" s"', 5400)]
)
def test_an_elapsed_time_is_in_the_unit_that_is_shown(book, code, shown):
    path = book([code] * 2, Data=[["arm", "t"], ["A", 90 / 1440], ["B", 1800 / 1440]])
    assert list(read_table(path).t) == [shown, 20 * shown]


@pytest.mark.parametrize(
    ("codes", "amount"), [(["[h]:mm:ss"] * 2, 1.5), (["[mm]:ss"] * 2, 90), (["[m]", "[h]"], 90)]
)
def test_a_time_in_several_units_is_read_in_the_first_and_says_so(book, codes, amount):
    path = book(codes, Data=[["arm", "t"], ["A", 90 / 1440], ["B", 90 / 1440]])
    with pytest.warns(JaxtrialsWarning, match="'t' holds elapsed times.*read as (hours|minutes)"):
        assert list(read_table(path).t) == [amount] * 2


def test_a_header_of_two_rows(read):
    content = "id,arm,Baseline,,Week 12,\n,,SBP,DBP,SBP,DBP\n1,A,141,86,140,88\n2,B,150,95,147,95\n"
    with pytest.raises(InputError, match=r"under 'Baseline', 'Week 12'.*--rename 6=DBP_Week12"):
        read(content, columns=["arm", "dbp"])
    frame = read(content, columns=["arm", "after"], rename={6: "after"})
    assert frame.to_dict("list") == {"arm": ["A", "B"], "after": [88, 95]}
