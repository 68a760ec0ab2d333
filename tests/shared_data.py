"""Real trials and reference results, kept beside the checkout and never in it."""

from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_path(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with the project and is absent from ../shared")
    return path
