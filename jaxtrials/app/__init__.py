"""The command line, reading files, and reports."""
