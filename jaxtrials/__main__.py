"""`python -m jaxtrials`, which is the same as the `jaxtrials` command."""

from jaxtrials.app.cli import main

if __name__ == "__main__":
    main()
