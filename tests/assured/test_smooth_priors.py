"""The manual's tables of Smooth's blocks and priors agree with the code."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from jaxtrials.assured.smooth.kinds import KINDS
from jaxtrials.assured.smooth.priors import BY_LINK, FLAT, MEASUREMENT, Constants, Priors
from jaxtrials.assured.smooth.terms import Blocks

PAGE = Path(__file__).parents[2] / "docs/smooth.md"


def table(first_heading):
    """Return each row of the page's table as a dict by heading, keyed by its first cell."""
    lines = PAGE.read_text("utf-8").splitlines()
    start = next(i for i, line in enumerate(lines) if line.startswith(f"| {first_heading} |"))
    in_table = itertools.takewhile(lambda line: line.startswith("|"), lines[start:])
    headings, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in in_table)
    return {row[0]: dict(zip(headings, row, strict=True)) for row in rows}


@pytest.mark.parametrize(
    ("outcome", "heading", "unused"),
    [
        ("measurement", "Measurement", {"period"}),
        ("binary", "Binary", {"least_tweedie", "tweedie_growth", "period"}),
        ("count", "Count, survival", {"least_tweedie", "tweedie_growth"}),
        ("survival", "Count, survival", {"least_tweedie", "tweedie_growth"}),
    ],
)
def test_the_table_of_constants_is_the_codes(outcome, heading, unused):
    cells = {name: row[heading] for name, row in table("Constant").items()}
    shown = {name: FLAT if cell == "flat" else float(cell) for name, cell in cells.items() if cell}
    constants = BY_LINK[KINDS[outcome].link]._asdict()
    assert shown == {name: value for name, value in constants.items() if name not in unused}


def test_the_table_of_blocks_gives_their_order_and_the_prior_of_each():
    names = Constants(**{name: name for name in Constants._fields})
    priors = Priors(constants=names, blocks=Blocks(), unit=1, tweedie="tweedie")
    shown = {block: row["Prior sd"] for block, row in table("Block").items()}
    assert shown == priors.sds(bend="bend", heterogeneity="heterogeneity")
    assert tuple(shown) == Blocks._fields


def test_the_coefficients_keep_the_order_that_pickled_fits_hold(x64):
    blocks = Blocks(covariates=2, tweedie=1, cohort_level=1, cohort_slope=1, periods=2)
    priors = Priors(constants=MEASUREMENT, blocks=blocks, unit=2, tweedie=0.9)
    common = [FLAT, FLAT, 0.7, 0.7, 10, 10, 10, 0.15, *[0.6] * 10]
    sds = np.array([*common, 10, 10, 0.9, FLAT, 0.1, 3, 3])
    np.testing.assert_allclose(priors.precision(bend=0.6, heterogeneity=0.7), (2 * sds) ** -2)
