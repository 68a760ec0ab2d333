"""`jaxtrials randomize`: write a list, allocate a patient in a log, or check either."""

import csv
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option

from jaxtrials import design
from jaxtrials.app.data_flags import RuleFlags
from jaxtrials.app.flags import panel
from jaxtrials.app.output import JsonFlag, show
from jaxtrials.data.errors import InputError, require_choice
from jaxtrials.design.randomisation.base_scheme import Scheme


class _SchemeChoice(NamedTuple):
    """A scheme's class, and the flags that it takes besides --arms and --ratio."""

    build: Callable[..., Scheme]
    flags: tuple[str, ...]


_SCHEMES = {
    "simple": _SchemeChoice(build=design.Simple, flags=("strata",)),
    "blocks": _SchemeChoice(build=design.PermutedBlocks, flags=("strata", "lengths")),
    "biased-coin": _SchemeChoice(build=design.BiasedCoin, flags=("strata", "probability")),
    "urn": _SchemeChoice(build=design.Urn, flags=("strata", "initial", "added")),
    "minimisation": _SchemeChoice(
        build=design.Minimisation, flags=("factor", "weight", "probability")
    ),
}
# These flags are given once for each factor, and their options take all the factors together.
_OPTION_NAMES = {"factor": "factors", "weight": "weights"}

_scheme = panel("Scheme")
_log = panel("One patient at a time")


@dataclasses.dataclass
class SchemeFlags:
    """The flags that describe a scheme."""

    scheme: Annotated[str | None, _scheme(f"One of {', '.join(_SCHEMES)}.")] = None
    arms: Annotated[str | None, _scheme("Such as Placebo,Drug; standard,new by default.")] = None
    ratio: Annotated[str | None, _scheme("Such as 1:2, in the order of --arms.")] = None
    strata: Annotated[list[str] | None, _scheme("Such as site=Leeds,York. Repeatable.")] = None
    lengths: Annotated[str | None, _scheme("Blocks: a length, or several such as 4,6.")] = None
    probability: Annotated[str | None, _scheme("Of the balancing arm: 0.8, or 2/3.")] = None
    initial: Annotated[int | None, _scheme("Urn: balls of each arm at the start.")] = None
    added: Annotated[int | None, _scheme("Urn: balls added after each patient.")] = None
    factor: Annotated[list[str] | None, _scheme("Minimisation: sex=F,M. Repeatable.")] = None
    weight: Annotated[list[str] | None, _scheme("Minimisation: sex=2. Repeatable.")] = None

    def build(self) -> Scheme | None:
        """Return the scheme, or None if no flag describes one."""
        given = _given(self)
        if not given:
            return None
        if self.scheme is None:
            first_flag = next(iter(given))
            raise InputError(
                f"--{first_flag} describes a scheme, so give --scheme too. A patient's own "
                "level goes in --level."
            )

        name = given.pop("scheme").replace("minimization", "minimisation")
        require_choice("--scheme", name, _SCHEMES)
        choice = _SCHEMES[name]
        allowed = ("arms", "ratio", *choice.flags)

        # Without --factor, minimisation is left to say in its own words that it needs one.
        options: dict[str, object] = {"factors": ()} if name == "minimisation" else {}
        for flag, value in given.items():
            if flag not in allowed:
                listed = ", ".join(f"--{other}" for other in allowed)
                raise InputError(f"--scheme {name} has no --{flag}. It takes {listed}.")
            option = _OPTION_NAMES.get(flag, flag)
            options[option] = _parsed(flag, value)
        return choice.build(**options)


