"""Trying a model on data where the answer is known."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array

from jaxtrials.checks.backtest_result import Backtest, BacktestRow
from jaxtrials.checks.model_names import Models, named
from jaxtrials.data import SMALLEST_ARM, AnyArray, Trial, as_scalar, flow_of
from jaxtrials.data.allocation import Allocation, as_rules
from jaxtrials.data.errors import InputError, JaxtrialsError, collected, require_choice, warn, whole
from jaxtrials.data.fields import OPTIONAL_FIELDS
from jaxtrials.engine import Bootstrap, Model, fit_of, require_concrete, seed_of
from jaxtrials.engine.bootstrap import bootstrap
from jaxtrials.engine.check import TEST_LEVEL, flag_keys
from jaxtrials.engine.description import bandwidth_of
from jaxtrials.engine.display import number
from jaxtrials.engine.estimand import estimand_of, scale_of
from jaxtrials.engine.estimate import Estimate
from jaxtrials.engine.fit import VARIANCES, fit
from jaxtrials.engine.level import shown_level
from jaxtrials.engine.numerics.distributions import two_sided_p
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.results.patients import describe_patients
from jaxtrials.engine.validation import with_chances
from jaxtrials.regression.contrast import Contrast, balanced, known_answer

# The arguments that are passed on to `Trial.from_frame`.
_COLUMN_ARGUMENTS = {
    *OPTIONAL_FIELDS,
    "censored",
    "cluster",
    "incomplete",
    "positive",
    "received",
    "sampling_weights",
    "weights",
}

_Analyse: TypeAlias = Callable[[Model, Trial], Fit | Bootstrap]


class _Study(NamedTuple):
    """What all the rows of a backtest share.

    Attributes:
        trial: All the patients, before any rule has cut them down.
        x_name: The column that the rules apply to.
        uniforms: A uniform draw for each patient. A rule gives the new treatment to those whose
            draw is below their chance of it.
        is_cohort: Whether nobody had the new treatment.
        arm_ratio, randomised: As in `backtest`.
        analyse: `fit` or `bootstrap`, with its options.
    """

    trial: Trial
    x_name: str
    uniforms: AnyArray
    is_cohort: bool
    arm_ratio: float
    randomised: Model | None
    analyse: _Analyse


def backtest(
    models: Models,
    frame: Any,
    *,
    x: str,
    y: str,
    allocation: Allocation | Sequence[Allocation],
    arm: str | None = None,
    standard: Any = None,
    new: Any = None,
    arm_ratio: float = 1.0,
    randomised: Model | None = None,
    variance: str = "sandwich",
    replicates: int | None = None,
    key: Array | None = None,
    within_arms: bool = False,
    **columns: Any,
) -> Backtest:
    """Cut a randomised trial down to what a rule would have given, and compare the answers.

    The model sees new-arm patients beyond the cutoff and standard-arm patients short of it. The
    randomised answer compares the two arms beyond the cutoff. The two share patients, so the
    variance of their gap is the sandwich of the difference in their influence values, with
    any allowance that the model makes for extrapolation (ours). For an effect at the cutoff, the
    randomised answer is the gap there between each arm's line, within the model's bandwidth.
    Finkelstein, Levin and Robbins (1996) ask for such a validation before a model is relied on.

    Args:
        models: One model, a list, or a dict that names them.
        allocation: One rule or a list. With one model and one rule a failed fit raises; with
            more, it is a row that says why.
        arm, standard, new: The column of arms, and their labels. Without `arm` the frame is an
            untreated cohort: everyone is kept, and the true effect is null.
        arm_ratio: New to standard patients, as randomised: 2 for a 2:1 trial. The u,v models
            draw on the share of patients beyond the cutoff, so their arms are weighted by this.
        randomised: A model to fit to the two arms beyond the cutoff, for a model of your own
            whose effect is none of the estimands. It can be spelled `randomized`.
        variance: That of each fit. The gap and the randomised answer always have the sandwich.
        replicates, key, within_arms: Bootstrap each fit, as `bootstrap` does. A band needs the
            key too: it allocates everyone anew, and keeps those whom it gives their own arm.
        columns: auxiliary, exposure, event, censored, covariates, weights, sampling_weights,
            cluster, received, positive and incomplete, as in `Trial.from_frame`. With `received`,
            both answers are still effects of the allocation; each fit has its complier effect.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> arm = np.arange(400) % 2  # Simulated, with an effect of -3.
    >>> frame = {"arm": arm, "before": level + noise, "after": level + later_noise - 3 * arm}
    >>> result = jt.backtest(
    ...     [jt.NormalUV(sigma=1), jt.NaiveChange()], frame, x="before", y="after",
    ...     allocation=jt.above(0), arm="arm", standard=0, new=1)
    >>> [row.missed for row in result.rows]
    [False, True]
    """
    require_concrete("backtest")
    randomised = columns.pop("randomized", randomised)
    named_models = named(models)
    rules = as_rules(allocation)
    is_cohort = arm is None

    if unknown := columns.keys() - _COLUMN_ARGUMENTS:
        remedy = "Name the arms with arm=." if "treated" in unknown else "Leave it out."
        raise InputError(f"backtest has no argument {min(unknown)!r}. {remedy}")
    if is_cohort and (arm_ratio != 1 or randomised is not None or columns.get("received")):
        raise InputError(
            "arm_ratio, received and randomised need a randomised trial. Give arm (--arm)."
        )

    # A trial needs either arms or a rule, so a cohort is read with a sharp form of the first rule.
    reading_rule = rules[0].moved_to(rules[0].cutoff) if is_cohort else None
    columns |= {"x": x, "y": y, "arm": arm, "standard": standard, "new": new}
    trial = with_chances(Trial.from_frame(frame, allocation=reading_rule, **columns))
    named_models = {name: model.settled(trial) for name, model in named_models.items()}

    uniforms = np.zeros(len(trial.y))
    if any(rule.is_band for rule in rules):
        if key is None:
            raise InputError("To cut a trial to a band takes chance. Give key=jax.random.key(0).")
        uniforms = np.random.default_rng(seed_of(key)).random(len(trial.y))
        if replicates is None:
            key = None  # It was for the band alone, and asks for no bootstrap.

    study = _Study(
        trial=trial,
        x_name=x,
        uniforms=uniforms,
        is_cohort=is_cohort,
        arm_ratio=float(as_scalar(arm_ratio, "arm_ratio", positive=True)),
        randomised=randomised,
        analyse=_analysis(variance, replicates=replicates, key=key, within_arms=within_arms),
    )
    notes = tuple(_notes(study, named_models))
    return Backtest(
        rows=tuple(_rows(study, named_models, rules)),
        is_cohort=is_cohort,
        patients=_describe_cohort(trial) if is_cohort else describe_patients(trial),
        n_dropped=trial.n_dropped,
        notes=notes,
        flow=flow_of(trial),
        level=shown_level(),
    )


def _analysis(
    variance: str, *, replicates: int | None, key: Array | None, within_arms: bool
) -> _Analyse:
    """Return `fit` with its options, or `bootstrap` if any of its options is given."""
    require_choice("variance", variance, VARIANCES)
    if replicates is None and key is None and not within_arms:
        return functools.partial(fit, variance=variance)

    if replicates is None or key is None:
        raise InputError("A bootstrap needs both replicates= and key=jax.random.key(0).")
    whole("replicates", replicates, 2)
    seed_of(key)  # A bad key is the caller's error, and not one row's failure.
    return functools.partial(
        bootstrap, variance=variance, replicates=replicates, key=key, within_arms=within_arms
    )


def _rows(
    study: _Study, models: dict[str, Model], rules: Sequence[Allocation]
) -> list[BacktestRow]:
    """Return a row for each rule and model. Only a lone row may raise or warn."""
    is_lone = len(models) == len(rules) == 1
    rows = []
    for rule in rules:
        for name, model in models.items():
            try:
                with collected(silent=not is_lone):
                    row = _row(study, name, model, rule)
            except JaxtrialsError as error:
                if is_lone:
                    raise
                row = BacktestRow(
                    model=name,
                    rule=rule.describe(study.x_name),
                    cutoff=float(rule.cutoff),
                    is_ratio=scale_of(model) == "ratio",
                    failure=str(error),
                )
            rows.append(row)
    return rows


def _row(study: _Study, name: str, model: Model, rule: Allocation) -> BacktestRow:
    """Fit a model to the patients whom a rule keeps, and compare it with the known answer."""
    trial = study.trial
    chance = rule.probability(rule.snapped(trial.x, trial.source.precision))
    allocated = study.uniforms < chance
    everyone = np.ones(len(trial.y), dtype=bool)
    kept = everyone if study.is_cohort else allocated == trial.treated
    if not kept.any():
        raise InputError("The rule contradicts every patient's arm. Check it, and the labels.")

    cut = trial.subset(kept).replace(allocation=rule, treated=allocated[kept])
    weighted = balanced(cut, study.arm_ratio) if model.whole_cohort else cut
    analysis = study.analyse(model, weighted)
    fitted = fit_of(analysis)
    estimand = fitted.estimand

    if estimand.is_local:
        compared = everyone
        answer = _answer_at_cutoff(study, rule, bandwidth_of(fitted))
    else:
        compared = chance > 0
        answer = known_answer(
            model,
            trial.subset(compared),
            rule,
            is_cohort=study.is_cohort,
            randomised=study.randomised,
        )

    # The two share patients, so their gap needs the influence values of both on the same rows.
    estimate = fitted.estimate(with_influence=True).among(trial, kept)
    known = answer.effect.among(trial, compared)
    effect = float(fitted.effect)
    if estimate.scale != "log":
        gap = estimate - known
        counterfactual = answer.new - effect
    elif min(effect, known.value) > 0:
        gap = estimate - known  # On the log scale, as both are ratios.
        counterfactual = answer.new / effect
    else:  # A ratio of 0 has no logarithm.
        gap = Estimate(value=np.nan, se=np.nan)
        counterfactual = np.nan

    flags = flag_keys(fitted.account.checks)["flags"]
    if model.whole_cohort and _has_unexpected_arm_ratio(study):
        flags.append("unequal_arms")

    low, high = fitted.conf_int(shown_level())
    known_low, known_high = (np.nan, np.nan) if np.isnan(gap.se) else known.conf_int(shown_level())
    return BacktestRow(
        model=name,
        rule=rule.describe(study.x_name),
        cutoff=float(rule.cutoff),
        is_ratio=estimand.is_ratio,
        analysis=analysis,
        effect=effect,
        se=float(fitted.se),
        conf_int=(float(low), float(high)),
        quantity=answer.quantity,
        randomised=float(known.value),
        randomised_se=float(known.se),
        randomised_conf_int=(float(known_low), float(known_high)),
        counterfactual=counterfactual,
        randomised_standard=answer.standard,
        gap=float(gap.value),
        gap_se=float(gap.se),
        n_standard=float(cut.n_standard),
        n_new=float(cut.n_new),
        n_set_aside=float(trial.frequencies @ ~kept),
        flags=tuple(flags),
    )


def _answer_at_cutoff(study: _Study, rule: Allocation, bandwidth: float) -> Contrast:
    """Compare the arms at the cutoff, by a line through each arm's patients on both sides."""
    if study.randomised is not None:
        raise InputError(
            "randomised= compares all the patients beyond the cutoff, which is no answer to an "
            "effect at the cutoff. Leave it out, or backtest that model apart."
        )

    trial = study.trial
    # The uncut trial does not follow this rule, so it has no `distance` from this cutoff.
    u = np.clip((trial.x - rule.cutoff) / bandwidth, -1, 1)
    if study.is_cohort:
        standard = new = _mean_at_cutoff(trial, u, arm=np.ones_like(u))
    else:
        standard = _mean_at_cutoff(trial, u, arm=~trial.treated)
        new = _mean_at_cutoff(trial, u, arm=trial.treated)

    return Contrast(
        quantity=f"mean {trial.source.name('y')} at the cutoff",
        standard=standard.value,
        new=new.value,
        effect=new - standard,
    )


