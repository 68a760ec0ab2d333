"""Filling in the template."""

import importlib.metadata
import platform
import shlex
import warnings
from typing import NamedTuple

import jax
import jinja2

from jaxtrials.app.report.contents import Contents, contents_of
from jaxtrials.data.errors import warn
from jaxtrials.engine.display import as_html
from jaxtrials.engine.records import Result

_PACKAGES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "matplotlib")


class Origin(NamedTuple):
    """What reproduces a result. A stream has no hash, and a run without a bootstrap no seed."""

    command: str
    file: str
    sha256: str | None
    seed: int | None


def render(result: Result, origin: Origin, outcome: str | None) -> str:
    """Return the page. It holds no date, so the same run gives the same page."""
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
        contents=_contents(result, outcome, shlex.split(origin.command)),
        origin=origin,
        versions=versions | {"Python": platform.python_version()},
        machine=f"{platform.system()} {platform.machine()}, {jax.default_backend()}",
        escaped_html=as_html,
    )


def _contents(result: Result, outcome: str | None, command: list[str]) -> Contents:
    """Lay out the result, with one warning in place of matplotlib's one for each missing glyph."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        contents = contents_of(result, outcome, command)
    others = [found for found in caught if "missing from" not in str(found.message)]
    for found in others:
        warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)
    if len(others) < len(caught):
        warn(
            "The plots' font lacks some characters of your names, which show there as boxes. "
            "Name a font that has them as font.family in a matplotlibrc file."
        )
    return contents
