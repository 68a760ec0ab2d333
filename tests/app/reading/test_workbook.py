import datetime
import zipfile

import openpyxl
import pytest

from jaxtrials import InputError, JaxtrialsWarning
from jaxtrials.app.reading import read_table

ROWS = [["arm", "x"], ["Drug", 1.234], ["Placebo", 2]]


@pytest.fixture
def save(tmp_path):
    def save(rows=None, *, merge=(), hide=(), edit=None, cells=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, content in (sheets or {"Data": rows}).items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hide else "visible"
            for row in content:
                sheet.append(row)
        for area in merge:
            sheet.merge_cells(area)
        for place, value in (cells or {}).items():
            sheet[place] = value
        book.save(tmp_path / "saved.xlsx")
        if edit is None:
            return tmp_path / "saved.xlsx"
        with (
            zipfile.ZipFile(tmp_path / "saved.xlsx") as saved,
            zipfile.ZipFile(tmp_path / "edited.xlsx", "w") as edited,
        ):
            for name in saved.namelist():
                edited.writestr(name, edit(saved.read(name).decode().replace(" />", "/>")))
        return tmp_path / "edited.xlsx"

    return save


def test_a_table_below_a_merged_title_keeps_its_row_numbers(save):
    rows = [[], [None, "A trial"], [], *([None, *row] for row in ROWS)]
    frame = read_table(save(rows, merge=["B2:C2"]))
    assert frame.to_dict() == {"arm": {5: "Drug", 6: "Placebo"}, "x": {5: 1.234, 6: 2}}


def test_the_decimal_mark_applies_only_to_numbers_stored_as_text(save):
    frame = read_table(save([*ROWS, ["Drug", "1.234"], ["Drug", "2,5"]]), decimal=",")
    assert list(frame["x"]) == [1.234, 2, 1234, 2.5]


def test_booleans_dates_and_ids(save):
    day = datetime.datetime(2024, 2, 1)
    frame = read_table(save([["id", "well", "day"], ["007", True, day], [7, "no", day.date()]]))
    assert frame.to_dict("list") == {
        "id": ["007", "7"],
        "well": [True, False],
        "day": ["2024-02-01"] * 2,
    }


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("#DIV/0!", "'#DIV/0!' on line 4: a spreadsheet error"),
        ("=B2+B3", "line 4: a formula saved without its value"),
        (datetime.date(2024, 2, 1), "'2024-02-01' on line 4, among numbers"),
        (True, "'TRUE' on line 4, among numbers"),
    ],
)
def test_a_cell_that_is_no_number_blocks_only_its_column(save, cell, message):
    path = save([*ROWS, ["Drug", cell]])
    with pytest.raises(InputError, match=message):
        read_table(path, columns=["x"])
    assert len(read_table(path, columns=["arm"])) == 3


def test_a_formula_gives_its_stored_value_unless_that_is_a_placeholder(save):
    def stored(value):
        return save([*ROWS, ["Drug", "=B3*2"]], edit=lambda xml: xml.replace("<v/>", value))

    assert list(read_table(stored("<v>4</v>"))["x"]) == [1.234, 2, 4]
    with pytest.raises(InputError, match="without its value"):
        read_table(stored("<v>0</v>"))


def test_merged_cells(save):
    with pytest.warns(JaxtrialsWarning, match="'arm' on line 3"):
        frame = read_table(save([*ROWS, [None, 3]], merge=["A3:A4"]))
    assert list(frame["arm"]) == ["Drug", "Placebo", "Placebo"]
    with pytest.raises(InputError, match="line 3: a cell merged"):
        read_table(save(ROWS, merge=["A3:B3"]))


def test_notes_hidden_sheets_and_other_tables_do_not_compete(save):
    assert len(read_table(save(Notes=[["Read me"]], Data=ROWS, Old=ROWS[:2], hide=["Old"]))) == 2
    path = save(Sites=[["site", "town"], [1, "Leeds"]], Data=ROWS)
    assert list(read_table(path, columns=["arm", "X"])["X"]) == [1.234, 2]
    with pytest.raises(InputError, match="nearest names are 'arm'"):
        read_table(path, columns=["arms", "x"])


def test_two_possible_sheets_need_a_choice(save):
    path = save(Interim=ROWS[:2], Final=ROWS)
    with pytest.raises(InputError, match=r"'Interim', 'Final'.*--sheet"):
        read_table(path, columns=["arm", "x"])
    assert len(read_table(path, sheet="final")) == 2
    with pytest.raises(InputError, match="no sheet 'Last'"):
        read_table(path, sheet="Last")


def test_a_stray_cell_in_the_far_corner_is_refused_before_loading(save):
    with pytest.raises(InputError, match="50,000,000 cells"):
        read_table(save(ROWS, cells={"ZZ100000": 1}))


def test_opendocument(tmp_path):
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    number = '<table:table-cell office:value-type="float" office:value="1.5"/>'
    rows = row(text.format("arm"), text.format("x")) + row(text.format("Drug"), number)
    with zipfile.ZipFile(tmp_path / "trial.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="Data">{rows}</table:table>')
    assert read_table(tmp_path / "trial.ods").to_dict() == {"arm": {2: "Drug"}, "x": {2: 1.5}}
