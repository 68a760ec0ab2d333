"""The plots of a report, each drawn on a figure of its own, without pyplot."""

import base64
import io
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxtrials import Backtest, Bootstrap, Diagnosis, Fit, ModelComparison, Subgroups, plots
from jaxtrials.data.errors import JaxtrialsError, warn
from jaxtrials.design import BestDesign, CutoffComparison, Plan, TrialSize
from jaxtrials.engine import fit_of, writes
from jaxtrials.plots.canvas import SIZE, Size
from jaxtrials.plots.estimates import forest_size
from jaxtrials.rct import LinearAnalysis, LogisticAnalysis, Proportions
from jaxtrials.rct.regression_analysis import Analysis

_DOTS_PER_INCH = 130
_CUTOFF = (
    "The response against the baseline measurement. The two diamonds are the treated patients as "
    "observed, and as projected on the standard treatment; the effect compares them. The bar is "
    "the projection at each end of the effect's 95% interval. A line is drawn only where the "
    "model estimates one, and any shading is its pointwise 95% band."
)
_JUMP = (
    "The response against the baseline measurement, with each side's curve within the bandwidth "
    "and its pointwise 95% band. The effect is the jump between the two diamonds."
)
_KAPLAN_MEIER = (
    "Each arm's survival as it was seen, with the patients still at risk. The arms differed at "
    "baseline by design, so the gap between these curves is not the treatment's effect."
)
_LACKING = (
    "The plots' font lacks some characters of your names, which show there as question marks. "
    "Name a font that has them as font.family in a matplotlibrc file."
)
_BOOTSTRAP = "The effect in each replicate. Any allowance for extrapolation widens the interval."


class Picture(NamedTuple):
    """A PNG image in base 64. Without one, the caption says why there is none."""

    caption: str
    png: str | None


def of_fit(result: Fit | Bootstrap) -> list[Picture]:
    """Return the plots of an assured-allocation trial, the cutoff plot first."""
    fit = fit_of(result)
    drawn = [_draw(plots.cutoff, result, _JUMP if fit.model.is_local else _CUTOFF)]
    # The base class has no curves, and a model that has them may yet refuse to draw them.
    if fit.model.estimand(fit.trial) == "survival" and writes(fit.model, "curve"):
        drawn += [
            _draw(plots.survival, result, "The treated patients' observed and projected survival."),
            _draw(plots.survival_gain, result, "The gain in survival over time."),
        ]
    if isinstance(result, Bootstrap):
        drawn.append(_draw(plots.bootstrap, result, _BOOTSTRAP))
    return drawn


def of_diagnosis(found: Diagnosis) -> list[Picture]:
    """Return the plots of a sensitivity analysis, if the diagnosis has one."""
    if (varied := found.sensitivity) is None:
        return []
    captions = {"counterfactual": "The effect if the projection were off."}
    captions |= {name: f"The effect at other values of {name}." for name in varied.curves}
    return [_draw(plots.sensitivity, varied, text, name=name) for name, text in captions.items()]


def of_times(fit: Fit) -> Picture:
    """Return each arm's survival as it was seen."""
    return _draw(plots.kaplan_meier, fit, _KAPLAN_MEIER)


def of_subgroups(result: Subgroups) -> Picture:
    """Return the forest plot of subgroups."""
    caption = "The effect in each subgroup. In square brackets are any checks that fired."
    return _draw(plots.forest, result, caption, forest_size(result))


def of_plan(plan: TrialSize | Plan, among: Any = None) -> list[Picture]:
    """Return the power curves, and a plot of any designs `among` which the plan was chosen."""
    drawn = [_draw(plots.power, plan, "Power against the number of patients.")]
    if plan.test.margin is None or plan.test.better:
        drawn += [_draw(plots.power, plan, "Power against the true effect.", against="effect")]
    if isinstance(among, CutoffComparison):
        drawn += [_draw(plots.patients_needed, among, "The patients that each rule needs.")]
    if isinstance(among, BestDesign):
        drawn += [_draw(plots.precision, among, "Precision against the share randomised.")]
    return drawn


def forests(result: Backtest | ModelComparison) -> list[Picture]:
    """Return a forest plot for each scale on which some model has an estimate."""
    ratios = dict.fromkeys(row.is_ratio for row in result.rows if row.failure is None)
    caption = "Each estimate, as a {}. In brackets are the checks that fired."
    if isinstance(result, Backtest):
        caption = "Each estimate, as a {}. In brackets are misses and the quick checks that fired."
    return [
        _draw(plots.forest, result, caption.format(scale), forest_size(result), scale=scale)
        for scale in ("ratio" if is_ratio else "difference" for is_ratio in ratios)
    ]


def of_analysis(result: Analysis | Proportions) -> list[Picture]:
    """Return the plots of a randomised trial."""
    caption = "Each arm's outcome. Judge the effect by its own interval, not by the overlap here."
    drawn = [_draw(plots.arms, result, caption, (SIZE[0], 3.6))]
    if isinstance(result, LinearAnalysis):
        drawn += [
            _draw(plots.residuals, result, "Residuals, which should show no curve and no funnel."),
            _draw(plots.residuals, result, "Normal residuals follow the line.", against="normal"),
        ]
    # Without covariates the fitted risks are the arms' own, and these would show nothing.
    if isinstance(result, LogisticAnalysis) and result.fit.trial.covariates is not None:
        fitted = "on the patients fitted, which flatters the model"
        drawn += [
            _draw(plots.residuals, result, "Residuals in groups, which should show no pattern."),
            _draw(plots.roc, result, f"The ROC curve, {fitted}."),
            _draw(plots.calibration, result, f"Calibration, {fitted}."),
        ]
    if result.bootstrap is not None:
        drawn.append(_draw(plots.bootstrap, result.bootstrap, _BOOTSTRAP))
    return drawn


def _draw(
    plot: Callable[..., Any], result: Any, caption: str, size: Size = SIZE, **options: Any
) -> Picture:
    figure, image = Figure(figsize=size, layout="constrained"), io.BytesIO()
    try:
        _keep_to_font(plot(result, ax=figure.subplots(), **options))
    except JaxtrialsError as error:
        warn(message := f"The {plot.__name__} plot could not be drawn. {error}")
        return Picture(message, None)
    figure.savefig(
        image, format="png", dpi=_DOTS_PER_INCH, facecolor="white", metadata={"Software": None}
    )
    return Picture(caption, base64.b64encode(image.getvalue()).decode())


def _keep_to_font(ax: Axes) -> None:
    """Replace characters that the fonts lack, for each of which matplotlib would warn."""
    families = (font_manager.FontProperties(family=[name]) for name in rcParams["font.family"])
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in families]

    def drawable(text: Text) -> str:
        given = text.get_text()
        lacking = {ord(c) for c in given if c != "\n"}
        lacking = {c for c in lacking if not any(font.get_char_index(c) for font in fonts)}
        if lacking:
            warn(_LACKING)
        return given.translate(dict.fromkeys(lacking, "?"))

    for axis in (ax.xaxis, ax.yaxis):  # Their labels are made anew at each drawing.
        ticks = axis.get_ticklabels()
        if (labels := [*map(drawable, ticks)]) != [tick.get_text() for tick in ticks]:
            axis.set_ticklabels(labels)
    for text in ax.findobj(Text):
        text.set_text(drawable(text))
