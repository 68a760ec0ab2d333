"""Finding a trial's size, power or effect from the other two, for means and for proportions."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxtrials.data.errors import InputError, real, require_choice, require_fraction, whole
from jaxtrials.design.sample_size.power import PlannedTest, TrialSize, common_options

ArmSizes = int | Sequence[int]
_CommonOptions = tuple[float, int, float]  # alpha, sides and dropout.


def sample_size_means(
    *,
    effect: float | None = None,
    sd: float,
    power: float = 0.8,
    alpha: float = 0.05,
    sides: int = 2,
    ratio: float = 1.0,
    dropout: float = 0.0,
    method: str = "normal",
    analysis: str = "outcome",
    correlation: float | None = None,
    margin: float | None = None,
    better: str | None = None,
) -> TrialSize:
    """Return the patients needed to detect a difference in means.

        n_standard = (1 + 1/ratio) f sd^2 (z_{alpha/sides} + z_{1-power})^2 / effect^2

    (Oughton's clinical trials notes, equation 2.4). Outcomes are independent and normal, with
    one `sd` in both arms and at baseline. `ratio` is new patients for each standard one, and
    `dropout` the fraction lost at random. `method="t"` solves the noncentral t equation instead.

    With `correlation` r between baseline and outcome, f is 1 for `analysis="outcome"`,
    2 (1 - r) for "change" and 1 - r^2 for "ancova".

    With a `margin` the trial is to show non-inferiority, one-sided at alpha / sides, and the
    effect in the formula is its distance from the margin. `effect` is then 0 unless given; for any
    other, say whether "lower" or "higher" is `better`.

    >>> sample_size_means(effect=3, sd=8, power=0.8).n_per_arm
    112
    >>> sample_size_means(effect=3, sd=8, analysis="ancova", correlation=0.6).n_per_arm
    72
    """
    test = _of_means(sd, method, analysis, correlation, (alpha, sides, dropout))
    return solve_size(*_planned(test, effect, margin, better), power, ratio)


def power_means(
    *,
    effect: float | None = None,
    sd: float,
    n_per_arm: ArmSizes,
    alpha: float = 0.05,
    sides: int = 2,
    dropout: float = 0.0,
    method: str = "normal",
    analysis: str = "outcome",
    correlation: float | None = None,
    margin: float | None = None,
    better: str | None = None,
) -> TrialSize:
    """Return the power to detect a difference in means.

        power = Phi(d - z_{alpha/2}) + Phi(-d - z_{alpha/2}),  d = effect / se

    (Oughton's notes, equation 2.1). A one-sided test looks in the direction of `effect`.
    `n_per_arm` is one number or (standard, new). The rest is as in `sample_size_means`.

    >>> round(power_means(effect=1, sd=1, n_per_arm=(10, 20)).power, 2)
    0.73
    """
    test = _of_means(sd, method, analysis, correlation, (alpha, sides, dropout))
    return _result("power", *_planned(test, effect, margin, better), _arm_sizes(test, n_per_arm))


def detectable_effect_means(
    *,
    sd: float,
    n_per_arm: ArmSizes,
    power: float = 0.8,
    alpha: float = 0.05,
    sides: int = 2,
    dropout: float = 0.0,
    method: str = "normal",
    analysis: str = "outcome",
    correlation: float | None = None,
) -> TrialSize:
    """Return the smallest difference in means that is detected with this power.

        effect = (z_{alpha/sides} + z_{1-power}) se

    (Oughton's notes, equation 2.3). The options are those of `power_means`.

    >>> round(detectable_effect_means(sd=8, n_per_arm=112).effect, 3)
    2.995
    """
    test = _of_means(sd, method, analysis, correlation, (alpha, sides, dropout))
    unit = float(sd) * math.sqrt(test.variance_factor)
    return _solve_effect(test, n_per_arm, power, lambda size: size * unit)


def _of_means(
    sd: float, method: str, analysis: str, correlation: float | None, options: _CommonOptions
) -> PlannedTest:
    require_choice("method", method, ("normal", "t"))
    require_choice("analysis", analysis, ("outcome", "change", "ancova"))
    if real("sd", sd) <= 0:
        raise InputError(f"sd is {sd}. Give the outcome's standard deviation, above zero.")
    if correlation is None and analysis != "outcome":
        raise InputError(
            f"The {analysis!r} analysis depends on the correlation between baseline and outcome. "
            "Give correlation."
        )
    if correlation is not None:
        correlation = real("correlation", correlation)
        if analysis == "outcome":
            raise InputError(
                "correlation matters only when the analysis uses the baseline. Set analysis to "
                "'ancova' or 'change', or leave correlation out."
            )
        if not -1 < correlation < 1:
            raise InputError(f"correlation is {correlation:g}. Give one strictly between -1 and 1.")
    return PlannedTest(method, *common_options(*options), float(sd), analysis, correlation)


def sample_size_proportions(
    *,
    standard: float,
    new: float | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
    sides: int = 2,
    ratio: float = 1.0,
    dropout: float = 0.0,
    margin: float | None = None,
    better: str | None = None,
) -> TrialSize:
    """Return the patients needed to tell two proportions apart, by the arcsine formula.

        n_standard = (1 + 1/ratio) (z_{alpha/sides} + z_{1-power})^2 / h^2,
        h = 2 asin(sqrt(new)) - 2 asin(sqrt(standard))

    (Oughton's clinical trials notes, chapter 5). It is a large-sample formula for independent
    patients, without continuity correction. `ratio` is new patients for each standard one, and
    `dropout` the fraction lost at random.

    With a `margin` on the difference, as in `sample_size_means`, `new` is `standard` unless given.
    The formula is then Blackwelder's (1982), with d the difference's distance from the margin:

        n_standard = (z_{alpha/sides} + z_{1-power})^2 (p_s (1 - p_s) + p_n (1 - p_n) / ratio) / d^2

    >>> sample_size_proportions(standard=0.2, new=0.05, power=0.95).n_per_arm
    115
    >>> sample_size_proportions(standard=0.8, margin=0.1, better="higher").n_per_arm
    252
    """
    test = _of_proportions(standard, alpha, sides, dropout)
    return solve_size(*_planned(test, new, margin, better), power, ratio)


def power_proportions(
    *,
    standard: float,
    new: float | None = None,
    n_per_arm: ArmSizes,
    alpha: float = 0.05,
    sides: int = 2,
    dropout: float = 0.0,
    margin: float | None = None,
    better: str | None = None,
) -> TrialSize:
    """Return the power to tell two proportions apart: `power_means` with effect h and sd 1.

    `n_per_arm` is one number or (standard, new). The rest is as in `sample_size_proportions`.

    >>> round(power_proportions(standard=0.5, new=0.35, n_per_arm=280).power, 3)
    0.95
    """
    test = _of_proportions(standard, alpha, sides, dropout)
    return _result("power", *_planned(test, new, margin, better), _arm_sizes(test, n_per_arm))


def detectable_effect_proportions(
    *,
    standard: float,
    n_per_arm: ArmSizes,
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
    test = _of_proportions(standard, alpha, sides, dropout)

    def difference(size: float) -> float:
        angle = math.asin(math.sqrt(standard)) + (size if direction == "higher" else -size) / 2
        if not 0 < angle < math.pi / 2:
            raise InputError(
                f"No proportion {direction} than {standard} is detected with power {power} by so "
                "few patients. Give a larger n_per_arm or a lower power."
            )
        return math.sin(angle) ** 2 - float(standard)

    return _solve_effect(test, n_per_arm, power, difference)


def _of_proportions(standard: float, alpha: float, sides: int, dropout: float) -> PlannedTest:
    options = common_options(alpha, sides, dropout)
    return PlannedTest("arcsine", *options, standard=_proportion("standard", standard))


def _planned(
    test: PlannedTest, given: float | None, margin: float | None, better: str | None
) -> tuple[PlannedTest, float]:
    """Return the test, of non-inferiority if there is a margin, and the true effect.

    `given` is that effect, or the new arm's proportion.
    """
    if margin is not None:
        if better is not None:
            require_choice("better", better, ("lower", "higher"))
        if test.standard is not None:
            require_fraction("margin", real("margin", margin))
        margin = real("margin", margin, positive=True)
        method = test.method.replace("arcsine", "normal")
        test = dataclasses.replace(test, method=method, margin=margin, better=better)
        if given is None:
            return test, 0.0
    elif better is not None:
        raise InputError("better has no part without a margin. Give margin= (--margin).")
    if test.standard is None:
        return test, real("effect", given)
    return test, _proportion("new", given) - test.standard


def _proportion(name: str, value: float | None) -> float:
    value = real(name, value)
    require_fraction(name, value)
    return value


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
        remedy = "Check its units."
        raise InputError(f"An effect of {effect:g} needs over ten billion patients. {remedy}")
    exact = (1 + 1 / ratio) * (shift / size) ** 2
    smaller = min(ratio, 1.0)
    if test.method == "t":
        exact = _root(lambda n: test.power(size, n, ratio * n, far_tail=False) - power, 2 / smaller)
    # Rounding the smaller arm first keeps a whole ratio exact.
    few = _round_up(max(2, _round_up(exact * smaller)) / (1 - test.dropout))
    many = _round_up(few * max(ratio, 1 / ratio))
    sizes = (few, many) if ratio >= 1 else (many, few)
    found = _result("size", test, effect, sizes)
    return dataclasses.replace(found, n_exact=exact, target_power=float(power))


def _solve_effect(
    test: PlannedTest, n_per_arm: ArmSizes, power: float, natural: Callable[[float], float]
) -> TrialSize:
    """Return the smallest detectable effect. `natural` undoes the test's standardisation."""
    sizes = _arm_sizes(test, n_per_arm)
    standard, new = (n * (1 - test.dropout) for n in sizes)
    size = _needed_shift(test, power) * math.sqrt(1 / standard + 1 / new)
    if test.method == "t":
        size = _root(lambda d: test.power(d, standard, new, far_tail=False) - power, size / 2)
    found = _result("effect", test, natural(size), sizes)
    return dataclasses.replace(found, target_power=float(power))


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


def _result(solved_for: str, test: PlannedTest, effect: float, sizes: tuple[int, int]) -> TrialSize:
    standard, new = (n * (1 - test.dropout) for n in sizes)
    power = float(test.power(test.standardised(effect, new / standard), standard, new))
    return TrialSize(solved_for, test, effect, power, *sizes, standard)
