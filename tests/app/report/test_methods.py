import re
from pathlib import Path

import numpy as np
import pytest

import jaxtrials as jt
from jaxtrials.app.report import methods
from jaxtrials.app.report.references import cited_in
from jaxtrials.assured.registry import MODELS
from jaxtrials.data.value import replaced
from jaxtrials.engine import check
from jaxtrials.engine.runtime.partitioned import Partitioned
from tests.catalogue import measurement_trial

TRIAL = measurement_trial().replace(auxiliary=None)
pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")


def told(model, trial=TRIAL, command=(), **options):
    fit = jt.fit(model, trial, **options)
    text, references = methods.of_assured(fit, command)
    return fit, text, [reference.split()[0] for reference in references.items]


def test_smooth_is_not_credited_to_the_papers_and_its_allowance_is_given():
    fit, text, authors = told(jt.Smooth())
    assert authors == ["Finkelstein", "Stefanski"]
    bend = f"bend = {fit.statistics['bend']:.2f} (chosen from the data)"
    for words in ("software's own method", bend, "an average over real trials"):
        assert words in text
    assert f"error in the model ({fit.extrapolation_sd:.2f})" in text
    assert not re.search("chance alone|ourselves|band|cluster|weight|earlier|bootstrap", text)
    changed = replaced(
        fit, inputs=fit.inputs._replace(model_parts=Partitioned(replaced(fit.model, bend=1.0)))
    )
    assert "We set bend ourselves" in " ".join(methods._settings(changed, ()))


def test_a_prior_is_given_as_the_slope_that_the_fit_penalises():
    trial = TRIAL.replace(x=100 * TRIAL.x, y=TRIAL.y / 2, allocation=jt.above(100))
    fit, text, _ = told(jt.Smooth(), trial)
    lines = np.column_stack([np.ones(240), trial.treated, trial.x])
    sd = np.std(trial.y - lines[:, :2] @ np.linalg.lstsq(lines, trial.y)[0][:2])
    for name in ("bend", "heterogeneity"):
        assert f"is {fit.statistics[name] * sd / trial.x.std():.2g} in y for each unit of x" in text


def test_a_published_model_is_cited_with_its_options():
    _, text, authors = told(jt.NormalUV(sigma=1), command=["--sigma", "1", "--powers=1"])
    assert authors == ["Finkelstein", "Robbins", "Stefanski"]
    assert (text.count("sigma = 1"), "powers = 1 (" in text) == (1, True)
    assert ("chance alone" in text, "allowance" in text) == (True, False)


class TreatedMean(jt.Model):
    """The treated patients' mean (ours).

    Not this paragraph.
    """

    designs = ("band",)

    def start(self, data):
        return {"effect": 0.0}

    def equations(self, params, data):
        return [data.treated * (data.y - params["effect"])]


def test_a_users_model_speaks_for_itself_in_a_band_with_clusters_and_losses():
    rows = np.arange(240)
    frame = {"x": TRIAL.x, "y": np.where(rows % 7, TRIAL.y, np.nan), "ward": rows % 12}
    frame["arm"] = 1 * ((TRIAL.x > 1) | ((TRIAL.x >= 0) & (rows % 2 == 1)))
    columns = {"x": "x", "y": "y", "arm": "arm", "standard": 0, "cluster": "ward"}
    trial = jt.Trial.from_frame(frame, **columns, allocation=jt.between(0, 1), incomplete="weight")
    _, text, authors = told(TreatedMean(), trial)
    assert authors == ["Cappelleri", "Stefanski"]
    assert "TreatedMean: the treated patients' mean (ours)." in text
    for words in ("12 clusters of ward", "on 11 degrees of freedom", "missing at random"):
        assert words in text
    assert not re.search("software's|Not this|complete rows", text)


def test_a_subclass_does_not_take_its_parents_credit():
    class Mine(jt.NormalUV):
        pass

    assert [*methods._model(Mine())] == [
        "The model was Mine, which gives no description of itself."
    ]


@pytest.mark.parametrize("kind", MODELS.values())
def test_every_year_that_a_model_cites_has_its_reference(kind):
    text = f"{kind.__doc__.splitlines()[0]} {kind.attribution}"
    years = re.findall(r"\((\d{4})", text)
    assert years == [re.search(r"\((\d{4})", reference)[1] for reference in cited_in(text)]


def test_every_check_in_the_package_has_a_title_and_a_users_own_gets_one():
    source = "".join(path.read_text() for path in Path(jt.__file__).parent.rglob("*.py"))
    names = set(re.findall(r'\b(?:[Cc]heck|Verdict)\(\s*(?:name=)?"(\w+)"', source))
    assert len(names) > 25
    assert names <= check._TITLES.keys()
    assert check.title_of("my_own_ROC") == "My own ROC"
