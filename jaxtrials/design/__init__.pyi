from .planning.asymptotic import compare_cutoffs as compare_cutoffs, plan as plan
from .planning.design_result import BestDesign as BestDesign
from .planning.design_search import best_design as best_design
from .planning.expected import expected_se as expected_se
from .planning.levels import NormalMixture as NormalMixture
from .planning.outcomes import (
    BinaryPopulation as BinaryPopulation,
    CountPopulation as CountPopulation,
    MeasurementPopulation as MeasurementPopulation,
    RatePopulation as RatePopulation,
    SurvivalPopulation as SurvivalPopulation,
)
from .planning.plan_result import CutoffComparison as CutoffComparison, Plan as Plan
from .planning.population import Population as Population
from .planning.simulation import simulate as simulate
from .planning.simulation_result import Simulation as Simulation
from .randomisation.assignment import Assignment as Assignment
from .randomisation.comparison import (
    SchemeComparison as SchemeComparison,
    compare_schemes as compare_schemes,
)
from .randomisation.lists import (
    RandomisationList as RandomisationList,
    randomisation_list as randomisation_list,
    read_list as read_list,
)
from .randomisation.logs import (
    RandomisationLog as RandomisationLog,
    randomise_patient as randomise_patient,
    read_log as read_log,
)
from .randomisation.minimisation import Minimisation as Minimisation
from .randomisation.rerandomise import (
    RandomisationTest as RandomisationTest,
    randomisation_test as randomisation_test,
)
from .randomisation.restore import restore_file as restore_file
from .randomisation.schemes import (
    BiasedCoin as BiasedCoin,
    PermutedBlocks as PermutedBlocks,
    Simple as Simple,
    Urn as Urn,
)
from .sample_size.power import TrialSize as TrialSize
from .sample_size.solving import (
    detectable_effect_means as detectable_effect_means,
    detectable_effect_proportions as detectable_effect_proportions,
    power_means as power_means,
    power_proportions as power_proportions,
    sample_size_means as sample_size_means,
    sample_size_proportions as sample_size_proportions,
)
