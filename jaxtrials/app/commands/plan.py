"""`jaxtrials plan` and `jaxtrials sample-size`."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Annotated, Any, get_args

import jax
from typer import Option

from jaxtrials import design
from jaxtrials.app.data_flags import RuleFlags
from jaxtrials.app.flags import given_flags, panel
from jaxtrials.app.model_flags import ModelFlags, settled_seed
from jaxtrials.app.output import OutputFlags, show
from jaxtrials.data import InputError, as_flag, as_scalar, listing, require_choice, whole
from jaxtrials.engine.records import Result

_OUTCOMES = {
    "measurement": design.MeasurementPopulation,
    "count": design.CountPopulation,
    "rate": design.RatePopulation,
    "binary": design.BinaryPopulation,
    "survival": design.SurvivalPopulation,
}
# --sigma is what the model is told, so the truth goes by another name.
_FLAG_OF = {"sigma": "noise", "sigma_y": "outcome_noise", "a": "scale", "b": "saturation"}
_FIELD_OF = {flag: field for field, flag in _FLAG_OF.items()}
_OTHER_CHECKS = {"effect": as_scalar, "follow_up": lambda periods, flag: whole(flag, periods)}
_SEARCH = (
    "Find the most precise design of --n patients that treats at most this share. The cutoff then "
    "says who must be assured."
)
_means = panel("Means")
_proportions = panel("Proportions")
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
        fields = {field.name: field.default for field in dataclasses.fields(kind)}
        given = {_FIELD_OF.get(name, name): v for name, v in vars(self).items() if v is not None}
        del given["outcome"], given["log_levels"]
        if idle := _flags([name for name in given if name not in fields]):
            raise InputError(f"{idle} has no part in a {self.outcome} outcome. Leave it out.")
        if lacking := [n for n, v in fields.items() if v is dataclasses.MISSING and n not in given]:
            raise InputError(f"A {self.outcome} outcome needs {_flags(lacking)}.")
        for field in dataclasses.fields(kind):  # Checked here first, so that errors name the flag.
            check = field.metadata.get("check", _OTHER_CHECKS.get(field.name))
            if check and field.name in given:
                check(given[field.name], _flags([field.name]))
        return kind(**given | {"levels": self._levels()})

    def described(self) -> str:
        """Put the population into a sentence, in which each number goes by its flag's help."""
        peaks = (zip(("mean", "sd", "weight"), p.split(","), strict=False) for p in self.levels)
        levels = "; and with ".join(", ".join(map(" ".join, peak)) for peak in peaks)
        text = f"The calculation is for a {self.outcome} outcome, in simulated patients whose true "
        text += f"{'log ' * self.log_levels}levels are normal with {levels}"
        for field in dataclasses.fields(self)[3:]:
            if (value := getattr(self, field.name)) is not None:
                said = get_args(field.type)[1].help.rpartition(": ")[2].partition(" (")[0]
                shown = "taken" if value is True else f"{value:g}"
                text += f"; {said.lower().rstrip('.')} is {shown}"
        return f"{text}."

    def _levels(self) -> design.NormalMixture:
        try:
            columns = list(zip(*(map(float, p.split(",")) for p in self.levels), strict=True))
        except ValueError:
            columns = []
        if len(columns) not in (2, 3):
            raise InputError(
                f"--levels has {listing(map(repr, self.levels))}. Give MEAN,SD for each peak, or "
                "MEAN,SD,WEIGHT for each."
            )
        return design.NormalMixture(*columns, log=self.log_levels)


def plan(
    truth: PopulationFlags,
    options: ModelFlags,
    rule: RuleFlags,
    power: Annotated[float | None, Option(help="The power wanted; 0.8 by default.")] = None,
    n: Annotated[int | None, Option(help="Patients in all, to find the power.")] = None,
    most_treated: Annotated[float | None, Option(help=_SEARCH, metavar="SHARE")] = None,
    earlier: Annotated[int, Option(help="Patients in an earlier cohort.", metavar="N")] = 0,
    alpha: Annotated[float, Option(help="The two-sided significance level.")] = 0.05,
    dropout: Annotated[float, Option(help="The fraction expected to be lost.")] = 0.0,
    replicates: Annotated[int, Option(help="Trials that check the answer; 0 for none.")] = 2000,
    seed: Annotated[int, Option(help="Seed of those trials.")] = 0,
    *,
    output: OutputFlags,
) -> None:
    """Size an assured-allocation trial, compare cutoffs, or find the most precise design."""
    rules = rule.allocations()
    population, analysis = truth.population(), options.only_model()
    if truth.auxiliary and "auxiliary" not in analysis.uses:
        raise InputError(f"--auxiliary would be ignored by {listing(options.names)}. Leave it out.")
    settings: dict[str, Any] = {"n": n, "alpha": alpha, "dropout": dropout, "earlier": earlier}
    settings |= {} if power is None else {"power": power}

    def say_first(found: design.Plan) -> None:
        said = f"{found.answer()}, treating {found.rule}. Simulating {replicates} such trials.\n"
        print(said, file=sys.stderr if output.as_json else sys.stdout, flush=True)

    if replicates:
        settings |= {"key": jax.random.key(settled_seed(seed)), "replicates": replicates}
        settings["before_simulating"] = say_first
    if most_treated is not None:
        if n is None or power is not None or len(rules) > 1 or rules[0].is_band:
            raise InputError(
                "--most-treated needs --n, and one cutoff for who must be assured, as in --above "
                "160. It finds the band and the power, so leave out --between and --power."
            )
        settings |= {"assured": rules[0], "most_treated": most_treated}
        result: Result = design.best_design(analysis, population, **settings)
    elif len(rules) == 1:
        result = design.plan(analysis, population, allocation=rules[0], **settings)
    else:
        result = design.compare_cutoffs(analysis, population, allocation=rules, **settings)
    show(result, as_json=output.as_json)
    told = "; ".join(f"{name} = {value}" for name, value in options.given.items())
    about = truth.described() + f" The model's options are {told}." * bool(told)
    output.write(result, seed=seed if replicates else None, about=about)


def _flags(fields: list[str]) -> str:
    return listing(as_flag(_FLAG_OF.get(name, name)) for name in fields)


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
        raise InputError(
            f"--{next(iter(means))} is for means and --{next(iter(proportions))} for proportions. "
            "Give one kind."
        )
    if sd is None and standard is None:
        raise InputError(
            "Give --sd (with --effect) for means, or --standard (with --new) for proportions."
        )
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
    rest = given_flags(power=power, ratio=ratio, n_per_arm=_sizes(n_per_arm))
    test = given_flags(margin=margin, better=better, alpha=alpha, sides=sides, dropout=dropout)
    result = solve(**means, **proportions, **rest, **test)
    show(result, as_json=output.as_json)
    output.write(result)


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
