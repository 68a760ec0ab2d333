"""A flag that is given twice adds a value, or is refused."""

import pytest
import typer

from jaxtrials import InputError
from jaxtrials.app.cli import build, run
from jaxtrials.app.data_flags import FileFlags
from jaxtrials.app.flags import StrictCommand


def test_no_flag_of_any_command_drops_its_first_value():
    group = typer.main.get_command(build())
    for name, command in group.commands.items():
        for flag in command.params:
            if flag.param_type_name == "option" and not flag.multiple and not flag.is_flag:
                words = [flag.opts[0], *["1"] * flag.nargs]
                others = [flag.opts[0], *["2"] * flag.nargs]
                with pytest.raises(InputError, match=f"{flag.opts[0]} is given 2 times"):
                    command.make_context(name, words + others)


def test_a_flag_may_be_repeated_with_the_same_value():
    app = typer.Typer()

    @app.command(cls=StrictCommand)
    def analyse(arm: str = "", *, plot: bool = True):
        pass

    command = typer.main.get_command(app)
    context = command.make_context("", ["--arm=a", "--no-plot", "--arm", "a", "--no-plot"])
    assert (context.params["arm"], context.params["plot"]) == ("a", False)
    with pytest.raises(InputError, match="--plot is given 2 times"):
        command.make_context("", ["--plot", "--no-plot"])


def test_the_refusal_shows_how_to_name_several_covariates(capsys):
    assert run(["rct", "trial.csv", "--covariates=age", "--covariates", "sex"]) == 1
    assert "--covariates 'age + sex'" in capsys.readouterr().err


def test_a_value_cannot_be_recoded_in_two_ways():
    with pytest.raises(InputError, match="gives 'ND' two new values"):
        FileFlags(file="trial.csv", recode=["ND=0", "ND=1"]).read()
