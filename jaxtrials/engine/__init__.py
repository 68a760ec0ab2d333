"""Solving, variances, the bootstrap and results. Knows no particular model."""
