import numpy as np
import pandas as pd
import patsy
import pytest

import jaxtrials as jt

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": rng.normal(size=40),
        "age": rng.integers(20, 80, 40),
        "site": rng.integers(1, 4, 40),
        "sex": rng.choice(["f", "m"], 40),
    }
)


def covariates(formula, frame=FRAME):
    return jt.Trial.from_frame(frame, x="x", y="x", allocation=jt.above(0), covariates=formula)


@pytest.mark.parametrize(
    "formula", ["age + C(site)", "age * sex", "np.log(age) + I(age ** 2) + I(age > 50)"]
)
def test_a_formula_spans_what_patsy_spans(formula):
    theirs = np.asarray(patsy.dmatrix(formula, FRAME))
    ours = np.column_stack([np.ones(40), covariates(formula).covariates])
    assert ours.shape == theirs.shape
    assert np.linalg.matrix_rank(np.hstack([ours, theirs])) == ours.shape[1]


def test_awkward_column_names():
    frame = FRAME.rename(columns={"age": "age (years)", "site": "BL.site"})
    assert covariates("`age (years)` + BL.site", frame).source.covariates == (
        "age (years)",
        "BL.site",
    )
    assert covariates(["age (years)"], frame).covariates[:, 0].tolist() == FRAME.age.tolist()


@pytest.mark.parametrize(
    "template",
    [
        "open('{path}', 'w')",
        "I(open('{path}', 'w'))",
        "{{open('{path}', 'w')}}",
        "age.to_csv('{path}')",
        "I(__import__('pathlib').Path('{path}').touch())",
        "`open('{path}', 'w')`",
        "I(9 ** 9 ** 9)",
        "I(age.__class__)",
    ],
)
def test_a_formula_cannot_run_code(template, tmp_path):
    path = tmp_path / "written"
    with pytest.raises(jt.InputError):
        covariates(template.format(path=path))
    assert not path.exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age - 1", "intercept"),
        ("x ~ age", "Leave out the outcome"),
        ("(age", "cannot be used"),
        ("C(site, 1)", "cannot be used"),
        ("age + age^2", r"I\(age\^2\)"),
        ("log(age - 30)", "not finite in rows"),
    ],
)
def test_unusable_formulas(formula, message):
    with pytest.raises(jt.InputError, match=message):
        covariates(formula)


def test_stray_text_does_not_turn_a_measurement_into_a_factor():
    frame = FRAME.assign(age=["<20", *FRAME.age[1:].astype(str)])
    with pytest.raises(jt.InputError, match=r"'age'.*'<20', in row 0"):
        covariates("age", frame)
