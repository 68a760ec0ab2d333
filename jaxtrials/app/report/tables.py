"""Words for the rows and columns that the library's tables name as its JSON does."""

from collections.abc import Mapping

from jaxtrials.engine.display import Table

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
    "observed": "the treated, as observed",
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


def with_headings_in_words(table: Table) -> Table:
    """Return a table with "standard error" for the column "se", and so on."""
    return table._replace(columns=[_HEADINGS.get(name, name) for name in table.columns])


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
