"""How commands hand over a result."""

from typing import Annotated

import typer

from jaxtrials.engine.result import Result

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]


def show(result: Result, *, as_json: bool) -> None:
    """Print a result to standard output."""
    print(result.to_json() if as_json else result.summary())
