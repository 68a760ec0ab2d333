"""Planning, simulation and randomisation."""

from jaxtrials.design.comparison import SchemeComparison, compare_schemes
from jaxtrials.design.levels import NormalMixture
from jaxtrials.design.lists import RandomisationList, randomisation_list, read_list
from jaxtrials.design.logs import Assignment, RandomisationLog, randomise_patient, read_log
from jaxtrials.design.means import detectable_effect_means, power_means, sample_size_means
from jaxtrials.design.minimisation import Minimisation
from jaxtrials.design.outcomes import (
    BinaryPopulation,
    CountPopulation,
    MeasurementPopulation,
    RatePopulation,
    SurvivalPopulation,
)
from jaxtrials.design.plan_result import CutoffComparison, Plan
from jaxtrials.design.planning import compare_cutoffs, plan
from jaxtrials.design.population import Population
from jaxtrials.design.power import TrialSize
from jaxtrials.design.proportions import (
    detectable_effect_proportions,
    power_proportions,
    sample_size_proportions,
)
from jaxtrials.design.rerandomise import RandomisationTest, randomisation_test
from jaxtrials.design.schemes import BiasedCoin, PermutedBlocks, Simple, Urn
from jaxtrials.design.simulation import simulate
from jaxtrials.design.simulation_result import Simulation

__all__ = [
    "Assignment",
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
    "compare_cutoffs",
    "compare_schemes",
    "detectable_effect_means",
    "detectable_effect_proportions",
    "plan",
    "power_means",
    "power_proportions",
    "randomisation_list",
    "randomisation_test",
    "randomise_patient",
    "read_list",
    "read_log",
    "sample_size_means",
    "sample_size_proportions",
    "simulate",
]
