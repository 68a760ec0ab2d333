"""What Smooth asks of a trial, how it describes itself, and the checks of its curve."""

from collections.abc import Iterator, Mapping
from functools import partial
from statistics import NormalDist
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.assured.parts import outcomes
from jaxtrials.assured.parts.published import HORIZON
from jaxtrials.assured.parts.smooth_terms import JUMP, RANK
from jaxtrials.data import AnyArray, InputError, Trial, as_scalar, replaced
from jaxtrials.data.rules import Rule, binary_rules, count_up_to_three
from jaxtrials.engine import Fitted, Model, Params, moment_test, number, p_text, second_moments
from jaxtrials.engine.check import TEST_LEVEL, Check, NotCheckable, Verdict
from jaxtrials.engine.compiled import Compiled, PerRow
from jaxtrials.engine.description import Diagnostics, Flag, Variation
from jaxtrials.engine.numerics.algebra import quotient, square_root
from jaxtrials.engine.numerics.distributions import two_sided_p
from jaxtrials.regression import contrast
from jaxtrials.regression.glm import Penalised
from jaxtrials.regression.kaplan_meier import with_tolerance

ESTIMANDS = {"measurement": "mean", "binary": "risk", "count": "rate", "survival": "survival"}
_CHOICES = {
    "survival": "as times, since there is an event column",
    "binary": "as binary, since it has two values",
    "count": "as a count, since there is an exposure",
    "measurement": "as a measurement",
}
_RATIOS = {
    "count": ("effect", "observed", "counterfactual"),
    "binary": ("risk_ratio",),
    "survival": ("hazard_ratio",),
}
_EARLIER = "The earlier cohort's curve has the trial's shape and nearly its slope, at any level."
_MEANINGS = {
    "bend": "the prior sd of the change in the curve's slope",
    "heterogeneity": "the prior sd of the effect's slope in x",
}
_LINKED = {
    "measurement": "{}",
    "binary": "the log odds of {}",
    "count": "the log rate of {}",
    "survival": "the log hazard",
}
_GROUPS = 12  # By the rank of x, for the check of the curve.
_FEWEST = 20


