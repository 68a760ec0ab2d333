"""Reading a trial's data file."""

from jaxtrials.app.reading.table import read_table

__all__ = ["read_table"]
