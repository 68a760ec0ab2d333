"""`jaxtrials sample-size`."""

from collections.abc import Callable
from typing import Annotated, Any

from typer import Option

from jaxtrials import design
from jaxtrials.app.flags import given_flags, panel
from jaxtrials.app.output import JsonFlag, show
from jaxtrials.data.errors import InputError

_means = panel("Means")
_proportions = panel("Proportions")


def sample_size(
    effect: Annotated[float | None, _means("The difference in means to detect.")] = None,
    sd: Annotated[float | None, _means("The outcome's standard deviation.")] = None,
    method: Annotated[str | None, _means("normal (the default) or t.")] = None,
    analysis: Annotated[str | None, _means("outcome (the default), change or ancova.")] = None,
    correlation: Annotated[float | None, _means("Between baseline and outcome.")] = None,
    standard: Annotated[float | None, _proportions("The standard arm's proportion.")] = None,
    new: Annotated[float | None, _proportions("The new arm's proportion.")] = None,
    direction: Annotated[str | None, _proportions("lower or higher, to solve for --new.")] = None,
    power: Annotated[float | None, Option(help="The power wanted; 0.8 by default.")] = None,
    n_per_arm: Annotated[
        str | None, Option(help="Patients recruited: 100, or 50:100 for standard:new.")
    ] = None,
    ratio: Annotated[float | None, Option(help="New patients for each standard one.")] = None,
    alpha: Annotated[float, Option(help="The significance level.")] = 0.05,
    sides: Annotated[int, Option(help="1 or 2.")] = 2,
    dropout: Annotated[float, Option(help="The fraction expected to be lost.")] = 0.0,
    as_json: JsonFlag = False,
) -> None:
    """Size a randomised trial. With --n-per-arm, find its power or smallest detectable effect."""
    means = given_flags(
        effect=effect, sd=sd, method=method, analysis=analysis, correlation=correlation
    )
    proportions = given_flags(standard=standard, new=new, direction=direction)
    if means and proportions:
        raise InputError(
            f"--{next(iter(means))} is for means and --{next(iter(proportions))} for proportions. "
            "Give one kind."
        )
    if sd is None and standard is None:
        raise InputError(
            "Give --sd (with --effect) for means, or --standard (with --new) for proportions."
        )
    solve: Callable[..., design.TrialSize]
    has_effect = effect is not None or new is not None
    if n_per_arm is None:
        if not has_effect:
            raise InputError(
                f"Give {'--effect' if means else '--new'} to find the size, or --n-per-arm to "
                "find the smallest detectable effect."
            )
        _refuse("the size", direction=direction)
        solve = design.sample_size_means if means else design.sample_size_proportions
    elif has_effect:
        _refuse("the power at a given --n-per-arm", power=power, ratio=ratio, direction=direction)
        solve = design.power_means if means else design.power_proportions
    else:
        _refuse("the effect at a given --n-per-arm", ratio=ratio)
        if proportions and direction is None:
            raise InputError("Give --direction lower or higher, or --new to find the power.")
        solve = design.detectable_effect_means if means else design.detectable_effect_proportions
    rest = given_flags(power=power, ratio=ratio, n_per_arm=_sizes(n_per_arm))
    result = solve(**means, **proportions, **rest, alpha=alpha, sides=sides, dropout=dropout)
    show(result, as_json=as_json)


def _refuse(unknown: str, **flags: Any) -> None:
    for name in given_flags(**flags):
        raise InputError(f"--{name} has no part in finding {unknown}. Leave it out.")


def _sizes(text: str | None) -> list[int] | None:
    if text is None:
        return None
    parts = [part.strip() for part in text.split(":")]
    if not all(part.isdecimal() for part in parts):
        raise InputError(f"--n-per-arm is {text!r}. Give 100, or 50:100 for standard:new.")
    return [int(part) for part in parts]
