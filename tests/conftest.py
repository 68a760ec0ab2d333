import jax
import pytest


@pytest.fixture
def x64():
    """Run a test's own transformations in float64, as a careful caller would."""
    with jax.enable_x64(True):
        yield
