import csv
import datetime
import io
import re
from pathlib import Path

import openpyxl
import pytest

from jaxtrials import InputError, JaxtrialsWarning
from jaxtrials.design import (
    PermutedBlocks,
    Simple,
    randomisation_list,
    randomise_patient,
    read_list,
    read_log,
    restore_file,
)

STORED = Path(__file__).parent / "stored"
SITES = ["01", "Köln", "1-2", "true", "1.10", "1.1", "+"]
IDS = ["001", "002", "0010", "3-4", "12E3", "Zoë", "-7", "1.50", "12345678901234567"]
SCHEME = PermutedBlocks(arms=["Placebo", "+Drug"], strata={"site": SITES})
# What Excel shows for each, once it has been opened as CSV.
EXCEL = {"01": "1", "1-2": "01-Feb", "true": "TRUE", "1.10": "1.1", "001": "1", "002": "2"}
EXCEL |= {"0010": "10", "3-4": "04-Mar", "12E3": "1.20E+04", "1.50": "1.5", "007": "7"}
EXCEL |= {"12345678901234567": "12345678901234500"}


def make_log(path, ids=IDS, scheme=SCHEME, seed="007"):
    for i, patient in enumerate(ids):
        levels = {name: choices[i % len(choices)] for name, choices in scheme.strata}
        randomise_patient(path, id=patient, levels=levels, start=not i, scheme=scheme, seed=seed)
    return path.read_bytes()


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    randomisation_list(SCHEME, n=10, seed="007").write(folder / "list.csv")
    return {"log": make_log(folder / "log.csv"), "list": (folder / "list.csv").read_bytes()}


def table(content):
    return list(csv.reader(io.StringIO(content.decode())))


