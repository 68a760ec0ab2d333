"""What the cells of one column become."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings, strategies as st

from jaxtrials import InputError, JaxtrialsWarning

reuses_file = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def table(cells, delimiter=",", beside="1"):
    rows = [f'{beside}{delimiter}"{cell}"' for cell in cells]
    return "\n".join([f"other{delimiter}x", *rows])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (table(["1.234", "980"]), [1.234, 980]),
        (table(["1,234", "1,234.5"]), [1234, 1234.5]),
        (table(["1,234", "1,234,567"]), [1234, 1234567]),
        (table(["1,234", "1,5"]), [1.234, 1.5]),
        (table(["0,234"]), [0.234]),
        (table(["1,234"], ";", beside="2,5"), [1.234]),
        (table(["1.234"], ";", beside="2.5"), [1.234]),
        (table(["1.234", "1.234,5"], ";"), [1234, 1234.5]),
        (table(["1\u202f234,5", "1'234"], ";"), [1234.5, 1234]),
        (table(["1,5E-3", "\uff11\uff12"], ";"), [0.0015, 12]),
        (table(["045", "120"]), [45, 120]),
        (table(["007", "7"]), ["007", "7"]),
        (table(["9007199254740993", "1"]), ["9007199254740993", "1"]),
        (table(["None", "mild", "Mild", "Mild."]), ["None", "mild", "mild", "mild"]),
        (table(["A+", "A-"]), ["A+", "A-"]),
        (table(["<50", ">=50"]), ["<50", ">=50"]),
        (table(["F", "T"]), ["F", "T"]),
        (table(["Yes", "n", "FALSE", "1"]), [True, False, False, True]),
        (table(["yes", "no", "unsure"]), ["yes", "no", "unsure"]),
    ],
)
def test_values(read, content, expected):
    assert list(read(content)["x"]) == expected


@pytest.mark.parametrize(
    ("content", "message", "remedy", "expected"),
    [
        (table(["980", "1,234"]), "'1,234' on line 3.*--decimal", {"decimal": "."}, [980, 1234]),
        (table(["1,234"], ";"), "ambiguous", {"decimal": ","}, [1.234]),
        (table(["1,234"], beside="2.5"), "ambiguous", {"decimal": "."}, [1234]),
        (table(["0.9", "1,234"]), "ambiguous", {"recode": {"1,234": 1.234}}, [0.9, 1.234]),
        (table(["1.234"], ";"), "ambiguous", {"decimal": ","}, [1234]),
        (table(["1.234"], ";", beside="2,5"), "ambiguous", {"decimal": "."}, [1.234]),
        (table(["1.234", "980"], "\t"), "ambiguous", {"decimal": ","}, [1234, 980]),
        (table(["1.5", "2,5"]), "'2,5' on line 3", {"recode": {"2,5": 2.5}}, [1.5, 2.5]),
        (table(["60", "<50"]), "'x' has '<50' on line 3", {"recode": {"<50": 25}}, [60, 25]),
        (table(["<5", "<9", "<5", "7"]), "<5", {"labels": "X"}, ["<5", "<9", "<5", "7"]),
        (table(["1", "ND", "ND", "ND"]), "3, 4, 5", {"missing": "nd"}, [1, *[np.nan] * 3]),
        (table(["1", "#REF!"]), "spreadsheet error", {"missing": "x:#REF!"}, [1, np.nan]),
        (table(["1", "inf"]), "'inf'", {"missing": "inf"}, [1, np.nan]),
        (table(["1", "1e999"]), "not finite", {"missing": "1e999"}, [1, np.nan]),
        (table(["1", "10²"]), "among numbers", {"recode": {"10²": 100}}, [1, 100]),
        (table(["1", "1_0"]), "among numbers", {"recode": {"1_0": 10}}, [1, 10]),
    ],
)
def test_a_doubt_is_named_and_its_option_settles_it(read, content, message, remedy, expected):
    with pytest.raises(InputError, match=message):
        read(content)
    np.testing.assert_array_equal(list(read(content, columns=["x"], **remedy)["x"]), expected)


def test_a_missing_code_matches_by_value_and_can_be_kept_to_one_column(read):
    content = "id;age;dbp\n99;99,0;99\n1;40;80\n"
    assert list(read(content, missing=[99], id="id").isna().sum()) == [0, 1, 1]
    assert list(read(content, missing=["Age:99"]).isna().sum()) == [0, 1, 0]
    with pytest.raises(InputError, match="nearest names are 'age'"):
        read(content, missing=["agee:99"])


def test_missing_answers_and_labels_stay_missing(read):
    with pytest.warns(JaxtrialsWarning, match="'arm' has 'NA' on line 2, read as missing"):
        frame = read("well,arm\nyes,NA\n.,Drug\n")
    assert frame["well"].dtype == pd.BooleanDtype()
    assert frame.isna().to_numpy().tolist() == [[False, True], [True, False]]


def test_labels_keeps_letter_case(read):
    assert list(read(table(["AA", "Aa", "aa"]), labels=["x"])["x"]) == ["AA", "Aa", "aa"]


def test_ids_are_text_and_must_be_present_and_distinct(read):
    assert list(read(table(["1.1", "1.10"]), columns=["other"], id="X")["X"]) == ["1.1", "1.10"]
    with pytest.raises(InputError, match=r"id 'P1' on lines 2, 4.*--skip-line 4"):
        read(table(["P1", "P2", "p1 "]), columns=["other"], id="x")
    with pytest.raises(InputError, match="no id on line 3"):
        read(table(["P1", ""]), id="x")


@reuses_file
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(".,")
)
@example([0.1 + 0.2, 5e-324, 1.7976931348623157e308], ",")
def test_numbers_are_read_to_the_last_bit(read, numbers, mark):
    cells = [repr(number).replace(".", mark) for number in [*numbers, 0.5]]
    for padding in ["", " "]:
        assert list(read(table([c + padding for c in cells], ";"))["x"]) == [*numbers, 0.5]


@pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")
@settings(reuses_file, max_examples=40)
@given(
    st.lists(st.from_regex(r"-?[01]{0,4}([.,][05]{0,4})?(e1)?", fullmatch=True), min_size=1),
    st.sampled_from([None, ".", ","]),
)
def test_a_code_that_is_absent_changes_nothing(read, cells, decimal):
    # Any code turns off the shortcut for evident numbers, so this compares the two routes.
    def outcome(**options):
        try:
            return repr(read(table(cells, ";"), decimal=decimal, **options).to_dict())
        except InputError as error:
            return str(error)

    assert outcome() == outcome(missing=["absent"])
