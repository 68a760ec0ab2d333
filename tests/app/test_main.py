"""`python -m jaxtrials` is the `jaxtrials` command."""

import os
import re
import subprocess
import sys

import jaxtrials as jt
from jaxtrials.app.cli import run


def run_as_module(*arguments):
    command = [sys.executable, "-m", "jaxtrials", *arguments]
    environment = os.environ | {"JAXTRIALS_NO_CACHE": "1"}
    return subprocess.run(command, capture_output=True, text=True, env=environment)


def test_it_shows_the_version():
    done = run_as_module("--version")
    assert (done.returncode, done.stdout) == (0, f"jaxtrials {jt.__version__}\n")


def test_its_usage_has_the_name_of_the_command():
    done = run_as_module("--help")
    without_colours = re.sub(r"\x1b\[[\d;]*m", "", done.stdout)
    assert done.returncode == 0
    assert "Usage: jaxtrials [OPTIONS] COMMAND" in without_colours


def test_it_gives_the_commands_message_and_exit_code(capsys):
    arguments = ["sample-size", "--effect", "3"]
    done = run_as_module(*arguments)
    assert done.returncode == run(arguments) == 1
    assert capsys.readouterr().err in done.stderr
