"""Trying a model on data where the answer is known."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxtrials.checks.compare import Models, named
from jaxtrials.data import SMALLEST_ARM, AnyArray, Step, Trial, as_scalar, flow_of, named_steps
from jaxtrials.data.allocation import Allocation, as_rules
from jaxtrials.data.errors import InputError, JaxtrialsError, collected, require_choice, warn, whole
from jaxtrials.engine import Bootstrap, Model, Record, Result, fit_of, require_concrete, seed_of
from jaxtrials.engine.bootstrap import bootstrap
from jaxtrials.engine.check import TEST_LEVEL, flag_keys
from jaxtrials.engine.description import bandwidth_of
from jaxtrials.engine.display import Block, Bullets, Table, number
from jaxtrials.engine.estimate import MISS, Estimate
from jaxtrials.engine.fit import VARIANCES, fit, with_chances
from jaxtrials.engine.numerics.distributions import two_sided_p
from jaxtrials.engine.requirements import OPTIONAL_FIELDS
from jaxtrials.engine.results.fit import DOUBTS, Fit, data_doubts, describe_patients, fit_blocks
from jaxtrials.regression.contrast import Contrast, balanced, known_answer

_NO_INTERVAL = (np.nan, np.nan)
_COLUMNS = {*OPTIONAL_FIELDS, "weights", "sampling_weights", "cluster", "positive", "incomplete"}


class BacktestRow(Record, kind="backtest_row"):
    """One model at one cutoff. Where `failure` says why there is no answer, the numbers are NaN.

    Attributes:
        analysis: The fit to the patients whom the rule keeps, or its bootstrap.
        randomised: The comparison of the two arms beyond the cutoff, in `quantity`. In an
            untreated cohort it is the true effect: 0, or a ratio of 1.
        counterfactual: The `quantity` on the standard treatment, according to the model.
        randomised_standard: The same, as seen in the standard patients beyond the cutoff.
        gap: The estimate less the randomised answer; for a ratio, the difference of their logs.
        flags: The names of the quick checks that fired.
    """

    model: str
    rule: str
    cutoff: float
    is_ratio: bool
    failure: str | None = None
    analysis: Fit | Bootstrap | None = None
    effect: float = np.nan
    se: float = np.nan
    conf_int: tuple[float, float] = _NO_INTERVAL
    quantity: str = ""
    randomised: float = np.nan
    randomised_se: float = np.nan
    randomised_conf_int: tuple[float, float] = _NO_INTERVAL
    counterfactual: float = np.nan
    randomised_standard: float = np.nan
    gap: float = np.nan
    gap_se: float = np.nan
    n_standard: float = np.nan
    n_new: float = np.nan
    n_set_aside: float = np.nan
    flags: tuple[str, ...] = ()

    @property
    def missed(self) -> bool | None:
        """Whether the gap is beyond 1.96 of its standard errors, or None if it has none."""
        return None if np.isnan(self.gap_se) else bool(abs(self.gap) > MISS * self.gap_se)

    def plain(self) -> dict[str, Any]:
        """Return the row's figures by name."""
        figures = {name: value for name, value in vars(self).items() if name != "analysis"}
        return figures | {"missed": self.missed}


