"""Sample size, power and the smallest detectable effect for a difference in means."""

import math

from jaxtrials.data.arguments import real
from jaxtrials.data.errors import InputError, require_choice
from jaxtrials.design.sample_size import sizing
from jaxtrials.design.sample_size.power import PlannedTest, TrialSize


def sample_size_means(
    *,
    effect: float,
    sd: float,
    power: float = 0.8,
    alpha: float = 0.05,
    sides: int = 2,
    ratio: float = 1.0,
    dropout: float = 0.0,
    method: str = "normal",
    analysis: str = "outcome",
    correlation: float | None = None,
) -> TrialSize:
    """Return the patients needed to detect a difference in means.

        n_standard = (1 + 1/ratio) f sd^2 (z_{alpha/sides} + z_{1-power})^2 / effect^2

    (Oughton's clinical trials notes, equation 2.4). Outcomes are independent and normal, with
    one `sd` in both arms and at baseline. `ratio` is new patients for each standard one, and
    `dropout` the fraction lost at random. `method="t"` solves the noncentral t equation instead.

    With `correlation` r between baseline and outcome, f is 1 for `analysis="outcome"`,
    2 (1 - r) for "change" and 1 - r^2 for "ancova".

    >>> sample_size_means(effect=3, sd=8, power=0.8).n_per_arm
    112
    >>> sample_size_means(effect=3, sd=8, analysis="ancova", correlation=0.6).n_per_arm
    72
    """
    test = _test(sd, alpha, sides, dropout, method, analysis, correlation)
    return sizing.solve_size(test, real("effect", effect), power, ratio)


def power_means(
    *,
    effect: float,
    sd: float,
    n_per_arm: sizing.ArmSizes,
    alpha: float = 0.05,
    sides: int = 2,
    dropout: float = 0.0,
    method: str = "normal",
    analysis: str = "outcome",
    correlation: float | None = None,
) -> TrialSize:
    """Return the power to detect a difference in means.

        power = Phi(d - z_{alpha/2}) + Phi(-d - z_{alpha/2}),  d = effect / se

    (Oughton's notes, equation 2.1). A one-sided test looks in the direction of `effect`.
    `n_per_arm` is one number or (standard, new). The rest is as in `sample_size_means`.

    >>> round(power_means(effect=1, sd=1, n_per_arm=(10, 20)).power, 2)
    0.73
    """
    test = _test(sd, alpha, sides, dropout, method, analysis, correlation)
    return sizing.solve_power(test, real("effect", effect), n_per_arm)


def detectable_effect_means(
    *,
    sd: float,
    n_per_arm: sizing.ArmSizes,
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
    test = _test(sd, alpha, sides, dropout, method, analysis, correlation)
    unit = float(sd) * math.sqrt(test.variance_factor)
    return sizing.solve_effect(test, n_per_arm, power, lambda size: size * unit)


def _test(
    sd: float,
    alpha: float,
    sides: int,
    dropout: float,
    method: str,
    analysis: str,
    correlation: float | None,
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
    options = sizing.common_options(alpha, sides, dropout)
    return PlannedTest(method, *options, float(sd), analysis, correlation)
