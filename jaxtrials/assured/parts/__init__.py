"""What families of models share, with their checks."""