class DescribedSmooth(Model):
    """All of `Smooth` but its equations."""

    needs_allocation: ClassVar[bool] = True
    whole_cohort: ClassVar[bool] = False
    reciprocals: ClassVar[tuple[str, ...]] = ("nnt",)
    designs: ClassVar[tuple[str, ...]] = ("band", "earlier")
    unlisted: ClassVar[tuple[str, ...]] = ("coefficients", "uptake_coefficients")
    flags: ClassVar[tuple[Flag, ...]] = (
        Flag("outcome", str, f"One of {', '.join(ESTIMANDS)}; by default, inferred."),
        HORIZON,
        *(Flag(name, float, f"{meaning.capitalize()}.") for name, meaning in _MEANINGS.items()),
    )

    outcome: eqx.AbstractVar[Any]
    horizon: eqx.AbstractVar[AnyArray]
    is_inferred: eqx.AbstractVar[bool]

    def settled(self, trial: Trial) -> Self:
        outcome = self.outcome or outcomes.outcome_of(trial, trial.source.is_binary)
        if (outcome == "survival") != (trial.event is not None):
            raise InputError(
                f"The outcome is {outcome}, and there is {'no' if trial.event is None else 'an'} "
                "event column. Censored times need event= (--event), and nothing else takes it."
            )
        if outcome == "survival" and self.horizon is None:
            raise InputError("Censored times need horizon= (--horizon), the time of comparison.")
        if outcome != "survival" and self.horizon is not None:
            remedy = "Give event= (--event), or no horizon."
            raise InputError(f"A horizon needs censored times. {remedy}")
        return self if self.outcome else replaced(self, outcome=outcome)

    def rules(self, trial: Trial) -> Iterator[Rule]:
        for name, scale in self._given().items():
            yield Rule(name, scale <= 0, "is not positive", "Give a prior sd.")
        present = trial.analysis_weights > 0
        few = count_up_to_three(trial.x, standard := present & trial.controls) < 3
        remedy = "A curve needs more. Move the cutoff, or record x more finely."
        yield Rule("x", few & standard.any(), "has under 3 distinct standard values", remedy)
        if trial.earlier is not None:
            none = ~(present & trial.earlier).any()
            yield Rule("earlier", none, "marks no patient", "Leave it out.")
        yield from self._outcome_rules(trial, present)

    @property
    def ratios(self) -> tuple[str, ...]:  # type: ignore[override]
        return _RATIOS.get(self.outcome, ())

    @property
    def probabilities(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("observed", "counterfactual") if self.outcome in ("binary", "survival") else ()

    difference_of = probabilities

    @property
    def uses(self) -> tuple[str, ...]:  # type: ignore[override]
        own = {"count": ["exposure"], "survival": ["event"], None: ["exposure", "event"]}
        return ("auxiliary", "covariates", *own.get(self.outcome, ()))

    def estimand(self, trial: Trial) -> str:
        return ESTIMANDS[self.outcome or outcomes.outcome_of(trial, trial.source.is_binary)]

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        if fit is None or trial.earlier is None:
            return {}  # The check of its curve and the placebo cutoffs test all that it assumes.
        return {"earlier_agrees": partial(earlier_agrees, fit)}

    def variations(self, fit: Fitted) -> Iterator[Variation]:
        source, unit = fit.trial.source, float(fit.statistics["slope_unit"])
        scale = _LINKED[self.outcome].format(source.name("y"))
        for name, meaning in _MEANINGS.items():
            used = float(fit.statistics[name])
            slope = f"{used * unit:.2g} in {scale} for each unit of {source.name('x')}"
            meaning += f" ({used:.2g} is {slope})"
            values = used * 2.0 ** np.arange(-2, 7)
            yield Variation(name, meaning, used, values, partial(self._with, name))

    def checks(self, fit: Fitted) -> Iterator[Check]:
        trial, weights = fit.trial, fit.trial.analysis_weights
        yield _curve_fit(fit)
        if self.outcome == "survival":
            yield from outcomes.survival_checks(fit, self.horizon)
        for arm, members in (("standard", trial.controls), ("new", trial.treated)):
            if self.outcome == "binary" and trial.y[members & (weights > 0)].all():
                sentence = f"Every patient of the {arm} arm had the event, "
                sentence += "so the interval is too narrow."
                remedy = "Compare the plain risks' exact limits, or choose a finer outcome."
                yield Check("uniform_outcome", 1.0, True, sentence, remedy, urgent=True)

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        yield cls.from_flags(horizon=options["horizon"])

    def meaning(self, trial: Trial) -> str:
        return outcomes.effect_in_words(self.estimand(trial), trial.source, self.horizon)

    def remarks(self, trial: Trial) -> list[str]:
        chosen = f"The outcome, {trial.source.name('y')}, is taken {_CHOICES[self.outcome]}."
        return [f"{chosen} outcome= (--outcome) chooses otherwise."] if self.is_inferred else []

    def assumptions(self, trial: Trial) -> list[str]:
        x, given = trial.source.name("x"), self._given()
        allows = {name: f"{name} = {number(value)} allows" for name, value in given.items()}
        bend = allows.get("bend", "in real trials, or as these data suggest if that is more")
        heterogeneity = allows.get("heterogeneity", "real effects of its size do")
        censoring = ["Censoring says nothing about when the event would have come."]
        return [
            f"On the standard treatment the curve in {x} has no jump at the cutoff, and bends by "
            f"about as much as {bend}.",
            f"The effect changes along {x} by about as much as {heterogeneity}. So the 95% is an "
            "average over real trials, and no guarantee for this one.",
            *([_EARLIER] if trial.earlier is not None else ()),
            *(censoring if self.outcome == "survival" else ()),
        ]

    def within_band(self, trial: Trial) -> tuple[float, float] | None:
        return contrast.within_band(self, trial)

    def naive(self, trial: Trial) -> tuple[str, float] | None:
        if self.outcome == "survival":
            return outcomes.crude_survival_gain(trial, self.horizon)
        return outcomes.crude_rate_ratio(trial) if self.outcome == "count" else super().naive(trial)

    def _outcome_rules(self, trial: Trial, present: AnyArray) -> Iterator[Rule]:
        if self.is_inferred and self.outcome == "measurement":
            remedy = 'Where y is traced, say which it is: outcome="binary", or another.'
            yield Rule("y", count_up_to_three(trial.y, present) == 2, "has two values", remedy)
        if self.outcome == "measurement":
            same = count_up_to_three(trial.y, present) == 1
            yield Rule("y", same, "is the same for every patient", "Check the column.")
            return
        if self.outcome == "survival":
            yield from outcomes.survival_rules(trial, self.horizon)
        else:
            is_count = self.outcome == "count"
            yield from outcomes.rate_rules(trial) if is_count else binary_rules("y", trial.y)
        field = "y" if trial.event is None else "event"
        had_event = present & (getattr(trial, field) > 0.5)
        for arm, members in (("standard", trial.controls), ("new", trial.treated)):
            none = ~(members & had_event).any() & members.any()
            remedy = "Check the coding of the outcome. With none, no curve can be fitted."
            yield Rule(field, none, f"has no events in the {arm} arm", remedy)
        if self.outcome == "survival":
            in_time = had_event & trial.controls & (trial.y <= with_tolerance(self.horizon))
            none, problem = ~in_time.any(), "comes before the standard arm's first event"
            yield Rule("The horizon", none & trial.controls.any(), problem, "Choose a later one.")

    def _given(self) -> Params:
        return {name: vars(self)[name] for name in _MEANINGS if vars(self)[name] is not None}

    def _with(self, name: str, value: float) -> Self:
        return replaced(self, **{name: as_scalar(value, name, positive=True)})


def misfit(regression: Penalised, beta: Array, trial: Trial) -> Params:
    """Return how far groups of patients lie from the curve, on the link's scale, and their mean x.

    Each figure has a row for the standard arm and one for the new, and a column for each group.
    """
    edges = np.array([NormalDist().inv_cdf(j / _GROUPS) for j in range(1, _GROUPS)])
    passed = regression.columns[:, RANK][None] > edges[:, None] - 1e-6  # Ties may be on an edge.
    group = jnp.sum(passed, axis=0) + _GROUPS * trial.treated
    excess = jnp.sum(regression.y - regression.mean(beta), axis=0)
    slope, weights = jnp.sum(regression.variances(beta), axis=0), trial.weights * trial.current
    shares = 1 if trial.shares is None else trial.shares
    parts = jnp.ones_like(slope), trial.x, excess, slope, shares * excess**2, shares * slope
    sums = jax.ops.segment_sum(weights[:, None] * jnp.column_stack(parts), group, 2 * _GROUPS)
    size, x, gap, slope, squares, expected = sums.T
    if trial.cluster is not None:
        members = jax.nn.one_hot(group, 2 * _GROUPS) * (excess * trial.current)[:, None]
        squares = jnp.diag(second_moments(members, trial))
    # A group without events has next to no variance of its own, so the model's is the least.
    error = square_root(jnp.maximum(squares, regression.dispersion * expected))
    found = {"gap": quotient(gap, slope, 0), "se": quotient(error, slope, 0)}
    found["x"] = quotient(x, size, 0)
    return {f"group_{name}": values.reshape(2, _GROUPS) for name, values in found.items()}


def _curve_fit(fit: Fitted) -> Check:
    """Test the group that lies farthest from the curve, with Bonferroni's correction."""
    gaps, errors, places = (fit.statistics[f"group_{name}"] for name in ("gap", "se", "x"))
    z = quotient(gaps, errors, 0)
    # In a vast trial any curve misses by a little. Only a gap beyond the jump's error matters.
    matters = abs(gaps) > fit.estimate("coefficients").se[JUMP]
    judged = abs(z) * matters if (matters & (abs(z) > 2)).any() else abs(z)
    worst = np.unravel_index(judged.argmax(), z.shape)
    p_value = min(1.0, float(np.count_nonzero(errors) * two_sided_p(z[worst])))
    flagged = bool(p_value < TEST_LEVEL and matters[worst])
    return Verdict("curve_fit", float(z[worst]), flagged, p_value).worded(
        f"The patients farthest from the fitted curve are those of the "
        f"{('standard', 'new')[worst[0]]} arm with {fit.trial.source.name('x')} near "
        f"{number(places[worst])}, by {abs(z[worst]):.1f} standard errors ({p_text(p_value)}, "
        "allowing for the number of groups)."
        + (" The gap is too small to matter." if p_value < TEST_LEVEL and not flagged else ""),
        "A curve that misses the patients who were seen may miss beyond the cutoff too. Look at "
        "the plot, try a larger bend, and compare the effect at the cutoff.",
    )


def earlier_agrees(fit: Fitted) -> Check:
    """Test for a slope and a bend of the cohort's own, where both had the standard treatment.

    This is Neyman's C(alpha) test, with each one's level and a shared cubic left free.
    """
    trial, present = fit.trial, fit.trial.analysis_weights > 0
    groups = present & trial.earlier, present & trial.controls
    low, high = max(trial.x[g].min() for g in groups), min(trial.x[g].max() for g in groups)
    overlap = ~trial.treated & (trial.x >= low) & (trial.x <= high)
    if min(trial.frequencies @ (overlap & group) for group in groups) < _FEWEST:
        raise NotCheckable("too few standard patients of the two cohorts have like values of x")
    lines, residuals, slopes = _residuals(fit.model, trial, fit.live().root["coefficients"])
    v, E = lines[:, 3], lines[:, 2]
    shared = np.column_stack([np.delete(lines, 1, axis=1), v**2, v**3]) * overlap[:, None]
    columns = np.column_stack([shared, E * v * overlap, E * v**2 * overlap])
    free = (columns.T * trial.analysis_weights * slopes) @ shared
    return moment_test(columns * residuals[:, None], trial, free).check(
        "earlier_agrees",
        f"the earlier cohort's curve in {trial.source.name('x')} has the shape of the trial's",
        "Its shape beyond the cutoff would then mislead. Analyse without earlier= (--earlier).",
    )


@Compiled
def _residuals(model: Any, trial: Trial, beta: Array) -> PerRow:
    """Return 1, T, E, v and the covariates; and residuals and their slopes for parallel curves."""
    data = model.prepare(trial)
    own = data.regressions["coefficients"]
    count = own.columns.shape[1]
    beta = beta.at[count - 1].set(0)
    residuals, slopes = jnp.sum(own.y - own.mean(beta), 0), jnp.sum(own.variances(beta), 0)
    return PerRow((own.columns[:, data.terms.straight(count)], residuals, slopes))
