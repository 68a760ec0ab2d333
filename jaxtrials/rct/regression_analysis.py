"""What the regression analyses share: fitting with a bootstrap, and the base of their results."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxtyping import Array

from jaxtrials.data import AnyArray, InputError, Trial
from jaxtrials.engine import Block, Bootstrap, Fit, Result, Table, picked
from jaxtrials.engine.bootstrap import bootstrap
from jaxtrials.engine.fit import fit
from jaxtrials.rct.adjusted_model import AdjustedModel
from jaxtrials.rct.baseline import BaselineTable, baseline_table_keys
from jaxtrials.rct.design_matrix import slope_names
from jaxtrials.rct.inflation import Inflation


def _from_fit(name: str, doc: str) -> Any:
    """Return a property that reads the attribute `name` of an analysis's fit."""
    return property(lambda self: getattr(self.fit, name), doc=doc)


class Analysis(Result):
    """A regression analysis of a randomised trial. It has the main attributes of its `Fit`.

    Attributes:
        fit: The fit, in which each slope goes by its column's name.
        bootstrap: The bootstrap within arms, if one was asked for.
        baseline_table: The table that the command was asked to show beside the analysis.
    """

    fit: Fit
    bootstrap: Bootstrap | None
    baseline_table: BaselineTable | None
    inflation: Inflation

    effect = _from_fit("effect", "New against standard.")
    se = _from_fit("se", "The effect's standard error, on the natural scale even for a ratio.")
    p_value = _from_fit("p_value", "Two-sided, against no effect.")
    params = _from_fit("params", "Every estimate, by name.")
    stderr = _from_fit("stderr", "Every standard error, by name.")
    statistics = _from_fit("statistics", "Figures that have no standard error.")
    n_standard = _from_fit("n_standard", "The number of patients analysed in the standard arm.")
    n_new = _from_fit("n_new", "The number of patients analysed in the new arm.")
    flow = _from_fit("flow", "The rows read, filtered, dropped, lost and analysed, by arm.")
    non_inferiority = _from_fit(
        "non_inferiority", "The fit's method, which tests against a margin."
    )
    n_dropped = _from_fit("n_dropped", "The number of rows dropped for missing values.")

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
        result = self.fit if self.bootstrap is None else self.bootstrap
        doubts = picked(self, "flags", "findings")  # The fit's, and any baseline table's.
        return result.headline() | doubts | baseline_table_keys(self.baseline_table)

    @property
    @abc.abstractmethod
    def title(self) -> str:
        """The name of the analysis."""

    @abc.abstractmethod
    def details(self) -> list[Block]:
        """Return the analysis's tests and measures of fit."""

    def blocks(self) -> list[Block]:
        return self.laid_out(self.title, self.details())

    def laid_out(self, title: str, details: Sequence[Block]) -> list[Block]:
        """Return the fit's summary under `title`, with `details` before the assumptions."""
        _fit_title, *body, assumptions = self.fit.blocks()

        blocks: list[Block] = []
        if self.baseline_table is not None:
            blocks += self.baseline_table.blocks()
        blocks.append(f"{title}: {self.fit.account.patients}")
        blocks += body
        if self.bootstrap is not None:
            blocks += self.bootstrap.own_blocks()
        return [*blocks, *details, assumptions]


def require_both_or_neither(replicates: int | None, key: Array | None) -> None:
    """Raise an `InputError` unless a bootstrap has both of its options, or neither."""
    if (replicates is None) != (key is None):
        raise InputError("For a bootstrap give both, as in replicates=2000, key=jax.random.key(0).")


def fit_and_bootstrap(
    model: AdjustedModel, trial: Trial, *, variance: str, replicates: int | None, key: Array | None
) -> tuple[Fit, Bootstrap | None]:
    """Fit the model, and if asked bootstrap it: within arms, unless a cluster spans them."""
    require_both_or_neither(replicates, key)
    if variance == "model" and not trial.has_plain_rows:
        # The classical variance ignores clusters, and weights for sampling or for loss.
        variance = "sandwich"

    if replicates is None or key is None:
        return _with_named_slopes(fit(model, trial, variance=variance)), None

    resampled = bootstrap(
        model,
        trial,
        replicates=replicates,
        key=key,
        within_arms=not _has_cluster_in_both_arms(trial),
        variance=variance,
    )
    fitted = _with_named_slopes(resampled.fit)
    return fitted, dataclasses.replace(resampled, fit=fitted)


def _has_cluster_in_both_arms(trial: Trial) -> bool:
    if trial.cluster is None:
        return False
    in_new = set(trial.cluster[trial.treated].tolist())
    in_standard = set(trial.cluster[~trial.treated].tolist())
    return bool(in_new & in_standard)


def _with_named_slopes(fitted: Fit) -> Fit:
    """Replace the vector "slopes" by one scalar parameter for each covariate."""
    layout: list[tuple[str, tuple[int, ...]]] = []
    for name, shape in fitted.layout:
        if name == "slopes":
            layout += [(slope, ()) for slope in slope_names(fitted.trial)]
        else:
            layout.append((name, shape))
    return dataclasses.replace(fitted, layout=tuple(layout))
