"""What planning asks of a model."""

from jaxtrials.data import InputError
from jaxtrials.engine import Model, traits_of


def require_model(model: object) -> None:
    """Raise an `InputError` unless this is a model of the effect among all the treated."""
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}. Give one such as jt.NormalUV().")
    if model.is_local:
        raise InputError(
            f"{type(model).__name__} estimates the effect at the cutoff, and plans and "
            "simulations judge the effect among all the treated. Use another model, or fit "
            "this one to trials from population.trial."
        )


def require_events(model: Model) -> None:
    """Raise an `InputError` unless the model takes censored times."""
    if "event" not in model.uses:
        remedy = "Use Smooth or DiscreteCox."
        raise InputError(f"{type(model).__name__} cannot take censored times. {remedy}")


def require_traceable(model: Model) -> None:
    """Raise an `InputError` for a model whose expected se has no derivative."""
    if traits_of(model).whole_patients:
        raise InputError(
            f"{type(model).__name__} takes whole patients, so its expected se has no derivative "
            "and cannot be traced. Call expected_se or compare_cutoffs directly, or use Smooth."
        )
