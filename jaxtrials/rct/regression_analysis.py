"""From a data frame to a fitted regression, and the face that its result shows."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxtrials.data import AnyArray, Columns, Formula, InputError, Trial, listing, unchecked
from jaxtrials.engine import Block, Bootstrap, Fit, Record, Result, Table
from jaxtrials.engine.bootstrap import bootstrap
from jaxtrials.engine.fit import fit
from jaxtrials.rct.adjusted_model import AdjustedModel, slope_names
from jaxtrials.rct.baseline import BaselineTable

Covariates = str | Sequence[str] | None
WEIGHTING = ("weights", "sampling_weights", "incomplete")


class Inflation(Record, kind="variance_inflation"):
    """Generalised variance inflation factors (Fox and Monette 1992), by term.

    With R the columns' correlations, GVIF = det(R_term) det(R_others) / det(R). For a term of
    one column that is the VIF, 1 / (1 - R^2).
    """

    gvif: dict[str, float]
    df: dict[str, int]

    def blocks(self) -> list[Block]:
        """Return the table, or nothing where the arm is the only term."""
        rows = [(t, v, self.df[t], v ** (0.5 / self.df[t])) for t, v in self.gvif.items()]
        table = Table(("term", "GVIF", "df", "GVIF^(1/(2 df))"), rows, "Variance inflation")
        return [table] if len(rows) > 1 else []


def _of_fit(name: str, meaning: str) -> Any:
    return property(lambda self: getattr(self.fit, name), doc=meaning)


class Analysis(Result):
    """A regression analysis of a randomised trial. It reads like the `Fit` that it holds.

    Attributes:
        fit: The fit, in which each slope goes by its column's name.
        bootstrap: The bootstrap within arms, if one was asked for.
        baseline_table: The table that the command was asked to show beside the analysis.
    """

    fit: Fit
    bootstrap: Bootstrap | None
    baseline_table: BaselineTable | None
    inflation: Inflation

    effect = _of_fit("effect", "New against standard.")
    se = _of_fit("se", "The effect's standard error, on the natural scale even for a ratio.")
    p_value = _of_fit("p_value", "Two-sided, against no effect.")
    params = _of_fit("params", "Every estimate, by name.")
    stderr = _of_fit("stderr", "Every standard error, by name.")
    statistics = _of_fit("statistics", "Figures that have no standard error.")
    n_standard = _of_fit("n_standard", "The number of patients analysed in the standard arm.")
    n_new = _of_fit("n_new", "The number of patients analysed in the new arm.")
    flow = _of_fit("flow", "The rows read, filtered, dropped, lost and analysed, by arm.")
    non_inferiority = _of_fit("non_inferiority", "The fit's method, which tests against a margin.")
    n_dropped = _of_fit("n_dropped", "The number of rows dropped for missing values.")

    @property
    def vif(self) -> dict[str, float]:
        """Each term's variance inflation factor; for a term of several columns, its GVIF."""
        return self.inflation.gvif

    def conf_int(self, level: float = 0.95, *, name: str = "effect") -> tuple[AnyArray, AnyArray]:
        """Return (low, high) for the effect, or for the parameter `name`."""
        return self.fit.conf_int(level, name=name)

    def table(self) -> Table:
        return self.fit.table()

    def headline(self) -> dict[str, Any]:
        return (self.bootstrap or self.fit).headline() | table_keys(self.baseline_table)

    @property
    @abc.abstractmethod
    def title(self) -> str:
        """The name of the analysis."""

    @abc.abstractmethod
    def details(self) -> list[Block]:
        """Return its tests and measures of fit."""

    def blocks(self) -> list[Block]:
        return self.laid_out(self.title, self.details())

    def laid_out(self, title: str, details: Sequence[Block]) -> list[Block]:
        """Return the fit's summary under `title`, with `details` before the assumptions."""
        _, *body, assumptions = self.fit.blocks()
        return [
            *(self.baseline_table.blocks() if self.baseline_table else ()),
            f"{title}: {self.fit.account.patients}",
            *body,
            *(self.bootstrap.own_blocks() if self.bootstrap else ()),
            *details,
            assumptions,
        ]


def table_keys(table: BaselineTable | None) -> dict[str, Any]:
    """Return the JSON key of a baseline table that goes with an analysis."""
    return {"baseline_table": table.headline()} if table else {}