class Backtest(Result, kind="backtest"):
    """Estimates from a trial cut down by a rule, beside the answers that the whole trial gives.

    Attributes:
        rows: One for each allocation and model.
        is_cohort: Whether nobody had the new treatment, so that the true effect is null.
    """

    rows: tuple[BacktestRow, ...]
    is_cohort: bool
    patients: str
    n_dropped: int
    notes: tuple[str, ...] = ()
    flow: tuple[Step, ...] = ()

    def table(self) -> Table:
        shown = ("model", "rule", "effect", "se", "randomised", "randomised_se", "gap", "gap_se")
        names = (*shown, "missed", "flags", "failure")
        rows = [row.plain() | {"flags": ", ".join(row.flags)} for row in self.rows]
        return Table(names, [tuple(row[name] for name in names) for row in rows])

    def headline(self) -> dict[str, Any]:
        shared = {"n_dropped": self.n_dropped, "rows": [row.plain() for row in self.rows]}
        shared |= {"flow": named_steps(self.flow), "patients": self.patients, "notes": self.notes}
        if len(self.rows) > 1 or (analysis := self.rows[0].analysis) is None:
            return shared
        row = self.rows[0].plain()
        return row | analysis.headline() | {"flags": row["flags"]} | shared

    def blocks(self) -> list[Block]:
        blocks = [f"Backtest: {self.patients}", *self.findings()]
        if len(self.rows) == 1 and (analysis := self.rows[0].analysis) is not None:
            fit = fit_of(analysis)
            # The caveat advises a backtest.
            blocks += fit_blocks(fit, fit.account, fit.table(), with_caveat=fit.account.is_local)
            blocks += analysis.own_blocks() if isinstance(analysis, Bootstrap) else []
        return blocks

    def findings(self) -> list[Block]:
        """Return the notes, and each estimate beside its known answer."""
        row, notes = self.rows[0], Bullets("Note", self.notes)
        if len(self.rows) > 1 or row.analysis is None:
            return [notes, *self._several()]
        return [notes, *self._one(row, fit_of(row.analysis).account.is_local)]

    def _one(self, row: BacktestRow, is_local: bool) -> list[Block]:
        answer = "truth" if self.is_cohort else "randomised"
        figures = [
            (row.model, row.effect, row.se, *row.conf_int),
            (answer, row.randomised, row.randomised_se, *row.randomised_conf_int),
        ]
        place = f"at {row.cutoff:.10g}" if is_local else f"where {row.rule}"
        title = f"The effect {place}, with 95% intervals"
        table = Table(("answer", "effect", "se", "low", "high"), figures, title)
        sentences = []
        if not self.is_cohort:
            sentences.append(
                f"The rule keeps {number(row.n_standard + row.n_new)} patients and sets aside "
                f"{number(row.n_set_aside)}. The randomised answer compares the two arms "
                f"{place}, in {row.quantity}."
            )
        if not np.isnan(row.counterfactual):
            sentences.append(
                f"On the standard treatment, the model's counterfactual {row.quantity} is "
                f"{number(row.counterfactual)}, beside the "
                f"{'observed' if self.is_cohort else answer} {number(row.randomised_standard)}."
            )
        return [table, " ".join(sentences), _verdict(row)]

    def _several(self) -> list[Block]:
        columns, rows, _ = self.table()
        answered = [row for row in self.rows if row.failure is None]
        misses, judged = sum(bool(row.missed) for row in answered), len(answered)
        forms = "the difference in {}.", "the ratio in {}; its gap is on the log scale."
        compared = dict.fromkeys(
            f"{r.model}: {forms[r.is_ratio].format(r.quantity)}" for r in answered
        )
        failures = [f"{row.model}, {row.rule}: {row.failure}" for row in self.rows if row.failure]
        fits = [fit_of(row.analysis) for row in answered if row.analysis is not None]
        return [
            Bullets(DOUBTS, [check.advice for check in data_doubts(fits)]),
            Table(columns[:-1], [row[:-1] for row in rows]),
            Bullets("No answer", failures),
            Bullets("What is compared", list(compared)),
            f"{misses} of the {judged} estimates miss: the gap is beyond {MISS} of its standard "
            "errors, which befalls a right model about 1 time in 20. Prefer a model with no "
            "misses and a small gap_se, since a wide one can hide a large bias.",
        ]


def _verdict(row: BacktestRow) -> str:
    if row.missed is None:
        return "A ratio of 0 has no logarithm, so the gap is not measured. Compare the intervals."
    scale = " on the log scale" if row.is_ratio else ""
    gap = f"The gap is {number(row.gap)}{scale}, with standard error {number(row.gap_se)}."
    if row.missed:
        return f"{gap} That is beyond {MISS} standard errors: the model misses on these data."
    bias = number(abs(row.gap) + MISS * row.gap_se)
    return f"{gap} That is within {MISS} standard errors, but a bias up to {bias} is not ruled out."


_COLUMNS |= {"censored", "received"}