def _mean_at_cutoff(trial: Trial, u: AnyArray, arm: AnyArray) -> Estimate:
    """Return the intercept of an arm's local linear regression on u, with a triangular kernel."""
    shares = 1 if trial.shares is None else trial.shares
    kernel = arm * shares * (1 - abs(u))
    near = trial.frequencies * (kernel > 0)
    if min(near @ (u < 0), near @ (u > 0)) < SMALLEST_ARM:
        raise InputError(
            "An arm has too few patients on one side of the cutoff, within the bandwidth, so "
            "there is no randomised answer. If the rule gave out the treatments, use analyze."
        )

    design = np.stack([np.ones_like(u), u])
    gram = (design * kernel * trial.frequencies) @ design.T
    weights_on_y = np.linalg.solve(gram, design * kernel)
    coefficients = weights_on_y @ (trial.frequencies * trial.y)
    residuals = trial.y - coefficients @ design
    return Estimate.of(float(coefficients[0]), weights_on_y[0] * residuals, trial)


def _has_unexpected_arm_ratio(study: _Study) -> bool:
    """Return whether the arms' sizes differ significantly from those that `arm_ratio` implies."""
    if study.is_cohort:
        return False

    trial = study.trial
    expected_share = study.arm_ratio / (1 + study.arm_ratio)
    excess = trial.treated - expected_share
    z = Estimate.of(trial.frequencies @ excess, excess, trial).z
    return bool(np.isfinite(z) and two_sided_p(z) < TEST_LEVEL)


