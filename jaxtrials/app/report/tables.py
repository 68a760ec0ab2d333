"""Words for the rows and columns that the library's tables name as its JSON does."""

import math
from collections.abc import Mapping
from typing import Any

from jaxtrials.app.report.names import Arms
from jaxtrials.engine.display import Numeral, Table

_HEADINGS = {
    "high": "upper limit",
    "low": "lower limit",
    "n_new": "patients, new",
    "n_standard": "patients, standard",
    "p_value": "p",
    "se": "standard error",
}
_ASSURED = {
    "complier_effect": "effect among those who take what they are allocated",
    "counterfactual": "the treated, as projected on the standard treatment",
    "hazard_ratio": "hazard ratio",
    "nnt": "number needed to treat",
    "observed": "the treated, as observed",
    "risk_ratio": "risk ratio",
    "rmst_difference": "difference in restricted mean survival time",
}
_RANDOMISED = {
    "log_odds_ratio": "log odds ratio",
    "mean_new": "mean in the new arm",
    "mean_standard": "mean in the standard arm",
    "risk_difference": "risk difference",
    "risk_new": "risk in the new arm",
    "risk_ratio": "risk ratio",
    "risk_standard": "risk in the standard arm",
    "survival_new": "survival in the new arm",
    "survival_standard": "survival in the standard arm",
}
_TWO_BY_TWO = _RANDOMISED | {
    "chi_squared": "chi-squared",
    "fisher": "Fisher's exact",
    "likelihood_ratio": "likelihood ratio",
    "odds_ratio": "odds ratio",
}


def for_a_paper(table: Table, arms: Arms) -> Table:
    """Return a table with its headings in words, and its p-values as sentences give them."""
    headings = _HEADINGS | arms.headings
    columns = [headings.get(name, name) for name in table.columns]
    rows = [
        [
            _p_value(value) if name == "p" else value
            for name, value in zip(columns, row, strict=True)
        ]
        for row in table.rows
    ]
    return table._replace(columns=columns, rows=rows)


def _p_value(value: Any) -> Any:
    if value is None or isinstance(value, str) or math.isnan(value):
        return value
    return Numeral("< 0.0001" if value < 1e-4 else f"{value:.2g}")


def estimates_in_words(table: Table, is_assured: bool) -> Table:
    """Return a fit's table of parameters, with words for those that all its kind share."""
    named = _with_rows_named(table, _ASSURED if is_assured else _RANDOMISED)
    return named._replace(title=f"All estimates, {table.title[:1].lower()}{table.title[1:]}")


def two_by_two_in_words(table: Table) -> Table:
    """Return a table of the estimates or the tests of two proportions, with its rows in words."""
    return _with_rows_named(table, _TWO_BY_TWO)


def _with_rows_named(table: Table, words: Mapping[str, str]) -> Table:
    in_points = {f"{name} (%)": f"{text} (%)" for name, text in words.items()}
    labels = {**words, **in_points}
    return table._replace(rows=[(labels.get(name, name), *cells) for name, *cells in table.rows])
