import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxtrials as jt
from tests.rct.trials import ARMS, simulated


def test_the_table_agrees_with_pandas_and_uses_every_value():
    frame = simulated(0)
    frame.loc[:9, "age"] = np.nan
    frame.loc[10:12, "arm"] = [None, "Other", "Other"]
    result = jt.rct.baseline_table(frame, **ARMS, new="Drug", covariates="age + C(site) + event")
    table = result.to_frame()
    assert table.level.tolist()[1:] == ["1", "2", "3", "0", "1"]
    both = frame[frame.arm.isin(["Placebo", "Drug"])]
    for row, values, ddof in [(0, both.age, 1), (2, (both.site == 2) * 1, 0), (5, both.event, 0)]:
        by_arm = values.groupby(both.arm)
        means = by_arm.mean()
        variances = by_arm.var(ddof=ddof)
        expected = (means.Drug - means.Placebo) / np.sqrt(variances.mean())
        assert_allclose(table.standardised_difference[row], expected)
        assert_allclose(table.mean_new[row], means.Drug)
    assert table.missing_standard[0] + table.missing_new[0] == 10
    assert table.n_new[1:4].sum() == result.n_new
    assert (result.n_dropped, result.n_other_arms) == (1, 2)
    assert jt.from_json(result.to_json()).summary() == result.summary()


def test_columns_without_spread_or_without_values():
    frame = pl.DataFrame(
        {
            "arm": ["Placebo"] * 3 + ["Drug"] * 4,
            "same": [0.1] * 7,
            "dose": [5] * 3 + [2] * 4,
            "absent": [None] * 7,
            "sex": ["F", "M", "F", None, None, None, None],
        }
    )
    result = jt.rct.baseline_table(frame, **ARMS, covariates=["same", "dose", "absent", "sex"])
    assert_allclose(result.to_frame().standardised_difference, [0, -np.inf, *[np.nan] * 3])
    assert "2 (66.7%)" in result.summary()


@pytest.mark.parametrize("covariates", ["log(age)", "age * site", "age - site", "", []])
def test_a_formula_that_would_be_misread_is_refused(covariates):
    with pytest.raises(jt.InputError, match="columns as they are"):
        jt.rct.baseline_table(simulated(0), **ARMS, covariates=covariates)
