"""Smooth: a curve that may bend, with an interval that counts what the data cannot settle.

The files follow the recipe on the manual's page, docs/smooth.md:

    model        the equations, and the class
    kinds        the four kinds of outcome, and their links
    terms        the named blocks of terms
    tweedie      the term for regression to the mean
    priors       the table of priors, and each block's prior
    pilot        the pilot fit, which sets `bend` and `heterogeneity`
    data         a trial as regressions, ready to solve
    effects      the effect and what is reported with it, and their model-based variance
    survival     the periods of follow-up, and survival from relative hazards
    curves       the fitted curves, along x and over time
    checks       the tests of a fit
    rules        what it asks of a trial
    description  its options, and its words in a summary
"""

from jaxtrials.assured.smooth.model import Smooth, equations

__all__ = ["Smooth", "equations"]
