"""What every result can do: print, give its findings, become a data frame, and travel as JSON."""

import abc
import dataclasses
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx

from jaxtrials.data import is_traced, replaced
from jaxtrials.engine.check import DOUBTS, Check, Finding, findings_of
from jaxtrials.engine.display import Block, Bullets, Table, as_html, as_text
from jaxtrials.engine.encoding import as_stored
from jaxtrials.engine.record import Record, computed

if TYPE_CHECKING:
    import pandas as pd

Derived = TypeVar("Derived")


class Result(Record):
    """The base of all results. A subclass writes `blocks`, `table` and `headline`.

    Attributes:
        inherited: The findings on the data, or on the result, that this one was computed from.
    """

    inherited: tuple[Finding, ...] = eqx.field(
        default=(), static=True, kw_only=True, repr=False, metadata={"omit_if_empty": True}
    )

    @abc.abstractmethod
    def blocks(self) -> list[Block]:
        """Return the paragraphs, lists and tables that describe this result."""

    @abc.abstractmethod
    def table(self) -> Table:
        """Return the main table, which `to_frame` converts."""

    def headline(self) -> dict[str, Any]:
        """Return the top-level JSON keys, for programs to read. By default, the table's rows."""
        columns, rows, _ = self.table()
        return {"rows": [dict(zip(columns, row, strict=True)) for row in rows]}

    def own_checks(self) -> Iterable[Check]:
        """Return the checks that this result made. By default, all that its fields hold."""
        for field in dataclasses.fields(self):
            yield from _checks_within(getattr(self, field.name))

    @property
    def findings(self) -> list[dict[str, str]]:
        """Each reason for doubt, with the keys "flag", "finding" and "remedy"."""
        return [finding._asdict() for finding in self._findings()]

    @property
    def flags(self) -> list[str]:
        """The names of the `findings`, once each. It is empty when nothing is suspect."""
        return list(dict.fromkeys(finding.flag for finding in self._findings()))

    def pass_findings_to(self, derived: Derived) -> Derived:
        """Return what was computed from this result, with this one's findings if it is a result."""
        return inheriting(derived, self._findings())

    def summary(self) -> str:
        """Describe the result in plain text."""
        return as_text(self.summary_blocks())

    def to_frame(self) -> "pd.DataFrame":
        """Return the main table as a pandas data frame."""
        import pandas as pd

        columns, rows, _ = self.table()
        values = [[cell.item() if eqx.is_array(cell) else cell for cell in row] for row in rows]
        return pd.DataFrame(values, columns=list(columns))

    def to_dict(self) -> dict[str, Any]:
        """Return plain Python values. Outside "state", a number that is not finite is None."""
        headline = dict(self.headline())
        headline.setdefault("flags", self.flags)
        headline.setdefault("findings", self.findings)
        return as_stored(self, headline)

    def to_json(self) -> str:
        """Return strict JSON, which `jaxtrials.from_json` reads back."""
        return json.dumps(self.to_dict(), allow_nan=False)

    def is_single(self) -> bool:
        """Return whether this is one result, and not a batch that `vmap` returned."""
        return True

    def __getstate__(self) -> dict[str, Any]:
        """Give a copy what has been computed on demand, which it may be unable to compute."""
        on_demand = computed(self) | {"version": self.jaxtrials_version}
        return vars(self) | {"_computed": on_demand}

    def __setstate__(self, state: dict[str, Any]) -> None:
        on_demand = {"version": None} | state.get("_computed", {})
        if on_demand["version"] is None and state.get("inputs") is not None:
            # Models of that age had other parameters, which today's code would misread.
            state = state | {"inputs": state["inputs"]._replace(root=None)}
        super().__setstate__(state)
        computed(self).update(on_demand)

    def __repr__(self) -> str:
        return self.summary() if self._is_printable() else eqx.tree_pformat(self)

    def _repr_html_(self) -> str | None:
        return as_html(self.summary_blocks()) if self._is_printable() else None

    def _is_printable(self) -> bool:
        return not is_traced(self) and self.is_single()

    def _findings(self) -> tuple[Finding, ...]:
        inherited = [Finding(*finding) for finding in self.inherited]  # JSON gives plain tuples.
        return tuple(dict.fromkeys([*inherited, *findings_of(self.own_checks())]))

    def summary_blocks(self) -> list[Block]:
        """Return the result's own blocks, and then any inherited doubts that they do not give."""
        blocks = self.blocks()
        if not self.inherited:
            return blocks
        said = " ".join(as_text(blocks).split())
        doubts = [Finding(*finding) for finding in self.inherited]
        unsaid = [doubt.advice for doubt in doubts if " ".join(doubt.finding.split()) not in said]
        return [*blocks, Bullets(DOUBTS, unsaid)]


def inheriting(derived: Derived, findings: Iterable[Finding]) -> Derived:
    """Return a result with these further findings. Anything else is returned as it is."""
    findings = tuple(findings)
    if not findings or not isinstance(derived, Result):
        return derived
    return replaced(derived, inherited=tuple(dict.fromkeys(derived.inherited + findings)))


def _checks_within(value: Any) -> Iterator[Check]:
    if isinstance(value, Check):
        yield value
    elif isinstance(value, Result):
        yield from (finding.as_check() for finding in value._findings())
    elif isinstance(value, Record):
        for field in dataclasses.fields(value):
            yield from _checks_within(getattr(value, field.name))
    elif isinstance(value, Mapping):
        yield from _checks_within(tuple(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _checks_within(item)
