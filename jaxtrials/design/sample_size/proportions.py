"""Sample size, power and the smallest detectable effect for two proportions."""

import math

from jaxtrials.data.arguments import real
from jaxtrials.data.errors import InputError, require_choice, require_fraction
from jaxtrials.design.sample_size import sizing
from jaxtrials.design.sample_size.power import PlannedTest, TrialSize


def sample_size_proportions(
    *,
    standard: float,
    new: float,
    power: float = 0.8,
    alpha: float = 0.05,
    sides: int = 2,
    ratio: float = 1.0,
    dropout: float = 0.0,
) -> TrialSize:
    """Return the patients needed to tell two proportions apart, by the arcsine formula.

        n_standard = (1 + 1/ratio) (z_{alpha/sides} + z_{1-power})^2 / h^2,
        h = 2 asin(sqrt(new)) - 2 asin(sqrt(standard))

    (Oughton's clinical trials notes, chapter 5). It is a large-sample formula for independent
    patients, without continuity correction. `ratio` is new patients for each standard one, and
    `dropout` the fraction lost at random.

    >>> sample_size_proportions(standard=0.2, new=0.05, power=0.95).n_per_arm
    115
    """
    test = _test(standard, alpha, sides, dropout)
    return sizing.solve_size(test, _proportion("new", new) - float(standard), power, ratio)


def power_proportions(
    *,
    standard: float,
    new: float,
    n_per_arm: sizing.ArmSizes,
    alpha: float = 0.05,
    sides: int = 2,
    dropout: float = 0.0,
) -> TrialSize:
    """Return the power to tell two proportions apart: `power_means` with effect h and sd 1.

    `n_per_arm` is one number or (standard, new). The rest is as in `sample_size_proportions`.

    >>> round(power_proportions(standard=0.5, new=0.35, n_per_arm=280).power, 3)
    0.95
    """
    test = _test(standard, alpha, sides, dropout)
    return sizing.solve_power(test, _proportion("new", new) - float(standard), n_per_arm)


def detectable_effect_proportions(
    *,
    standard: float,
    n_per_arm: sizing.ArmSizes,
    direction: str,
    power: float = 0.8,
    alpha: float = 0.05,
    sides: int = 2,
    dropout: float = 0.0,
) -> TrialSize:
    """Return the smallest detectable change in a proportion, "lower" or "higher" in `direction`.

    It solves the equation of `sample_size_proportions` for `new`, and `effect` is new - standard.

    >>> plan = detectable_effect_proportions(
    ...     standard=0.2, n_per_arm=115, direction="lower", power=0.95
    ... )
    >>> round(plan.effect, 3)
    -0.15
    """
    require_choice("direction", direction, ("lower", "higher"))
    test = _test(standard, alpha, sides, dropout)

    def difference(size: float) -> float:
        angle = math.asin(math.sqrt(standard)) + (size if direction == "higher" else -size) / 2
        if not 0 < angle < math.pi / 2:
            raise InputError(
                f"No proportion {direction} than {standard} is detected with power {power} by so "
                "few patients. Give a larger n_per_arm or a lower power."
            )
        return math.sin(angle) ** 2 - float(standard)

    return sizing.solve_effect(test, n_per_arm, power, difference)


def _test(standard: float, alpha: float, sides: int, dropout: float) -> PlannedTest:
    options = sizing.common_options(alpha, sides, dropout)
    return PlannedTest("arcsine", *options, standard=_proportion("standard", standard))


def _proportion(name: str, value: float) -> float:
    value = real(name, value)
    require_fraction(name, value)
    return value
