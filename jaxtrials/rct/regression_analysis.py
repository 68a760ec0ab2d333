"""From a data frame to a fitted regression, and the face that its result shows."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.columns import Columns
from jaxtrials.data.errors import InputError
from jaxtrials.data.formula import Formula
from jaxtrials.data.trial import Trial, unchecked
from jaxtrials.engine.fit import fit
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.resampling.bootstrap import bootstrap
from jaxtrials.engine.results.base import Result
from jaxtrials.engine.results.bootstrap import Bootstrap
from jaxtrials.engine.results.display import Block, Table
from jaxtrials.engine.results.fit import Fit
from jaxtrials.rct.adjusted_model import AdjustedModel, covariate_names, covariate_terms
from jaxtrials.rct.baseline import BaselineTable

Covariates = str | Sequence[str] | None
_RESERVED = (
    *("effect", "intercept", "mean_new", "mean_standard", "log_odds_ratio"),
    *("risk_difference", "risk_new", "risk_ratio", "risk_standard"),
)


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

    @property
    def effect(self) -> AnyArray:
        """New against standard."""
        return self.fit.effect

    @property
    def se(self) -> AnyArray:
        """The effect's standard error, on the natural scale even for a ratio."""
        return self.fit.se

    @property
    def p_value(self) -> AnyArray:
        """Two-sided, against no effect."""
        return self.fit.p_value

    @property
    def params(self) -> Params:
        """Every estimate, by name."""
        return self.fit.params

    @property
    def stderr(self) -> Params:
        """Every standard error, by name."""
        return self.fit.stderr

    @property
    def statistics(self) -> Params:
        """Figures that have no standard error."""
        return self.fit.statistics

    @property
    def n_standard(self) -> AnyArray:
        """The number of patients analysed in the standard arm."""
        return self.fit.n_standard

    @property
    def n_new(self) -> AnyArray:
        """The number of patients analysed in the new arm."""
        return self.fit.n_new

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self.fit.n_dropped

    def conf_int(self, level: float = 0.95, *, name: str = "effect") -> tuple[AnyArray, AnyArray]:
        """Return (low, high) for the effect, or for the parameter `name`."""
        return self.fit.conf_int(level, name=name)

    def table(self) -> Table:
        return self.fit.table()

    def headline(self) -> dict[str, Any]:
        return (self.bootstrap or self.fit).headline() | table_keys(self.baseline_table)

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
    frame: Any,
    outcome: str,
    arms: tuple[str, Any, Any],
    *,
    covariates: Covariates = None,
    baseline: str | None = None,
    positive: Any = None,
    cluster: str | None = None,
) -> Trial:
    """Return the trial in a frame. `arms` is the column, the standard label and the new one."""
    columns, (arm, standard, new) = Columns(frame), arms
    adjusted_for = Formula(covariates).columns if covariates is not None else []
    roles: dict[Any, str] = {}
    named = [("the outcome", outcome), ("the arm", arm), ("the baseline", baseline)]
    if cluster is not None and columns.find(cluster) == columns.find(outcome):
        raise InputError(f"Column {cluster!r} is both the outcome and the cluster.")
    for role, name in [*named, *(("a covariate", name) for name in adjusted_for)]:
        if name is not None:
            first = roles.setdefault(columns.find(name), role)
            if first != role:
                raise InputError(f"Column {name!r} is both {first} and {role}. Give it one role.")
    trial = Trial.from_frame(
        frame,
        y=outcome,
        x=baseline,
        arm=arm,
        standard=standard,
        new=new,
        covariates=covariates,
        positive=positive,
        cluster=cluster,
    )
    if trial.source.formula is not None:
        for name, levels in trial.source.formula.levels.items():
            if len(levels) < 2:
                raise InputError(f"The covariate {name} is constant. Leave it out.")
    if cluster is None:
        return trial
    clusters = len(np.unique(trial.cluster))
    note = f"Standard errors allow for {clusters} clusters ({cluster})."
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
    if trial.cluster is not None:
        variance = "sandwich" if variance == "model" else variance
        arms = (set(trial.cluster[own].tolist()) for own in (trial.treated, ~trial.treated))
        within_arms = not set.intersection(*arms)
    if replicates is None or key is None:
        return _with_named_slopes(fit(model, trial, variance=variance)), None
    resampled = bootstrap(
        model, trial, replicates=replicates, key=key, within_arms=within_arms, variance=variance
    )
    fitted = _with_named_slopes(resampled.fit)
    return fitted, dataclasses.replace(resampled, fit=fitted)


def all_terms(trial: Trial) -> tuple[str, ...]:
    """Return the term of each column of the design but the intercept."""
    return (*covariate_terms(trial), trial.source.name("treated"))


def slope_names(fitted: Fit) -> list[str]:
    """Return each covariate's name among the parameters: in backticks, if it is also theirs."""
    return [f"`{n}`" if n in _RESERVED else n for n in covariate_names(fitted.trial)]


def _with_named_slopes(fitted: Fit) -> Fit:
    slopes = [(name, ()) for name in slope_names(fitted)]
    layout = [new for old in fitted.layout for new in (slopes if old[0] == "slopes" else [old])]
    return dataclasses.replace(fitted, layout=tuple(layout))
