import dataclasses
import json

import pytest

import jaxtrials as jt
from jaxtrials.app.cli import run
from jaxtrials.app.population_flags import PopulationFlags

TRUTH = "plan --outcome measurement --levels 135,15 --noise 8 --effect -5"
SURVIVAL = "--outcome survival --levels 0,1 --hazard 0.1 --odds-ratio 0.5 --slope 1"
MODEL = "--model normal-uv --sigma 8"


def test_the_command_gives_the_librarys_plan(capsys):
    assert run(f"{TRUTH} {MODEL} --above 145 --power 0.9 --replicates 0 --json".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    levels = jt.design.NormalMixture(135, 15)
    patients = jt.design.MeasurementPopulation(levels, sigma=8, effect=-5)
    expected = jt.design.plan(jt.NormalUV(sigma=8), patients, allocation=jt.above(145), power=0.9)
    assert (printed["n_total"], printed["simulation"]) == (expected.n_total, None)
    assert jt.from_json(printed).summary() == expected.summary()


def test_several_cutoffs_are_compared_and_the_best_is_simulated(capsys):
    assert run(f"{TRUTH} {MODEL} --above 140 --above 170 --n 200".split()) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert text.startswith("With 200 patients the power is ")
    assert text.index("treating x > 140. Simulating 2000") < text.index("best of these is x > 140")
    assert "2000 simulated trials of 200 patients" in text


def test_the_command_finds_the_most_precise_design(capsys):
    limits = "--above 160 --most-treated 0.4 --n 1000 --replicates 0 --json"
    assert run(f"{TRUTH} --model auxiliary-regression {limits}".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    # Of x ~ N(135, 17), 7.07% are assured, and the rest share what is left of the 40%.
    assert printed["high"] == 160
    assert printed["share"] == pytest.approx((0.4 - 0.0707) / (1 - 0.0707), abs=0.02)
    assert printed["se"] < printed["rows"][0]["se"]


def test_every_field_of_every_population_has_a_flag():
    flags = PopulationFlags(
        "count", ["0,1,3", "2,0.5,1"], True, rate_ratio=2, scale=3, saturation=4
    )
    counts = flags.population()
    assert (counts.rate_ratio, counts.a, counts.b, counts.levels.log) == (2, 3, 4, True)
    assert counts.levels.sds.tolist() == [1, 0.5]
    assert counts.levels.weights.tolist() == [3, 1]
    for outcome, options in {
        "measurement": {"effect": 1, "shift": 2, "auxiliary": True},
        "rate": {"rate": 1, "rate_ratio": 2, "slope": 3, "frailty": 4, "exposure_spread": 0.5},
        "binary": {"risk": 0.1, "odds_ratio": 2, "slope": 3, "at": 4},
        "survival": {"hazard": 0.1, "odds_ratio": 2, "slope": 3, "follow_up": 4, "censoring": 0.2},
    }.items():
        built = PopulationFlags(outcome, ["0,1"], noise=7, **options).population()
        assert (options | {"sigma": 7}).items() <= dataclasses.asdict(built).items()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{TRUTH} {MODEL}", "--above"),
        (f"{TRUTH} {MODEL} --above 145 --most-treated 0.5", "needs --n"),
        (f"{TRUTH} {MODEL} --between 130 145 --n 200 --most-treated 0.5", "leave out --between"),
        (f"{TRUTH} {MODEL} --above 145 --n 200 --most-treated 0.1", "already assures 27."),
        (f"{TRUTH} {MODEL} --above 145 --earlier 100", "cannot use an earlier cohort"),
        (f"{TRUTH} {MODEL} --between 145 130", "low < high"),
        (f"{TRUTH} {MODEL} --above 145 --risk 0.2", "--risk has no part"),
        (f"{TRUTH} {MODEL} --above 145 --auxiliary", "--auxiliary would be ignored"),
        (f"{TRUTH} {MODEL} --above 145 --levels 1,2,3", "MEAN,SD"),
        (f"{TRUTH} {MODEL} --above 145 --outcome-noise -1", "--outcome-noise is -1"),
        (f"{TRUTH} {MODEL} --above 145".replace("--noise 8", "--noise nan"), "--noise is nan"),
        (f"{TRUTH} {MODEL} --above 145".replace("-5", "inf"), "--effect is inf"),
        (f"plan {SURVIVAL} --above 1 --follow-up 0", "--follow-up is 0"),
        (f"{TRUTH} {MODEL} --above 145 --n 100 --power 0.9", "not both"),
        (f"plan --outcome measurement --levels 0,1 {MODEL} --above 1", "needs --noise, --effect"),
        (f"plan --outcome ordinal --levels 0,1 {MODEL} --above 1", "cannot be 'ordinal'"),
    ],
)
def test_bad_flags_get_a_message(arguments, message, capsys):
    assert run(arguments.split()) == 1
    assert message in capsys.readouterr().err
