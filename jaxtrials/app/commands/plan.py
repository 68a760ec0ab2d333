"""`jaxtrials plan`, which designs an assured-allocation trial."""

import sys
from typing import Annotated, Any

import jax
from typer import Option

from jaxtrials import design
from jaxtrials.app.data_flags import RuleFlags
from jaxtrials.app.inference_flags import settled_seed
from jaxtrials.app.model_flags import ModelFlags
from jaxtrials.app.output import OutputFlags, show
from jaxtrials.app.population_flags import PopulationFlags
from jaxtrials.data import InputError, listing
from jaxtrials.engine.result import Result

_SEARCH = (
    "Find the most precise design of --n patients that treats at most this share. The cutoff then "
    "says who must be assured."
)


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
    population = truth.population()
    model = options.only_model()
    if truth.auxiliary and "auxiliary" not in model.uses:
        raise InputError(f"--auxiliary would be ignored by {listing(options.names)}. Leave it out.")

    def announce(plan: design.Plan) -> None:
        """Give the formula's answer at once, since the simulation can take a while."""
        text = f"{plan.answer()}, treating {plan.rule}. Simulating {replicates} such trials.\n"
        print(text, file=sys.stderr if output.as_json else sys.stdout, flush=True)

    settings: dict[str, Any] = {"n": n, "alpha": alpha, "dropout": dropout, "earlier": earlier}
    if power is not None:
        settings["power"] = power
    if replicates:
        settings["key"] = jax.random.key(settled_seed(seed))
        settings["replicates"] = replicates
        settings["before_simulating"] = announce

    result: Result
    if most_treated is not None:
        is_one_cutoff = len(rules) == 1 and not rules[0].is_band
        if n is None or power is not None or not is_one_cutoff:
            raise InputError(
                "--most-treated needs --n, and one cutoff for who must be assured, as in --above "
                "160. It finds the band and the power, so leave out --between and --power."
            )
        result = design.best_design(
            model, population, assured=rules[0], most_treated=most_treated, **settings
        )
    elif len(rules) == 1:
        result = design.plan(model, population, allocation=rules[0], **settings)
    else:
        result = design.compare_cutoffs(model, population, allocation=rules, **settings)

    show(result, as_json=output.as_json)
    output.write(result, seed=seed if replicates else None, about=_assumed(truth, options))


def _assumed(truth: PopulationFlags, options: ModelFlags) -> str:
    """Return the sentences of a report on the population and on any options of the model."""
    if not options.given:
        return truth.described()
    listed = "; ".join(f"{name} = {value}" for name, value in options.given.items())
    return f"{truth.described()} The model's options are {listed}."
