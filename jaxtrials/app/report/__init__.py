"""One self-contained HTML page about a command's result."""
