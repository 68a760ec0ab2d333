"""Redraw docs/cutoff.png, the cutoff plot of the demo's simulated trial.

Run `python -m benchmarks.picture`.
"""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import jaxtrials as jt
from jaxtrials.app.commands.demo import simulated_trial

PATH = Path(__file__).parents[1] / "docs" / "cutoff.png"


def main():
    fit = jt.fit(jt.NormalUV(), simulated_trial(seed=0))
    figure, image = Figure(figsize=(7, 4.6), layout="constrained"), io.BytesIO()
    ax = jt.plots.cutoff(fit, ax=figure.subplots())
    x, observed = (values[fit.trial.treated].mean() for values in (fit.trial.x, fit.trial.y))
    ax.annotate(
        "the effect is the gap\nbetween the diamonds",
        (x + 0.5, observed + 4),
        (x + 6, observed - 38),
        arrowprops={"arrowstyle": "-", "color": "0.3", "relpos": (0, 1), "shrinkB": 4},
    )
    low, high = fit.conf_int()
    figure.suptitle(
        f"Simulated trial with a true effect of -8. Estimate {fit.effect:.1f} "
        f"(95% interval {low:.1f} to {high:.1f})",
        fontsize="medium",
    )
    figure.savefig(image, format="png", dpi=110)
    # A palette makes the file a third of the size.
    Image.open(image).convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE).save(
        PATH, optimize=True
    )
    print(f"Wrote {PATH.name}, {PATH.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
