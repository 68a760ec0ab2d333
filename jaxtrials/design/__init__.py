"""Planning, simulation and randomisation."""
