"""The names of a trial's covariates as a sentence gives them, without a formula's syntax."""

from typing import NamedTuple

from jaxtrials.data import Source, Trial


class CovariateName(NamedTuple):
    """What a column of the covariates is of, and its level if it is a factor's indicator."""

    subject: str
    level: str | None = None

    def __str__(self) -> str:
        return self.subject if self.level is None else f"level {self.level} of {self.subject}"


def covariate_names(trial: Trial) -> list[CovariateName]:
    """Return the name of each column of the covariates."""
    if trial.covariates is None:
        return []
    source = trial.source
    if source.formula is None or not source.terms:
        numbered = [f"covariate {j + 1}" for j in range(trial.covariates.shape[1])]
        return [CovariateName(subject=name) for name in source.covariates or numbered]
    pairs = zip(source.covariates, source.terms, strict=True)
    return [_name_of(label, term, source) for label, term in pairs]


def covariates_in_words(trial: Trial) -> list[str]:
    """Return a name for each column of the covariates, such as "age" or "level MN of site"."""
    return [str(name) for name in covariate_names(trial)]


def further_terms_in_words(trial: Trial) -> list[str]:
    """Return a name for each column of `trial.further_terms`."""
    auxiliary = [] if trial.auxiliary is None else [trial.source.name("auxiliary")]
    return [*covariates_in_words(trial), *auxiliary]


def term_in_words(term: str, source: Source) -> str:
    """Return "site" for the term C(site), and "a term in age and sex" for log(age):sex."""
    if source.formula is None:
        return term
    columns = _columns_within(term, source)
    if not columns:
        return term
    if term in (columns[0], f"C({columns[0]})"):
        return columns[0]
    return f"a term in {' and '.join(columns)}"


def _name_of(label: str, term: str, source: Source) -> CovariateName:
    subject = term_in_words(term, source)
    is_one_column = subject in map(str, source.formula.columns)
    start_of_contrast = f"{term}[T."
    if is_one_column and label.startswith(start_of_contrast):
        level = label.removeprefix(start_of_contrast).removesuffix("]")
        return CovariateName(subject=subject, level=level)
    return CovariateName(subject=subject)


def _columns_within(term: str, source: Source) -> list[str]:
    """Return the formula's columns that a term names."""
    columns = [str(column) for column in source.formula.columns]
    found = set()
    for column in sorted(columns, key=len, reverse=True):  # So "stage" is not taken for "age".
        if column in term:
            found.add(column)
            term = term.replace(column, "\0")
    return [column for column in columns if column in found]
