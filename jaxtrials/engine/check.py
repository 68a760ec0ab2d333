"""One diagnostic finding."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxtrials.data.errors import Doubt
from jaxtrials.engine.record import Record

# No model has more than five checks that are tests, so together they fire by chance in at most
# about 5% of trials that meet its assumptions.
FALSE_ALARMS = 0.05
TEST_LEVEL = FALSE_ALARMS / 5
# An F statistic below this means weak identification.
WEAK_F = 10.0
DOUBTS = "Reasons for doubt"

_TITLES = {
    "against_smooth": "Agreement with the default model",
    "assumptions": "The model's own assumptions",
    "band_share": "The arms within the band",
    "biased_model": "Bias of the model in the population",
    "cell_means": "Rows that stand for many patients",
    "censoring_code": "The code for censoring",
    "change_score": "Power of the change from baseline",
    "covariate_jump": "Jumps in covariates at the cutoff",
    "curve_fit": "Fit of the curve to both arms",
    "earlier_agrees": "Agreement with the earlier cohort",
    "exact_fit": "Covariates that give the outcome exactly",
    "exact_power": "Power of the test that will be reported",
    "extrapolation": "Length of the extrapolation",
    "failed_trials": "Simulated trials without an estimate",
    "far_projection": "Plausibility of the projection",
    "few_at_risk": "Patients followed to the horizon",
    "few_clusters": "Number of clusters",
    "few_events": "Events for each coefficient",
    "few_events_in_arm": "Events in each arm",
    "few_expected": "Expected counts in the table",
    "few_near": "Patients near the cutoff",
    "fractional_weights": "Weights that are not whole numbers",
    "heaping": "Heaping of patients at the cutoff",
    "influential_patient": "Influence of a single patient",
    "kind_missing": "A whole kind of patient missing",
    "lack_of_fit": "Fit of the model to the standard arm",
    "large_weights": "Size of the weights for lost outcomes",
    "margin_scale": "The scale of the margin",
    "margin_side": "The side of the margin",
    "missing_code": "Possible codes for missing",
    "naive": "Regression to the mean",
    "no_estimate": "Existence of an estimate",
    "no_variation": "Variation in the outcome",
    "noise_between_visits": "Equal noise at both visits",
    "noise_with_level": "Equal noise at all levels",
    "normal_formula": "Size of the trial for the normal formula",
    "normal_levels": "Normality of the true levels",
    "older_release": "Checks of a fit from an older release",
    "on_cutoff": "Patients exactly on the cutoff",
    "overidentification": "Agreement of the spare equations",
    "placebo": "Placebo cutoffs",
    "proportional_odds": "Proportional odds over time",
    "reading": "How the data were read",
    "search_breakdown": "Whether the search for u broke down",
    "separated_level": "Levels in which all have one outcome",
    "sigma2": "Plausibility of the noise variance",
    "small_arm": "Size of the smaller arm",
    "small_groups": "Size of the subgroups",
    "small_sample": "Effective size of the sample",
    "small_sample_sandwich": "Patients for each coefficient",
    "unequal_arms": "The ratio of the arms' sizes",
    "unequal_variances": "Equal variances in the arms",
    "uneven_loss": "Uneven loss of outcomes",
    "uniform_outcome": "An arm with a single outcome",
    "unreachable_power": "A size that reaches the power",
    "unused_column": "Columns that play no part",
    "uses": "Columns that the model reads",
    "weak_identification": "Strength of identification",
    "weak_uptake": "Uptake of the allocated treatment",
}


def title_of(name: str) -> str:
    """Return a check's title in words. That of a user's own check is its name, with spaces."""
    if name in _TITLES:
        return _TITLES[name]
    words = name.replace("_", " ")
    return words[:1].upper() + words[1:]


class NotCheckable(Exception):
    """A check cannot be run on these data. The message says why, as a clause."""


class Check(Record, kind="check"):
    """A check on a fit.

    Attributes:
        name: A short name that does not change.
        statistic: The figure on which the check rests.
        flagged: Whether the figure gives reason for doubt.
        sentence: What was found, in plain words.
        remedy: What to do if it is flagged.
        p_value: For a check that is a significance test.
        urgent: Whether a flag is also raised as a Python warning by `fit`.
    """

    name: str
    statistic: float
    flagged: bool
    sentence: str
    remedy: str
    p_value: float | None = None
    urgent: bool = False

    @property
    def advice(self) -> str:
        """The finding and its remedy."""
        return f"{self.sentence} {self.remedy}"


class Finding(NamedTuple):
    """A check that fired: its name, what it found, and what to do."""

    flag: str
    finding: str
    remedy: str

    @property
    def advice(self) -> str:
        """The finding and its remedy."""
        return f"{self.finding} {self.remedy}"

    def as_check(self, *, urgent: bool = False) -> Check:
        """Return it as a flagged check, which has no figure of its own."""
        return Check(
            name=self.flag,
            statistic=1.0,
            flagged=True,
            sentence=self.finding,
            remedy=self.remedy,
            urgent=urgent,
        )


def findings_of(checks: Iterable[Check]) -> list[Finding]:
    """Return the findings of the checks that fired."""
    return [
        Finding(flag=check.name, finding=check.sentence, remedy=check.remedy)
        for check in checks
        if check.flagged
    ]


def as_checks(doubts: Iterable[Doubt], *, urgent: bool = False) -> tuple[Check, ...]:
    """Return doubts about the data as checks that fired."""
    findings = [
        Finding(flag=each.name, finding=each.finding, remedy=each.remedy) for each in doubts
    ]
    return tuple(finding.as_check(urgent=urgent) for finding in findings)


def flag_keys(checks: Iterable[Check]) -> dict[str, Any]:
    """Return the JSON keys of the checks that fired: their names, and what each found."""
    findings = findings_of(checks)
    return {
        "flags": list(dict.fromkeys(finding.flag for finding in findings)),
        "findings": [finding._asdict() for finding in findings],
    }
