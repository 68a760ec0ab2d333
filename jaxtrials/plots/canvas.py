"""What all plots share: the axes, the styles, and labels that stay plain text."""

import itertools
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxtrials.data import AnyArray, InputError, is_traced
from jaxtrials.engine import Bootstrap, Fit, fit_of

Size = tuple[float, float]  # In inches.
SIZE = (7.0, 4.6)

# The arms are a dark blue and a light orange, which differ in grey too.
STANDARD = "#08519c"
NEW = "#e08214"
INK = "black"
FAINT = "0.55"

# Otherwise a column named $x_1$ would be typeset, and one named $\x$ would raise.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_ABOVE_AXES: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
_PLAIN_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small", "handlelength": 2.6}


def axes(ax: Axes | None, size: Size = SIZE) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    _, new_axes = pyplot.subplots(figsize=size, layout="constrained")
    return new_axes


def finish(ax: Axes, x: str, y: str, *, columns: int = 2) -> Axes:
    """Label the axes, and put the legend above them, where it hides nothing."""
    ax.set_xlabel(wrapped(x, 70), **VERBATIM)
    ax.set_ylabel(wrapped(y, 48), **VERBATIM)
    ax.spines[["top", "right"]].set_visible(False)

    handles, _ = ax.get_legend_handles_labels()
    if handles:
        legend = ax.legend(ncols=columns, **_ABOVE_AXES, **_PLAIN_LEGEND)
        for text in legend.get_texts():
            text.set(**VERBATIM)
    return ax


def wrapped(text: str, width: int) -> str:
    """Break a long label into lines."""
    return textwrap.fill(text, width, break_on_hyphens=False)


def line_styles() -> Iterator[dict[str, Any]]:
    """Yield styles for any number of lines, the first 30 of them distinct."""
    dashes = ("-", "--", ":", "-.", (0, (8, 2)), (0, (5, 1, 1, 1, 1, 1)))
    colours = (STANDARD, NEW, INK, "#1b9e77", "#7b3294")
    for dash, colour in zip(itertools.cycle(dashes), itertools.cycle(colours)):
        yield {"linestyle": dash, "color": colour}


def vertical_interval(ax: Axes, x: AnyArray, y: AnyArray, limits: AnyArray, **style: Any) -> None:
    """Draw points with their lower and upper limits."""
    low, high = limits
    ax.vlines(x, low, high, color=style["color"], linewidth=1.5, zorder=style.get("zorder", 2))
    ax.plot(x, y, linestyle="none", **style)


def ratio_axis(ax: Axes, name: str) -> None:
    """Give the axis "x" or "y" a log scale with plain numbers. Call it once all is drawn."""
    ax.set(**{f"{name}scale": "log"})
    axis = getattr(ax, f"{name}axis")

    low, high = sorted(axis.get_view_interval())
    if high / low < 5:
        axis.set_major_locator(ticker.MaxNLocator(nbins=7, steps=[1, 2, 5, 10]))
    elif high / low < 1000:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def require(plot: str, result: Any, kinds: Any, wanted: str) -> None:
    """Raise an `InputError` unless the result is one concrete result of the `kinds`.

    `kinds` is a class or a union of classes, and `wanted` names them for the message.
    """
    if not isinstance(result, kinds):
        raise InputError(f"plots.{plot} cannot draw a {type(result).__name__}. Give it {wanted}.")
    if is_traced(result) or not result.is_single():
        raise InputError(f"plots.{plot} draws one result. Call it outside jit, grad and vmap.")


def own_fit(plot: str, result: Fit | Bootstrap) -> Fit:
    """Return the result's fit, or raise an `InputError` if that failed or is a derived one."""
    require(plot, result, Fit | Bootstrap, "the result of fit or bootstrap")
    fit = fit_of(result)
    if not fit.ok or fit.is_derived:
        raise InputError(f"plots.{plot} needs a model's own estimate, and this fit holds none.")
    return fit


def equal_groups(values: AnyArray, weights: AnyArray, count: int) -> AnyArray:
    """Return the group of each value, for up to `count` ordered groups of about equal weight.

    Equal values stay together, and a group that this leaves under half its share joins another.
    """
    _, distinct_index = np.unique(values, return_inverse=True)
    mass = np.bincount(distinct_index, weights)
    mid_quantile = (np.cumsum(mass) - mass / 2) / mass.sum()
    _, group = np.unique((mid_quantile * count).astype(int), return_inverse=True)

    least_size = mass.sum() / count / 2
    sizes = np.bincount(group, mass)
    while sizes.min() < least_size:
        # The smallest group joins the one before it; the first is joined by the second.
        first_moved = max(1, int(sizes.argmin()))
        group = np.where(group >= first_moved, group - 1, group)
        sizes = np.bincount(group, mass)
    return group[distinct_index]
