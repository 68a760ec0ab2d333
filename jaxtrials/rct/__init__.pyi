from .baseline import BaselineTable as BaselineTable, baseline_table as baseline_table
from .linear_analysis import LinearAnalysis as LinearAnalysis, ancova as ancova, t_test as t_test
from .linear_regression import LinearRegression as LinearRegression
from .logistic_analysis import LogisticAnalysis as LogisticAnalysis, logistic as logistic
from .logistic_regression import LogisticRegression as LogisticRegression
from .proportion_intervals import proportion_interval as proportion_interval
from .scores import Calibration as Calibration, Roc as Roc, calibration as calibration, roc as roc
from .survival_analysis import SurvivalAnalysis as SurvivalAnalysis, survival as survival
from .two_by_two import (
    Proportions as Proportions,
    proportions as proportions,
    proportions_from_counts as proportions_from_counts,
)
