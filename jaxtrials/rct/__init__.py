"""Analysis of randomised trials."""

from jaxtrials.rct.baseline import BaselineTable, baseline_table
from jaxtrials.rct.linear_analysis import LinearAnalysis, ancova, t_test
from jaxtrials.rct.linear_model import LinearRegression
from jaxtrials.rct.logistic_analysis import LogisticAnalysis, logistic
from jaxtrials.rct.logistic_model import LogisticRegression
from jaxtrials.rct.proportion_intervals import proportion_interval
from jaxtrials.rct.scores import Calibration, Roc, calibration, roc
from jaxtrials.rct.two_by_two import Proportions, proportions, proportions_from_counts

__all__ = [
    "BaselineTable",
    "Calibration",
    "LinearAnalysis",
    "LinearRegression",
    "LogisticAnalysis",
    "LogisticRegression",
    "Proportions",
    "Roc",
    "ancova",
    "baseline_table",
    "calibration",
    "logistic",
    "proportion_interval",
    "proportions",
    "proportions_from_counts",
    "roc",
    "t_test",
]
