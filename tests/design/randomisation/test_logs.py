import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import filelock
import pandas as pd
import pytest

from jaxtrials import InputError
from jaxtrials.design import (
    Minimisation,
    PermutedBlocks,
    randomisation_list,
    randomise_patient,
    read_list,
    read_log,
)
from jaxtrials.design.randomisation import files, locking, storage
from jaxtrials.engine.encoding import decode_result

STORED = Path(__file__).parent / "stored" / "log-format-1.csv"
NEXT = {"id": "P13", "levels": {"age": ">50", "nodes": "+"}}

WRITER = """
import os, sys
from jaxtrials import InputError
from jaxtrials.design import randomise_patient

path, name = sys.argv[1:]
levels = {"age": ">50", "nodes": "+"}
print("ready", flush=True)
sys.stdin.readline()
for number in range(12):
    for patient in (f"{name}{number}", f"both{number}"):
        try:
            print(patient, randomise_patient(path, id=patient, levels=levels).arm, flush=True)
        except InputError as error:
            assert "already in the log" in str(error)

# Die holding the lock: one writer before the swap, and the other just after it.
swap = os.replace
os.replace = lambda *names: (name == "after" and swap(*names), os._exit(9))
randomise_patient(path, id=name, levels=levels)
"""


@pytest.fixture
def log(tmp_path):
    return Path(shutil.copyfile(STORED, tmp_path / "log.csv"))


def test_the_stored_log_opens_and_continues(log):
    stored = read_log(log)
    assert "".join(arm[0] for arm in stored.arms) == "TTTTMMTMTTTM"
    assert list(pd.read_csv(log).arm) == list(stored.arms)
    assignment = randomise_patient(log, **NEXT, scheme=stored.scheme, seed=2024)
    assert (assignment.number, assignment.arm) == (13, "Talc")
    assert read_log(log).rows[:12] == stored.rows
    assert "2024" not in assignment.to_json()
    for result in (stored, assignment):
        assert decode_result(result.to_json()) == result


def test_two_writers_that_crash_lose_nothing(log):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    writers = [
        subprocess.Popen([sys.executable, "-c", WRITER, log, name], **pipes)
        for name in ("before", "after")
    ]
    for writer in writers:
        assert writer.stdout.readline() == "ready\n"
    for writer in writers:
        print(file=writer.stdin, flush=True)
    told = [line.split() for w in writers for line in w.communicate(timeout=120)[0].splitlines()]
    assert [writer.returncode for writer in writers] == [9, 9]
    logged = read_log(log).to_frame().set_index("id").arm
    assert (len(told), len(logged)) == (36, 12 + 36 + 1)
    assert all(logged[patient] == arm for patient, arm in told)
    assert randomise_patient(log, **NEXT | {"id": "before"}).number == 50
    with pytest.raises(InputError, match=f"allocated to {logged['after']}"):
        randomise_patient(log, **NEXT | {"id": "after"})


def test_a_held_lock_times_out(log, monkeypatch):
    monkeypatch.setattr(locking, "_LOCK_SECONDS", 0.05)
    with filelock.FileLock(f"{log.resolve()}.lock"), pytest.raises(InputError, match="nobody"):
        randomise_patient(log, **NEXT)


