"""Reads a `Model`'s hooks into a `Problem`. Nothing else asks which methods a class writes."""
