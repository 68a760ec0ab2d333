"""What a model declares of its nature, so that no verb need guess it."""

from typing import Any, Literal, NamedTuple, TypeAlias

Nuisance: TypeAlias = Literal["estimated", "fixed"]


class Traits(NamedTuple):
    """A model's nature. A model declares it as `traits: ClassVar = jt.Traits(...)`.

    Attributes:
        nuisance: How variances treat what `prepare` computes from the trial. With "estimated",
            the sandwich and the jackknife count its error. With "fixed", they take it as known.
        whole_patients: Whether it needs a sample of whole patients, as risk sets and folds do.
            Planning then simulates whole trials, and not a population of weighted rows.
        flexible_curve: Whether its curve on the standard treatment bends to follow the data,
            under a penalty. `diagnose` then does not compare it with `Smooth`, and planning
            takes its standard error anew at each size.
        logistic_in_arm: Whether it is the logistic regression of y on the arm, x and the
            covariates. `subgroups` then compares its odds ratios by a score test.

    >>> Traits(whole_patients=True)
    Traits(nuisance='estimated', whole_patients=True, flexible_curve=False, logistic_in_arm=False)
    """

    nuisance: Nuisance = "estimated"
    whole_patients: bool = False
    flexible_curve: bool = False
    logistic_in_arm: bool = False


def traits_of(model: Any) -> Traits:
    """Return a model's traits. A field of its own that is called `traits` declares nothing."""
    return model.traits if isinstance(model.traits, Traits) else Traits()
