"""The flags that say who gets the new treatment."""

import dataclasses
from typing import Annotated, Any

from jaxtrials.app.flags import panel
from jaxtrials.data.allocation import Allocation, between
from jaxtrials.data.errors import InputError

_SHARP = ("above", "at_or_above", "below", "at_or_below")
_option = panel("Allocation", show_default=False)


def _rule(sign: str) -> Any:
    return _option(f"The new treatment goes to x {sign} CUTOFF.", metavar="CUTOFF")


@dataclasses.dataclass(frozen=True, kw_only=True)
class RuleFlags:
    """One rule or, where a command compares them, several."""

    above: Annotated[list[float] | None, _rule(">")] = None
    at_or_above: Annotated[list[float] | None, _rule(">=")] = None
    below: Annotated[list[float] | None, _rule("<")] = None
    at_or_below: Annotated[list[float] | None, _rule("<=")] = None
    between: Annotated[
        tuple[float, float] | None, _option("Randomise x from LOW to HIGH.", metavar="LOW HIGH")
    ] = None
    assured: Annotated[
        str | None,
        _option("Who is assured the new treatment: above (default) or below.", metavar="SIDE"),
    ] = None
    share: Annotated[float | None, _option("Its chance within the band (0.5).", metavar="P")] = None

    def allocations(self) -> list[Allocation]:
        """Return every rule that was given, of which there must be at least one."""
        rules = [Allocation(rule, cutoff) for rule in _SHARP for cutoff in vars(self)[rule] or ()]
        if self.between is not None:
            share = 0.5 if self.share is None else self.share
            rules.append(between(*self.between, self.assured or "above", share))
        elif self.assured is not None or self.share is not None:
            raise InputError("--assured and --share describe a band. Add --between LOW HIGH.")
        if not rules:
            raise InputError(
                "Say who gets the new treatment, with one of --above, --at-or-above, --below, "
                "--at-or-below and --between."
            )
        return rules

    def allocation(self) -> Allocation:
        """Return the one rule."""
        first, *others = self.allocations()
        if others:
            raise InputError("A trial has one rule and one cutoff. Only backtest takes several.")
        return first
