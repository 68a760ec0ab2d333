"""How code meets JAX: precision, compiling, padding and users' functions."""
