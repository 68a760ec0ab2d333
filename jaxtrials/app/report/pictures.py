"""The plots of a report, each drawn on a figure of its own, without pyplot."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib import font_manager, rc_context, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from jaxtrials import Backtest, Bootstrap, Diagnosis, Fit, ModelComparison, Result, Subgroups, plots
from jaxtrials.data.errors import JaxtrialsError, warn
from jaxtrials.design import BestDesign, CutoffComparison, Plan, TrialSize
from jaxtrials.engine import fit_of
from jaxtrials.engine.level import percent
from jaxtrials.plots.canvas import SIZE, Size
from jaxtrials.plots.forests import forest_size
from jaxtrials.rct import LinearAnalysis, LogisticAnalysis, Proportions, SurvivalAnalysis
from jaxtrials.rct.regression_analysis import Analysis

_DOTS_PER_INCH = 130
_ARMS_SIZE = (SIZE[0], 3.6)

_CUTOFF = (
    "The response against the baseline measurement. The two diamonds are the treated patients as "
    "observed, and as projected on the standard treatment; the effect compares them. The bar is "
    "the projection at each end of the effect's {level} interval. A line is drawn only where "
    "the model estimates one, and any shading is its pointwise {level} band."
)
_JUMP = (
    "The response against the baseline measurement, with each side's curve within the bandwidth "
    "and its pointwise {level} band. The effect is the jump between the two diamonds."
)
_KAPLAN_MEIER = (
    "Each arm's survival as it was seen, with the patients still at risk. The arms differed at "
    "baseline by design, so the gap between these curves is not the treatment's effect."
)
_CURVES = (
    "Each arm's Kaplan-Meier curve with its pointwise {level} band, and the patients still at "
    "risk. Ticks mark censored times. The effect is the gap at the dotted line: judge it by its "
    "own interval, not by the overlap of the bands."
)
_RESIDUALS = "Residuals against fitted values. If the model fits, they show no curve or funnel."
_QUANTILES = "Residuals against normal quantiles. If they are normal, they follow the line."
_MISSING_GLYPHS = (
    "The plots' font lacks some characters of your names, which show there as question marks. "
    "Name a font that has them as font.family in a matplotlibrc file."
)


class Image(NamedTuple):
    """A figure, and the same as PNG in base 64."""

    figure: Figure
    png: str


class Picture(NamedTuple):
    """An image with its caption. Without one, the caption says why there is none."""

    caption: str
    image: Image | None

    @property
    def png(self) -> str | None:
        """The image as a page holds it."""
        return None if self.image is None else self.image.png


def as_svg(figure: Figure) -> bytes:
    """Return a figure as SVG, whose text can be edited. The same figure gives the same bytes."""
    content = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxtrials"}
    with rc_context(settings), warnings.catch_warnings():
        # The program that shows the file draws its text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format="svg", facecolor="white", metadata={"Date": None})
    return content.getvalue()


def of_fit(result: Fit | Bootstrap) -> list[Picture]:
    """Return the plots of an assured-allocation trial, the cutoff plot first."""
    estimand = fit_of(result).estimand
    caption = _JUMP if estimand.is_local else _CUTOFF
    drawn = [_draw(plots.cutoff, result, caption.format(level=percent()))]
    if estimand.quantity == "survival" and _has_curve(result):
        drawn += [
            _draw(plots.survival, result, "The treated patients' observed and projected survival."),
            _draw(plots.survival_gain, result, "The gain in survival over time."),
        ]
    return drawn


def of_bootstrap(result: Fit | Bootstrap | None) -> list[Picture]:
    """Return the plot of the replicates, if the result is a bootstrap."""
    if not isinstance(result, Bootstrap):
        return []
    caption = "The effect in each bootstrap resample."
    if result.extrapolation_sd:
        caption += " The allowance for extrapolation widens the interval."
    return [_draw(plots.bootstrap, result, caption)]


def _has_curve(result: Fit | Bootstrap) -> bool:
    """Return whether the result has curves over time, even if they cannot be computed."""
    try:
        return result.curve is not None
    except JaxtrialsError:
        return True  # Drawing them then puts the reason in the report.


def of_diagnosis(diagnosis: Diagnosis) -> list[Picture]:
    """Return the plots of a sensitivity analysis, if the diagnosis has one."""
    sensitivity = diagnosis.sensitivity
    if sensitivity is None:
        return []
    captions = {"counterfactual": "The effect if the projection were off."}
    for name in sensitivity.curves:
        captions[name] = f"The effect at other values of {name}."
    return [
        _draw(plots.sensitivity, sensitivity, caption, name=name)
        for name, caption in captions.items()
    ]


def of_times(fit: Fit) -> Picture:
    """Return each arm's Kaplan-Meier curve."""
    return _draw(plots.kaplan_meier, fit, _KAPLAN_MEIER)


