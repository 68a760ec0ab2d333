"""Filling in the report's template, `page.html`."""

import importlib.metadata
import platform
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jinja2
import pandas as pd

from jaxtrials.app.report.contents import contents_of
from jaxtrials.app.report.exhibits import numbered
from jaxtrials.app.report.layout import Contents, Further, Part
from jaxtrials.app.report.names import Names
from jaxtrials.app.report.renamed import regrouped, renamed
from jaxtrials.app.report.tables import for_a_paper
from jaxtrials.data import Trial
from jaxtrials.data.errors import collected, warn
from jaxtrials.engine import DOUBTS, Result
from jaxtrials.engine.display import Block, Bullets, Table, as_html
from jaxtrials.engine.record import computed

_PACKAGES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "matplotlib")


class Origin(NamedTuple):
    """What reproduces a result. A plan has no file, a stream no hash, and many runs no seed."""

    command: str
    file: str
    sha256: str | None
    seed: int | None


def render(result: Result, origin: Origin, outcome: str | None, **further: Any) -> str:
    """Return the page of a result. The arguments are those of `laid_out`."""
    contents = laid_out(result, origin, outcome, **further)
    return as_page(contents, result, origin, further.get("names", Names()))


def laid_out(
    result: Result,
    origin: Origin,
    outcome: str | None,
    *,
    trial: Trial | None = None,
    groups: pd.Series | None = None,
    **further: Any,
) -> Contents:
    """Return all that a report holds, with its figures and tables numbered.

    Args:
        outcome: The outcome's name or, for a plan, a sentence on the population.
        trial: The patients of a result that does not keep them.
        groups: Each row's subgroup, if there are any.
        further: The results to show beside the main one, named as the fields of `Further` are.
    """
    names = further.get("names", Names())
    command = shlex.split(origin.command)
    with collected(silent=True) as warnings:
        beside = Further(**{key: renamed(value, names) for key, value in further.items()})
        named = renamed(result, names, trial)
        computed(named)["version"] = result.jaxtrials_version  # A copy does not keep it.
        if beside.subgroups is not None and groups is not None:
            beside = beside._replace(subgroups=regrouped(beside.subgroups, named, groups))
        contents = contents_of(named, outcome, command, beside)
    for message in dict.fromkeys(warnings):  # Several plots can give the same warning.
        warn(message)

    sections = {
        heading: [_for_readers(part, heading, contents.doubts, names) for part in parts]
        for heading, parts in contents.sections.items()
    }
    return numbered(contents._replace(sections=sections))


def as_page(contents: Contents, result: Result, origin: Origin, names: Names) -> str:
    """Return the page. It holds no date, so the same run gives the same page."""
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
        names=names,
        escaped_html=as_html,
    )


def _versions(result: Result) -> dict[str, str]:
    """Return the version of jaxtrials that computed the result, and those of the rest in use."""
    return {
        "jaxtrials": result.jaxtrials_version or "(version unknown)",
        **{name: importlib.metadata.version(name) for name in _PACKAGES},
        "Python": platform.python_version(),
    }


def _for_readers(part: Part, heading: str, doubts: Sequence[str], names: Names) -> Part:
    """Leave out the terminal's advice and the doubts that head the page, and spell out headings."""
    blocks: list[Block] = []
    for block in part.blocks:
        if isinstance(block, Table):
            titled = block._replace(title=block.title or heading)
            blocks.append(for_a_paper(titled, names.arms))
        elif not isinstance(block, Bullets):
            blocks.append(block)
        elif block.title != DOUBTS:
            unsaid = [item for item in block.items if item not in doubts]
            blocks.append(block._replace(items=unsaid))
    return part._replace(blocks=blocks)
