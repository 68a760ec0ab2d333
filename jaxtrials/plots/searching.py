"""Plots of u functions, and of the search for them."""

import numpy as np
from matplotlib.axes import Axes

from jaxtrials.assured.search.search_u import Search
from jaxtrials.assured.u.exact import Optimum
from jaxtrials.assured.u.model import along_standard_side
from jaxtrials.engine import Fit
from jaxtrials.plots import canvas
from jaxtrials.plots.canvas import FAINT, INK, NEW, STANDARD

_DISTANCE = "z, the distance from the cutoff on the standard side"


def u_functions(result: Search | Optimum | Fit, *, ax: Axes | None = None) -> Axes:
    """Draw u against the distance from the cutoff.

    A search gives its u before and after, and `u.optimum` the exact best, on one scale: draw
    both on one `ax` to compare them. A fit gives each of its functions, scaled to a size of 1.

    >>> import jaxtrials as jt
    >>> from scipy.stats import norm
    >>> best = jt.u.optimum(norm(0, 2).pdf, jt.above(1), limits=(-9, 9), sigma=1, sigma_known=True)
    >>> ax = jt.plots.u_functions(best)
    """
    wanted = "a search, an optimum, or a fit of NormalUV or PoissonUV"
    canvas.require("u_functions", result, Search | Optimum | Fit, wanted)
    if isinstance(result, Fit):
        return _u_functions_of_fit(result, ax)

    ax = canvas.axes(ax)
    if isinstance(result, Optimum):
        ax.plot(result.z, result.u, color="0.8", linewidth=6, zorder=1, label="exact optimum")
    else:
        ax.plot(result.z, result.u_before, "--", color=NEW, label="starting u")
        ax.plot(result.z, result.u_after, color=STANDARD, label="u found")
    return canvas.finish(ax, _DISTANCE, "u", columns=3)


def _u_functions_of_fit(fit: Fit, ax: Axes | None) -> Axes:
    z, values = along_standard_side(fit.model, fit.trial)
    ax = canvas.axes(ax)
    ax.axhline(0, color=FAINT, linewidth=1)

    styles = canvas.line_styles()
    for position, u in enumerate(values.T, start=1):
        largest = np.nanmax(np.abs(u)) or 1
        ax.plot(z, u / largest, label=f"u{position}", **next(styles))

    x_label = f"{_DISTANCE}, in {fit.trial.source.name('x')}"
    return canvas.finish(ax, x_label, "u, over its largest size", columns=6)


def search(result: Search, *, ax: Axes | None = None) -> Axes:
    """Draw n Var(effect) at each step of a search, on the training and held-out patients.

    >>> import jax, numpy as np, jaxtrials as jt
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 250))
    >>> trial = jt.Trial(x, x + noise - (x > 0.5), jt.above(0.5))  # Simulated.
    >>> model = jt.NormalUV(u=jt.u.Saturating(), sigma=0.5)
    >>> ax = jt.plots.search(jt.search_u(model, trial, key=jax.random.key(0)))
    """
    canvas.require("search", result, Search, "the result of search_u")
    ax = canvas.axes(ax)
    ax.plot(np.exp(result.loss), "--", color=NEW, label="training, with the penalty")
    ax.plot(np.exp(result.held_out_loss), color=STANDARD, label="held out")
    ax.axvline(result.best_step, color=INK, linestyle=":", label="step kept")
    ax.locator_params(axis="x", integer=True)
    return canvas.finish(ax, "step", "n Var(effect)", columns=3)
