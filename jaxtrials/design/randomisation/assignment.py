"""The result of allocating one patient."""

from typing import Any

from jaxtrials.design.randomisation import logged_rule
from jaxtrials.design.randomisation.logged_rule import x_text
from jaxtrials.engine import Block, Result, Table

_REASONS = {
    logged_rule.ASSURED: "assures them the new treatment",
    logged_rule.RANDOMISED: "is within the band, so they were randomised",
    logged_rule.STANDARD: "gives them the standard treatment",
}


class Assignment(Result, kind="assignment"):
    """One patient's arm. It holds neither the seed nor anyone else's allocation.

    Under a rule on x, `basis` is "assured", "randomised" or "standard".
    """

    id: str
    arm: str
    number: int
    levels: dict[str, str]
    x: float | None = None
    basis: str | None = None

    def headline(self) -> dict[str, Any]:
        always = {"id": self.id, "arm": self.arm, "number": self.number, "levels": self.levels}
        return always | self._x_and_basis()

    def table(self) -> Table:
        baseline = self._x_and_basis() | self.levels
        return Table(
            columns=("number", "id", *baseline, "arm"),
            rows=[(self.number, self.id, *baseline.values(), self.arm)],
        )

    def blocks(self) -> list[Block]:
        allocated = f"Patient {self.id} is allocated to {self.arm}."
        table = self.table()
        if self.x is None or self.basis is None:
            return [allocated, table]

        reason = f"Their x, {x_text(self.x)}, {_REASONS[self.basis]}."
        # The table's four digits could put x on the wrong side of an edge.
        row = [x_text(cell) if isinstance(cell, float) else cell for cell in table.rows[0]]
        return [f"{allocated} {reason}", Table(columns=table.columns, rows=[row])]

    def _x_and_basis(self) -> dict[str, Any]:
        return {"x": self.x, "basis": self.basis} if self.basis else {}