def saved(rows, encoding="utf-8", **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue().encode(encoding, "replace")


def mapped(rows, change):
    return [[change.get(cell, cell) for cell in row] for row in rows]


def workbook(rows):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append([int(cell) if re.fullmatch(r"\d{1,9}", cell) else cell for cell in row])
    book.save(content)
    return content.getvalue()


def everything(rows):
    header, *body = mapped(rows, EXCEL)
    body = [[*row, "", ""] for row in [header, *sorted(body, reverse=True), [""] * len(header)]]
    return saved(body, "cp1252", delimiter=";")


def restores(path, damaged, original, cause, **options):
    path.write_bytes(damaged)
    with pytest.warns(JaxtrialsWarning, match=cause):
        result = restore_file(path, **options)
    assert path.read_bytes() == original
    assert Path(f"{path}.1.bak").read_bytes() == damaged
    return result


def refuses(path, damaged, cause, **options):
    path.write_bytes(damaged)
    with pytest.raises(InputError, match=cause):
        restore_file(path, **options)
    assert path.read_bytes() == damaged
    assert not list(path.parent.glob("*.bak"))


@pytest.mark.parametrize("kind", ["log", "list"])
@pytest.mark.parametrize(
    ("save", "cause"),
    [
        (lambda rows: saved(rows, delimiter=";"), "semicolons"),
        (lambda rows: saved(rows, "utf-16", delimiter="\t"), "utf-16; tabs"),
        (lambda rows: saved(rows, "utf-16-be"), "utf-16-be"),
        (lambda rows: saved(rows, "cp1252"), "cp1252"),
        (lambda rows: saved(rows, "mac-roman", lineterminator="\r"), "mac-roman"),
        (lambda rows: saved(rows, "cp850"), "cp850"),
        (lambda rows: saved(rows).decode("cp1252").encode("utf-8-sig"), "garbled"),
        (lambda rows: b"sep=;\r\n" + saved(rows, delimiter=";"), "above the headings"),
        (lambda rows: saved([[*row, "", ""] for row in rows]), "empty columns"),
        (lambda rows: saved([*rows, [""] * len(rows[0])]), "empty rows"),
        (lambda rows: saved([rows[0], *rows[:0:-1]]), "rows sorted"),
        (lambda rows: saved(rows[::-1]), "rows sorted"),
        (lambda rows: saved([[row[1], row[0], *row[2:]] for row in rows]), "columns moved"),
        (lambda r: saved([[s] for s in saved(r).decode().splitlines()], delimiter=";"), "one cell"),
        (lambda rows: saved(mapped(rows, {"01": "1"})), "zeros lost in column 'site' on lines 2"),
        (lambda rows: saved(mapped(rows, {"007": "7"})), "zeros lost in column 'seed'"),
        (lambda rows: saved(mapped(rows, {"1": "1,00", "1.10": "1,1"})), "numbers reformatted"),
        (lambda rows: saved(mapped(rows, {"1-2": "01. Feb"})), "dates in column 'site'"),
        (lambda rows: saved(mapped(rows, {"1-2": "46054"})), "dates in column 'site'"),
        (lambda rows: saved(mapped(rows, {"true": "WAHR"})), "TRUE or FALSE"),
        (lambda rows: saved(mapped(rows, {"'+Drug": "#NAME?"})), "formula in column 'arm'"),
        (lambda r: saved([[s, ""] for s in saved(r).decode().splitlines()], delimiter=";"), "one"),
        (workbook, "workbook"),
        (everything, "semicolons.*rows sorted"),
    ],
)
def test_the_cause_is_named_and_the_original_restored(tmp_path, originals, kind, save, cause):
    path, damaged = tmp_path / "trial.csv", save(table(originals[kind]))
    path.write_bytes(damaged)
    read = read_log if kind == "log" else read_list
    with pytest.raises(InputError, match=f"({cause}).*--check"):
        read(path)
    assert restores(path, damaged, originals[kind], cause) == read(path)


@pytest.mark.parametrize("name", ["log-format-1.csv", "list-format-1.csv"])
def test_harmless_changes_rewrite_nothing(tmp_path, name):
    rows = [[cell.removeprefix("'") for cell in row] for row in table((STORED / name).read_bytes())]
    (tmp_path / name).write_bytes(content := saved(rows, "utf-8-sig", quoting=csv.QUOTE_ALL))
    assert restore_file(tmp_path / name) == restore_file(STORED / name)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [content]


@pytest.mark.parametrize(
    "show",
    [
        lambda time: f"{time:%d/%m/%Y %H:%M}",
        lambda time: f"{time:%m/%d/%y %I:%M:%S %p}",
        lambda time: f"{time:%d.%m.%Y %H:%M}:00",
        lambda time: f"{time:%Y-%m-%d %H:%M:%S}+00:00",
        lambda time: f"{time:%d-%b-%y}",
        lambda time: f"{(time - datetime.datetime(1899, 12, 30)) / datetime.timedelta(1):.4f}",
    ],
)
def test_times_are_recovered_and_allocation_goes_on(tmp_path, show):
    original = (STORED / "log-format-1.csv").read_bytes()
    rows = table(original)
    for row in rows[1:3]:
        row[5] = show(datetime.datetime.fromisoformat(row[5][:-1]))
    path, patient = tmp_path / "log.csv", {"id": "P13", "levels": {"age": ">50", "nodes": "+"}}
    restores(path, saved(rows), original, "times reformatted in column 'time' on lines 2, 3")
    assert randomise_patient(path, **patient).arm == "Talc"


@pytest.mark.parametrize(
    ("ids", "seed", "change", "cause"),
    [
        (["a", "4857773456123"], 1, {"4857773456123": "4.85777E+12"}, "'id' has .* on line 3"),
        (["a", "-b"], 1, {"'-b": "#NAME?"}, "formula: column 'id'"),
        (["a", "b"], 10**19 + 7, {str(10**19 + 7): "1E+19"}, "rounded: column 'seed'"),
    ],
)
def test_what_is_lost_can_be_given(tmp_path, ids, seed, change, cause):
    original = make_log(path := tmp_path / "log.csv", ids, Simple(), seed)
    damaged, lost = saved(mapped(table(original), change)), next(iter(change)).lstrip("'")
    refuses(path, damaged, f"{cause}.*--original")
    refuses(path, damaged, cause, originals=[lost + "1"])
    restores(path, damaged, original, "restored", originals=[lost])


def test_characters_outside_the_code_page_can_be_given(tmp_path):
    scheme = Simple(strata={"age": ["≤50", "≥50"]})
    original = make_log(path := tmp_path / "log.csv", ["a", "b"], scheme)
    damaged = saved(table(original), "cp1252")
    refuses(path, damaged, r"replaced by \?.*'\?50'")
    restores(path, damaged, original, "column 'age'", originals=["≤50", "≥50"])


@pytest.mark.parametrize(
    ("arms", "seed", "change", "cause", "given"),
    [
        (["A", "B"], "007", {"007": "7"}, "--original 007", ["007"]),
        (["A", "B"], 10**19 + 7, {str(10**19 + 7): "1E+19"}, "column 'seed'", [10**19 + 7]),
        (["Плацебо", "B"], 1, {}, "cannot identify", ["Плацебо"]),
    ],
)
def test_a_list_is_not_restored_on_a_guess(tmp_path, arms, seed, change, cause, given):
    randomisation_list(Simple(arms=arms), n=20, seed=seed).write(path := tmp_path / "list.csv")
    original = path.read_bytes()
    damaged = saved(mapped(table(original), change), "cp1251")
    refuses(path, damaged, cause)
    restores(path, damaged, original, "restored", originals=given)


def typed_over(line, column, text):
    def edit(rows):
        index = rows[0].index(column)
        other = {"Placebo": "'+Drug", "'+Drug": "Placebo"}.get(rows[line - 1][index])
        rows[line - 1][index] = text or other
        return rows

    return edit


@pytest.mark.parametrize(
    ("kind", "edit", "cause"),
    [
        ("log", typed_over(3, "arm", None), "column 'arm' on line 3 is not"),
        ("log", typed_over(3, "site", "true"), "column 'site' on line 3 is not"),
        ("log", typed_over(3, "id", "5"), "checksums fail on line 3,"),
        ("log", typed_over(3, "time", "58:17.0"), "'time' has lost its date on line 3"),
        ("log", typed_over(3, "seed", "8"), "column 'seed' on line 3"),
        ("log", lambda rows: mapped(rows, {"007": ""}), "column 'seed' is empty"),
        ("log", lambda rows: rows[:-1], "after number 8 are missing"),
        ("log", lambda rows: rows[:3] + rows[4:], "no row has number 3"),
        ("log", lambda rows: rows + rows[2:3], "number 2 is on lines 3, 11"),
        ("log", lambda rows: [[*row, "note"] for row in rows], r"11 \('note'\) has been added"),
        ("list", typed_over(5, "arm", None), "column 'arm' on line 5 is not"),
        ("list", typed_over(5, "position", "3"), "position on line 5 is repeated"),
        ("list", lambda rows: rows[:-1], "It has 69.*call for 70"),
    ],
)
def test_an_edit_is_not_blamed_on_the_spreadsheet(tmp_path, originals, kind, edit, cause):
    rows = edit(mapped(table(originals[kind]), {"001": "1", "002": "2"}))
    refuses(tmp_path / "trial.csv", saved(rows, delimiter=";"), f"has been edited: .*{cause}")


def test_a_workbook_is_restored_beside_itself_but_never_over_a_log(tmp_path, originals):
    (path := tmp_path / "log.xlsx").write_bytes(content := workbook(table(originals["log"])))
    with pytest.warns(JaxtrialsWarning, match=r"restored as .*log\.csv"):
        restore_file(path)
    assert path.with_suffix(".csv").read_bytes() == originals["log"]
    randomise_patient(path.with_suffix(".csv"), id="next", levels={"site": "01"})
    refuses(path, content, "there already")
    assert len(read_log(path.with_suffix(".csv")).rows) == len(IDS) + 1


def test_backups_are_private_and_kept_and_a_read_only_file_is_left(tmp_path, originals):
    path, rows = tmp_path / "log.csv", table(originals["log"])
    path.touch(0o600)
    restores(path, saved(rows, delimiter=";"), originals["log"], "semicolons")
    path.write_bytes(tabs := saved(rows, delimiter="\t"))
    with pytest.warns(JaxtrialsWarning, match=r"log\.csv\.2\.bak"):
        restore_file(path)
    assert Path(f"{path}.2.bak").stat().st_mode == path.stat().st_mode
    path.write_bytes(tabs)
    path.chmod(0o400)
    with pytest.warns(JaxtrialsWarning, match="read-only"):
        assert len(restore_file(path).rows) == len(IDS)
    assert path.read_bytes() == tabs
