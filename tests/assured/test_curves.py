"""What is computed from a survival curve keeps the curve's findings."""

import numpy as np
import pytest

import jaxtrials as jt
from tests.catalogue import survival_trial

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")


@pytest.fixture(scope="module")
def curve():
    trial = survival_trial()
    clustered = trial.replace(cluster=np.arange(len(trial.y)) % 8)
    curve = jt.fit(jt.DiscreteCox(horizon=10), clustered).curve
    assert "few_clusters" in curve.flags
    return curve


def test_a_patients_curve_carries_the_findings_of_the_curve(curve):
    patient = curve.at(0)
    assert patient.findings == curve.findings
    assert "Reasons for doubt" in patient.summary()
    assert jt.from_json(patient.to_json()).findings == curve.findings


def test_a_curve_with_an_allowance_carries_the_findings_of_the_curve(curve):
    wider = curve.with_allowance(0.05)
    assert wider.se[-1] == pytest.approx(np.hypot(curve.se[-1], 0.05))
    assert wider.findings == curve.findings
    assert wider.at(0).findings == curve.findings
