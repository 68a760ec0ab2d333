"""Reading patients' factors, arms and outcomes from a data frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtrials.data.errors import InputError, listing
from jaxtrials.design.randomisation.labels import Factors, position_of


class Patients:
    """The columns of a data frame, or of a dict of equally long lists."""

    def __init__(self, frame: Any) -> None:
        from jaxtrials.data.columns import Columns

        self._columns = Columns(frame)
        self.n = len(self._columns[self._columns.names[0]]) if self._columns.names else 0
        if not self.n:
            raise InputError("There are no patients. Give one row for each.")

    def values(self, name: str) -> list[Any]:
        """Return a column, with None where a value is missing."""
        return [None if value != value else value for value in self._columns[name].tolist()]

    def complete(self, name: str) -> list[Any]:
        """Return a column that may have no gaps."""
        values = self.values(name)
        if gaps := [row for row, value in enumerate(values, 1) if value is None]:
            raise InputError(
                f"Column {name!r} is missing in rows {listing(gaps)} (counting from 1). The "
                "scheme needs it for every patient: give the value used at randomisation."
            )
        return values

    def codes(self, name: str, choices: Sequence[str]) -> NDArray[np.int64]:
        """Return each patient's position among the declared labels of a column."""
        values = self.complete(name)
        known = {v: position_of(f"A value of {name!r}", v, choices) for v in dict.fromkeys(values)}
        return np.array([known[value] for value in values], "int64")

    def levels(self, factors: Factors) -> NDArray[np.int64]:
        """Return the level numbers, as (patients, factors)."""
        columns = [self.codes(name, choices) for name, choices in factors]
        return np.array(columns, "int64").reshape(len(factors), self.n).T
