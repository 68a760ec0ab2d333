"""What a model asks of a trial, and the form that it takes for one."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

from jaxtrials.data import OPTIONAL_FIELDS, InputError, Rule, Trial, Value, listing
from jaxtrials.engine.estimand import estimand_of


class Requirements(Value):
    """The part of a `Model` that says which trials it can take."""

    uses: ClassVar[tuple[str, ...]] = OPTIONAL_FIELDS
    """The optional fields of a trial that the model reads. If it is not set, summaries say so."""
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
    _alternative: ClassVar[str] = "another model"  # What a refusal advises in its place.

    def rules(self, trial: Trial) -> Iterable[Rule]:
        """Yield rules on the values, in operations that suit both NumPy and JAX arrays."""
        return ()

    def validate(self, trial: Trial) -> None:
        """Raise an `InputError` for what `rules` cannot say. Called with concrete data only."""

    def settled(self, trial: Trial) -> Self:
        """Return the model with any option that it leaves to the data filled in.

        This is `fit.model`, and what verbs such as `backtest` then fit to parts of the trial.
        """
        return self

    def sized(self, trial: Trial, *, resampling: bool) -> Self:
        """Return the model with what must stay constant through one fit and its refits fixed.

        That may be a static shape, or a tuning choice such as a bandwidth. With `resampling`, a
        static shape must be large enough for any bootstrap replicate.
        """
        return self

    def cost(self, rows: int) -> int:
        """Return roughly how many numbers one fit holds at a time, which sizes the batches."""
        return rows

    def fallback(self) -> Self | None:
        """Return a slower and surer form of a sized model, with the same equations.

        A fit or a replicate that ends in BOUND_TOO_SMALL or IMPRECISE is retried in that form.
        The corrected variance, which needs exact second derivatives, starts with it.
        """
        return None

    def with_stacked_nuisance(self) -> Self:
        """Return a sized model that solves for what `prepare` would estimate, among its parameters.

        The corrected variance uses it, since it counts the leverage of solved parameters only.
        """
        return self

    def bounded(self, typical: Trial, times: int | None) -> Sequence[Any]:
        """Return the model for simulated trials like this one, then any to try where that fails.

        Such trials are traced, so no static shape can be taken from them. `times` is the number
        of times at which their events can fall, if that is known.
        """
        return (self,)


def require_design(model: Requirements, trial: Trial) -> None:
    """Raise an `InputError` unless the model can use the trial's design."""
    name = type(model).__name__
    alternative = model._alternative
    if model.needs_allocation and trial.allocation is None:
        raise InputError(
            f"{name} needs a trial with an allocation rule, such as allocation=jt.above(145). For "
            "a randomised trial use jt.rct or jt.backtest."
        )
    if trial.allocation is not None and trial.allocation.is_band and "band" not in model.designs:
        raise InputError(f"{name} cannot use a randomised band. Use {alternative}.")
    if trial.earlier is not None and "earlier" not in model.designs:
        raise InputError(
            f"{name} cannot use an earlier cohort. Use {alternative}, or leave those rows and "
            "earlier= (--earlier) out."
        )
    if trial.hold_arms and (model.whole_cohort or model.is_local):
        raise InputError(
            f"{name} needs the x on which patients were allocated, so it cannot take hold_arms. "
            f"Use {alternative}, or a regression."
        )


def unused_fields(model: Requirements, trial: Trial) -> list[str]:
    """Return the trial's optional fields that bear on no figure of this model."""
    used = set(model.uses)
    if trial.seen is not None and not trial.seen.all():  # They tell who is likely to be lost.
        used |= {"auxiliary", "covariates"}
    if trial.received is not None:
        estimand = estimand_of(model, trial)
        if estimand.is_local or estimand.quantity:
            used.add("received")
    return [field for field in _given(trial, (*OPTIONAL_FIELDS, "received")) if field not in used]


def undeclared_columns(model: Requirements, trial: Trial) -> str | None:
    """Return a clause on the trial's optional fields, if the model does not declare `uses`."""
    given = _given(trial, OPTIONAL_FIELDS)
    if model.uses is not OPTIONAL_FIELDS or not given:
        return None
    return f"the model does not declare `uses`, so it may ignore the trial's {listing(given)}"


def _given(trial: Trial, fields: Iterable[str]) -> list[str]:
    return [field for field in fields if getattr(trial, field) is not None]
