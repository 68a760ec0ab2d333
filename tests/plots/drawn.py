"""Reading back what a plot drew."""

import numpy as np
from matplotlib.figure import Figure


def draw(plot, result, **options):
    ax = Figure().subplots()
    assert plot(result, ax=ax, **options) is ax
    return ax


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line(ax, label):
    """Return the x and y of the one line whose label starts so."""
    (found,) = [each for each in ax.lines if each.get_label().startswith(label)]
    return np.array(found.get_xydata()).T


def bars(ax):
    """Return each interval as (x0, y0, x1, y1)."""
    segments = [s for c in ax.collections if hasattr(c, "get_segments") for s in c.get_segments()]
    return np.array([segment.ravel() for segment in segments if len(segment)])


def band_at(band, x):
    """Return the lowest and highest corner of a filled band at x."""
    corners = np.concatenate([path.vertices for path in band.get_paths()])
    heights = corners[np.isclose(corners[:, 0], x), 1]
    return heights.min(), heights.max()