def read_trial(
    frame: Any, outcome: str, arms: tuple[str, Any, Any], weighting: dict[str, Any], **others: Any
) -> Trial:
    """Return the trial in a frame. `arms` is the column, the standard label and the new one.

    `weighting`, from the user, and `others` are further arguments of `Trial.from_frame`, whose `x`
    is a baseline to subtract.
    """
    if unknown := sorted(weighting.keys() - {*WEIGHTING}):
        remedy = "Leave it out."
        raise InputError(f"The analyses of a randomised trial take no {listing(unknown)}. {remedy}")
    columns, (arm, standard, new) = Columns(frame), arms
    covariates, cluster = others.get("covariates"), others.get("cluster")
    adjusted_for = Formula(covariates).columns if covariates is not None else []
    roles: dict[Any, str] = {}
    named = [("the outcome", outcome), ("the arm", arm), ("the baseline", others.get("x"))]
    if cluster is not None and columns.find(cluster) == columns.find(outcome):
        raise InputError(f"Column {cluster!r} is both the outcome and the cluster.")
    for role, name in [*named, *(("a covariate", name) for name in adjusted_for)]:
        if name is not None and (first := roles.setdefault(columns.find(name), role)) != role:
            raise InputError(f"Column {name!r} is both {first} and {role}. Give it one role.")
    options = others | weighting
    trial = Trial.from_frame(frame, y=outcome, arm=arm, standard=standard, new=new, **options)
    if trial.source.formula is not None:
        for name, levels in trial.source.formula.levels.items():
            if len(levels) < 2:
                raise InputError(f"The covariate {name} is constant. Leave it out.")
    if trial.has_plain_rows:
        return trial
    note = "Standard errors allow for the weights."
    if cluster is not None:
        note = f"Standard errors allow for {len(np.unique(trial.cluster))} clusters ({cluster})."
    if adjusted_for or set(trial.y.tolist()) <= {0, 1}:
        note += " Any tests of slopes or of calibration, and any ROC interval, do not."
    return unchecked(trial, source=trial.source.noting(note))


def require_resampling(replicates: int | None, key: Array | None) -> None:
    """Raise an `InputError` unless a bootstrap has both of its options, or neither."""
    if (replicates is None) != (key is None):
        raise InputError("For a bootstrap give both, as in replicates=2000, key=jax.random.key(0).")


def run(
    model: AdjustedModel, trial: Trial, variance: str, replicates: int | None, key: Array | None
) -> tuple[Fit, Bootstrap | None]:
    """Fit the model, and if asked bootstrap it: within arms, unless a cluster spans them."""
    require_resampling(replicates, key)
    within_arms = True
    variance = "sandwich" if variance == "model" and not trial.has_plain_rows else variance
    if trial.cluster is not None:
        arms = (set(trial.cluster[own].tolist()) for own in (trial.treated, ~trial.treated))
        within_arms = not set.intersection(*arms)
    if replicates is None or key is None:
        return _with_named_slopes(fit(model, trial, variance=variance)), None
    resampled = bootstrap(
        model, trial, replicates=replicates, key=key, within_arms=within_arms, variance=variance
    )
    fitted = _with_named_slopes(resampled.fit)
    return fitted, dataclasses.replace(resampled, fit=fitted)


def inflation(columns: AnyArray, weights: AnyArray, terms: Sequence[str]) -> Inflation:
    """Return the inflation of independent `columns`, which do not include the intercept."""
    cov = np.atleast_2d(np.cov(columns.T, aweights=weights, bias=True))

    def log_det(chosen: AnyArray) -> float:
        return np.linalg.slogdet(cov[np.ix_(chosen, chosen)])[1]

    members = {term: np.array(terms) == term for term in terms}
    whole = np.linalg.slogdet(cov)[1]
    return Inflation(
        {t: float(np.exp(log_det(own) + log_det(~own) - whole)) for t, own in members.items()},
        {t: int(own.sum()) for t, own in members.items()},
    )


def _with_named_slopes(fitted: Fit) -> Fit:
    slopes = [(name, ()) for name in slope_names(fitted.trial)]
    layout = [new for old in fitted.layout for new in (slopes if old[0] == "slopes" else [old])]
    return dataclasses.replace(fitted, layout=tuple(layout))
