"""Trials, allocation rules, validation and data frames."""
