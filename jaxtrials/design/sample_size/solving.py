"""Finding a trial's size, power or effect from the other two, for means and for proportions."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxtrials.data.errors import InputError, real, require_choice, require_fraction, whole
from jaxtrials.design.sample_size.power import PlannedTest, TrialSize, common_options

ArmSizes = int | Sequence[int]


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
    test = _test_of_means(
        sd=sd,
        method=method,
        analysis=analysis,
        correlation=correlation,
        alpha=alpha,
        sides=sides,
        dropout=dropout,
    )
    test = _with_margin(test, margin=margin, better=better)
    effect = _difference_in_means(test, effect)
    return solve_size(test, effect, power=power, ratio=ratio)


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
    test = _test_of_means(
        sd=sd,
        method=method,
        analysis=analysis,
        correlation=correlation,
        alpha=alpha,
        sides=sides,
        dropout=dropout,
    )
    test = _with_margin(test, margin=margin, better=better)
    effect = _difference_in_means(test, effect)
    return _trial_size(test, effect, _arm_sizes(test, n_per_arm), solved_for="power")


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
    test = _test_of_means(
        sd=sd,
        method=method,
        analysis=analysis,
        correlation=correlation,
        alpha=alpha,
        sides=sides,
        dropout=dropout,
    )
    sizes = _arm_sizes(test, n_per_arm)
    effective_sd = float(sd) * math.sqrt(test.variance_factor)
    effect = _detectable_standardised_effect(test, sizes, power) * effective_sd
    return _trial_size(test, effect, sizes, solved_for="effect", target_power=float(power))


def _test_of_means(
    *,
    sd: float,
    method: str,
    analysis: str,
    correlation: float | None,
    alpha: float,
    sides: int,
    dropout: float,
) -> PlannedTest:
    """Check the options for a difference in means, and return its test."""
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

    alpha, sides, dropout = common_options(alpha, sides, dropout)
    return PlannedTest(
        method=method,
        alpha=alpha,
        sides=sides,
        dropout=dropout,
        sd=float(sd),
        analysis=analysis,
        correlation=correlation,
    )


def _difference_in_means(test: PlannedTest, effect: float | None) -> float:
    """Return the true effect. A non-inferiority trial takes it as 0 unless it is given."""
    if effect is None and test.margin is not None:
        return 0.0
    return real("effect", effect)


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
    test = _test_of_proportions(standard=standard, alpha=alpha, sides=sides, dropout=dropout)
    test = _with_margin(test, margin=margin, better=better)
    effect = _difference_in_proportions(test, new)
    return solve_size(test, effect, power=power, ratio=ratio)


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
    test = _test_of_proportions(standard=standard, alpha=alpha, sides=sides, dropout=dropout)
    test = _with_margin(test, margin=margin, better=better)
    effect = _difference_in_proportions(test, new)
    return _trial_size(test, effect, _arm_sizes(test, n_per_arm), solved_for="power")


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
    test = _test_of_proportions(standard=standard, alpha=alpha, sides=sides, dropout=dropout)
    sizes = _arm_sizes(test, n_per_arm)
    standardised = _detectable_standardised_effect(test, sizes, power)

    sign = 1 if direction == "higher" else -1
    new_angle = math.asin(math.sqrt(standard)) + sign * standardised / 2
    if not 0 < new_angle < math.pi / 2:
        raise InputError(
            f"No proportion {direction} than {standard} is detected with power {power} by so "
            "few patients. Give a larger n_per_arm or a lower power."
        )
    effect = math.sin(new_angle) ** 2 - float(standard)
    return _trial_size(test, effect, sizes, solved_for="effect", target_power=float(power))


def _test_of_proportions(
    *, standard: float, alpha: float, sides: int, dropout: float
) -> PlannedTest:
    """Check the options for a difference in proportions, and return its test."""
    alpha, sides, dropout = common_options(alpha, sides, dropout)
    standard = _proportion("standard", standard)
    return PlannedTest(
        method="arcsine", alpha=alpha, sides=sides, dropout=dropout, standard=standard
    )


def _difference_in_proportions(test: PlannedTest, new: float | None) -> float:
    """Return the true effect. A non-inferiority trial takes it as 0 unless `new` is given."""
    assert test.standard is not None
    if new is None and test.margin is not None:
        return 0.0
    return _proportion("new", new) - test.standard


def _proportion(name: str, value: float | None) -> float:
    value = real(name, value)
    require_fraction(name, value)
    return value


def _with_margin(test: PlannedTest, *, margin: float | None, better: str | None) -> PlannedTest:
    """Return the test of non-inferiority, or the same test if there is no margin."""
    if margin is None:
        if better is not None:
            raise InputError("better has no part without a margin. Give margin= (--margin).")
        return test

    if better is not None:
        require_choice("better", better, ("lower", "higher"))
    if test.standard is not None:
        require_fraction("margin", real("margin", margin))
    margin = real("margin", margin, positive=True)

    # The margin is on the difference, which the arcsine scale does not keep constant.
    method = "normal" if test.method == "arcsine" else test.method
    return dataclasses.replace(test, method=method, margin=margin, better=better)


def solve_size(test: PlannedTest, effect: float, power: float, ratio: float) -> TrialSize:
    """Return the arm sizes that give at least this power."""
    noncentrality = _needed_noncentrality(test, power)
    ratio = real("ratio", ratio)
    if not 1e-3 <= ratio <= 1e3:
        raise InputError(
            f"ratio is {ratio:g}. Give the new arm's patients for each one in the standard arm, "
            "from 0.001 to 1000."
        )
    _require_alternative(test, effect)
    standardised = float(test.standardised(effect, ratio))
    if standardised < 1e-5 * noncentrality:
        raise InputError(
            f"An effect of {effect:g} needs over ten billion patients. Check its units."
        )

    def excess_power(n_standard: float) -> float:
        return test.power(standardised, n_standard, ratio * n_standard, far_tail=False) - power

    if test.method == "t":
        # The search starts with two patients in the smaller arm.
        n_exact = _least_root(excess_power, low=2 / min(ratio, 1.0))
    else:
        n_exact = (1 + 1 / ratio) * (noncentrality / standardised) ** 2

    sizes = _to_recruit(n_exact, ratio=ratio, dropout=test.dropout)
    result = _trial_size(test, effect, sizes, solved_for="size", target_power=float(power))
    return dataclasses.replace(result, n_exact=n_exact)


def _require_alternative(test: PlannedTest, effect: float) -> None:
    """Refuse an effect that lies in the null hypothesis."""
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


def _to_recruit(n_exact: float, *, ratio: float, dropout: float) -> tuple[int, int]:
    """Return whole arm sizes (standard, new) that leave `n_exact` standard patients to analyse."""
    # Rounding the smaller arm first keeps a whole ratio exact.
    smaller_analysed = max(2, _round_up(n_exact * min(ratio, 1.0)))
    smaller = _round_up(smaller_analysed / (1 - dropout))
    larger = _round_up(smaller * max(ratio, 1 / ratio))
    return (smaller, larger) if ratio >= 1 else (larger, smaller)


def _detectable_standardised_effect(
    test: PlannedTest, sizes: tuple[int, int], power: float
) -> float:
    """Return the smallest standardised effect that these arm sizes detect with this power."""
    n_standard, n_new = _after_dropout(test, sizes)
    by_normal_formula = _needed_noncentrality(test, power) * math.sqrt(1 / n_standard + 1 / n_new)
    if test.method != "t":
        return by_normal_formula

    def excess_power(standardised: float) -> float:
        return test.power(standardised, n_standard, n_new, far_tail=False) - power

    return _least_root(excess_power, low=by_normal_formula / 2)


def _needed_noncentrality(test: PlannedTest, power: float) -> float:
    """Return the effect, in standard errors, at which a z test has this power."""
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
    """Check `n_per_arm`, and return it as (standard, new)."""
    given = np.ravel(np.asarray(n_per_arm, object)).tolist()
    if len(given) not in (1, 2):
        raise InputError(f"n_per_arm is {n_per_arm!r}. Give one number, or (standard, new).")
    n_standard = whole("n_per_arm", given[0], 2)
    n_new = whole("n_per_arm", given[-1], 2)
    if min(n_standard, n_new) * (1 - test.dropout) < 2 - 1e-9:
        raise InputError("Dropout leaves an arm fewer than 2 patients. Give a larger n_per_arm.")
    return n_standard, n_new


def _after_dropout(test: PlannedTest, sizes: tuple[int, int]) -> tuple[float, float]:
    n_standard, n_new = sizes
    retained = 1 - test.dropout
    return n_standard * retained, n_new * retained


def _least_root(function: Callable[[float], float], *, low: float) -> float:
    """Return the least value, from `low` up, at which an increasing function reaches zero."""
    from scipy import optimize

    if function(low) >= 0:
        return low
    while function(2 * low) < 0:
        low *= 2
    return float(optimize.brentq(function, low, 2 * low, xtol=1e-13 * low))


def _round_up(value: float) -> int:
    # 21 / (1 - 0.3) is a hair above 30 in floating point, and is still 30 patients.
    return math.ceil(value * (1 - 1e-12))


def _trial_size(
    test: PlannedTest,
    effect: float,
    sizes: tuple[int, int],
    *,
    solved_for: str,
    target_power: float | None = None,
) -> TrialSize:
    """Return the result for these numbers to recruit, with the power that they give."""
    analysed_standard, analysed_new = _after_dropout(test, sizes)
    standardised = test.standardised(effect, ratio=analysed_new / analysed_standard)
    power = float(test.power(standardised, analysed_standard, analysed_new))
    return TrialSize(
        solved_for=solved_for,
        test=test,
        effect=effect,
        power=power,
        n_standard=sizes[0],
        n_new=sizes[1],
        n_exact=analysed_standard,
        target_power=target_power,
    )