class _Study(NamedTuple):
    """All the patients, and how each row of the backtest is to be made."""

    whole: Trial
    coins: AnyArray  # Uniform draws, by which a band would have allocated them.
    is_cohort: bool
    arm_ratio: float
    randomised: Model | None
    analyse: Callable[[Model, Trial], Fit | Bootstrap]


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
    chosen, rules = named(models), as_rules(allocation)
    if unknown := columns.keys() - _COLUMNS:
        remedy = "Name the arms with arm=." if "treated" in unknown else "Leave it out."
        raise InputError(f"backtest has no argument {min(unknown)!r}. {remedy}")
    if arm is None and (arm_ratio != 1 or randomised is not None or columns.get("received")):
        raise InputError(
            "arm_ratio, received and randomised need a randomised trial. Give arm (--arm)."
        )
    ruled = rules[0].moved_to(rules[0].cutoff) if arm is None else None
    columns |= {"x": x, "y": y, "arm": arm, "standard": standard, "new": new}
    whole = with_chances(Trial.from_frame(frame, allocation=ruled, **columns))
    chosen = {name: model.settled(whole) for name, model in chosen.items()}
    coins = np.zeros(len(whole.y))
    if any(rule.is_band for rule in rules):
        if key is None:
            raise InputError("To cut a trial to a band takes chance. Give key=jax.random.key(0).")
        coins = np.random.default_rng(seed_of(key)).random(len(whole.y))
        key = None if replicates is None else key  # It was for the band alone.
    arm_ratio = float(as_scalar(arm_ratio, "arm_ratio", positive=True))
    analyse = _analysis(variance, replicates, key, within_arms)
    study = _Study(whole, coins, arm is None, arm_ratio, randomised, analyse)
    notes = tuple(_notes(study, chosen))
    alone, rows = len(chosen) == len(rules) == 1, []
    for rule in rules:
        for name, model in chosen.items():
            heading = name, rule.describe(x), float(rule.cutoff), "effect" in model.ratios
            try:
                with collected(silent=not alone):
                    rows.append(BacktestRow(*heading, **_figures(study, model, rule)))
            except JaxtrialsError as error:
                if alone:
                    raise
                rows.append(BacktestRow(*heading, failure=str(error)))
    cohort = (
        f"{number(whole.frequencies.sum())} patients are taken as an untreated cohort, so the "
        f"true effect is null.{whole.source.describe_left_out()}"
    )
    patients = cohort if study.is_cohort else describe_patients(whole)
    return Backtest(tuple(rows), study.is_cohort, patients, whole.n_dropped, notes, flow_of(whole))


def _analysis(
    variance: str, replicates: int | None, key: Array | None, within_arms: bool
) -> Callable[[Model, Trial], Fit | Bootstrap]:
    require_choice("variance", variance, VARIANCES)
    if replicates is None and key is None and not within_arms:
        return functools.partial(fit, variance=variance)
    if replicates is None or key is None:
        raise InputError("A bootstrap needs both replicates= and key=jax.random.key(0).")
    whole("replicates", replicates, 2)
    seed_of(key)  # A bad key is the caller's error, and not one row's failure.
    resampling: Any = {"replicates": replicates, "key": key, "within_arms": within_arms}
    return functools.partial(bootstrap, variance=variance, **resampling)


def _figures(study: _Study, model: Model, rule: Allocation) -> dict[str, Any]:
    whole = study.whole
    chance = rule.probability(rule.snapped(whole.x, whole.source.precision))
    beyond, given = chance > 0, study.coins < chance
    kept = np.ones_like(beyond) if study.is_cohort else given == whole.treated
    if not kept.any():
        raise InputError("The rule contradicts every patient's arm. Check it, and the labels.")
    trial = whole.subset(kept).replace(allocation=rule, treated=given[kept])
    weighted = balanced(trial, study.arm_ratio) if model.whole_cohort else trial
    analysis = study.analyse(model, weighted)
    found = fit_of(analysis)
    if model.is_local:
        answer, compared = _at_cutoff(study, rule, bandwidth_of(found)), np.ones_like(beyond)
    else:
        answer = known_answer(model, whole.subset(beyond), rule, study.is_cohort, study.randomised)
        compared = beyond

    ours = found.estimate(with_influence=True).among(whole, kept)
    theirs, effect = answer.effect.among(whole, compared), float(found.effect)
    gap, counterfactual = Estimate(np.nan, np.nan), np.nan
    if ours.scale != "log":
        gap, counterfactual = ours - theirs, answer.new - effect
    elif min(effect, theirs.value) > 0:
        gap, counterfactual = ours - theirs, answer.new / effect
    limits = (np.nan, np.nan) if np.isnan(gap.se) else theirs.conf_int()
    flags = flag_keys(found.account.checks)["flags"]
    if model.whole_cohort and _is_unbalanced(study):
        flags.append("unequal_arms")
    return {
        "analysis": analysis,
        "effect": effect,
        "se": float(found.se),
        "conf_int": tuple(map(float, found.conf_int())),
        "quantity": answer.quantity,
        "randomised": float(theirs.value),
        "randomised_se": float(theirs.se),
        "randomised_conf_int": tuple(map(float, limits)),
        "counterfactual": counterfactual,
        "randomised_standard": answer.standard,
        "gap": float(gap.value),
        "gap_se": float(gap.se),
        "n_standard": float(trial.n_standard),
        "n_new": float(trial.n_new),
        "n_set_aside": float(whole.frequencies @ ~kept),
        "flags": tuple(flags),
    }


