"""One module to a command, or to a family of commands."""
