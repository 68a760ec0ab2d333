"""Diagnostics, backtests and sensitivity analyses."""
