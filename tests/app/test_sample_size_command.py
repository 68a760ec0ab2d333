import json
import shlex

import pytest

from jaxtrials.app.cli import run


@pytest.mark.parametrize(
    ("flags", "key", "expected"),
    [
        ("--effect 3 --sd 8", "n_per_arm", 112),
        ("--effect -3 --sd 8 --method t", "n_per_arm", 113),
        ("--effect 3 --sd 8 --analysis ancova --correlation 0.6 --dropout 0.1", "n_per_arm", 80),
        ("--effect 3 --sd 8 --ratio 2 --sides 1 --alpha 0.025", "n_new", 168),
        ("--standard 0.2 --new 0.05 --power 0.95", "n_per_arm", 115),
        ("--effect 1 --sd 1 --n-per-arm 10:20", "power", 0.733),
        ("--standard 0.5 --new 0.35 --n-per-arm 280", "power", 0.95),
        ("--sd 8 --n-per-arm 112", "effect", 2.995),
        ("--standard 0.5 --n-per-arm 280 --power 0.95 --direction lower", "new", 0.35),
    ],
)
def test_solves_for_what_is_left_out(capsys, flags, key, expected):
    assert run(["sample-size", *shlex.split(flags), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)[key] == pytest.approx(expected, abs=5e-4)


def test_text(capsys):
    assert run(["sample-size", "--effect", "3", "--sd", "8"]) == 0
    assert "recruit 112 patients to each arm (224 in all)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--effect 3", "Give --sd"),
        ("--sd 8", "Give --effect"),
        ("--effect 0 --sd 8", "effect of zero"),
        ("--effect 3 --sd 8 --power 0.01", "above alpha"),
        ("--standard 0.2 --new 0.1 --method t", "one kind"),
        ("--effect 3 --sd 8 --n-per-arm 50 --power 0.9", "--power has no part"),
        ("--sd 8 --n-per-arm 2,500", "50:100"),
        ("--standard 0.2 --n-per-arm 50", "--direction"),
    ],
)
def test_errors(capsys, flags, message):
    assert run(["sample-size", *shlex.split(flags)]) == 1
    assert message in capsys.readouterr().err
