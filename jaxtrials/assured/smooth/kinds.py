"""The four kinds of outcome that Smooth takes."""

from typing import NamedTuple


class Kind(NamedTuple):
    """What follows from the kind of outcome.

    Attributes:
        quantity: What the effect compares.
        link: The link of the regression.
        linear_scale: The scale on which the terms add, in words. `{}` is the outcome's name.
        reason: How a summary says that this kind was inferred.
        ratios: The parameters whose intervals come from the log scale.
        probabilities: The parameters whose intervals come from the logit scale.
        columns: The optional columns that only this kind reads.
    """

    quantity: str
    link: str
    linear_scale: str
    reason: str
    ratios: tuple[str, ...] = ()
    probabilities: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()


KINDS = {
    "measurement": Kind(
        quantity="mean",
        link="identity",
        linear_scale="{}",
        reason="as a measurement",
    ),
    "binary": Kind(
        quantity="risk",
        link="logit",
        linear_scale="the log odds of {}",
        reason="as binary, since it has two values",
        ratios=("risk_ratio",),
        probabilities=("observed", "counterfactual"),
    ),
    "count": Kind(
        quantity="rate",
        link="log",
        linear_scale="the log rate of {}",
        reason="as a count, since there is an exposure",
        ratios=("effect", "observed", "counterfactual"),
        columns=("exposure",),
    ),
    "survival": Kind(
        quantity="survival",
        link="log",
        linear_scale="the log hazard",
        reason="as times, since there is an event column",
        ratios=("hazard_ratio",),
        probabilities=("observed", "counterfactual"),
        columns=("event",),
    ),
}
