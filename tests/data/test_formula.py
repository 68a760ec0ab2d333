import pickle
import re

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.interpolate import BSpline

import jaxtrials as jt
from jaxtrials.data.formula import Formula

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


age, weight, site = rng.uniform(20, 80, 40), rng.uniform(50, 90, 40), np.arange(40) % 3 + 1
smoker, male = rng.random(40) < 0.5, rng.random(40) < 0.5
old, heavy, centred = 1.0 * (age > 50), 1.0 * (weight > 70), age - age.mean()
second, third = site == 2, site == 3
VALUES = {
    "age": age,
    "weight": weight,
    "site": site.astype("uint8"),
    "smoker": smoker,
    "sex": pd.Categorical(np.where(male, "m", "f")),
    "ward": pd.Categorical(site.astype(str), ["3", "1", "2"]),
    "town": pd.Categorical(["York"] * 40),
    "single": (site / 10).astype("float32"),
    "CD4 count": weight,
}


def orthonormal(x, degree):
    q, r = np.linalg.qr(np.vander(x - x.mean(), degree + 1, increasing=True))
    return list((q * np.sign(np.diag(r))).T[1:])


def spline(x, inner, degree):
    knots = np.r_[[x.min()] * (degree + 1), np.quantile(x, inner), [x.max()] * (degree + 1)]
    return list(BSpline.design_matrix(x, knots, degree).toarray().T[1:])


def standardised(x):
    return (x - x.mean()) / x.std(ddof=1)


BY_HAND = {
    "1 + age + age": [age],
    "age * weight": [age, weight, age * weight],
    "age * weight - age:weight": [age, weight],
    "age / weight": [age, age * weight],
    "(age + weight + smoker)^2 - smoker:(age + weight)": [age, weight, age * weight, smoker],
    "(age + sex) * (age + weight)": [age, male, weight, age * weight, male * age, male * weight],
    "sex * sex": [male],
    "sex * C(site)": [male, second, third, male * second, male * third],
    "sex / age": [male, ~male * age, male * age],
    "smoker / age": [smoker, ~smoker * age, smoker * age],
    "smoker * age": [smoker, age, smoker * age],
    "weight:I(age > 50)": [weight * (1 - old), weight * old],
    "ward": [site == 1, second],
    "I(sex) + C(C(site)) + C(age > 50) + C(smoker)": [male, second, third, old, smoker],
    "I(C(site))": [second, third],
    "I((age > 50) + (weight > 70) + smoker)": [old + heavy + smoker],
    "I((age > 50) - smoker) + I(-smoker)": [old - smoker, -1.0 * smoker],
    "I((age >= 40) * (age <= 60)) + I(site != 2)": [(age >= 40) & (age <= 60), ~second],
    "exp(smoker) + log1p(age > 50)": [np.exp(1.0 * smoker), np.log1p(old)],
    "C(site) + I(age * (site - 5)^9)": [second, third, age * (site - 5.0) ** 9],
    "I(sex == 'm') + I(ward == 2) + I(\"M\" != sex)": [male, second, ~male],
    "I(single > 0.1)": [site > 1],
    "I(-age^2 / 1e3) + I(2^site^2)": [-(age**2) / 1000, 2.0 ** (site**2)],
    "I(age^-1) + I(age**(1/3)) + I(age^.5)": [1 / age, np.cbrt(age), np.sqrt(age)],
    "log(age) + log2(age) + np.log10(age)": [np.log(age), np.log2(age), np.log10(age)],
    "log(age, 2) + log(weight, base=10)": [np.log2(age), np.log10(weight)],
    "sqrt(`CD4 count`)": [np.sqrt(weight)],
    "center(age) + I(center(age)^2)": [centred, centred**2],
    "center(age^2) + center(smoker)": [age**2 - np.mean(age**2), smoker - smoker.mean()],
    "scale(log(age)) + scale(age, 50, 10)": [standardised(np.log(age)), (age - 50) / 10],
    "scale(age, 50)": [(age - 50) / np.sqrt(np.sum((age - 50) ** 2) / 39)],
    "poly(age, 3) + poly(weight)": orthonormal(age, 3) + orthonormal(weight, 1),
    "scale(poly(age, degree=2))": [standardised(column) for column in orthonormal(age, 2)],
    "I(poly(age, 2) * weight)": [column * weight for column in orthonormal(age, 2)],
    "bs(age) + bs(weight, 4)": spline(age, [], 3) + spline(weight, [0.5], 3),
    "bs(log(age), df=3, degree=1)": spline(np.log(age), [1 / 3, 2 / 3], 1),
}


@pytest.mark.parametrize(("text", "columns"), BY_HAND.items(), ids=list(BY_HAND))
def test_the_matrix_is_the_one_built_by_hand(text, columns):
    formula, before = Formula(text), pickle.dumps(VALUES)
    matrix, names, terms = formula.matrix(VALUES)
    expected = np.column_stack(columns).astype(float)
    assert len(names) == len(terms) == len(columns)
    # Columns come in order of degree, which the lists above do not follow.
    mixture = np.linspace(1, 2, 40)
    ordered = [m[:, np.argsort(mixture @ m)] for m in (matrix, expected)]
    np.testing.assert_allclose(*ordered, atol=1e-10)
    assert pickle.dumps(VALUES) == before
    one = {name: values[7:8] for name, values in VALUES.items()} | {"smoker": 1.0 * smoker[7:8]}
    np.testing.assert_allclose(pickle.loads(pickle.dumps(formula)).matrix(one)[0], matrix[7:8])


