"""The codes that stand for missing, and the caller's own `missing` and `recode`."""

import re
from collections.abc import Sequence

from jaxtrials.app.reading.numerals import is_plain
from jaxtrials.app.reading.request import Cell, Options, RawTable, option, shown
from jaxtrials.data.names import find_column, normalised

# "None" is absent on purpose: it is a grade of severity. ".a" is SAS's and Stata's.
_is_missing = re.compile(r"|na|n/a|nan|null|#n/a|#null!|<na>|\.[a-z_]?", re.IGNORECASE).fullmatch

# What to put in place of a cell, by the cell's `key`. None is missing.
Rules = dict[Cell, Cell | None]


def key(cell: Cell) -> Cell:
    """Return what a cell is matched by, so that the code -99 also finds -99.0 and -99,0."""
    if not isinstance(cell, str):
        return cell
    text = re.sub(r"(?<=\d),00?$", "", normalised(shown(cell)))
    return float(text) if is_plain(text) and len(text) < 16 else text


def rules_for(name: str, table: RawTable, options: Options, *, is_id: bool) -> Rules:
    """Return the rules for a column: those for all columns, and those written "column:code"."""
    general: Rules = {}
    own: Rules = {}
    for code, new in [*((code, None) for code in options.missing), *options.recode.items()]:
        value = float(new) if new and is_plain(new) and len(new) < 16 else new or None
        column, bare = _scope(code, table.names)
        if column is None:
            general[key(code)] = value
        elif normalised(column) == normalised(name):
            own[key(bare)] = value
    return own if is_id else general | own


def require_known_scopes(table: RawTable, options: Options) -> None:
    """Refuse "agee:99", which would otherwise match nothing and leave 99 as an age."""
    for code in (*options.missing, *options.recode):
        if ":" in code and _scope(code, table.names)[0] is None:
            cells = (cell for column in table.columns.values() for cell in set(column))
            if key(code) not in map(key, cells):
                find_column(code.partition(":")[0], table.names)


def _scope(code: str, names: Sequence[str]) -> tuple[str | None, str]:
    known = set(map(normalised, names))
    for colon in reversed(list(re.finditer(":", code))):
        if normalised(code[: colon.start()]) in known:
            return code[: colon.start()], code[colon.end() :]
    return None, code


def tidied(cell: Cell, rules: Rules) -> Cell | None:
    """Return a cell without stray spaces and after the rules, or None if it is missing."""
    if rules and (found := key(cell)) in rules:
        return rules[found]
    if not isinstance(cell, str) or is_plain(cell):
        return cell
    text = shown(cell)
    return None if _is_missing(text) else text


def as_missing(name: str, cell: Cell) -> str:
    """Spell the option that makes this cell of this column missing."""
    code = f"{name}:{shown(cell)}"
    return option("missing", [code], code)


def as_recoded(name: str, cell: Cell, new: str = "VALUE") -> str:
    """Spell the option that gives this cell of this column another value."""
    code = f"{name}:{shown(cell)}"
    return option("recode", {code: new}, f"{code}={new}")
