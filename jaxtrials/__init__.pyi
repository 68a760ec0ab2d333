from . import design as design, plots as plots, rct as rct, typing as typing
from .app.reading.table import read_table as read_table
from .app.stored import from_json as from_json
from .assured import u as u
from .assured.at_cutoff import AtCutoff as AtCutoff
from .assured.auxiliary_regression import AuxiliaryRegression as AuxiliaryRegression
from .assured.cross_fitted import CrossFitted as CrossFitted
from .assured.discrete_cox import DiscreteCox as DiscreteCox
from .assured.logistic_risk import LogisticRisk as LogisticRisk
from .assured.naive_change import NaiveChange as NaiveChange
from .assured.normal_density import NormalDensity as NormalDensity
from .assured.normal_uv import NormalUV as NormalUV
from .assured.poisson_rate import PoissonRate as PoissonRate
from .assured.poisson_uv import PoissonUV as PoissonUV
from .assured.search.search_u import Search as Search, search_u as search_u
from .assured.smooth import Smooth as Smooth
from .assured.survival.curves import Curve as Curve, PatientCurve as PatientCurve
from .assured.two_effects import TwoEffects as TwoEffects
from .checks.backtest import backtest as backtest
from .checks.backtest_result import Backtest as Backtest, BacktestRow as BacktestRow
from .checks.calibrate import calibrate as calibrate
from .checks.calibrate_result import CalibratedModel as CalibratedModel
from .checks.compare import (
    ComparisonRow as ComparisonRow,
    ModelComparison as ModelComparison,
    compare as compare,
)
from .checks.confidence_set import ConfidenceSet as ConfidenceSet, confidence_set as confidence_set
from .checks.diagnose import Diagnosis as Diagnosis, diagnose as diagnose
from .checks.placebo import Placebo as Placebo
from .checks.sensitivity import (
    Sensitivity as Sensitivity,
    SensitivityCurve as SensitivityCurve,
    sensitivity as sensitivity,
)
from .checks.subgroups import Subgroups as Subgroups, subgroups as subgroups
from .data.allocation import (
    Allocation as Allocation,
    above as above,
    at_or_above as at_or_above,
    at_or_below as at_or_below,
    below as below,
    between as between,
)
from .data.errors import (
    EstimationError as EstimationError,
    InputError as InputError,
    JaxtrialsError as JaxtrialsError,
    JaxtrialsWarning as JaxtrialsWarning,
)
from .data.rules import Rule as Rule
from .data.trial import Trial as Trial
from .engine.bootstrap import bootstrap as bootstrap
from .engine.check import Check as Check, NotCheckable as NotCheckable
from .engine.description import (
    Counterfactual as Counterfactual,
    Flag as Flag,
    Variation as Variation,
)
from .engine.estimand import Estimand as Estimand
from .engine.fit import equations as equations, fit as fit
from .engine.fitted import Fitted as Fitted
from .engine.level import reporting_level as reporting_level
from .engine.model import Model as Model
from .engine.result import Result as Result
from .engine.results.bootstrap import Bootstrap as Bootstrap
from .engine.results.fit import Fit as Fit
from .engine.results.non_inferiority import NonInferiority as NonInferiority
from .engine.runtime.disk import use_cache as use_cache
from .engine.status import Root as Root, Status as Status
from .engine.traits import Traits as Traits
from .engine.wrapper import WithAllowance as WithAllowance

__version__: str
