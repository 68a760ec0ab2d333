"""The base of all models."""

from typing import Any

import equinox as eqx

from jaxtrials.engine.description import Description
from jaxtrials.engine.equations import Equations
from jaxtrials.engine.requirements import Requirements


class Model(Equations, Requirements, Description):
    """A set of estimating equations, sum_i w_i psi(params; patient i) = 0.

    A subclass writes `start` and `equations`, and gets solving, variances, the bootstrap and
    gradients. All else is optional, and what it leaves undeclared is reported as not checked.
    The sandwich variance assumes independent patients, or clusters, and equations that are
    smooth in the parameters (Stefanski and Boos 2002).

    Its members come from three bases: `Equations` (what is solved), `Requirements` (what it asks
    of a trial) and `Description` (how it is described). Besides the methods below, a subclass may
    set these attributes, each a tuple of names unless it is said to be otherwise:

        ratios            parameters whose intervals come from the log scale
        probabilities     parameters whose intervals come from the logit scale
        difference_of     the two probabilities whose difference is the effect
        reciprocals       parameters that equal 1 / effect
        aliases           pairs of a second name and the parameter that it stands for
        unlisted          parameters to leave out of the summary's table
        uses              those of "auxiliary", "exposure", "event" and "covariates" that it reads
        designs           what it can use besides a sharp cutoff: "band", "earlier"
        needs_allocation  True if it refuses a trial without an allocation rule
        whole_cohort      True if it draws on the share of patients on each side of the cutoff
        traits            a `Traits`: how variances treat what `prepare` estimates, and more
        is_local          True if its effect is that at the cutoff
        flags             its options on the command line, each a `Flag`
        attribution       a sentence on whose method it is, for a report

    >>> import jaxtrials as jt
    >>> class TreatedMean(jt.Model):
    ...     def start(self, data):
    ...         return {"effect": 0.0}
    ...
    ...     def equations(self, params, data):
    ...         return [data.treated * (data.y - params["effect"])]
    >>> trial = jt.Trial(x=range(60), y=[0] * 30 + [4, 5, 9] * 10, allocation=jt.above(29))
    >>> round(float(jt.fit(TreatedMean(), trial).effect), 6)
    6.0
    """

    # A `CodeFingerprint`, or None. Equinox runs a converter even after a subclass's own
    # `__init__`, so this one makes sure that the field is always set.
    _fingerprint: Any = eqx.field(
        default=None, static=True, init=False, repr=False, converter=lambda value: value
    )
