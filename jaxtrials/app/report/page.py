"""Filling in the report's template, `page.html`."""

import importlib.metadata
import platform
import re
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jinja2

from jaxtrials.app.report.contents import contents_of
from jaxtrials.app.report.layout import Further
from jaxtrials.data.errors import collected, warn
from jaxtrials.engine import DOUBTS, Result
from jaxtrials.engine.display import Block, Bullets, as_html

_PACKAGES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "matplotlib")

# Advice for the terminal: a whole later sentence such as "outcome= (--outcome) chooses otherwise.",
# or else just a flag in brackets.
_SENTENCE_ON_A_KEYWORD = r"(?<=\.) [^.<>]*\w=[^\s<>]* \(--[^.<>]*\."
_FLAG_IN_BRACKETS = r" \(--[a-z][^)<>]*\)"


class Origin(NamedTuple):
    """What reproduces a result. A plan has no file, a stream no hash, and many runs no seed."""

    command: str
    file: str
    sha256: str | None
    seed: int | None


def render(result: Result, origin: Origin, outcome: str | None, **further: Any) -> str:
    """Return the page. It holds no date, so the same run gives the same page.

    Args:
        outcome: The outcome's name or, for a plan, a sentence on the population.
        further: The results to show beside the main one, named as the fields of `Further` are.
    """
    command = shlex.split(origin.command)
    with collected(silent=True) as warnings:
        contents = contents_of(result, outcome, command, Further(**further))
    for message in dict.fromkeys(warnings):  # Several plots can give the same warning.
        warn(message)

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxtrials.app.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        contents=contents,
        origin=origin,
        versions=_versions(result),
        machine=f"{platform.system()} {platform.machine()}, {jax.default_backend()}",
        escaped_html=_as_html,
        without_flags=_without_flags,
    )


def _versions(result: Result) -> dict[str, str]:
    """Return the version of jaxtrials that computed the result, and those of the rest in use."""
    return {
        "jaxtrials": result.jaxtrials_version or "(version unknown)",
        **{name: importlib.metadata.version(name) for name in _PACKAGES},
        "Python": platform.python_version(),
    }


def _as_html(blocks: Sequence[Block]) -> str:
    """Lay out blocks without the terminal's advice. The page lists the doubts at its head."""
    shown = [block for block in blocks if not _is_list_of_doubts(block)]
    return _without_flags(as_html(shown))


def _is_list_of_doubts(block: Block) -> bool:
    return isinstance(block, Bullets) and block.title == DOUBTS


def _without_flags(text: str) -> str:
    """Drop each "(--flag)" from remarks and errors, and any later sentence about "keyword=" too."""
    return re.sub(f"{_SENTENCE_ON_A_KEYWORD}|{_FLAG_IN_BRACKETS}", "", text)
