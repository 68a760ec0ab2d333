"""Replicates over several devices and processes, and lowered for a GPU."""

import ipaddress
import json
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxtrials as jt
from jaxtrials.engine import progress
from jaxtrials.engine.resampling import replicates as runner
from tests.catalogue import CATALOGUE, measurement_trial
from tests.engine.mesh_worker import replicates

WORKER, KEY = Path(__file__).with_name("mesh_worker.py"), jax.random.key(0)


def assert_workers_match_one_device(*argument_lists):
    workers = [
        subprocess.Popen([sys.executable, WORKER, *map(str, arguments)], stdout=subprocess.PIPE)
        for arguments in argument_lists
    ]
    try:
        for worker in workers:
            found = json.loads(worker.communicate(timeout=240)[0].splitlines()[-1])
            assert found["devices"] == 4
            np.testing.assert_allclose(found["effects"], replicates(), rtol=1e-10)
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()


def test_several_devices_give_the_replicates_of_one():
    assert_workers_match_one_device([4])


def test_two_processes_give_the_replicates_of_one():
    # The processes exchange results at the address of the host's name.
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("This host's name is not a loopback address.")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert_workers_match_one_device([2, port, 0], [2, port, 1])


@pytest.mark.parametrize("entry", CATALOGUE.values(), ids=CATALOGUE)
def test_fit_and_bootstrap_lower_for_cuda_with_no_host_callback(entry, x64):
    def analysis(y):
        boot = jt.bootstrap(entry.model, entry.trial.replace(y=y), replicates=8, key=KEY)
        return boot.fit.effect, boot.fit.se, boot.conf_int()

    exported = jax.export.export(jax.jit(analysis), platforms=["cuda"])(entry.trial.y)
    assert exported.platforms == ("cuda",)
    assert not re.search(
        r"custom_call @\w*callback|stablehlo\.(send|outfeed)", exported.mlir_module()
    )


@pytest.mark.parametrize("on_terminal", [True, False])
def test_a_long_run_shows_progress_on_a_terminal_only(on_terminal, monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: on_terminal)
    jt.bootstrap(jt.NaiveChange(), measurement_trial(), replicates=100, key=KEY)
    assert ("Bootstrap" in capsys.readouterr().err) == on_terminal


def test_an_interrupt_abandons_the_remaining_replicates(monkeypatch):
    calls, run_batches = [], runner._FOR_WORK["replicates"]

    def interrupting(*arguments):
        calls.append(None)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return run_batches(*arguments)

    monkeypatch.setitem(
        runner._FOR_WORK, "replicates", SimpleNamespace(for_loop=lambda: interrupting)
    )
    monkeypatch.setattr(runner, "_cores", lambda: 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    with pytest.raises(KeyboardInterrupt):
        jt.bootstrap(jt.NaiveChange(), measurement_trial(), replicates=1_000_000, key=KEY)
    assert len(calls) < 20  # Of about 250.
