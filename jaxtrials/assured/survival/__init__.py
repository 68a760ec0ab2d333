"""Survival curves, and the projection and array sizes of the Cox model."""
