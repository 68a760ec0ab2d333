"""A regular package, since a dependency installs one called `tests` that would shadow this."""