def _at_cutoff(study: _Study, rule: Allocation, bandwidth: float) -> Contrast:
    """Compare the arms at the cutoff, by a line through each arm's patients on both sides."""
    if study.randomised is not None:
        raise InputError(
            "randomised= compares all the patients beyond the cutoff, which is no answer to an "
            "effect at the cutoff. Leave it out, or backtest that model apart."
        )
    whole, quantity = study.whole, f"mean {study.whole.source.name('y')} at the cutoff"
    u = np.clip((whole.x - rule.cutoff) / bandwidth, -1, 1)
    line, shares = np.stack([np.ones_like(u), u]), 1 if whole.shares is None else whole.shares

    def level(arm: np.ndarray) -> Estimate:
        kernel = arm * shares * (1 - abs(u))
        near = whole.frequencies * (kernel > 0)
        if min(near @ (u < 0), near @ (u > 0)) < SMALLEST_ARM:
            raise InputError(
                "An arm has too few patients on one side of the cutoff, within the bandwidth, so "
                "there is no randomised answer. If the rule gave out the treatments, use analyze."
            )
        pulls = np.linalg.solve((line * kernel * whole.frequencies) @ line.T, line * kernel)
        fitted = pulls @ (whole.frequencies * whole.y)
        return Estimate.of(float(fitted[0]), pulls[0] * (whole.y - fitted @ line), whole)

    arms = [np.ones_like(u)] * 2 if study.is_cohort else [~whole.treated, whole.treated]
    standard, new = map(level, arms)
    return Contrast(quantity, standard.value, new.value, new - standard)


def _is_unbalanced(study: _Study) -> bool:
    whole, share = study.whole, study.arm_ratio / (1 + study.arm_ratio)
    excess = whole.treated - share
    z = Estimate.of(whole.frequencies @ excess, excess, whole).z
    return not study.is_cohort and bool(np.isfinite(z) and two_sided_p(z) < TEST_LEVEL)


def _notes(study: _Study, models: dict[str, Model]) -> Iterator[str]:
    whole, ratio = study.whole, f"{number(study.arm_ratio)} to 1"
    has_uv = any(model.whole_cohort for model in models.values())
    if has_uv and study.arm_ratio != 1:
        yield f"For the u,v models the arms have sampling weights, for their ratio of {ratio}."
    if has_uv and _is_unbalanced(study):
        note = (
            f"The arms are in the ratio {whole.n_new / whole.n_standard:.3g} to 1, not {ratio}, "
            "and that alone biases the u,v models. Give the randomisation ratio, new to standard, "
            "with arm_ratio= (--arm-ratio)."
        )
        warn(note)
        yield note
    for name, model in models.items():
        if model.is_local:
            yield f"{name} and its known answer are effects at the cutoff, not beyond it."
        elif model.estimand(whole) is None and study.randomised is None:
            yield f"Not checked: {name} declares no estimand, so see what is compared."
        if model.whole_cohort is None and (study.arm_ratio != 1 or _is_unbalanced(study)):
            yield f"Not checked: whether unequal arms bias {name}. Declare `whole_cohort`."
