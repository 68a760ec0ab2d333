"""The cache of compiled programs on disk. All data are simulated."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrials as jt
from jaxtrials.engine.runtime import disk, programs
from tests import catalogue

TRIAL = catalogue.measurement_trial().replace(auxiliary=None)
TRACED = []


def note_tracing(event, _, fun_name=None, **__):
    if event.endswith("jaxpr_trace_duration") and fun_name == "solve":
        TRACED.append(event)


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    """Return a function that fits as a new process would, and says whether it had to trace."""

    def fit(model):
        for name in ("BUILT_IN", "USERS"):
            monkeypatch.setattr(programs, name, programs.Recent(8))
        TRACED.clear()
        return jt.fit(model, TRIAL), bool(TRACED)

    jax.monitoring.register_event_duration_secs_listener(note_tracing)
    assert jt.use_cache(tmp_path) == tmp_path
    yield fit
    jt.use_cache(False)
    jax.monitoring.unregister_event_duration_listener(note_tracing)


def test_a_program_is_loaded_without_tracing_and_a_cut_one_is_mended(afresh, tmp_path):
    first, traced = afresh(jt.AuxiliaryRegression())
    again, traced_again = afresh(jt.AuxiliaryRegression())
    assert (traced, traced_again) == (True, False)
    assert again.to_json() == first.to_json()
    for entry in tmp_path.iterdir():
        assert TRIAL.y[:4].tobytes() not in entry.read_bytes()
        entry.write_bytes(entry.read_bytes()[:-100])
    assert [afresh(jt.AuxiliaryRegression())[1] for _ in range(2)] == [True, False]


def test_a_function_is_known_by_what_it_computes(afresh):
    def effect(basis):
        fit, traced = afresh(jt.AuxiliaryRegression(transform=basis))
        columns = np.column_stack([np.ones(len(TRIAL.x)), basis(TRIAL.x)])
        line = np.linalg.lstsq(columns[~TRIAL.treated], TRIAL.y[~TRIAL.treated])[0]
        assert fit.effect == pytest.approx((TRIAL.y - columns @ line)[TRIAL.treated].mean(), 1e-5)
        return traced

    assert effect(lambda x: jnp.tanh(x / 2))
    assert not effect(lambda x: jnp.tanh(x / 3))
    assert effect(lambda x: jnp.sin(x / 3))


def test_the_oldest_entries_go_and_other_files_stay(afresh, tmp_path):
    jt.use_cache(tmp_path, megabytes=2)
    for age, name in enumerate(["recent.program", "old.program", "notes.txt"], 1):
        (tmp_path / name).write_bytes(bytes(2**20))
        os.utime(tmp_path / name, (10**6 - age,) * 2)
    afresh(jt.NaiveChange())
    left = {path.name for path in tmp_path.iterdir()}
    assert left >= {"recent.program", "notes.txt"}
    assert "old.program" not in left


def test_a_folder_that_others_can_write_to_is_not_used(afresh, tmp_path):
    tmp_path.chmod(0o777)
    with pytest.warns(jt.JaxtrialsWarning, match="others can write there"):
        assert jt.use_cache(tmp_path) is None
    afresh(jt.NaiveChange())
    assert not list(tmp_path.iterdir())


def test_a_second_run_of_the_command_reuses_the_first(tmp_path):
    rows = np.column_stack([TRIAL.x, TRIAL.y])
    np.savetxt(tmp_path / "trial.csv", rows, delimiter=",", header="x,y", comments="")
    command = [sys.executable, "-c", "from jaxtrials.app.cli import main; main()", "analyze"]
    command += [tmp_path / "trial.csv", "--x", "x", "--y", "y", "--above", "1", "--json"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAXTRIALS_NO_CACHE": ""}

    def run():
        printed = subprocess.run(command, env=environment, check=True, capture_output=True).stdout
        return printed, {path: path.stat().st_ino for path in (tmp_path / "jaxtrials").iterdir()}

    (printed, stored), second = run(), run()
    assert second == (printed, stored)
    assert stored
    same = jt.fit(jt.Smooth(), jt.Trial(TRIAL.x, TRIAL.y, jt.above(1)))
    assert jt.from_json(printed.decode()).se == pytest.approx(same.se, rel=1e-8)


def test_a_stored_program_that_fails_is_rebuilt(afresh, monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("A kernel is missing.")

    first, _ = afresh(jt.NaiveChange())
    monkeypatch.setattr(disk, "_read", lambda *_: broken)
    again, traced = afresh(jt.NaiveChange())
    assert (again.effect, traced) == (first.effect, True)


def test_nothing_is_stored_beside_jaxs_own_cache(afresh, tmp_path, monkeypatch):
    settings = jax.config.values | {"jax_compilation_cache_dir": "elsewhere"}
    monkeypatch.setattr(type(jax.config), "values", settings)
    afresh(jt.NaiveChange())
    assert not list(tmp_path.iterdir())