def test_names_and_terms():
    _, names, terms = Formula("sex*I(age>50) + poly(age,2) + C(site)").matrix(VALUES)
    assert names == (
        *("sex[T.m]", "I(age > 50)", "poly(age, 2)[1]", "poly(age, 2)[2]"),
        *("C(site)[T.2]", "C(site)[T.3]", "sex[T.m]:I(age > 50)"),
    )
    assert terms[-3:] == ("C(site)", "C(site)", "sex:I(age > 50)")


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        ("center(age) + center(age)**2", "I(center(age)^2)"),
        ("age + age*age", "I(age^2)"),
        ("age + age:sex:age", "I(age^2)"),
        ("age * (age + sex)", "I(age^2)"),
        ("log(age) / log(age)", "I(log(age)^2)"),
        ("(age)^3", "I((age)^3)"),
        ("`CD4 count`^0.5", "I(`CD4 count`^0.5)"),
        ("(age + weight)^0.5", "I((age + weight)^0.5)"),
        ("weight / age^2", "I(age^2)"),
        ("sex + age - weight", "I(age - weight)"),
        ("-age", "I(- age)"),
        ("age - 50", "I(age - 50)"),
        ("age / 10", "I(age / 10)"),
        ("2:age", "I(2 * age)"),
        ("age > 50", "I(age > 50)"),
        ("I(40 < age < 60)", "I((40 < age) * (age < 60))"),
        ("log(age, weight)", "log(age, 2)"),
        ("center(age, 50)", "scale(age, 50, 1)"),
        ("scale(age, 1, 2, 3)", "scale(age)"),
        ("poly(age, weight)", "poly(age, 2)"),
        ("poly(age, 2, 1)", "poly(age, 2)"),
        ("poly(age, df=2)", "poly(age, 2)"),
        ("bs(age, 4, 2)", "bs(age, df=4, degree=2)"),
        ("ns(age, 3)", "bs(age, df=4)"),
        ("factor(site)", "C(site)"),
        ("I(age * sex)", "age:sex"),
        ("I(ward > 1)", "I(ward == '3')"),
        ("log(C(site))", "I(C(site) == '1')"),
    ],
)
def test_a_refusal_gives_a_spelling_that_works(text, spelling):
    with pytest.raises(jt.InputError, match=re.escape(spelling)):
        Formula(text).matrix(VALUES)
    assert np.isfinite(Formula(spelling).matrix(VALUES)[0]).all()


@pytest.mark.parametrize("name", ["C", "I", "center", "exp", "log1p", "log2", "log10", "sqrt"])
@pytest.mark.parametrize("arguments", ["", "age, weight", "age, 2", "age, df=2"])
def test_a_function_of_one_argument_takes_no_other(name, arguments):
    with pytest.raises(jt.InputError, match="wrong arguments"):
        Formula(f"weight + {name}({arguments})").matrix(VALUES)


@pytest.mark.parametrize("name", ["bs", "center", "exp", "log", "poly", "scale", "sqrt"])
def test_labels_are_not_numbers(name):
    with pytest.raises(jt.InputError, match="ward holds labels"):
        Formula(f"{name}(ward)").matrix(VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age + town", "town is constant"),
        ("age + I(2)", "names no column"),
        ("age - age", "removes every term"),
        ("0 + age", "intercept"),
        ("poly(age, 0)", "whole degree"),
        ("poly(age, 1.5)", "whole degree"),
        ("poly(site, 3)", "3 distinct values"),
        ("bs(age, df=2)", "at least the degree"),
        ("C(poly(age, 2))", "takes one column"),
        ("I(poly(age, 2) + poly(age, 3))", "unequal numbers"),
        ("I(sex == 1)", "Choose from 'f', 'm'"),
        ("I(age == 'old')", "compares numbers with a label"),
        ("I(age:weight)", "not arithmetic"),
        ("I((age, weight))", "not arithmetic"),
        ("CD4 count", "backticks"),
        ("age +", "ends too soon"),
    ],
)
def test_no_term_vanishes(text, message):
    with pytest.raises(jt.InputError, match=message):
        Formula(text).matrix(VALUES)


@pytest.mark.parametrize("outer", ["I({} > 1)", "C({} > 1)", "scale({})", "poly({}, 2)", "bs({})"])
def test_an_undefined_value_is_not_hidden_or_spread(outer):
    matrix = Formula(outer.format("log(age - 30)")).matrix(VALUES)[0]
    assert np.isnan(matrix).any(axis=1).tolist() == (age < 30).tolist()


def test_new_patients_outside_what_was_fitted_are_refused():
    for text, message in (("bs(age)", "was fitted from"), ("C(age > 50) + C(site + 1)", "level")):
        formula = Formula(text)
        formula.matrix(VALUES)
        with pytest.raises(jt.InputError, match=message):
            formula.matrix({"age": np.array([99.0]), "site": np.array([9])})
