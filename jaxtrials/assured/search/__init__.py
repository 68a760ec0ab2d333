"""The gradient search for the best u, and cross-fitting for honest inference after it."""
