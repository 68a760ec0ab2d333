"""Filling in the template."""

import importlib.metadata
import platform
import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jinja2

from jaxtrials.app.report.contents import contents_of
from jaxtrials.data.errors import collected, warn
from jaxtrials.engine import DOUBTS, Result
from jaxtrials.engine.display import Block, Bullets, as_html

_PACKAGES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "matplotlib")


class Origin(NamedTuple):
    """What reproduces a result. A plan has no file, a stream no hash, and many runs no seed."""

    command: str
    file: str
    sha256: str | None
    seed: int | None


def render(result: Result, origin: Origin, outcome: str | None, **further: Result) -> str:
    """Return the page. It holds no date, so the same run gives the same page."""
    with collected(silent=True) as said:
        contents = contents_of(result, outcome, shlex.split(origin.command), further)
    for message in dict.fromkeys(said):
        warn(message)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxtrials.app.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    versions = {"jaxtrials": result.jaxtrials_version or "(version unknown)"}
    versions |= {name: importlib.metadata.version(name) for name in _PACKAGES}
    return environment.get_template("page.html").render(
        contents=contents,
        origin=origin,
        versions=versions | {"Python": platform.python_version()},
        machine=f"{platform.system()} {platform.machine()}, {jax.default_backend()}",
        escaped_html=_as_html,
        without_flags=_without_flags,
    )


def _as_html(blocks: Sequence[Block]) -> str:
    """Lay out blocks without advice, which is for the terminal. The page has its own doubts."""
    shown = [each for each in blocks if not (isinstance(each, Bullets) and each.title == DOUBTS)]
    return _without_flags(as_html(shown))


def _without_flags(text: str) -> str:
    """Drop each "(--flag)" from remarks and errors, and any later sentence about "keyword=" too."""
    return re.sub(r"(?<=\.) [^.<>]*\w=[^\s<>]* \(--[^.<>]*\.| \(--[a-z][^)<>]*\)", "", text)
