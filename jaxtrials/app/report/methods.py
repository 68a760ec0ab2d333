"""A paragraph of methods for a paper, from what the model, the trial and the fit declare."""

import dataclasses
import inspect
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from jaxtrials import Bootstrap, Fit, Model, Result, Trial
from jaxtrials.app.flags import split_at_equals
from jaxtrials.app.report.layout import Further
from jaxtrials.app.report.references import cited_in
from jaxtrials.checks.equal_effects import COCHRAN
from jaxtrials.data.errors import as_flag
from jaxtrials.engine import (
    Block,
    Bullets,
    Rounding,
    Wrapper,
    fit_of,
    number,
    require_methods,
    rounding_of,
)
from jaxtrials.engine.level import one_sided_percent, percent
from jaxtrials.engine.runtime.user_code import is_user_defined
from jaxtrials.rct import LinearAnalysis, Proportions
from jaxtrials.rct.regression_analysis import Analysis

_VARIANCES = {
    "sandwich": "the sandwich variance (Stefanski and Boos 2002)",
    "corrected": "a sandwich variance corrected for small samples (after Bell and McCaffrey 2002)",
    "model": "the model-based variance",
    "jackknife": "the jackknife",
}


def of_assured(
    result: Fit | Bootstrap, command: Sequence[str] = (), further: Further | None = None
) -> list[Block]:
    """Describe an assured-allocation analysis. `command` is the words that were typed."""
    fit = fit_of(result)
    account = fit.account
    sentences = [
        _design(fit.trial),
        account.patients,
        f"We estimated {account.meaning.rstrip(',')}.",
        *_model(fit.model),
        *_settings(fit, command),
        *_columns_used(fit),
        *_weighting(fit),
    ]
    if account.assumptions:
        sentences += ["The model assumes the following.", *account.assumptions]
    sentences += _uncertainty(fit)
    if isinstance(result, Bootstrap):
        sentences += _resampling(result)
    if further is not None:
        sentences += of_further(further)
    return paragraph(result, sentences)


def of_regression(result: Analysis, further: Further) -> list[Block]:
    """Describe a t test, an analysis of covariance or a logistic regression."""
    fit = result.fit
    covariates = _covariates(fit.trial)
    if not isinstance(result, LinearAnalysis):
        method = "logistic regression"
    elif covariates:
        method = "analysis of covariance"
    else:
        method = "comparing the arms' means"
    if covariates:
        method += f", adjusting for {covariates}"

    sentences = [
        fit.account.patients,
        f"We estimated {fit.account.meaning.rstrip(',')}, by {method}.",
        *_uncertainty(fit),
        *_resampling(result.bootstrap),
        *of_further(further),
    ]
    return paragraph(result, sentences)


def of_proportions(result: Proportions, further: Further) -> list[Block]:
    """Describe a comparison of two risks."""
    arms = further.names.arms
    method = (
        f"We estimated the risk on {arms.on_new} less that on {arms.on_standard}, with a "
        f"{percent()} interval made from the two arms' Wilson score intervals (Newcombe 1998)."
    )
    sentences = [result.patients, method, *_resampling(result.bootstrap), *of_further(further)]
    return paragraph(result, sentences)


def paragraph(result: Result, sentences: Iterable[str]) -> list[Block]:
    """Return the sentences with the software's version, and the works that they cite."""
    version = result.jaxtrials_version or "(version unknown)"
    text = " ".join([*sentences, f"We used jaxtrials {version}."])
    return [text, Bullets(title="References", items=cited_in(text))]


def _design(trial: Trial) -> str:
    x = trial.source.name("x")
    if trial.allocation.is_band:
        return (
            f"Treatment was randomised within a band of {x}, and allocated by {x} outside it "
            "(Cappelleri and Trochim 1995)."
        )
    return (
        f"Treatment was allocated by a cutoff on {x}, and not at random: an assured-allocation "
        "design (Finkelstein, Levin and Robbins 1996)."
    )


def _model(model: Model, subject: str = "The model") -> Iterator[str]:
    """Name and credit a model by what its own class says, and never by what a parent's does."""
    kind = type(model)
    description = _description(kind)
    if description is None:
        yield f"{subject} was {kind.__name__}, which gives no description of itself."
        return

    yield f"{subject} was {kind.__name__}: {description}."
    if attribution := vars(kind).get("attribution"):
        yield attribution
    if isinstance(model, Wrapper):
        yield from _model(model.model, subject="Its inner model")


