"""A paragraph of methods for a paper, from what the model, the trial and the fit declare."""

import dataclasses
import inspect
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxtrials import Bootstrap, Fit, Model, Result, Trial
from jaxtrials.data.errors import as_flag, listing
from jaxtrials.engine import Block, Bullets, Rounding, Wrapper, number
from jaxtrials.engine.results.fit import rounding_of
from jaxtrials.rct import LinearAnalysis, Proportions
from jaxtrials.rct.regression_analysis import Analysis

# Add only a work whose details you have seen.
_WORKS = (
    "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression "
    "with multi-stage samples. Survey Methodology 28, 169-181.",
    'Blackwelder WC (1982). "Proving the null hypothesis" in clinical trials. Controlled '
    "Clinical Trials 3, 345-353.",
    "Calonico S, Cattaneo MD, Titiunik R (2014). Robust nonparametric confidence intervals "
    "for regression-discontinuity designs. Econometrica 82, 2295-2326.",
    "Cappelleri JC, Trochim WMK (1995). Ethical and scientific features of cutoff-based "
    "designs of clinical trials. Medical Decision Making 15, 387-394.",
    "Chernozhukov V, et al. (2018). Double/debiased machine learning for treatment and "
    "structural parameters. The Econometrics Journal 21, C1-C68.",
    "Cochran WG (1954). The combination of estimates from different experiments. Biometrics "
    "10, 101-129.",
    "Finkelstein MO, Levin B, Robbins H (1996). Clinical and prophylactic trials with assured "
    "new treatment for those at greater risk: I. A design proposal; II. Examples. American "
    "Journal of Public Health 86, 691-695 and 696-705.",
    "Levin B, Robbins H, Zhang C-H (2002). Mathematical aspects of estimating two treatment "
    "effects and a common variance in an assured allocation design. Journal of Statistical "
    "Planning and Inference 108, 255-262.",
    "Newcombe RG (1998). Interval estimation for the difference between independent "
    "proportions: comparison of eleven methods. Statistics in Medicine 17, 873-890.",
    "Robbins H, Zhang C-H (1989). Estimating the superiority of a drug to a placebo when all "
    "and only those patients at risk are treated with the drug. Proceedings of the National "
    "Academy of Sciences USA 86, 3003-3005.",
    "Stefanski LA, Boos DD (2002). The calculus of M-estimation. The American Statistician "
    "56, 29-38.",
)
_VARIANCES = {
    "sandwich": "the sandwich variance (Stefanski and Boos 2002)",
    "corrected": "a sandwich variance corrected for small samples (after Bell and McCaffrey 2002)",
    "model": "the model-based variance",
    "jackknife": "the jackknife",
}


def cited_in(text: str) -> list[str]:
    """Return the reference of each work that the text cites."""
    return [reference for reference in _WORKS if re.search(_citation(reference), text)]


def _citation(reference: str) -> str:
    """Return a pattern for the authors and the year as a sentence gives them."""
    authors, _, rest = reference.partition(" (")
    surnames = re.sub(r" [A-Z-]+\b", "", authors).replace(", et al.", " et al.")
    return rf"{re.escape(' and '.join(surnames.rsplit(', ', 1)))}(?:'s)? \(?{rest[:4]}"


def of_assured(
    result: Fit | Bootstrap, command: Sequence[str] = (), further: Mapping[str, Any] | None = None
) -> list[Block]:
    """Describe an assured-allocation analysis. `command` is the words that were typed."""
    fit, bootstrap = (result.fit, result) if isinstance(result, Bootstrap) else (result, None)
    account = fit.account
    sentences = [
        _design(fit.trial),
        account.patients,
        f"We estimated {account.meaning.rstrip(',')}.",
        *_model(fit.model),
        *_settings(fit, command),
        *_use_of_data(fit),
        *(["The model assumes the following."] if account.assumptions else []),
        *account.assumptions,
        *_uncertainty(fit),
    ]
    return paragraph(result, [*sentences, *_resampling(bootstrap), *_further(further or {})])


