"""The size, power and cutoff of an assured design, from simulated populations."""
