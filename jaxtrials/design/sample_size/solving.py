"""Finding the size, the power or the effect of a planned test from the other two."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxtrials.data.errors import InputError, real, require_fraction, whole
from jaxtrials.design.sample_size.power import PlannedTest, TrialSize

ArmSizes = int | Sequence[int]


def solve_size(test: PlannedTest, effect: float, power: float, ratio: float) -> TrialSize:
    """Return the arm sizes that give at least this power."""
    shift, ratio = _needed_shift(test, power), real("ratio", ratio)
    if not 1e-3 <= ratio <= 1e3:
        raise InputError(
            f"ratio is {ratio:g}. Give the new arm's patients for each one in the standard arm, "
            "from 0.001 to 1000."
        )
    if test.margin is not None and test.distance(effect) <= 1e-12 * test.margin:
        raise InputError(
            f"An effect of {effect:g} is worse by the whole margin or more, so no sample size can "
            "show non-inferiority. Check the effect's sign, and the margin."
        )
    if effect == 0 and test.margin is None:
        raise InputError(
            "No sample size can detect an effect of zero. Give the smallest difference between "
            "the arms that would matter."
        )
    size = float(test.standardised(effect, ratio))
    if size < 1e-5 * shift:
        raise InputError(
            f"An effect of {effect:g} needs over ten billion patients. Check its units."
        )
    exact = (1 + 1 / ratio) * (shift / size) ** 2
    smaller = min(ratio, 1.0)
    if test.method == "t":
        exact = _root(lambda n: test.power(size, n, ratio * n, far_tail=False) - power, 2 / smaller)
    # Rounding the smaller arm first keeps a whole ratio exact.
    few = _round_up(max(2, _round_up(exact * smaller)) / (1 - test.dropout))
    many = _round_up(few * max(ratio, 1 / ratio))
    sizes = (few, many) if ratio >= 1 else (many, few)
    return _result("size", test, effect, sizes, float(power), exact)


def solve_power(test: PlannedTest, effect: float, n_per_arm: ArmSizes) -> TrialSize:
    """Return the power of a trial of this size."""
    return _result("power", test, effect, _arm_sizes(test, n_per_arm))


def solve_effect(
    test: PlannedTest, n_per_arm: ArmSizes, power: float, natural: Callable[[float], float]
) -> TrialSize:
    """Return the smallest detectable effect. `natural` undoes the test's standardisation."""
    sizes = _arm_sizes(test, n_per_arm)
    standard, new = (n * (1 - test.dropout) for n in sizes)
    size = _needed_shift(test, power) * math.sqrt(1 / standard + 1 / new)
    if test.method == "t":
        size = _root(lambda d: test.power(d, standard, new, far_tail=False) - power, size / 2)
    return _result("effect", test, natural(size), sizes, float(power))


def _needed_shift(test: PlannedTest, power: float) -> float:
    from scipy import special

    power = real("power", power)
    require_fraction("power", power)
    if power <= test.alpha:
        raise InputError(
            f"power is {power:g}, and a test at level {test.alpha:g} rejects that often with no "
            "effect at all. Give a power above alpha, such as 0.8."
        )
    return float(special.ndtri(power) - special.ndtri(test.alpha / test.sides))


def _arm_sizes(test: PlannedTest, n_per_arm: ArmSizes) -> tuple[int, int]:
    given = np.ravel(np.asarray(n_per_arm, object)).tolist()
    if len(given) not in (1, 2):
        raise InputError(f"n_per_arm is {n_per_arm!r}. Give one number, or (standard, new).")
    standard, new = (whole("n_per_arm", n, 2) for n in (given[0], given[-1]))
    if min(standard, new) * (1 - test.dropout) < 2 - 1e-9:
        raise InputError("Dropout leaves an arm fewer than 2 patients. Give a larger n_per_arm.")
    return standard, new


def _root(shortfall: Callable[[float], float], low: float) -> float:
    """Return the least value, from `low` up, at which an increasing function reaches zero."""
    from scipy import optimize

    if shortfall(low) >= 0:
        return low
    while shortfall(2 * low) < 0:
        low *= 2
    return float(optimize.brentq(shortfall, low, 2 * low, xtol=1e-13 * low))


def _round_up(value: float) -> int:
    # 21 / (1 - 0.3) is a hair above 30 in floating point, and is still 30 patients.
    return math.ceil(value * (1 - 1e-12))


def _result(
    solved_for: str,
    test: PlannedTest,
    effect: float,
    sizes: tuple[int, int],
    target: float | None = None,
    exact: float | None = None,
) -> TrialSize:
    standard, new = (n * (1 - test.dropout) for n in sizes)
    power = float(test.power(test.standardised(effect, new / standard), standard, new))
    return TrialSize(solved_for, test, effect, power, *sizes, exact or standard, target)
