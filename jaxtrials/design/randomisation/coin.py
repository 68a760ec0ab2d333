"""The biased coin of Efron's scheme and of minimisation, in exact fractions."""

from fractions import Fraction
from types import ModuleType

from jaxtrials.data import AnyArray
from jaxtrials.data.errors import InputError, real


def exact_fraction(name: str, value: float | str) -> Fraction:
    """Return the fraction that was meant: 2/3 for the float 2 / 3 as for the text "2/3"."""
    try:
        fraction = Fraction(value if isinstance(value, str) else real(name, value))
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{name} is {value!r}. Give a number such as 0.8 or 2/3.") from None
    return fraction.limit_denominator(10**6)


def coin_probability(probability: float | str, *, n_slots: int) -> str:
    """Return the chance of the balancing choice, as the text of an exact fraction."""
    fraction = exact_fraction("probability", probability)
    if not Fraction(1, n_slots) <= fraction <= 1:
        raise InputError(
            f"probability is {probability}. It is the chance of the choice that restores "
            f"balance: give one from 1/{n_slots} to 1."
        )
    return str(fraction)


def favour_lowest(xp: ModuleType, scores: AnyArray, probability: str) -> AnyArray:
    """Return odds that give the lowest score `probability`, and the others equal shares.

    Slots that tie for lowest are equally likely to be the favoured one.
    """
    # These are the odds of the favoured slot and of each other one, were there no ties.
    numerator, denominator = Fraction(probability).as_integer_ratio()
    favoured = numerator * (len(scores) - 1)
    other = denominator - numerator

    # Add up those odds over each way of breaking the tie.
    is_lowest = scores == scores.min()
    n_tied = is_lowest.sum()
    return xp.where(is_lowest, favoured + (n_tied - 1) * other, n_tied * other)