def of_regression(result: Analysis, further: Mapping[str, Any]) -> list[Block]:
    """Describe a t test, an analysis of covariance or a logistic regression."""
    fit, terms = result.fit, _terms(result.fit.trial)
    method = "logistic regression"
    if isinstance(result, LinearAnalysis):
        method = "analysis of covariance" if terms else "comparing the arms' means"
    adjusted = f", adjusted for {terms}" if terms else ""
    estimated = f"We estimated {fit.account.meaning.rstrip(',')}, by {method}{adjusted}."
    sentences = [fit.account.patients, estimated, *_uncertainty(fit)]
    return paragraph(result, [*sentences, *_resampling(result.bootstrap), *_further(further)])


def of_proportions(result: Proportions, further: Mapping[str, Any]) -> list[Block]:
    """Describe a comparison of two risks."""
    method = (
        "We estimated the difference in risk, new less standard, with a 95% interval made from "
        "the two arms' Wilson score intervals (Newcombe 1998)."
    )
    sentences = [result.patients, method, *_resampling(result.bootstrap), *_further(further)]
    return paragraph(result, sentences)


def paragraph(result: Result, sentences: Iterable[str]) -> list[Block]:
    """Return the sentences with the software's version, and the works that they cite."""
    version = result.jaxtrials_version or "(version unknown)"
    text = " ".join([*sentences, f"We used jaxtrials {version}."])
    return [text, Bullets("References", cited_in(text))]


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
    """Name a model by the first paragraph of its own docstring, never by its parent's."""
    kind = type(model)
    text = " ".join(inspect.cleandoc(kind.__doc__ or "").partition("\n\n")[0].split())
    if not text or text.startswith((f"{kind.__name__}(", ">>>")):  # A dataclass makes one up.
        yield f"{subject} was {kind.__name__}, which gives no description of itself."
        return
    text = re.sub(r"^(An?|Any|The) ", lambda word: word[0].lower(), text.removesuffix("."))
    yield f"{subject} was {kind.__name__}: {text}."
    if attribution := vars(kind).get("attribution"):
        yield attribution
    if isinstance(model, Wrapper):
        yield from _model(model.model, "Its inner model")


def _is_built_in(model: Model) -> bool:
    return type(model).__module__.partition(".")[0] == "jaxtrials"


def _settings(fit: Fit, command: Sequence[str]) -> Iterator[str]:
    """Give the plain settings as fitted. A function is told by the flag that made it."""
    model, shown = fit.model, {}
    for part in (model.model, model) if isinstance(model, Wrapper) else (model,):
        for field in dataclasses.fields(part):
            value = getattr(part, field.name)
            if field.repr and isinstance(value, str | bool):
                shown[field.name] = str(value)
            elif field.repr and isinstance(value, int | float):
                shown[field.name] = f"{value:.10g}"
    tuned = ["bandwidth"] if model.is_local else [*model.scales()]
    changed = [name for name in tuned if name in shown and not model.is_local]
    meanings = {v.name: f", {v.meaning}" for v in (model.scales() and model.variations(fit)) or ()}
    for name in tuned:
        if name not in shown and name in fit.statistics:
            value = fit.statistics[name]
            shown[name] = f"{Rounding(value)(value)} (chosen from the data)"
    if shown:
        settings = (f"{name} = {value}{meanings.get(name, '')}" for name, value in shown.items())
        yield f"Its settings were {'; '.join(settings)}."
    if changed and _is_built_in(model):
        yield (
            f"We set {' and '.join(changed)} ourselves; the software's record on real trials is "
            "for its defaults."
        )
    words = [word for argument in command for word in argument.split("=", 1)]
    # The last use of a flag is the one that counts.
    following = dict(zip(words, [*words, ""][1:], strict=True))
    for flag in model.flags:
        if (typed := as_flag(flag.name)) in following and flag.name not in shown:
            value = "" if flag.type is bool else f" = {following[typed]}"
            said = flag.help[:1].lower() + flag.help[1:].removesuffix(".")
            yield f"It had the option {flag.name}{value} ({said})."


