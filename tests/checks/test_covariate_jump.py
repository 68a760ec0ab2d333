import numpy as np
import pytest

import jaxtrials as jt
from benchmarks.at_cutoff import with_covariates
from jaxtrials.checks.continuity import covariate_jump
from tests import catalogue


def test_it_fires_by_chance_at_its_level():
    rng = np.random.default_rng(0)
    p = np.array([covariate_jump(with_covariates(rng, 1000)).p_value for _ in range(300)])
    assert np.mean(p < 0.01) < 0.025
    assert 0.1 < np.mean(p < 0.2) < 0.27


def test_it_finds_a_jump_and_names_the_covariate():
    found = covariate_jump(with_covariates(np.random.default_rng(0), 5000, jump=1.5))
    assert found.flagged
    assert "covariate 3" in found.sentence


def test_weights_equal_repeated_rows_and_units_do_not_matter():
    trial, weights = with_covariates(np.random.default_rng(0), 900), np.arange(900) % 3
    x, y, Z = (np.repeat(v, weights, axis=0) for v in (trial.x, trial.y, trial.covariates))
    repeated = jt.Trial(-7 * x, y, jt.below(-7), covariates=1e6 * Z + 5)
    expected = covariate_jump(trial.replace(weights=weights, auxiliary=None)).statistic
    assert covariate_jump(repeated).statistic == pytest.approx(expected)


def test_a_function_of_x_is_not_tested():
    trial = with_covariates(np.random.default_rng(0), 2000)
    functions = np.column_stack([trial.x, np.exp(trial.x), trial.x**0])
    with pytest.raises(jt.NotCheckable, match="follows from x"):
        covariate_jump(trial.replace(covariates=functions, auxiliary=None))


def test_diagnose_runs_it_for_any_model_where_there_is_an_auxiliary():
    trial = catalogue.measurement_trial()
    for given, expected in ((trial, True), (trial.replace(auxiliary=None), False)):
        names = [check.name for check in jt.diagnose(jt.NaiveChange(), given).checks]
        assert ("covariate_jump" in names) == expected
