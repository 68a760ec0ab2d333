"""Schemes, lists and logs, and tests by re-randomising."""
