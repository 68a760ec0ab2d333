"""Setting a model's estimate beside that of `Smooth`, which allows for the extrapolation."""

import numpy as np

from jaxtrials.assured.registry import yardstick
from jaxtrials.data.errors import JaxtrialsError
from jaxtrials.engine.check import Check, NotCheckable
from jaxtrials.engine.fit import quiet_fit
from jaxtrials.engine.results.display import number
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.variance import standard_error

# Lower than a test's, since the allowance in the gap's error is seldom all used up.
_FAR = 1.5


def against_smooth(fit: Fit) -> Check:
    """Measure the gap in its own standard errors, with the shared patients and the allowance."""
    if (model := yardstick(fit.model, fit.trial)) is None:
        raise NotCheckable("the model declares no estimand that Smooth has")
    trial = fit.trial if "event" in fit.model.uses else fit.trial.replace(event=None)
    try:
        smooth = quiet_fit(model, trial)
    except JaxtrialsError as error:
        raise NotCheckable(f"Smooth has no estimate ({str(error).rstrip('.')})") from error
    gap, units = fit.effect - smooth.effect, (1.0, 1.0)
    if "effect" in fit.ratios:
        gap, units = np.log(fit.effect / smooth.effect), (fit.effect, smooth.effect)
    on_gap = fit.influence["effect"] / units[0] - smooth.influence["effect"] / units[1]
    z = float(gap / np.hypot(standard_error(on_gap, trial), smooth.extrapolation_sd / units[1]))
    low, high = map(number, smooth.conf_int())
    return Check(
        "against_smooth",
        z,
        abs(z) > _FAR,
        f"This model gives {number(fit.effect)}, and Smooth, which lets the curve bend, gives "
        f"{number(smooth.effect)} (95% interval {low} to {high}). They are {abs(z):.1f} standard "
        "errors apart.",
        f"On real trials, most estimates over {_FAR} apart had missed. Report Smooth's, unless a "
        "backtest shows that this model suits such data.",
    )
