"""What spreadsheets do to a cell, and what the cell may have been before."""

import contextlib
import datetime
import decimal
import functools
import itertools
import json
import re
from collections.abc import Iterator, Sequence

from jaxtrials.design.randomisation.logged_rule import shortened, x_text
from jaxtrials.design.randomisation.storage import GUARDED

ROUNDED = "long numbers rounded"
AS_DATE = "text turned into dates"
AS_FORMULA = "text run as a formula"
CHARACTERS_LOST = "characters replaced by ?"

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# With the German, French, Spanish, Italian, Dutch and Portuguese spellings that differ.
_MONTH_NAMES = (
    *("jan|ene|gen", "f[eé][bv]", "m[aä]r|mrz|mrt", "a[pvb]r", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[ckut]t", "nov", "d[eéi][cz]"),
)
_TRUTHS = (
    {"true", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro"},
    {"false", "falsch", "faux", "falso", "onwaar"},
)
_DAY_ZERO = datetime.datetime(1899, 12, 30)
_STAMP = "%Y-%m-%dT%H:%M:%SZ"
_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?(?:z|\+00:?00)?", re.I)
_MOST_LOST_DIGITS = 5


@functools.lru_cache(maxsize=4096)
def cause(original: str, found: str) -> str | None:
    """Say how a spreadsheet turns one text into the other: "" if they agree, None if none does."""
    if found == original:
        return ""
    if found.strip() == original:
        return "spaces added"
    found = found.strip()
    if found.lstrip("'") == original.lstrip("'"):
        return "apostrophes added or dropped"
    if any({original.lower(), found.lower()} <= words for words in _TRUTHS):
        return "text turned into TRUE or FALSE"
    if _numbers(original) and _numbers(found):
        if set(_numbers(original)) & set(_numbers(found)):
            if re.match(r"0\d", original) and original.lstrip("0") == found.lstrip("0"):
                return "leading zeros lost"
            return "numbers reformatted"
        return ROUNDED if _is_rounded(original, found) else None
    if original.startswith(GUARDED) and re.match(r"#|Err:|=\W", found):
        return AS_FORMULA
    if "?" in found and len(found) == len(original):
        kept = all(a == b or (b == "?" and a > "~") for a, b in zip(original, found, strict=True))
        return CHARACTERS_LOST if kept else None
    return AS_DATE if _is_date_of(original, found) else None


def whole(found: str) -> int | None:
    """Return the count in a cell, in any number format."""
    counts = [int(n) for n in _numbers(found.strip()) if n == n.to_integral() and 0 <= n < 10**9]
    return min(counts, default=None)


def irrecoverable(found: str) -> str | None:
    """Name the loss that a cell's look suggests, if it is one that no search can be sure of."""
    if re.fullmatch(r"\d[.,]?\d*E\+\d+|\d{15}0+", found, re.I):
        return ROUNDED
    if re.match(r"#|Err:", found):
        return AS_FORMULA
    if "?" in found:
        return CHARACTERS_LOST
    return AS_DATE if _date_parts(found) and _looks_like_date(found) else None


def guesses(found: str, originals: Sequence[str], width: int = 0) -> Iterator[str]:
    """Yield what an id or seed may have been, likeliest first. `width` is a neighbour's."""
    text = found.strip()
    if text.isdecimal():
        yield text.zfill(width)
    yield text
    yield from (original for original in originals if cause(original, text) is not None)
    yield from ("'" + text, text.lstrip("'"), text.removeprefix("="))
    for words, english in zip(_TRUTHS, ("true", "false"), strict=True):
        if text.lower() in words:
            yield from (spelling(english) for spelling in (str.lower, str.title, str.upper))
    for number in _numbers(text):
        plain = f"{number.normalize(decimal.Context(99)):f}"
        yield from ("0" * zeros + plain for zeros in range(17))
        yield from ("+" + plain, plain + "0", plain + "00", plain + ".0", plain + ".00")
        # An id such as 12E3 is taken for 12,000.
        for power in range(len(plain) - len(plain.rstrip("0")) + 1):
            stem = plain[: len(plain) - power]
            yield from (f"{stem}{e}{power:0{digits}}" for e in "Ee" for digits in (1, 2, 3))
    yield from originals
    yield from _date_guesses(text)
    for number in _numbers(text):
        lost = _lost_digits(text, number)
        if 0 < lost <= _MOST_LOST_DIGITS:
            # Sixteen digits or more are cut off, and scientific notation is rounded.
            low = int(number) - 10**lost // 2 * ("e" in text.lower())
            yield from map(str, range(low, low + 10**lost + 1))


def measurements(found: str, originals: Sequence[str]) -> list[str]:
    """Return what a log's x may have been."""
    texts = [found.strip().lstrip("'").replace("\u2212", "-"), *originals]
    values = [float(number) for text in texts for number in _numbers(text)]
    return list(dict.fromkeys(map(x_text, [*values, *map(shortened, values)])))


def shows_fewer_digits(original: str, found: str) -> bool:
    """Say whether a cell is a number as a narrow column or a number format would round it."""
    return any(
        2 * abs(before - after) <= decimal.Decimal(10) ** int(after.as_tuple().exponent)
        for before, after in itertools.product(_numbers(original), _numbers(found.strip()))
    )


def times(found: str) -> Iterator[str]:
    """Yield the times, as a log stores them, that a cell may have shown."""
    text = found.strip()
    if re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", text):
        yield text
        return
    starts: list[datetime.datetime] = []
    if serial := re.fullmatch(r"\d{5}(?:[.,](\d+))?", text):
        starts.append(_DAY_ZERO + datetime.timedelta(float(text.replace(",", "."))))
        reach = 86_400 // 10 ** len(serial[1] or "") + 1
        offsets: Sequence[int] = sorted(range(-reach, reach + 1), key=abs)
    else:
        clock = _CLOCK.search(text)
        hour, minute, second = (int(clock[i] or 0) if clock else 0 for i in (1, 2, 3))
        if clock and clock[4]:
            hour = hour % 12 + 12 * (clock[4].lower() == "pm")
        parts = _date_parts(_CLOCK.sub("", text).rstrip("T, "))
        for year, month, day in itertools.permutations(parts, 3):
            with contextlib.suppress(ValueError, OverflowError):
                year += 2000 * (year < 100)
                starts.append(datetime.datetime(year, month, day, hour, minute, second))
        # Seconds that are not shown may have been cut off, rounded, or saved again as 00.
        offsets = range(86_400) if not (hour or minute or second) else [*range(60), *range(-30, 0)]
        offsets = offsets[:1] if second else offsets
    for offset, start in itertools.product(offsets, dict.fromkeys(starts)):
        yield f"{start + datetime.timedelta(seconds=offset):{_STAMP}}"


def with_originals(scheme: str, originals: Sequence[str]) -> str:
    """Put labels back into a scheme's JSON where their characters were lost, in the order given."""
    used: list[str] = []

    def restored(quoted: re.Match[str]) -> str:
        fitting = [text for text in originals if cause(text, quoted[1]) == CHARACTERS_LOST]
        if not fitting:
            return quoted[0]
        used.append(min(fitting, key=used.count))
        return json.dumps(used[-1], ensure_ascii=False)

    return re.sub(r'"((?:[^"\\]|\\.)*)"', restored, scheme)


def _numbers(text: str) -> list[decimal.Decimal]:
    """Return what a text is worth, with a point or a comma as its decimal mark."""
    percent, found = text.endswith("%"), []
    text = re.sub(r"(?<=\d)[\s'](?=\d{3})", "", text.removesuffix("%").strip())
    for mark, group in (".,", ",."):
        digits = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d+)?"
        if re.fullmatch(rf"[-+]?(?=[{mark}]?\d){digits}(?:[eE][-+]?\d{{1,3}})?", text):
            plain = text.replace(group, "").replace(mark, ".")
            found.append(decimal.Decimal(plain) / 100 if percent else decimal.Decimal(plain))
    return list(dict.fromkeys(found))


def _lost_digits(text: str, number: decimal.Decimal) -> int:
    if "e" in text.lower():
        # A spreadsheet shows six digits, less any zeros at their end.
        return max(0, number.adjusted() + 1 - max(6, len(number.as_tuple().digits)))
    return max(0, number.adjusted() + 1 - 15)


def _is_rounded(original: str, found: str) -> bool:
    for before, after in itertools.product(_numbers(original), _numbers(found)):
        shown = len(after.as_tuple().digits) if "e" in found.lower() else 15
        if abs(before - after) < decimal.Decimal(10) ** (after.adjusted() + 1 - shown):
            return True
    return False


def _date_parts(text: str) -> list[int]:
    """Return the numbers in a text that could be a date or a time, with months as numbers."""
    parts = []
    for word in re.findall(r"\d+|[^\d\s/.,:-]+", text.lower()):
        if word.isdecimal():
            parts.append(int(word))
        elif months := [n for n, names in enumerate(_MONTH_NAMES, 1) if re.match(names, word)]:
            parts.append(months[0])
        elif word not in ("am", "pm"):
            return []
    return parts


def _shown_parts(found: str) -> list[int]:
    if re.fullmatch(r"[2-6]\d{4}", found):
        day = _DAY_ZERO + datetime.timedelta(int(found))
        return [day.day, day.month, day.year]
    return _date_parts(found)


def _is_date_of(original: str, found: str) -> bool:
    before, after = _date_parts(original), _shown_parts(found)
    years = {part % 100 for part in after if part > 1900} | {part + 2000 for part in after}
    return _looks_like_date(found) and len(before) > 1 and set(before) <= {*after, *years}


def _looks_like_date(found: str) -> bool:
    # A date is shown with a month's name or a year; 2-1 for 1-2 is somebody's edit.
    return len(_shown_parts(found)) > (1 if re.search(r"[a-zA-Z:]", found) else 2)


def _date_guesses(found: str) -> Iterator[str]:
    parts = _shown_parts(found)[:3]
    if len(parts) < 2:
        return
    spellings = [
        dict.fromkeys(
            [f"{n:0{digits}}" for n in (part, part % 100) for digits in (2, 1, 3)]
            + [case(m) for m in _MONTHS[part - 1 : part] for case in (str.upper, str.title)]
        )
        for part in parts
    ]
    for count in range(2, len(parts) + 1):
        for chosen in itertools.permutations(spellings, count):
            for words, mark in itertools.product(itertools.product(*chosen), [*"-/.:", ""]):
                yield mark.join(words)
