"""A model gives the estimates, standard errors and replicates that it gave in release 3528f88."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.released import cases, record
from tests.released.designs import DESIGNS

ANSWERS = json.loads((Path(__file__).parent / "3528f88-answers.json").read_text())
TOLERANCE = 1e-6  # In standard errors.
pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")


@pytest.mark.parametrize("name", ANSWERS)
def test_every_estimate_and_standard_error_stays(name):
    then = ANSWERS[name]
    now = record.answer(*DESIGNS[name])
    assert now["names"] == then["names"]
    allowed = TOLERANCE * np.array(then["errors"]) + 1e-12
    for figures in ("estimates", "errors"):
        moved = abs(np.subtract(now[figures], then[figures]))
        assert np.all(moved <= allowed), figures


@pytest.mark.parametrize("name", [name for name in ANSWERS if "replicates" in ANSWERS[name]])
def test_one_key_gives_the_same_replicates(name):
    then = ANSWERS[name]
    now = record.replicates(*cases.CASES[name])
    np.testing.assert_allclose(now, then["replicates"], rtol=0, atol=TOLERANCE * then["errors"][0])