def _description(kind: type[Model]) -> str | None:
    """Return the first paragraph of a class's docstring, as a phrase to follow a colon."""
    first_paragraph, _, _ = inspect.cleandoc(kind.__doc__ or "").partition("\n\n")
    text = " ".join(first_paragraph.split())
    is_signature = text.startswith(f"{kind.__name__}(")  # A dataclass's default docstring.
    if not text or is_signature or text.startswith(">>>"):
        return None
    return re.sub(r"^(An?|Any|The) ", lambda article: article[0].lower(), text.removesuffix("."))


def _settings(fit: Fit, command: Sequence[str]) -> Iterator[str]:
    """Give the model's settings as fitted, whether they were set or chosen from the data."""
    model = fit.model
    require_methods(model, "scales", "variations")
    is_local = fit.estimand.is_local
    settings = _plain_fields(model)
    tunable = ["bandwidth"] if is_local else list(model.scales())
    set_by_user = [name for name in tunable if name in settings]

    for name in tunable:
        if name not in settings and name in fit.statistics:
            value = fit.statistics[name]
            show = Rounding(se=value)
            settings[name] = f"{show(value)} (chosen from the data)"

    for name, meaning in _meanings_of_scales(fit).items():
        if name in settings:
            settings[name] += f", {meaning}"

    for name, value in settings.items():
        if value.isalpha():
            yield f'Its option {name} was "{value}".'
        else:
            yield f"It used {name} = {value}."
    if set_by_user and not is_local and not is_user_defined(model):
        yield (
            f"We set {' and '.join(set_by_user)} ourselves; the software's record on real trials "
            "is for its defaults."
        )
    yield from _typed_options(model, command, already_given=settings)


def _plain_fields(model: Model) -> dict[str, str]:
    """Return, as text, the model's fields that are words or numbers. A wrapper's come last."""
    layers = [model.model, model] if isinstance(model, Wrapper) else [model]
    fields = {}
    for layer in layers:
        for field in dataclasses.fields(layer):
            if not field.repr:
                continue
            value = getattr(layer, field.name)
            if isinstance(value, str | bool):
                fields[field.name] = str(value)
            elif isinstance(value, int | float):
                fields[field.name] = f"{value:.10g}"
    return fields


def _meanings_of_scales(fit: Fit) -> dict[str, str]:
    """Return what each assumption that `sensitivity` varies means, for a model with `scales`."""
    if not fit.model.scales():
        return {}
    variations = fit.model.variations(fit) or ()
    return {variation.name: variation.meaning for variation in variations}


def _typed_options(
    model: Model, command: Sequence[str], already_given: Collection[str]
) -> Iterator[str]:
    """Give the model's other flags as they were typed, such as those that made a function."""
    # Where a flag is repeated, its last use counts.
    next_word = dict(itertools.pairwise([*split_at_equals(command), ""]))
    for flag in model.flags:
        typed = as_flag(flag.name)
        if typed not in next_word or flag.name in already_given:
            continue
        option = flag.name if flag.type is bool else f"{flag.name} = {next_word[typed]}"
        meaning = flag.help[:1].lower() + flag.help[1:].removesuffix(".")
        yield f"It had the option {option} ({meaning})."


def _covariates(trial: Trial) -> str:
    """Return the covariates' terms as a list in words, which is empty if there are none."""
    terms = trial.source.terms
    return _in_a_list(list(dict.fromkeys(terms)))


def _in_a_list(items: Sequence[str]) -> str:
    """Return "a, b and c"."""
    if len(items) < 2:
        return "".join(items)
    return f"{', '.join(items[:-1])} and {items[-1]}"


def _columns_used(fit: Fit) -> Iterator[str]:
    """Name the optional columns that the model read."""
    model, trial = fit.model, fit.trial
    roles = {"auxiliary": "a second baseline measurement", "exposure": "the time at risk"}
    for field, role in roles.items():
        if getattr(trial, field) is not None and field in model.uses:
            yield f"It was given {trial.source.name(field)} as {role}."

    covariates = _covariates(trial)
    if covariates and "covariates" in model.uses:
        yield f"It adjusted for {covariates}."