def _notes(study: _Study, models: dict[str, Model]) -> Iterator[str]:
    """Yield what the reader should know of the arms' sizes, and of what is compared."""
    trial = study.trial
    ratio = f"{number(study.arm_ratio)} to 1"
    has_uv_model = any(model.whole_cohort for model in models.values())
    if has_uv_model and study.arm_ratio != 1:
        yield f"For the u,v models the arms have sampling weights, for their ratio of {ratio}."
    if has_uv_model and _has_unexpected_arm_ratio(study):
        note = (
            f"The arms are in the ratio {trial.n_new / trial.n_standard:.3g} to 1, not {ratio}, "
            "and that alone biases the u,v models. Give the randomisation ratio, new to standard, "
            "with arm_ratio= (--arm-ratio)."
        )
        warn(note)
        yield note

    for name, model in models.items():
        estimand = estimand_of(model, trial)
        if estimand.is_local:
            yield f"{name} and its known answer are effects at the cutoff, not beyond it."
        elif estimand.quantity is None and study.randomised is None:
            yield f"Not checked: {name} declares no estimand, so see what is compared."

        is_undeclared = model.whole_cohort is None
        if is_undeclared and (study.arm_ratio != 1 or _has_unexpected_arm_ratio(study)):
            yield f"Not checked: whether unequal arms bias {name}. Declare `whole_cohort`."


def _describe_cohort(trial: Trial) -> str:
    return (
        f"{number(trial.frequencies.sum())} patients are taken as an untreated cohort, so the "
        f"true effect is null.{trial.source.describe_left_out()}"
    )
