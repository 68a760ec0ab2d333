"""`jaxtrials randomize`."""

import csv
import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxtrials import design
from jaxtrials.app.data_flags import RuleFlags
from jaxtrials.app.flags import panel
from jaxtrials.app.output import JsonFlag, show
from jaxtrials.data.errors import InputError, require_choice
from jaxtrials.design.randomisation.rule import Scheme
from jaxtrials.engine.records import Result

# Each scheme's class, and its flags beside --arms and --ratio.
_SCHEMES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "simple": (design.Simple, ("strata",)),
    "blocks": (design.PermutedBlocks, ("strata", "lengths")),
    "biased-coin": (design.BiasedCoin, ("strata", "probability")),
    "urn": (design.Urn, ("strata", "initial", "added")),
    "minimisation": (design.Minimisation, ("factor", "weight", "probability")),
}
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
        given = {name: value for name, value in vars(self).items() if value not in (None, [])}
        if not given:
            return None
        if self.scheme is None:
            raise InputError(
                f"--{next(iter(given))} describes a scheme, so give --scheme too. A patient's own "
                "level goes in --level."
            )
        name = given.pop("scheme").replace("minimization", "minimisation")
        require_choice("--scheme", name, _SCHEMES)
        build, flags = _SCHEMES[name]
        options: dict[str, Any] = {"factors": ()} if name == "minimisation" else {}
        for flag, value in given.items():
            if flag not in ("arms", "ratio", *flags):
                allowed = ", ".join(f"--{other}" for other in ("arms", "ratio", *flags))
                raise InputError(f"--scheme {name} has no --{flag}. It takes {allowed}.")
            options[{"factor": "factors", "weight": "weights"}.get(flag, flag)] = _read(flag, value)
        return build(**options)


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
    if (n is not None) + (patient is not None) + check != 1:
        raise InputError(
            "Give one of --n (write a list), --id (allocate a patient) and --check (verify a file)."
        )
    if patient is None and (level or start):
        raise InputError("--level and --start are for allocating one patient. Give --id with them.")
    has_rule = any(value not in (None, []) for value in vars(rule).values())
    if patient is None and (has_rule or x is not None):
        raise InputError("--x and a rule on it are for allocating one patient. Give --id too.")
    if original and not check:
        raise InputError("--original is for restoring a file. Give --check with it.")
    scheme = flags.build()
    result: Result
    if patient is not None:
        own: dict[str, Any] = {"id": patient, "x": x, "levels": _pairs("level", level or [])}
        own["allocation"] = rule.allocation() if has_rule else None
        result = design.randomise_patient(file, start=start, scheme=scheme, seed=seed, **own)
    elif n is not None:
        if scheme is None:
            raise InputError(f"A list needs --scheme: one of {', '.join(list(_SCHEMES)[:-1])}.")
        result = design.randomisation_list(scheme, n=n, seed=seed)
        result.write(file)
    else:
        if scheme is not None or seed is not None:
            raise InputError(
                "--check takes the scheme and seed from the file. Leave them out, or give a seed "
                "that a spreadsheet has rounded as --original."
            )
        result = design.restore_file(file, originals=original or ())
    show(result, as_json=as_json)
    if patient is None and not as_json:
        print(f"\n{file} agrees with its scheme and seed." if check else f"\nWritten to {file}.")


def _read(flag: str, value: Any) -> Any:
    if flag in ("strata", "factor"):
        return [(name, _items(levels)) for name, levels in _pairs(flag, value)]
    if flag == "weight":
        return _pairs(flag, value)
    if flag in ("ratio", "lengths"):
        try:
            return [int(part) for part in value.replace(":", ",").split(",")]
        except ValueError:
            example = "1:2" if flag == "ratio" else "4,6"
            raise InputError(f"--{flag} is {value!r}. Give whole numbers: {example}.") from None
    return _items(value) if flag == "arms" else value


def _items(text: str) -> list[str]:
    """Split at commas. As in CSV, double quotes keep a comma inside a label."""
    try:
        return next(csv.reader([text], skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(f"{text!r} has a stray quote or line break. Give a,b,c.") from None


def _pairs(flag: str, texts: list[str]) -> list[tuple[str, str]]:
    for text in texts:
        if "=" not in text:
            raise InputError(f"--{flag} is {text!r}. Give the factor's name, =, and then the rest.")
    return [(text.partition("=")[0], text.partition("=")[2]) for text in texts]
