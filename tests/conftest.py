import gc
import os
import re

import jax
import pytest

import jaxtrials as jt
from jaxtrials.engine.runtime import programs, tuning

# Compiling is most of the suite's time, and unoptimised code compiles three times as fast.
if "JAXTRIALS_TEST_OPTIMISED" not in os.environ:
    jax.config.update("jax_disable_most_optimizations", True)
    for options in tuning.OPTIONS.values():
        options.update(xla_backend_optimization_level=0, xla_cpu_use_fusion_emitters=False)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)  # Tracing makes objects by the million.

# These are left to `make test-slow`, so that `make test` keeps within ten minutes on two cores.
SLOW = (
    r"(test_conformance|test_copies).*\[(smooth-|cross-fitted|.*-drift|.*-iv|.*-chosen)",
    r"test_every_verb_takes.*\[(smooth-count|.*-drift|.*-iv|.*-chosen)",
    r"test_a_renamed_copy_behaves_as_the_original\[(?!normal-uv|logistic-risk)",
    r"test_each_input_may_be_the_only_one_traced\[(?!y|cutoff)",
    r"test_normal_uv_recovers_the_effect_among_all_the_treated\[down",
    r"test_a_pickled_model_gives.*\[(dc60dd5|3528f88)-",
    r"test_answers.*\[(\S+ |smooth-|cross-fitted)",
    r"test_a_fit_keeps_its_order.*\[(smooth|cross-fitted)",
    r"test_the_interval_covers_ordinary_shapes\[(count|survival)",
    r"test_each_pair_is_refused.*\[(smooth-|cross-fitted|discrete-cox)",
    "test_smooths_plan_has_the_monte_carlo_error",
    "test_survival_recovers_a_known_gain",
    "test_the_gradient_in_a_risk_score",
    "test_a_band_is_simulated_and_planned_as_a_band",
    "test_an_earlier_cohort_keeps_its_size_as_the_trial_grows",
    "test_cutoffs_are_ranked_as_theory_ranks_them",
    "test_smooths_scales_follow_how_much_the_trials_bend",
    "test_the_spline_comes_near_the_optimum_where_the_default_does_not",
    "test_two_processes_give_the_replicates_of_one",
    "test_weighting_mends_uneven_loss_and_dropping_is_warned_of",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if re.search("|".join(SLOW), item.nodeid):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="module")
def _shared_programs(request, tmp_path_factory):
    """Let the workers of a run share what they compile, unless a module counts compilations."""
    is_shared = hasattr(request.config, "workerinput") and not hasattr(request.module, "UNCACHED")
    folder = os.environ.get("JAXTRIALS_TEST_CACHE") or tmp_path_factory.getbasetemp().parent
    own = "optimised" if "JAXTRIALS_TEST_OPTIMISED" in os.environ else "programs"
    jt.use_cache(is_shared and os.path.join(folder, own), megabytes=4000)


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """The library bounds its own programs, but JAX keeps all that the tests compile."""
    if programs.memory_maps() > 30_000:
        jax.clear_caches()


@pytest.fixture
def x64():
    """Run a test's own transformations in float64, as a careful caller would."""
    with jax.enable_x64(True):
        yield