def randomize(
    file: Annotated[Path, Argument(help="The CSV list to write, or the log to add to.")],
    flags: SchemeFlags,
    rule: RuleFlags,
    n: Annotated[int | None, Option("--n", help="Write a list this long in each stratum.")] = None,
    seed: Annotated[str | None, Option(help="By default, drawn from the system.")] = None,
    patient: Annotated[str | None, _log("Allocate this patient and log it.", "--id")] = None,
    level: Annotated[list[str] | None, _log("The patient's level: sex=F. Repeatable.")] = None,
    x: Annotated[float | None, _log("The patient's baseline, for a rule on x.", "--x")] = None,
    start: Annotated[bool, _log("Begin a new log with this patient.", "--start")] = False,
    check: Annotated[
        bool, Option("--check", help="Verify a list or log, and undo what a spreadsheet did to it.")
    ] = False,
    original: Annotated[
        list[str] | None,
        Option(help="With --check: an id, x, seed or label that was lost. Repeatable."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a randomisation list (--n), or allocate the next patient in a log (--id)."""
    actions = [n is not None, patient is not None, check]
    if sum(actions) != 1:
        raise InputError(
            "Give one of --n (write a list), --id (allocate a patient) and --check (verify a file)."
        )
    if patient is None and (level or start):
        raise InputError("--level and --start are for allocating one patient. Give --id with them.")
    has_rule = bool(_given(rule))
    if patient is None and (has_rule or x is not None):
        raise InputError("--x and a rule on it are for allocating one patient. Give --id too.")
    if original and not check:
        raise InputError("--original is for restoring a file. Give --check with it.")
    scheme = flags.build()

    if patient is not None:
        assignment = design.randomise_patient(
            file,
            id=patient,
            # Pairs are passed in place of a dict, so that a repeated factor is refused.
            levels=_pairs("level", level or []),  # type: ignore[arg-type]
            start=start,
            scheme=scheme,
            seed=seed,
            x=x,
            allocation=rule.allocation() if has_rule else None,
        )
        show(assignment, as_json=as_json)
    elif n is not None:
        _write_list(file, scheme=scheme, n=n, seed=seed, as_json=as_json)
    else:
        if scheme is not None or seed is not None:
            raise InputError(
                "--check takes the scheme and seed from the file. Leave them out, or give a seed "
                "that a spreadsheet has rounded as --original."
            )
        _check_file(file, originals=original or [], as_json=as_json)


def _write_list(
    file: Path, *, scheme: Scheme | None, n: int, seed: str | None, as_json: bool
) -> None:
    if scheme is None:
        names = ", ".join(name for name in _SCHEMES if name != "minimisation")
        raise InputError(f"A list needs --scheme: one of {names}.")
    allocations = design.randomisation_list(scheme, n=n, seed=seed)
    allocations.write(file)
    show(allocations, as_json=as_json)
    if not as_json:
        print(f"\nWritten to {file}.")


def _check_file(file: Path, *, originals: list[str], as_json: bool) -> None:
    show(design.restore_file(file, originals=originals), as_json=as_json)
    if not as_json:
        print(f"\n{file} agrees with its scheme and seed.")


def _given(flags: SchemeFlags | RuleFlags) -> dict[str, Any]:
    """Return the flags of a group that are on the command line."""
    return {name: value for name, value in vars(flags).items() if value not in (None, [])}


def _parsed(flag: str, value: Any) -> object:
    """Return a scheme's flag in the form that its class takes."""
    if flag == "arms":
        return _labels(value)
    if flag in ("strata", "factor"):
        return [(name, _labels(levels)) for name, levels in _pairs(flag, value)]
    if flag == "weight":
        return _pairs(flag, value)
    if flag == "ratio":
        return _whole_numbers(flag, value, example="1:2")
    if flag == "lengths":
        return _whole_numbers(flag, value, example="4,6")
    return value


def _whole_numbers(flag: str, text: str, *, example: str) -> list[int]:
    """Split at commas or colons."""
    try:
        return [int(part) for part in text.replace(":", ",").split(",")]
    except ValueError:
        raise InputError(f"--{flag} is {text!r}. Give whole numbers: {example}.") from None


def _labels(text: str) -> list[str]:
    """Split at commas. As in CSV, double quotes keep a comma inside a label."""
    try:
        return next(csv.reader([text], skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(f"{text!r} has a stray quote or line break. Give a,b,c.") from None


def _pairs(flag: str, texts: list[str]) -> list[tuple[str, str]]:
    """Split each text at its first equals sign."""
    pairs = []
    for text in texts:
        if "=" not in text:
            raise InputError(f"--{flag} is {text!r}. Give the factor's name, =, and then the rest.")
        name, value = text.split("=", maxsplit=1)
        pairs.append((name, value))
    return pairs
