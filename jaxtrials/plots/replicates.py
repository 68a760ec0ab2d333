"""The plot of a bootstrap's replicates."""

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.data import AnyArray, InputError
from jaxtrials.engine import Bootstrap, Rounding
from jaxtrials.engine.level import percent, shown_level
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import INK, STANDARD


def bootstrap(result: Bootstrap, *, method: str = "percentile", ax: Axes | None = None) -> Axes:
    """Draw the replicates' effects, with the estimate and the interval by `method`.

    Replicates that failed, or that lie far out in the tails, are counted under the axis.

    >>> import jax, numpy as np, jaxtrials as jt
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 250))
    >>> trial = jt.Trial(x, x + noise - (x > 0.5), jt.above(0.5))  # Simulated.
    >>> boot = jt.bootstrap(jt.AuxiliaryRegression(), trial, key=jax.random.key(0))
    >>> ax = jt.plots.bootstrap(boot, method="bca")
    """
    canvas.require("bootstrap", result, Bootstrap, "the result of bootstrap")
    fit = canvas.own_fit("bootstrap", result)
    effects = np.asarray(result.effects)[result.ok]
    low, high = result.conf_int(shown_level(), method=method)
    if not len(effects):
        raise InputError("No replicate has an estimate, so there is no distribution to draw.")

    shown = _without_far_tails(effects)
    ax = canvas.axes(ax)
    ax.hist(shown, bins=_bin_count(shown), color="0.75")

    show = Rounding(fit.se)
    ax.axvline(float(fit.effect), color=INK, label=f"estimate, {show(fit.effect)}")
    interval_label = f"{percent()} {method} interval, {show.span(low, high)}"
    ax.axvline(float(low), color=STANDARD, linestyle="--", label=interval_label)
    ax.axvline(float(high), color=STANDARD, linestyle="--", label=None)

    x_label = fit.account.meaning.removeprefix("the ").rstrip(",")
    left_out = {"failed": int(result.n_failed), "off the scale": len(effects) - len(shown)}
    counts = [f"{count} {reason}" for reason, count in left_out.items() if count]
    if counts:
        x_label += f" (replicates not drawn: {', '.join(counts)})"
    return canvas.finish(ax, x_label, "bootstrap replicates")


def _without_far_tails(effects: AnyArray) -> AnyArray:
    """Keep the effects that lie within one width of the central 95% range.

    A weakly identified effect has tails that would squeeze all the rest into one bar.
    """
    low, high = np.quantile(effects, [0.025, 0.975])
    return effects[(effects >= 2 * low - high) & (effects <= 2 * high - low)]


def _bin_count(effects: AnyArray) -> int:
    """Return the number of bars, which is 1 where the effects differ only by rounding."""
    if np.ptp(effects) > 1e-9 * np.abs(effects).max():
        return int(np.clip(np.sqrt(len(effects)), 5, 60))
    return 1
