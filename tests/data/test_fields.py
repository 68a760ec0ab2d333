"""The table of fields agrees with `Trial` and the command line, and drives what they do."""

import dataclasses
import inspect

import numpy as np
import pytest
import typer

import jaxtrials as jt
from jaxtrials.app import cli
from jaxtrials.app.data_flags import TrialFlags
from jaxtrials.data import as_flag, padded, take_rows, unchecked
from jaxtrials.data.fields import FIELDS, NUMERIC_FIELDS, OPTIONAL_FIELDS, ROW_FIELDS

COLUMNS = {
    "x": [1.0, 2.0, 3.0, 4.0],
    "y": [2.0, 1.0, 5.0, 3.0],
    "auxiliary": [1.5, 2.5, 2.0, 4.5],
    "exposure": [1.0, 2.0, 2.0, 0.5],
    "event": [1, 0, 1, 1],
    "covariates": [[1, 2], [3, 4], [5, 6], [7, 8]],
    "weights": [2, 1, 3, 1],
    "sampling_weights": [1.0, 2.0, 4.0, 1.0],
    "received": [0, 0, 1, 0],
    "cluster": ["b", "a", "a", "b"],
    "treated": [0, 0, 1, 1],
    "seen": [1, 1, 1, 0],
    "earlier": [1, 0, 0, 0],
}
WITH_FLAG = [name for name, field in FIELDS.items() if field.flag]


def full_trial():
    trial = jt.Trial(**COLUMNS, allocation=jt.above(2))
    return unchecked(trial, chance=np.array([0.9, 0.8, 0.7, 0.6]))


def arguments(function):
    return set(inspect.signature(function).parameters)


def test_the_table_has_every_array_of_a_trial():
    attributes = {field.name for field in dataclasses.fields(jt.Trial)}
    assert attributes - {"allocation", "source", "hold_arms"} == set(FIELDS)


def test_the_constructor_takes_every_field():
    assert arguments(jt.Trial) - {"allocation", "hold_arms", "_source"} == set(ROW_FIELDS)
    assert set(COLUMNS) == set(ROW_FIELDS)


def test_from_frame_takes_every_field_but_seen():
    options = {
        "frame",
        "allocation",
        "incomplete",
        "censored",
        "positive",
        "arm",
        "standard",
        "new",
    }
    assert arguments(jt.Trial.from_frame) - options == set(ROW_FIELDS) - {"seen"}


def test_the_command_line_has_each_fields_flag():
    analyze = typer.main.get_command(cli.build()).commands["analyze"]
    flags = {parameter.opts[0]: parameter for parameter in analyze.params}
    for name in WITH_FLAG:
        declared = FIELDS[name].flag
        shown = flags[as_flag(name)]
        assert (shown.help, shown.metavar) == (declared.help, declared.takes)
        assert shown.required == declared.is_required
    assert set(ROW_FIELDS) - set(WITH_FLAG) == {"treated", "seen", "earlier"}


def test_each_flag_reaches_from_frame():
    given = {name: f"the {name}" for name in WITH_FLAG}
    assert TrialFlags(**given).keywords() == given
    assert given.keys() <= arguments(jt.Trial.from_frame)


def test_a_field_with_a_rule_has_a_remedy():
    for field in FIELDS.values():
        has_rule = field.allowed != "any" or field.kind in ("label", "boolean")
        assert bool(field.remedy) == has_rule, field.name


def test_the_fields_that_a_model_may_ignore():
    assert OPTIONAL_FIELDS == ("auxiliary", "exposure", "event", "covariates")


@pytest.mark.parametrize("name", NUMERIC_FIELDS)
def test_each_numeric_field_must_be_finite(name):
    values = np.array(COLUMNS[name], float)
    values[1] = np.nan
    with pytest.raises(jt.InputError, match=f"{name} has missing values in row 1"):
        jt.Trial(**COLUMNS | {name: values}, allocation=jt.above(2))


@pytest.mark.parametrize("name", [name for name, field in FIELDS.items() if field.remedy])
def test_a_bad_value_gets_its_fields_remedy(name):
    values = list(COLUMNS[name])
    values[1] = None if FIELDS[name].kind == "label" else -1
    with pytest.raises(jt.InputError, match=f"^{name} .* in row 1") as raised:
        jt.Trial(**COLUMNS | {name: values}, allocation=jt.above(2))
    assert str(raised.value).endswith(FIELDS[name].remedy)


@pytest.mark.parametrize("name", FIELDS)
def test_copies_keep_each_field(name):
    trial = full_trial()
    values = getattr(trial, name)
    keep = np.array([True, True, True, False])
    np.testing.assert_array_equal(getattr(trial.replace(), name), values)
    np.testing.assert_array_equal(getattr(trial.subset(keep), name), values[keep])
    np.testing.assert_array_equal(getattr(take_rows(trial, [3, 0, 0]), name), values[[3, 0, 0]])


@pytest.mark.parametrize("name", FIELDS)
def test_padding_repeats_the_first_row_with_no_weight(name):
    trial = full_trial()
    values = getattr(trial, name)
    filler = 0 if name == "weights" else values[0]
    longer = getattr(padded(trial, 6), name)
    np.testing.assert_array_equal(longer, [*values, filler, filler])
    assert longer.dtype == values.dtype


def test_padding_gives_weights_to_a_trial_without_them():
    trial = padded(jt.Trial(COLUMNS["x"], COLUMNS["y"], jt.above(2)), 5)
    assert trial.weights.tolist() == [1, 1, 1, 1, 0]
    assert (trial.n_standard, trial.n_new) == (2, 2)
    assert trial.auxiliary is None


@pytest.mark.parametrize(
    ("faults", "named"),
    [
        ({"weights": [-1, 1, 1], "event": [2, 1, 1]}, "weights"),
        ({"received": [2, 1, 1], "exposure": [-1, 1, 1]}, "received"),
        ({"treated": [2, 0, 1], "earlier": [2, 0, 0]}, "earlier"),
        ({"treated": [2, 0, 1], "seen": [0, 0, 0]}, "seen"),
    ],
)
def test_which_of_two_faulty_columns_is_named(faults, named):
    with pytest.raises(jt.InputError, match=f"^{named} "):
        jt.Trial(x=[1, 2, 3], y=[1, 2, 3], allocation=jt.above(2), **faults)
