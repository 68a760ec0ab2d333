from .baseline import BaselineTable as BaselineTable, baseline_table as baseline_table
from .linear_model import (
    LinearAnalysis as LinearAnalysis,
    LinearRegression as LinearRegression,
    ancova as ancova,
    t_test as t_test,
)
from .logistic_model import (
    LogisticAnalysis as LogisticAnalysis,
    LogisticRegression as LogisticRegression,
    logistic as logistic,
)
from .proportion_intervals import proportion_interval as proportion_interval
from .scores import Calibration as Calibration, Roc as Roc, calibration as calibration, roc as roc
from .two_by_two import (
    Proportions as Proportions,
    proportions as proportions,
    proportions_from_counts as proportions_from_counts,
)