def _weighting(fit: Fit) -> Iterator[str]:
    """Say how patients were weighted, and what was done about missing outcomes."""
    model, trial = fit.model, fit.trial
    name = trial.source.name
    if trial.allocation.is_band and model.whole_cohort and not is_user_defined(model):
        yield (
            "Standard patients within the band were weighted by the inverse of their chance of "
            "that arm, which is the software's extension of the method."
        )
    if "weights" in dict(trial.source.columns):
        yield f"Each row counted as the number of patients in {name('weights')}."
    if trial.sampling_weights is not None:
        yield f"The sampling weights were {name('sampling_weights')}."

    if trial.seen is not None:
        predictors = ["arm", name("x")]
        if trial.auxiliary is not None:
            predictors.append(name("auxiliary"))
        if trial.covariates is not None:
            predictors.append("the covariates")
        yield (
            "Patients with an outcome were weighted by the inverse of the chance of having one, "
            f"from a logistic regression on {_in_a_list(predictors)}; this assumes that outcomes "
            "are missing at random given those."
        )
    elif trial.n_dropped:
        yield "Only complete rows were analysed."


def _uncertainty(fit: Fit) -> Iterator[str]:
    """Say how the standard error and the interval were made."""
    if np.isnan(fit.se):
        level = one_sided_percent()
        yield f"No treated patient had an event, so the interval is a one-sided {level} limit."
        return

    yield _sampling_error(fit)
    if fit.extrapolation_sd:
        show = rounding_of(fit)
        yield (
            f"The standard error ({show.amount(fit.se)}) and the interval also include an "
            f"allowance for error in the model ({show(fit.extrapolation_sd)}), added in "
            f"quadrature to the sampling error ({show(fit.sampling_se)})."
        )
    elif fit.account.is_assured and not fit.account.is_local:
        yield "The interval counts chance alone, and takes the model as correct."
    yield _interval(fit)


def _sampling_error(fit: Fit) -> str:
    trial = fit.trial
    method = _VARIANCES[fit.variance]
    if trial.cluster is not None and fit.variance != "model":
        n_clusters = len(np.unique(trial.cluster[trial.frequencies > 0]))
        method += f", with the {n_clusters} clusters of {trial.source.name('cluster')} as the units"
    return f"Sampling error was estimated by {method}."


def _interval(fit: Fit) -> str:
    distribution = "the normal distribution"
    if fit.df is not None and np.isfinite(fit.df):
        distribution = f"the t distribution on {number(fit.df)} degrees of freedom"

    probabilities = [fit.params[name] for name in fit.difference_of]
    if probabilities and all(0 < probability < 1 - 1e-12 for probability in probabilities):
        scale = ", on the log odds of the two probabilities that it compares"
    elif fit.estimand.is_ratio:
        scale = ", on the log scale"
    else:
        scale = ""
    return f"The {percent()} interval used {distribution}{scale}."


def _resampling(bootstrap: Bootstrap | None) -> Iterator[str]:
    if bootstrap is None:
        return
    units = "patients" if bootstrap.fit.trial.cluster is None else "clusters"
    resamples = f"{len(bootstrap.status)} bootstrap resamples of {units}"
    if bootstrap.within_arms:
        resamples += " within arms"
    if bootstrap.n_failed:
        resamples += f", of which {bootstrap.n_failed} had no estimate"
    yield f"The appendix gives further intervals, from {resamples}."

    if bootstrap.extrapolation_sd:
        yield "Each of them was widened by the same allowance for error in the model."


def of_further(further: Further) -> Iterator[str]:
    """Describe any test against a margin, and any subgroups."""
    margin = further.non_inferiority
    if margin is not None:
        measure = margin.measure or ("ratio" if margin.is_ratio else "difference")
        yield (
            f"Non-inferiority was judged by the {percent(1 - 2 * margin.alpha)} interval of the "
            f"{measure}, against {margin.describe_margin()} (Blackwelder 1982)."
        )

    subgroups = further.subgroups
    if subgroups is not None:
        repeated = f"The analysis was repeated within each level of {subgroups.by}"
        source = " (after Cochran 1954)" if COCHRAN in subgroups.test else ""
        if np.isnan(subgroups.p_value):
            yield f"{repeated}, with no test of equal effects."
        else:
            yield f"{repeated}. The test of equal effects was {subgroups.test}{source}."
