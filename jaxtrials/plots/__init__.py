"""Matplotlib figures of results.

Each function takes a result, draws on `ax` or else on a new pyplot figure, and returns the axes.
Intervals are at 95%. Series differ in marker or line as well as in colour.

>>> import jaxtrials as jt
>>> from matplotlib.figure import Figure
>>> size = jt.design.sample_size_means(effect=3, sd=8, power=0.8)
>>> jt.plots.power(size, ax=Figure().subplots()).get_ylabel()
'power'
"""

from jaxtrials.plots.curves import survival, survival_gain
from jaxtrials.plots.estimates import bootstrap, forest, sensitivity
from jaxtrials.plots.planning import imbalance, patients_needed, power, precision
from jaxtrials.plots.randomised import arms, calibration, residuals, roc
from jaxtrials.plots.response import cutoff
from jaxtrials.plots.searching import search, u_functions

__all__ = [
    "arms",
    "bootstrap",
    "calibration",
    "cutoff",
    "forest",
    "imbalance",
    "patients_needed",
    "power",
    "precision",
    "residuals",
    "roc",
    "search",
    "sensitivity",
    "survival",
    "survival_gain",
    "u_functions",
]