def test_a_full_disk_leaves_the_log_as_it_was(log, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        randomise_patient(log, **NEXT)
    assert log.read_bytes() == STORED.read_bytes()
    assert not list(log.parent.glob("*.tmp"))


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions and links")
def test_permissions_and_links_are_respected(log):
    link = log.with_name("link.csv")
    link.symlink_to(log)
    log.chmod(0o600)
    randomise_patient(link, **NEXT)
    assert (link.is_symlink(), log.stat().st_mode & 0o777) == (True, 0o600)
    log.chmod(0o400)
    with pytest.raises(InputError, match="cannot be written"):
        randomise_patient(log, **NEXT | {"id": "P14"})
    assert len(read_log(log).rows) == 13


ACCOUNTS = """
import os, sys
from jaxtrials.design import randomise_patient

for number, account in enumerate([61001, 61002, 61001, 61002]):
    if not os.fork():
        os.setgroups([61000])
        os.setgid(account)
        os.setuid(account)
        os.umask(0o022)
        randomise_patient(sys.argv[1], id=number, levels={"age": ">50", "nodes": "+"})
        os._exit(0)
    assert os.wait()[1] == 0
"""


@pytest.mark.skipif(sys.platform == "win32" or os.geteuid() != 0, reason="changes account")
@pytest.mark.parametrize("old_lock", [False, True])
def test_two_accounts_share_a_log(old_lock):
    # Other accounts cannot enter pytest's own folders.
    with tempfile.TemporaryDirectory() as folder:
        log = Path(shutil.copyfile(STORED, f"{folder}/log.csv"))
        for path, mode in ((log.parent, 0o770), (log, 0o660)):
            os.chown(path, 61001, 61000)
            path.chmod(mode)
        if old_lock:
            Path(f"{log}.lock").touch()
            os.chmod(f"{log}.lock", 0o644)
        subprocess.run([sys.executable, "-c", ACCOUNTS, log], check=True, timeout=120)
        assert len(read_log(log).rows) == 16
        assert (log.stat().st_mode & 0o777, log.stat().st_gid) == (0o660, 61000)


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")
def test_the_lock_is_as_writable_as_the_log(log):
    log.chmod(0o666)
    randomise_patient(log, **NEXT)
    assert Path(f"{log}.lock").stat().st_mode & 0o777 == 0o666


def test_a_log_of_blocks_follows_the_list(tmp_path):
    scheme, path = PermutedBlocks(strata={"site": ["01", "02"]}), tmp_path / "log.csv"
    arms = [
        randomise_patient(
            path, id=f"=P{i}", levels={"Site": 1 + i % 2}, start=i == 0, scheme=scheme, seed=3
        ).arm
        for i in range(14)
    ]
    assert tuple(arms[::2] + arms[1::2]) == randomisation_list(scheme, n=7, seed=3).arms
    assert (pd.read_csv(path).id[0], read_log(path).rows[0][1]) == ("'=P0", "=P0")


def test_leading_zeros_do_not_make_a_new_patient(log):
    randomise_patient(log, **NEXT | {"id": "007"})
    with pytest.raises(InputError, match="already in the log"):
        randomise_patient(log, **NEXT | {"id": 7})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"id": " p03"}, "already in the log as number 3"),
        ({"id": ""}, "one line of text"),
        ({"scheme": Minimisation(factors={"age": ["<=50", ">50"]})}, "scheme differs"),
        ({"seed": 1}, "seed differs"),
        ({"start": True, "scheme": PermutedBlocks()}, "never overwritten"),
        ({"levels": {"age": ">50"}}, "nothing for 'nodes'"),
        ({"levels": {"age": "51", "nodes": "+"}}, "Use one of '<=50', '>50'"),
        ({"levels": {"age": ">50", "nodes": "+", "sex": "F"}}, "Use one of 'age', 'nodes'"),
    ],
)
def test_a_refused_patient_changes_nothing(log, change, message):
    with pytest.raises(InputError, match=message):
        randomise_patient(log, **NEXT | change)
    assert log.read_bytes() == STORED.read_bytes()


def test_a_wrong_file_starts_nothing(tmp_path):
    with pytest.raises(InputError, match="no log"):
        randomise_patient(tmp_path / "typo.csv", id=1, scheme=PermutedBlocks())
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="not a log"):
        read_log(STORED.with_name("list-format-1.csv"))
    with pytest.raises(InputError, match="read_log"):
        read_list(STORED)


@pytest.mark.parametrize(
    "edit",
    [
        lambda lines: lines[:-1],
        lambda lines: lines[:1],
        lambda lines: lines[:1] + lines[2:],
        lambda lines: lines[:4] + lines[5:],
        lambda lines: lines + lines[-1:],
        lambda lines: [lines[0], lines[2], lines[1], *lines[3:]],
        lambda lines: [*lines[:-1], lines[-1][:60]],
        lambda lines: [line.replace("P05", "P55") for line in lines],
        lambda lines: [line.replace(",Talc,", ",Mustine,") for line in lines],
        lambda lines: [line.replace("4/5", "9/10") for line in lines],
        lambda lines: [line.replace(",2024,", ",2025,") for line in lines],
        lambda lines: [lines[0].replace("age,nodes", "nodes,age"), *lines[1:]],
    ],
)
def test_an_edited_log_is_refused(log, edit):
    log.write_text("".join(edit(log.read_text("utf-8").splitlines(True))), "utf-8")
    with pytest.raises(InputError, match="edited"):
        randomise_patient(log, **NEXT)


def test_a_swapped_arm_shows_even_with_its_hashes_redone(log):
    *_, previous, last = rows = storage.read(log).rows
    last[4] = "Talc"
    last[-2] = storage.checksum(previous[-2], last[:-2])
    last[-1] = storage.seal(last[-2])
    files.replace(log, storage.encoded(rows))
    with pytest.raises(InputError, match="arm on line 13"):
        read_log(log)


def test_line_endings_and_a_byte_order_mark_are_not_edits(log):
    log.write_text(STORED.read_text("utf-8") + "\n", "utf-8-sig", newline="\r\n")
    assert read_log(log) == read_log(STORED)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no fork.")
def test_a_child_that_inherited_the_lock_does_not_keep_it(log, monkeypatch):
    opened, inherited = locking._open, []

    def open_and_share(*given, **named):
        inherited.append(os.dup(descriptor := opened(*given, **named)))  # As a fork does.
        return descriptor

    monkeypatch.setattr(locking, "_open", open_and_share)
    monkeypatch.setattr(locking, "_LOCK_SECONDS", 0.1)
    for _ in range(2):
        with locking.locked(log):
            pass
    assert len(inherited) == 2
    for descriptor in inherited:
        os.close(descriptor)
