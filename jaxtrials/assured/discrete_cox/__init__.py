"""Observed against projected survival, from the exact discrete Cox model.

The equation numbers are those of the appendix of Finkelstein, Levin and Robbins (1996, part II).

    Eq 18-19   the model, and its score         model.equations
    Eq 20, 23  one patient's survival           projection.patient_outcomes
    Eq 21      the effect                       projection.summaries
    Eq 22      the treated's mean survival      projection.mean_survival
    Eq 24, 28  its variance                     variance.ProjectedCurve.model_cov
    Eq 25, 29  its derivatives                  variance.projected_curve
    Eq 26-27   the covariance of alpha and beta regression.cox.Cox.profile and Cox.information

`data` prepares a trial, `sizes` chooses its static shapes, and `curves` assembles `fit.curve`.
`checks` tests the form of the model. The likelihood itself is computed in `regression.cox`.
"""

from jaxtrials.assured.discrete_cox.model import DiscreteCox, equations

__all__ = ["DiscreteCox", "equations"]
