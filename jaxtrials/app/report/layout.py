"""The pieces of a page, which `page.html` lays out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtrials.app.report.pictures import Picture
from jaxtrials.engine.display import Block


class Part(NamedTuple):
    """Text, a `flow` diagram and pictures, under any heading. A folded part opens on a click."""

    blocks: Sequence[Block] = ()
    pictures: Sequence[Picture] = ()
    heading: str = ""
    is_folded: bool = False
    flow: Sequence[dict[str, Any]] = ()


class Lead(NamedTuple):
    """What a reader sees first."""

    answer: str = ""
    verdict: str = ""
    pictures: Sequence[Picture] = ()


class Contents(NamedTuple):
    """A page's title and question, what to doubt, and its sections by their headings."""

    title: str
    question: str
    doubts: Sequence[str]
    sections: dict[str, list[Part]]
    lead: Lead = Lead()
