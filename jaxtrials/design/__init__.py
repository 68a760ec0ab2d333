"""Planning, simulation and randomisation."""

from jaxtrials.design.planning.asymptotic import compare_cutoffs, plan
from jaxtrials.design.planning.design_result import BestDesign
from jaxtrials.design.planning.design_search import best_design
from jaxtrials.design.planning.expected import expected_se
from jaxtrials.design.planning.levels import NormalMixture
from jaxtrials.design.planning.outcomes import (
    BinaryPopulation,
    CountPopulation,
    MeasurementPopulation,
    RatePopulation,
    SurvivalPopulation,
)
from jaxtrials.design.planning.plan_result import CutoffComparison, Plan
from jaxtrials.design.planning.population import Population
from jaxtrials.design.planning.simulation import simulate
from jaxtrials.design.planning.simulation_result import Simulation
from jaxtrials.design.randomisation.comparison import SchemeComparison, compare_schemes
from jaxtrials.design.randomisation.lists import RandomisationList, randomisation_list, read_list
from jaxtrials.design.randomisation.logs import (
    Assignment,
    RandomisationLog,
    randomise_patient,
    read_log,
)
from jaxtrials.design.randomisation.minimisation import Minimisation
from jaxtrials.design.randomisation.rerandomise import RandomisationTest, randomisation_test
from jaxtrials.design.randomisation.restore import restore_file
from jaxtrials.design.randomisation.schemes import BiasedCoin, PermutedBlocks, Simple, Urn
from jaxtrials.design.sample_size.means import (
    detectable_effect_means,
    power_means,
    sample_size_means,
)
from jaxtrials.design.sample_size.power import TrialSize
from jaxtrials.design.sample_size.proportions import (
    detectable_effect_proportions,
    power_proportions,
    sample_size_proportions,
)

__all__ = [
    "Assignment",
    "BestDesign",
    "BiasedCoin",
    "BinaryPopulation",
    "CountPopulation",
    "CutoffComparison",
    "MeasurementPopulation",
    "Minimisation",
    "NormalMixture",
    "PermutedBlocks",
    "Plan",
    "Population",
    "RandomisationList",
    "RandomisationLog",
    "RandomisationTest",
    "RatePopulation",
    "SchemeComparison",
    "Simple",
    "Simulation",
    "SurvivalPopulation",
    "TrialSize",
    "Urn",
    "best_design",
    "compare_cutoffs",
    "compare_schemes",
    "detectable_effect_means",
    "detectable_effect_proportions",
    "expected_se",
    "plan",
    "power_means",
    "power_proportions",
    "randomisation_list",
    "randomisation_test",
    "randomise_patient",
    "read_list",
    "read_log",
    "restore_file",
    "sample_size_means",
    "sample_size_proportions",
    "simulate",
]


def __getattr__(name: str) -> object:
    """Find a name that is spelled with "randomiz"."""
    if (spelled := name.replace("andomiz", "andomis")) not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[spelled]
