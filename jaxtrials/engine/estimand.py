"""What an effect compares, on what scale, and among whom."""

from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from jaxtrials.data import AnyArray, InputError, Trial, require_choice

Quantity: TypeAlias = Literal["mean", "change", "rate", "risk", "survival"]
Scale: TypeAlias = Literal["difference", "ratio"]
Among: TypeAlias = Literal["treated", "cutoff"]


class Estimand(NamedTuple):
    """What a model estimates. A fit gives its own as `fit.estimand`.

    Attributes:
        quantity: What is compared between the treatments: "mean", "change" (the mean of y - x),
            "rate", "risk" or "survival". It is None where the model does not say.
        scale: "difference" for new less standard, or "ratio" for new over standard.
        among: "treated" for the average over the treated patients, or "cutoff" for the patients
            at the cutoff.
        horizon: The time at which survival is compared, or None.

    >>> import jaxtrials as jt
    >>> trial = jt.Trial(x=range(60), y=[1, 3, 5] * 20, allocation=jt.above(29))
    >>> jt.fit(jt.PoissonRate(), trial).estimand
    Estimand(quantity='rate', scale='ratio', among='treated', horizon=None)
    """

    quantity: Quantity | None
    scale: Scale
    among: Among
    horizon: AnyArray = None

    @property
    def is_ratio(self) -> bool:
        """Whether the effect is a ratio, whose intervals come from the log scale."""
        return self.scale == "ratio"

    @property
    def is_local(self) -> bool:
        """Whether the effect is that at the cutoff."""
        return self.among == "cutoff"

    @property
    def is_probability(self) -> bool:
        """Whether what is compared is a risk or a survival."""
        return self.quantity in ("risk", "survival")

    @property
    def null(self) -> float:
        """The effect where the treatments are alike: 0 for a difference, and 1 for a ratio."""
        return 1.0 if self.is_ratio else 0.0

    def contrast(self, new: AnyArray, standard: AnyArray) -> AnyArray:
        """Return the effect, given the quantity on each treatment."""
        return new / standard if self.is_ratio else new - standard


def scale_of(declared: Any) -> Scale:
    """Return the scale of the effect of a settled model, or of a fit."""
    return "ratio" if "effect" in declared.ratios else "difference"


def estimand_of(model: Any, trial: Trial) -> Estimand:
    """Gather what a settled model declares of its effect on this trial."""
    declare = model.estimand  # A field of that name is the user's own, and declares nothing.
    return Estimand(
        quantity=declare(trial) if callable(declare) else None,
        scale=scale_of(model),
        among="cutoff" if model.is_local else "treated",
        horizon=model.compared_at,
    )


def checked_estimand(model: Any, trial: Trial) -> Estimand:
    """Return the estimand, for a verb that must compute the same quantity from the data."""
    estimand = estimand_of(model, trial)
    if estimand.quantity is not None:
        name = type(model).__name__
        require_choice(f"The estimand of {name}", estimand.quantity, get_args(Quantity))
    if estimand.quantity == "survival" and (estimand.horizon is None or trial.event is None):
        raise InputError("Survival needs a model with a field horizon, and event= (--event).")
    return estimand
