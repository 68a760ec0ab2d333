import gc

import jax
import pytest

import jaxtrials as jt
from jaxtrials.engine.runtime import programs, tuning

# Compiling is most of the suite's time, and unoptimised code compiles three times as fast. Tests
# that start a process of their own run the build that users get.
jax.config.update("jax_disable_most_optimizations", True)
for options in tuning.OPTIONS.values():
    options.update(xla_backend_optimization_level=0, xla_cpu_use_fusion_emitters=False)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)  # Tracing makes objects by the million.


@pytest.fixture(autouse=True, scope="module")
def _shared_programs(request, tmp_path_factory):
    """Let the workers of one run share what they compile, unless a module counts compilations."""
    is_shared = hasattr(request.config, "workerinput") and not hasattr(request.module, "UNCACHED")
    jt.use_cache(is_shared and tmp_path_factory.getbasetemp().parent / "programs", megabytes=4000)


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
