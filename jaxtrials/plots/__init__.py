"""Matplotlib figures of results.

Each function takes a result, draws on `ax` or else on a new pyplot figure, and returns the axes.
Intervals are at 95%, or at the `reporting_level`.
Series differ in marker or line as well as in colour.

>>> import jaxtrials as jt
>>> from matplotlib.figure import Figure
>>> size = jt.design.sample_size_means(effect=3, sd=8, power=0.8)
>>> jt.plots.power(size, ax=Figure().subplots()).get_ylabel()
'power'
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
