"""What a model asks of a trial, and the form that it takes for one."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

from jaxtrials.data import InputError, Rule, Trial, Value, listing

OPTIONAL_FIELDS = ("auxiliary", "exposure", "event", "covariates")


class Requirements(Value):
    """The part of a `Model` that says which trials it can take."""

    uses: ClassVar[tuple[str, ...]] = OPTIONAL_FIELDS
    """The optional fields of a trial that the model reads. Until it says, none is vouched for."""
    designs: ClassVar[tuple[str, ...]] = ()
    """What it can use besides a sharp cutoff: a randomised "band", and an "earlier" cohort."""
    needs_allocation: ClassVar[bool] = False
    """Whether the model refuses a trial without an allocation rule."""
    whole_cohort: ClassVar[bool | None] = None
    """Whether it draws on the share of patients on each side of the cutoff, as u,v models do."""
    is_local: ClassVar[bool] = False
    """Whether the effect is a jump in mean y at the cutoff, and not that among all the treated.

    Such a model has no `estimand`, and its `statistics` give the "bandwidth" of x that it uses.
    """
    _instead: ClassVar[str] = "another model"  # What a refusal points to.

    def rules(self, trial: Trial) -> Iterable[Rule]:
        """Yield rules on the values, in operations that suit both NumPy and JAX arrays."""
        return ()

    def validate(self, trial: Trial) -> None:
        """Raise an `InputError` for what `rules` cannot say. Called with concrete data only."""

    def settled(self, trial: Trial) -> Any:
        """Return the model with any choice that it leaves to the data made for this trial."""
        return self

    def sized(self, trial: Trial, *, resampling: bool) -> Any:
        """Return the model with any static array sizes fixed for this trial."""
        return self

    def cost(self, rows: int) -> int:
        """Return roughly how many numbers one fit holds at a time, which sizes the batches."""
        return rows

    def fallback(self) -> Any:
        """Return a slower, surer form of a sized model, for a failure or the corrected variance."""
        return None

    def bounded(self, typical: Trial, times: int | None) -> Sequence[Any]:
        """Return the model for traced trials like this one, then any to try where that fails."""
        return (self,)


def require_design(model: Requirements, trial: Trial) -> None:
    """Raise an `InputError` unless the model can use the trial's design."""
    name, instead = type(model).__name__, model._instead
    if model.needs_allocation and trial.allocation is None:
        raise InputError(
            f"{name} needs a trial with an allocation rule, such as allocation=jt.above(145). For "
            "a randomised trial use jt.rct or jt.backtest."
        )
    if trial.allocation is not None and trial.allocation.is_band and "band" not in model.designs:
        raise InputError(f"{name} cannot use a randomised band. Use {instead}.")
    if trial.earlier is not None and "earlier" not in model.designs:
        raise InputError(
            f"{name} cannot use an earlier cohort. Use {instead}, or leave those rows and earlier= "
            "(--earlier) out."
        )
    if trial.hold_arms and (model.whole_cohort or model.is_local):
        raise InputError(
            f"{name} needs the x on which patients were allocated, so it cannot take hold_arms. "
            f"Use {instead}, or a regression."
        )


def unused_fields(model: Any, trial: Trial) -> list[str]:
    """Return the trial's optional fields that bear on no figure of this model."""
    used = {*model.uses}
    if trial.seen is not None and not trial.seen.all():  # They tell who is likely to be lost.
        used |= {"auxiliary", "covariates"}
    if trial.received is not None and (model.is_local or model.estimand(trial)):
        used.add("received")
    fields = (*OPTIONAL_FIELDS, "received")
    return [field for field in fields if getattr(trial, field) is not None and field not in used]


def undeclared_columns(model: Requirements, trial: Trial) -> str | None:
    """Return a clause on the trial's optional fields, if the model does not declare `uses`."""
    given = [field for field in OPTIONAL_FIELDS if getattr(trial, field) is not None]
    if model.uses is not OPTIONAL_FIELDS or not given:
        return None
    return f"the model does not declare `uses`, so it may ignore the trial's {listing(given)}"
