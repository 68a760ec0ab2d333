"""The flags that describe the population for which a trial is planned."""

import dataclasses
from collections.abc import Iterable
from typing import Annotated, Any, get_args

from jaxtrials import design
from jaxtrials.app.flags import given_flags, panel
from jaxtrials.data import InputError, as_flag, as_scalar, listing, require_choice, whole

_OUTCOMES = {
    "measurement": design.MeasurementPopulation,
    "count": design.CountPopulation,
    "rate": design.RatePopulation,
    "binary": design.BinaryPopulation,
    "survival": design.SurvivalPopulation,
}

# The fields of a population whose flags have other names. For one, --sigma is what the model is
# told, so the true sigma needs a flag of its own.
_FLAG_OF = {"sigma": "noise", "sigma_y": "outcome_noise", "a": "scale", "b": "saturation"}
_FIELD_OF = {flag: field for field, flag in _FLAG_OF.items()}

# Checks of the fields whose metadata hold none. Each takes the value and the flag.
_OTHER_CHECKS = {"effect": as_scalar, "follow_up": lambda periods, flag: whole(flag, periods)}

_truth = panel("Population", show_default=False)


@dataclasses.dataclass(frozen=True)
class PopulationFlags:
    """The truth from which trials are simulated."""

    outcome: Annotated[str, _truth(f"One of: {', '.join(_OUTCOMES)}.")]
    levels: Annotated[
        list[str],
        _truth("Normal true levels. Repeat it for more peaks.", metavar="MEAN,SD[,WEIGHT]"),
    ]
    log_levels: Annotated[bool, _truth("--levels is on the log scale.", "--log-levels")] = False
    noise: Annotated[float | None, _truth("The true sd of the noise in x.")] = None
    effect: Annotated[float | None, _truth("measurement: the effect on the mean.")] = None
    outcome_noise: Annotated[float | None, _truth("measurement: the sd of y's noise.")] = None
    shift: Annotated[float | None, _truth("measurement: everyone's change.")] = None
    auxiliary: Annotated[bool | None, _truth("measurement: a second x.", "--auxiliary")] = None
    rate_ratio: Annotated[float | None, _truth("count, rate: the rate ratio.")] = None
    scale: Annotated[float | None, _truth("count: mean y over the level (1).")] = None
    saturation: Annotated[float | None, _truth("count: b in 1 - exp(-b x).")] = None
    odds_ratio: Annotated[float | None, _truth("binary, survival: the odds ratio.")] = None
    rate: Annotated[float | None, _truth("rate: the standard rate (at the level --at).")] = None
    risk: Annotated[float | None, _truth("binary: the standard risk (at the level --at).")] = None
    hazard: Annotated[float | None, _truth("survival: a period's standard risk (at --at).")] = None
    at: Annotated[float | None, _truth("The true level of that rate or risk (0).")] = None
    slope: Annotated[float | None, _truth("The slope of log rate or log odds in level.")] = None
    frailty: Annotated[float | None, _truth("rate: patients' coefficient of variation.")] = None
    exposure: Annotated[float | None, _truth("rate: the mean time at risk (1).")] = None
    exposure_spread: Annotated[float | None, _truth("rate: its relative half-range.")] = None
    follow_up: Annotated[int | None, _truth("survival: the number of periods.")] = None
    censoring: Annotated[float | None, _truth("survival: the loss in a period.")] = None

    def population(self) -> design.Population:
        """Build the population. A flag that it lacks, or would not use, is an error."""
        require_choice("--outcome", self.outcome, _OUTCOMES)
        kind: Any = _OUTCOMES[self.outcome]
        fields = {field.name: field for field in dataclasses.fields(kind)}
        given = {_FIELD_OF.get(flag, flag): value for flag, value in self._options().items()}

        unused = [name for name in given if name not in fields]
        if unused:
            flags = _as_flags(unused)
            raise InputError(f"{flags} has no part in a {self.outcome} outcome. Leave it out.")

        required = [name for name, field in fields.items() if field.default is dataclasses.MISSING]
        missing = [name for name in required if name != "levels" and name not in given]
        if missing:
            raise InputError(f"A {self.outcome} outcome needs {_as_flags(missing)}.")

        # The population checks these too, but its errors would name the field and not the flag.
        for name, field in fields.items():
            check = field.metadata.get("check", _OTHER_CHECKS.get(name))
            if check and name in given:
                check(given[name], _as_flags([name]))
        return kind(levels=self._mixture(), **given)

    def described(self) -> str:
        """Put the population into a sentence, in which each number goes by its flag's help."""
        levels = "log levels" if self.log_levels else "levels"
        peaks = "; and with ".join(_peak_in_words(peak) for peak in self.levels)
        clauses = [
            f"The calculation is for a {self.outcome} outcome, in simulated patients whose true "
            f"{levels} are normal with {peaks}"
        ]
        for name, value in self._options().items():
            shown = "taken" if value is True else f"{value:g}"
            clauses.append(f"{_meaning_of(name)} is {shown}")
        return "; ".join(clauses) + "."

    def _options(self) -> dict[str, Any]:
        """Return the flags that were given, but for those of the outcome and the levels."""
        options = given_flags(**vars(self))
        del options["outcome"], options["levels"], options["log_levels"]
        return options

    def _mixture(self) -> design.NormalMixture:
        """Return the distribution of true levels, from the MEAN,SD[,WEIGHT] of each peak."""
        try:
            peaks = [[float(text) for text in peak.split(",")] for peak in self.levels]
            columns = list(zip(*peaks, strict=True))  # The means, the sds and any weights.
        except ValueError:
            columns = []
        if len(columns) not in (2, 3):
            raise InputError(
                f"--levels has {listing(map(repr, self.levels))}. Give MEAN,SD for each peak, or "
                "MEAN,SD,WEIGHT for each."
            )
        return design.NormalMixture(*columns, log=self.log_levels)


def _as_flags(fields: Iterable[str]) -> str:
    """Return a list in words of the flags that set these fields of a population."""
    return listing(as_flag(_FLAG_OF.get(name, name)) for name in fields)


def _peak_in_words(peak: str) -> str:
    """Turn "1,2" into "mean 1, sd 2"."""
    figures = zip(("mean", "sd", "weight"), peak.split(","), strict=False)
    return ", ".join(f"{name} {value}" for name, value in figures)


def _meaning_of(flag: str) -> str:
    """Return a flag's help as a phrase: "rate: the mean time (1)." gives "the mean time"."""
    _, option = get_args(PopulationFlags.__annotations__[flag])
    _outcomes, _, text = option.help.rpartition(": ")
    phrase, _, _default = text.partition(" (")
    return phrase.lower().rstrip(".")