def _terms(trial: Trial) -> str:
    return listing(dict.fromkeys(trial.source.terms), 100) if trial.source.terms else ""


def _use_of_data(fit: Fit) -> Iterator[str]:
    model, trial, name = fit.model, fit.trial, fit.trial.source.name
    roles = {"auxiliary": "a second baseline measurement", "exposure": "the time at risk"}
    for field, role in roles.items():
        if getattr(trial, field) is not None and field in model.uses:
            yield f"It was given {name(field)} as {role}."
    if _terms(trial) and "covariates" in model.uses:
        yield f"The covariates were {_terms(trial)}."
    if trial.allocation.is_band and model.whole_cohort and _is_built_in(model):
        yield (
            "Standard patients within the band were weighted by the inverse of their chance of "
            "that arm, which is the software's extension of the method."
        )
    if "weights" in dict(trial.source.columns):
        yield f"Each row counted as the number of patients in {name('weights')}."
    if trial.sampling_weights is not None:
        yield f"The sampling weights were {name('sampling_weights')}."
    if trial.seen is not None:
        given = ["arm", name("x"), *([name("auxiliary")] if trial.auxiliary is not None else [])]
        given += ["the covariates"] * (trial.covariates is not None)
        yield (
            "Patients with an outcome were weighted by the inverse of the chance of having one, "
            f"from a logistic regression on {' and '.join(given)}; this assumes that outcomes are "
            "missing at random given those."
        )
    elif trial.n_dropped:
        yield "Only complete rows were analysed."


def _uncertainty(fit: Fit) -> Iterator[str]:
    trial = fit.trial
    if np.isnan(fit.se):
        yield "No treated patient had an event, so the interval is a one-sided 97.5% limit."
        return
    clustered = ""
    if trial.cluster is not None and fit.variance != "model":
        count = len(np.unique(trial.cluster[trial.frequencies > 0]))
        clustered = f", with the {count} clusters of {trial.source.name('cluster')} as the units"
    yield f"Sampling error was estimated by {_VARIANCES[fit.variance]}{clustered}."
    if fit.extrapolation_sd:
        show = rounding_of(fit)
        yield (
            f"The standard error ({show.amount(fit.se)}) and the interval also include an "
            f"allowance for error in the model ({show(fit.extrapolation_sd)}), added in "
            f"quadrature to the sampling error ({show(fit.sampling_se)})."
        )
    elif fit.account.is_assured and not fit.account.is_local:
        yield "The interval counts chance alone, and takes the model as correct."
    law = "the normal distribution"
    if fit.df is not None and np.isfinite(fit.df):
        law = f"the t distribution on {number(fit.df)} degrees of freedom"
    scale = ", on the log scale" * ("effect" in fit.ratios)
    if fit.difference_of and all(0 < fit.params[name] < 1 - 1e-12 for name in fit.difference_of):
        scale = ", on the log odds of the two probabilities that it compares"
    yield f"The 95% interval used {law}{scale}."


def _resampling(bootstrap: Bootstrap | None) -> Iterator[str]:
    if bootstrap is not None:
        units = "patients" if bootstrap.fit.trial.cluster is None else "clusters"
        failed = f", of which {bootstrap.n_failed} had no estimate" * bool(bootstrap.n_failed)
        yield (
            f"Further intervals came from {len(bootstrap.status)} bootstrap resamples of {units}"
            f"{' within arms' * bootstrap.within_arms}{failed}."
        )
        if bootstrap.extrapolation_sd:
            yield "Each of them was widened by the same allowance for error in the model."


def _further(further: Mapping[str, Any]) -> Iterator[str]:
    if "non_inferiority" in further:
        yield "Non-inferiority was judged by the 95% interval and the margin (Blackwelder 1982)."
    if groups := further.get("subgroups"):
        yield (
            f"The analysis was repeated within each level of {groups.by}, and the effects were "
            "compared by a Wald test of homogeneity (after Cochran 1954)."
        )
