import dataclasses
import inspect
import shlex

import pytest
import typer

from jaxtrials import InputError
from jaxtrials.app.data_flags import FileFlags
from jaxtrials.app.flags import with_groups
from jaxtrials.app.reading import read_table


def parsed(path, flags):
    seen = []

    def command(source: FileFlags):
        seen.append(source)

    app = typer.Typer()
    app.command()(with_groups(command))
    app([str(path), *shlex.split(flags)], standalone_mode=False)
    return seen[0]


def test_the_flags_reach_the_reader(tmp_path):
    path = tmp_path / "trial.txt"
    path.write_text("a!b!c!d\nid!x!x!site\n!mg!mg!\n01!1,234!<=5!01\n02!99!7!Ж\n", "cp1251")
    flags = parsed(
        path,
        "--id id --encoding cp1251 --delimiter ! --decimal , --header-line 2 --skip-line 3 "
        "--missing x:99 --recode '<=5=2.5' --labels site --rename 3=y",
    )
    assert flags.read(["x", "y", "site"]).fillna(-1).to_dict("list") == {
        "x": [1.234, -1],
        "y": [2.5, 7],
        "site": ["01", "Ж"],
        "id": ["01", "02"],
    }


@pytest.mark.parametrize("flags", ["--recode '<50'", "--recode 'x:<=50'", "--rename after"])
def test_a_pair_without_its_new_value_is_refused(tmp_path, flags):
    with pytest.raises(InputError, match="gives no new value"):
        parsed(tmp_path / "trial.csv", flags).read()


@pytest.mark.parametrize("text", ["x,y,Arm\n1,2,A\n3,4,B\n", "Arm,Pressure,\n,x,y\nA,1,2\nB,3,4\n"])
def test_a_column_may_be_read_only_if_present(tmp_path, text):
    (path := tmp_path / "cohort.csv").write_text(text)
    frame = FileFlags(path).read(["x", "y"], "arm", "received")
    assert frame.to_dict("list") == {"x": [1, 3], "y": [2, 4], "arm": ["A", "B"]}


def test_every_option_has_a_flag():
    flags = {field.name for field in dataclasses.fields(FileFlags)} - {"file", "skip_line"}
    assert flags == set(inspect.signature(read_table).parameters) - {
        "path",
        "columns",
        "skip_lines",
        "_if_present",
    }
