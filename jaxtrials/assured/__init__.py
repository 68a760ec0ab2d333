"""The estimators for assured allocation, one to a file."""
