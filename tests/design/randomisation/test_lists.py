import collections
import csv
import hashlib
import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from scipy import stats

from jaxtrials import InputError
from jaxtrials.design import (
    BiasedCoin,
    Minimisation,
    PermutedBlocks,
    Simple,
    Urn,
    randomisation_list,
    read_list,
)
from jaxtrials.engine.encoding import decode_result

STORED = Path(__file__).parent / "stored" / "list-format-1.csv"
AB = ["A", "B"]

# Trials depend on these lists. If one changes, the code is wrong, and never the list.
GOLDEN = [
    (Simple(arms=AB, ratio=[1, 2]), "AABABABABABBBAAABBABBBBBBBBBABAABBABBBBA"),
    (PermutedBlocks(arms=AB, lengths=4), "BAABAABBBAABBABAABBAABBABBAAABBAABBAABBA"),
    (PermutedBlocks(arms=[*AB, "C"], ratio=[1, 1, 2]), "BCACCABBCACCBACBCCCAACBCCCABACCBACCCABCB"),
    (BiasedCoin(arms=AB), "BAAABABABABBAAAABBABBBABBBBAAABAABBABABA"),
    (Urn(arms=AB, initial=0, added=3), "BAABBBABBAAAAAABBBAABAAABAABABABABBABBBA"),
]


@pytest.mark.parametrize(("scheme", "expected"), GOLDEN)
@pytest.mark.parametrize("flag", [False, True])
def test_golden_lists(scheme, expected, flag):
    with jax.threefry_partitionable(flag), jax.enable_x64(flag):
        assert "".join(randomisation_list(scheme, n=40, seed=1).arms) == expected


def test_the_documented_construction_gives_the_stored_list():
    def draw(purpose, position, site, total):
        parts = [p.encode() for p in ("jaxtrials-1", "2024", purpose, str(position), site)]
        message = b"".join(str(len(p)).encode() + b":" + p + b"," for p in parts)
        return int.from_bytes(hashlib.sha256(message).digest(), "big") % total

    arms = []
    for site in ("Leeds", "Köln, Süd"):
        left = []
        for position in range(1, 11):
            if not left:
                units = (1, 2)[draw("length", position, site, 2)]
                left = ["Placebo"] * units + ["+Drug"] * 2 * units
            arms.append(left.pop(draw("arm", position, site, len(left))))
    assert read_list(STORED).arms == tuple(arms)


def test_the_stored_list_is_written_again_cell_for_cell(tmp_path):
    read_list(STORED).write(tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text("utf-8") == STORED.read_text("utf-8")
    frame = pd.read_csv(STORED)
    assert (len(frame), set(frame.seed), set(frame.format_version)) == (20, {2024}, {1})


def test_real_blocks_are_equally_likely():
    arms = randomisation_list(PermutedBlocks(lengths=4), n=6000, seed=0).arms
    blocks = collections.Counter(arms[i : i + 4] for i in range(0, 6000, 4))
    assert len(blocks) == 6
    assert stats.chisquare(list(blocks.values())).pvalue > 0.001


def test_strata_whose_labels_run_together_stay_apart():
    scheme = Simple(strata={"a": ["1.2", "1"], "b": ["3", "2.3"]})
    frame = randomisation_list(scheme, n=40, seed=1).to_frame()
    assert frame.groupby(["a", "b"]).arm.agg("".join).nunique() == 4


def test_a_longer_list_with_more_sites_keeps_its_allocations():
    short = randomisation_list(PermutedBlocks(strata={"site": ["X"]}), n=9, seed="7")
    long = randomisation_list(PermutedBlocks(strata={"site": ["W", "X"]}), n=30, seed=7)
    assert long.rows[30:39] == short.rows


def test_a_system_seed_is_recorded(tmp_path):
    first, second = (randomisation_list(Urn(), n=80) for _ in range(2))
    assert first.arms != second.arms
    first.write(tmp_path / "list.csv")
    seed = pd.read_csv(tmp_path / "list.csv").seed[0]
    assert randomisation_list(Urn(), n=80, seed=seed) == first
    assert decode_result(first.to_json()) == first


@pytest.mark.parametrize("links", [True, False])
def test_never_overwrites(tmp_path, monkeypatch, links):
    def unsupported(*_):
        raise OSError("no links on this file system")

    if not links:
        monkeypatch.setattr(os, "link", unsupported)
    path = tmp_path / "list.csv"
    randomisation_list(Simple(), n=5, seed=1).write(path)
    with pytest.raises(InputError, match="never overwritten"):
        randomisation_list(Simple(), n=5, seed=2).write(path)
    assert read_list(path).seed == "1"
    assert list(tmp_path.iterdir()) == [path]


def test_formulas_stay_text_and_come_back(tmp_path):
    levels = ["=1+1", " +x", "-1", "@a", "'q", "'=1+1", 'a,"b"']
    scheme = Simple(arms=["=A1", "-"], strata={"=site": levels})
    made = randomisation_list(scheme, n=3, seed=-5)
    made.write(tmp_path / "list.csv")
    with (tmp_path / "list.csv").open(encoding="utf-8", newline="") as file:
        assert not any(cell[0] in "=+-@ " for row in csv.reader(file) for cell in row)
    assert read_list(tmp_path / "list.csv") == made


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace(",Placebo,", ",'+Drug,", 1), "is not what its scheme"),
        (lambda text: text.replace(",2024,", ",2025,"), "is not what its scheme"),
        (lambda text: "".join(text.splitlines(True)[:-1]), "added or removed"),
        (lambda text: text.replace(",2024,1", ",2024,2"), "Upgrade"),
        (lambda text: "a,b\n1,2\n", "no readable scheme"),
        (lambda text: "", "no readable scheme"),
    ],
)
def test_an_edited_list_is_refused(tmp_path, edit, message):
    (tmp_path / "list.csv").write_text(edit(STORED.read_text("utf-8")), "utf-8")
    with pytest.raises(InputError, match=message):
        read_list(tmp_path / "list.csv")


@pytest.mark.parametrize(
    ("scheme", "options", "message"),
    [
        (Minimisation(factors={"sex": ["F", "M"]}), {}, "has no list"),
        (Simple(strata={"Arm": [1, 2]}), {}, "Rename the factor"),
        (Simple, {}, "not a scheme"),
        (Simple(), {"n": 0}, "whole number"),
        (Simple(), {"seed": 1.5}, "whole number or text"),
        (Simple(), {"seed": ""}, "one line of text"),
    ],
)
def test_bad_lists(scheme, options, message):
    with pytest.raises(InputError, match=message):
        randomisation_list(scheme, **{"n": 4} | options)
