"""The pieces of a report, which `page.html` lays out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtrials import Subgroups
from jaxtrials.app.report.names import Names
from jaxtrials.app.report.pictures import Picture
from jaxtrials.engine import Block
from jaxtrials.engine.results.non_inferiority import NonInferiority
from jaxtrials.rct import BaselineTable

Flow = Sequence[dict[str, Any]]  # The steps from rows read to rows analysed, as `fit.flow` has.


class Part(NamedTuple):
    """Text, a `flow` diagram and pictures, under any heading. A folded part opens on a click."""

    blocks: Sequence[Block] = ()
    pictures: Sequence[Picture] = ()
    heading: str = ""
    is_folded: bool = False
    flow: Flow = ()


Sections = dict[str, list[Part]]  # By heading. One that has no parts is not shown.


class Lead(NamedTuple):
    """What a reader sees first."""

    answer: str = ""
    verdict: str = ""
    pictures: Sequence[Picture] = ()


class Contents(NamedTuple):
    """A page: its title and question, the reasons for doubt, its sections and its lead."""

    title: str
    question: str
    doubts: Sequence[str]
    sections: Sections
    lead: Lead = Lead()


class Further(NamedTuple):
    """The results that a report shows beside its main one, where they were asked for.

    `names` are those in which all of them are written.
    """

    non_inferiority: NonInferiority | None = None
    subgroups: Subgroups | None = None
    baseline_table: BaselineTable | None = None
    names: Names = Names()
