"""`jaxtrials sample-size`, which sizes a randomised trial."""

from collections.abc import Callable
from typing import Annotated, Any

from typer import Option

from jaxtrials import design
from jaxtrials.app.flags import given_flags, panel
from jaxtrials.app.output import OutputFlags, show
from jaxtrials.data import InputError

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
    margin: Annotated[float | None, Option(help="Size for non-inferiority by this much.")] = None,
    better: Annotated[str | None, Option(help="With --margin: lower or higher.")] = None,
    *,
    output: OutputFlags,
) -> None:
    """Size a randomised trial. With --n-per-arm, find its power or smallest detectable effect."""
    means = given_flags(
        effect=effect, sd=sd, method=method, analysis=analysis, correlation=correlation
    )
    proportions = given_flags(standard=standard, new=new, direction=direction)
    if means and proportions:
        for_means = next(iter(means))
        for_proportions = next(iter(proportions))
        raise InputError(
            f"--{for_means} is for means and --{for_proportions} for proportions. Give one kind."
        )
    if sd is None and standard is None:
        raise InputError(
            "Give --sd (with --effect) for means, or --standard (with --new) for proportions."
        )

    # Whichever of the size, the power and the effect is not given is solved for.
    solve: Callable[..., design.TrialSize]
    has_effect = effect is not None or new is not None or margin is not None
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
        _refuse("the effect at a given --n-per-arm", ratio=ratio, better=better)
        if proportions and direction is None:
            raise InputError("Give --direction lower or higher, or --new to find the power.")
        solve = design.detectable_effect_means if means else design.detectable_effect_proportions

    size = given_flags(power=power, ratio=ratio, n_per_arm=_arm_sizes(n_per_arm))
    test = given_flags(margin=margin, better=better, alpha=alpha, sides=sides, dropout=dropout)
    result = solve(**means, **proportions, **size, **test)
    show(result, as_json=output.as_json)
    output.write(result)


def _refuse(unknown: str, **flags: Any) -> None:
    """Raise an `InputError` if any of these flags, which do not bear on `unknown`, was given."""
    given = list(given_flags(**flags))
    if given:
        raise InputError(f"--{given[0]} has no part in finding {unknown}. Leave it out.")


def _arm_sizes(text: str | None) -> list[int] | None:
    """Read --n-per-arm: one size for both arms, or standard:new."""
    if text is None:
        return None
    parts = [part.strip() for part in text.split(":")]
    if not all(part.isdecimal() for part in parts):
        raise InputError(f"--n-per-arm is {text!r}. Give 100, or 50:100 for standard:new.")
    return [int(part) for part in parts]
