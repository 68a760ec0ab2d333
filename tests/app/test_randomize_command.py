import json
import shlex

import numpy as np
import pandas as pd
import pytest

from jaxtrials import design
from jaxtrials.app.cli import run
from tests.catalogue import measurement_trial


@pytest.fixture
def randomize(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(flags, code=0):
        assert run(["randomize", "trial.csv", *shlex.split(flags)]) == code
        captured = capsys.readouterr()
        return captured.err if code else captured.out

    return call


@pytest.mark.parametrize(
    ("flags", "scheme"),
    [
        ("simple --ratio 1:2", design.Simple(ratio=[1, 2])),
        ("biased-coin --probability 3/4", design.BiasedCoin(probability=0.75)),
        ("urn --initial 0 --added 2", design.Urn(initial=0, added=2)),
        (
            """blocks --lengths 2,4 --arms P,D --strata 'site=A, "B, C"' --strata 'age=<=50,>50'""",
            design.PermutedBlocks(
                lengths=[2, 4],
                arms=["P", "D"],
                strata={"site": ["A", "B, C"], "age": ["<=50", ">50"]},
            ),
        ),
    ],
)
def test_writes_the_librarys_list_once(randomize, flags, scheme):
    assert "Written to trial.csv" in randomize(f"--scheme {flags} --n 12 --seed 5")
    assert "never overwritten" in randomize("--scheme simple --n 3", code=1)
    assert design.read_list("trial.csv") == design.randomisation_list(scheme, n=12, seed=5)
    assert "agrees" in randomize("--check")


def test_json_gives_the_seed_that_was_drawn(randomize):
    printed = json.loads(randomize("--scheme blocks --n 4 --json"))
    assert printed["seed"] == design.read_list("trial.csv").seed


def test_minimisation(randomize):
    scheme = "--scheme minimisation --factor sex=F,M --factor age=young,old --weight sex=2"
    patient = "--level sex=F --level age=old --json"
    first = json.loads(randomize(f"{scheme} --probability 1 --start --id 1 {patient}"))
    second = json.loads(randomize(f"--id 2 {patient}"))
    assert {first["arm"], second["arm"]} == {"standard", "new"}
    assert "already in the log" in randomize(f"--id 2 {patient}", code=1)
    assert "scheme differs" in randomize(f"{scheme} --id 3 {patient}", code=1)
    assert "named twice" in randomize(f"--id 3 {patient} --level sex=M", code=1)
    assert "A log of 2 patients" in randomize("--check")


def test_check_restores_a_log_and_allocation_goes_on(randomize, tmp_path):
    randomize("--scheme blocks --start --id 001")
    randomize("--id 4857773456123")
    log = tmp_path / "trial.csv"
    original = log.read_text()
    log.write_text(original.replace(",001,", ",1,").replace("4857773456123", "4.85777E+12"))
    assert "--check --original" in randomize("--id 003", code=1)
    assert json.loads(randomize("--check --original 4857773456123 --json"))
    assert log.read_text() == original
    assert json.loads(randomize("--id 003 --json"))["number"] == 3


def test_a_log_by_a_band_is_joined_to_outcomes_and_analysed(randomize, capsys):
    trial, rule = measurement_trial(), "--between -0.5 1 --assured above --share 0.667"
    scheme = "--scheme blocks --arms Placebo,Drug --ratio 1:2 --seed 1"
    assert "they were randomised" in randomize(f"{rule} {scheme} --start --id 0 --x -0.5")
    assert json.loads(randomize("--id 1 --x 1.00001 --json"))["basis"] == "assured"
    assert "rule on x differs" in randomize("--between -0.5 2 --id 2 --x 0", code=1)
    for patient in range(2, 60):
        design.randomise_patient("trial.csv", id=patient, x=trial.x[patient])
    assert "Drug where x > 1, and at random (66.7%)" in randomize("--check")
    joined = pd.read_csv("trial.csv").merge(pd.DataFrame({"id": range(60), "y": trial.y[:60]}))
    joined.to_csv("joined.csv", index=False)
    flags = f"--x x --y y --arm arm --standard Placebo {rule} --model auxiliary-regression --json"
    assert run(["analyze", "joined.csv", *flags.split()]) == 0
    standard, new = (joined[joined.arm == arm] for arm in ("Placebo", "Drug"))
    projected = np.polyval(np.polyfit(standard.x, standard.y, 1), new.x)
    assert json.loads(capsys.readouterr().out)["effect"] == pytest.approx(
        np.mean(new.y - projected)
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--scheme blocks", "Give one of --n"),
        ("--n 4", "needs --scheme"),
        ("--n 4 --lengths 4", "give --scheme too"),
        ("--n 4 --scheme coin", "Choose one of"),
        ("--n 4 --scheme urn --lengths 4", "has no --lengths"),
        ("--n 4 --scheme blocks --ratio 1:1.5", "whole numbers"),
        ("--n 4 --scheme blocks --strata site", "factor's name"),
        ("--n 4 --scheme blocks --strata a=1 --strata a=2", "repeat"),
        ("--n 4 --scheme blocks --start", "Give --id"),
        ("--n 4 --scheme minimization --factor a=1,2", "has no list"),
        ("--id 1 --scheme minimisation --start", "at least one"),
        ("--id 1 --scheme blocks", "--start"),
        ("--check", "no file"),
        ("--n 4 --scheme blocks --between 1 2", "Give --id"),
        ("--id 1 --start --between 1 2", "(--x)"),
        ("--id 1 --start --x 1 --between 2 1", "low < high"),
        ("--id 1 --start --x 1 --share 0.3", "Add --between"),
        ("--id 1 --original 01", "Give --check"),
    ],
)
def test_errors_write_nothing(randomize, tmp_path, flags, message):
    assert message in randomize(flags, code=1)
    assert not list(tmp_path.iterdir())
