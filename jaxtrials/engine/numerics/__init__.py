"""Solvers, linear algebra, distributions and tests, free of any model."""
