"""The flow of patients as a figure, for a file of its own. The page draws its own in HTML."""

import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtrials.app.report.layout import Flow
from jaxtrials.app.report.names import Arms

_STEPS = {"filtered": "Left out", "dropped": "Incomplete", "lost": "Lost"}


def flow_diagram(flow: Flow, arms: Arms) -> Figure:
    """Draw the patients in the data, and below them each arm down to those analysed."""
    read, *steps, analysed = flow
    headings = arms.headings | {"earlier": "Earlier cohort"}
    groups = [group for group in headings if read[group]]

    figure = Figure(figsize=(3.6 * len(groups), 4.2 + 0.5 * len(steps)))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, len(groups)), ylim=(0, 1))
    ax.set_axis_off()

    middle = len(groups) / 2
    ax.plot([middle, middle], [0.93, 0.68], color="black", linewidth=1)
    ax.plot([0.5, len(groups) - 0.5], [0.68, 0.68], color="black", linewidth=1)
    _box(ax, middle, 0.93, [f"Patients in the data: {read['total']}"])
    _box(ax, middle, 0.79, _left_out(steps, "other"), linestyle="--")

    for position, group in enumerate(groups):
        centre = position + 0.5
        ax.plot([centre, centre], [0.68, 0.08], color="black", linewidth=1)
        _box(ax, centre, 0.58, [f"{headings[group]}: {read[group]}"])
        _box(ax, centre, 0.33, _left_out(steps, group), linestyle="--")
        _box(ax, centre, 0.08, [f"Analysed: {analysed[group]}"])
    return figure


def _left_out(steps: Flow, group: str) -> list[str]:
    return [
        f"{_STEPS[step['step']]} ({step['reason']}): {step[group]}" for step in steps if step[group]
    ]


def _box(ax: Axes, x: float, y: float, lines: list[str], linestyle: str = "-") -> None:
    if not lines:
        return
    text = "\n".join(textwrap.fill(line, 42) for line in lines)
    border = {"boxstyle": "round,pad=0.5", "facecolor": "white", "linestyle": linestyle}
    ax.text(x, y, text, ha="center", va="center", fontsize=9, bbox=border, parse_math=False)