def of_survival(result: SurvivalAnalysis) -> Picture:
    """Return the Kaplan-Meier curves of a randomised trial."""
    return _draw(plots.kaplan_meier, result, _CURVES.format(level=percent()))


def of_subgroups(result: Subgroups) -> Picture:
    """Return the forest plot of subgroups."""
    caption = "The effect in each subgroup. In square brackets are any checks that fired."
    return _draw(plots.forest, result, caption, size=forest_size(result))


def of_plan(plan: TrialSize | Plan, among: Result | None = None) -> list[Picture]:
    """Return the power curves, and a plot of any designs `among` which the plan was chosen."""
    drawn = [_draw(plots.power, plan, "Power against the number of patients.")]
    if plan.test.margin is None or plan.test.better:
        drawn.append(_draw(plots.power, plan, "Power against the true effect.", against="effect"))
    if isinstance(among, CutoffComparison):
        drawn.append(_draw(plots.patients_needed, among, "The patients that each rule needs."))
    if isinstance(among, BestDesign):
        drawn.append(_draw(plots.precision, among, "Precision against the share randomised."))
    return drawn


def forests(result: Backtest | ModelComparison) -> list[Picture]:
    """Return a forest plot for each scale on which some model has an estimate."""
    notes = "the checks that fired"
    if isinstance(result, Backtest):
        notes = "misses and the quick checks that fired"

    estimated = [row for row in result.rows if row.failure is None]
    scales = dict.fromkeys("ratio" if row.is_ratio else "difference" for row in estimated)
    drawn = []
    for scale in scales:
        caption = f"Each estimate, as a {scale}. In brackets are {notes}."
        drawn.append(_draw(plots.forest, result, caption, size=forest_size(result), scale=scale))
    return drawn


def of_analysis(result: Analysis | Proportions) -> list[Picture]:
    """Return the plots of a randomised trial, that of the arms first."""
    caption = (
        f"The outcome in each arm, with {percent()} intervals. Whether these overlap is no test of "
        "the effect, which has its own interval."
    )
    drawn = [_draw(plots.arms, result, caption, size=_ARMS_SIZE)]
    if isinstance(result, LinearAnalysis):
        drawn += [
            _draw(plots.residuals, result, _RESIDUALS),
            _draw(plots.residuals, result, _QUANTILES, against="normal"),
        ]
    # Without covariates the fitted risks are the arms' own, and these would show nothing.
    if isinstance(result, LogisticAnalysis) and result.fit.trial.covariates is not None:
        in_sample = "among the patients to whom the model was fitted, which flatters it"
        drawn += [
            _draw(plots.residuals, result, "Residuals in groups, which should show no pattern."),
            _draw(plots.roc, result, f"The ROC curve, {in_sample}."),
            _draw(plots.calibration, result, f"Observed against predicted risk, {in_sample}."),
        ]
    return drawn


def _draw(
    plot: Callable[..., Axes], result: Result, caption: str, *, size: Size = SIZE, **options: Any
) -> Picture:
    """Draw one plot. If it refuses the result, warn, and give the reason as the caption."""
    figure = Figure(figsize=size, layout="constrained")
    try:
        ax = plot(result, ax=figure.subplots(), **options)
        _replace_missing_glyphs(ax)
    except JaxtrialsError as error:
        reason = f"The {plot.__name__} plot could not be drawn. {error}"
        warn(reason)
        return Picture(caption=reason, image=None)

    image = io.BytesIO()
    figure.savefig(
        image, format="png", dpi=_DOTS_PER_INCH, facecolor="white", metadata={"Software": None}
    )
    png = base64.b64encode(image.getvalue()).decode()
    return Picture(caption=caption, image=Image(figure=figure, png=png))


def _replace_missing_glyphs(ax: Axes) -> None:
    """Replace characters that the fonts lack, for each of which matplotlib would warn."""
    fonts = [_load_font(family) for family in rcParams["font.family"]]

    # Tick labels are made anew at each drawing, so they have to be set through their axis.
    for axis in (ax.xaxis, ax.yaxis):
        labels = [tick.get_text() for tick in axis.get_ticklabels()]
        drawable = [_drawable(label, fonts) for label in labels]
        if drawable != labels:
            axis.set_ticklabels(drawable)

    for text in ax.findobj(Text):
        text.set_text(_drawable(text.get_text(), fonts))


def _load_font(family: str) -> FT2Font:
    path = font_manager.findfont(font_manager.FontProperties(family=[family]))
    return font_manager.get_font(path)


def _drawable(text: str, fonts: list[FT2Font]) -> str:
    """Return the text with "?" for each character that none of the fonts has."""
    codes = {ord(character) for character in text if character != "\n"}
    missing = {code for code in codes if not any(font.get_char_index(code) for font in fonts)}
    if missing:
        warn(_MISSING_GLYPHS)
    return text.translate(dict.fromkeys(missing, "?"))
