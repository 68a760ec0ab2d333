"""Variance inflation factors, which measure how collinear a regression's terms are."""

from collections.abc import Sequence

import numpy as np

from jaxtrials.data import AnyArray
from jaxtrials.engine import Block, Record, Table


class Inflation(Record, kind="variance_inflation"):
    """Generalised variance inflation factors (Fox and Monette 1992), by term.

    With R the columns' correlations, GVIF = det(R_term) det(R_others) / det(R). For a term of
    one column that is the VIF, 1 / (1 - R^2).
    """

    gvif: dict[str, float]
    df: dict[str, int]

    def blocks(self) -> list[Block]:
        """Return the table, or nothing where the arm is the only term."""
        if len(self.gvif) < 2:
            return []
        rows = []
        for term, gvif in self.gvif.items():
            df = self.df[term]
            rows.append((term, gvif, df, gvif ** (0.5 / df)))
        columns = ("term", "GVIF", "df", "GVIF^(1/(2 df))")
        return [Table(columns=columns, rows=rows, title="Variance inflation")]


def variance_inflation(columns: AnyArray, weights: AnyArray, terms: Sequence[str]) -> Inflation:
    """Return the inflation of each term, given the term of each column.

    The columns must be linearly independent, and must not include the intercept.
    """
    cov = np.atleast_2d(np.cov(columns.T, aweights=weights, bias=True))
    log_det_all = np.linalg.slogdet(cov).logabsdet

    def log_det(chosen: AnyArray) -> float:
        return np.linalg.slogdet(cov[np.ix_(chosen, chosen)]).logabsdet

    gvif = {}
    df = {}
    for term in dict.fromkeys(terms):
        in_term = np.array(terms) == term
        gvif[term] = float(np.exp(log_det(in_term) + log_det(~in_term) - log_det_all))
        df[term] = int(in_term.sum())
    return Inflation(gvif=gvif, df=df)
