"""Reading numbers and dates from a cell, however a spreadsheet has formatted them."""

import datetime
import re
from decimal import Decimal

# A spreadsheet keeps a date as the number of days since this one.
DAY_ZERO = datetime.datetime(1899, 12, 30)

# How each month's name begins, in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTH_PATTERNS = (
    "jan|ene|gen",
    "f[eé][bv]",
    "m[aä]r|mrz|mrt",
    "a[pvb]r",
    "ma[yig]|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ao[uû]|ago",
    "se[pt]",
    "o[ckut]t",
    "nov",
    "d[eéi][cz]",
)


def numbers(text: str) -> list[Decimal]:
    """Return the values that a text can have, with a point or a comma as its decimal mark."""
    is_percentage = text.endswith("%")
    text = text.removesuffix("%").strip()
    # A space or an apostrophe can only separate thousands.
    text = re.sub(r"(?<=\d)[\s'](?=\d{3})", "", text)

    values = []
    for decimal_mark, separator in [(".", ","), (",", ".")]:
        if re.fullmatch(_number_pattern(decimal_mark, separator), text):
            value = Decimal(text.replace(separator, "").replace(decimal_mark, "."))
            values.append(value / 100 if is_percentage else value)
    return list(dict.fromkeys(values))


def count(text: str) -> int | None:
    """Return the whole number in a cell, or the smaller if it can be read in two ways."""
    values = numbers(text.strip())
    counts = [int(value) for value in values if value == value.to_integral() and 0 <= value < 10**9]
    return min(counts, default=None)


def date_parts(text: str) -> list[int]:
    """Return the numbers in a date or a time, with months as numbers. Other text has none."""
    parts = []
    for word in re.findall(r"\d+|[^\d\s/.,:-]+", text.lower()):
        if word.isdecimal():
            parts.append(int(word))
        elif month := _month_number(word):
            parts.append(month)
        elif word not in ("am", "pm"):
            return []
    return parts


def saved_date_parts(text: str) -> list[int]:
    """Like `date_parts`, but also read a date that was saved as a number of days."""
    if re.fullmatch(r"[2-6]\d{4}", text):
        date = DAY_ZERO + datetime.timedelta(days=int(text))
        return [date.day, date.month, date.year]
    return date_parts(text)


def _number_pattern(decimal_mark: str, separator: str) -> str:
    sign = r"[-+]?"
    has_a_digit = rf"(?=[{decimal_mark}]?\d)"
    grouped_digits = rf"[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+"
    whole_part = rf"(?:\d*|{grouped_digits})"
    decimals = rf"(?:[{decimal_mark}]\d+)?"
    exponent = r"(?:[eE][-+]?\d{1,3})?"
    return sign + has_a_digit + whole_part + decimals + exponent


def _month_number(word: str) -> int | None:
    for number, pattern in enumerate(_MONTH_PATTERNS, start=1):
        if re.match(pattern, word):
            return number
    return None
