"""The readers of each file format. They return the needed cells, not yet interpreted."""
