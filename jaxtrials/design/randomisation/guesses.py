"""Guessing what a cell was before a spreadsheet saved it.

`originals` are the texts that the user has given, as they were first typed.
"""

import contextlib
import datetime
import decimal
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

from jaxtrials.design.randomisation import cell_values, cells
from jaxtrials.design.randomisation.logged_rule import to_15_digits, x_text
from jaxtrials.design.randomisation.storage import TIME_FORMAT

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE_SEPARATORS = ("-", "/", ".", ":", "")
_TIME_OF_DAY = re.compile(
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"\s*(?P<half>[ap]m)?(?:z|\+00:?00)?",
    re.IGNORECASE,
)
_JSON_STRING = re.compile(r'"((?:[^"\\]|\\.)*)"')
_MINUS_SIGN = "\u2212"
_SECONDS_IN_A_DAY = 86_400
_MOST_LEADING_ZEROS = 16
_MOST_LOST_DIGITS = 5


def ids_or_seeds(saved: str, originals: Sequence[str] = (), *, width: int = 0) -> Iterator[str]:
    """Yield what an id or a seed may have been, likeliest first.

    `width` is the length of a neighbouring id, which suggests how many leading zeros were lost.
    """
    text = saved.strip()
    if text.isdecimal():
        yield text.zfill(width)
    yield text
    yield from (original for original in originals if cells.can_become(original, text))

    yield from ("'" + text, text.lstrip("'"), text.removeprefix("="))
    for english, translations in cells.TRUTH_WORDS.items():
        if text.lower() in translations:
            yield from (english, english.title(), english.upper())
    for number in cell_values.numbers(text):
        yield from _number_spellings(number)

    yield from originals
    yield from _date_spellings(text)
    for number in cell_values.numbers(text):
        yield from _before_rounding(text, number)


def measurements(saved: str, originals: Sequence[str]) -> list[str]:
    """Return what a log's x may have been."""
    cleaned = saved.strip().lstrip("'").replace(_MINUS_SIGN, "-")
    texts = [cleaned, *originals]
    values = [float(number) for text in texts for number in cell_values.numbers(text)]
    rounded = [to_15_digits(value) for value in values]
    return list(dict.fromkeys(x_text(value) for value in values + rounded))


def times(saved: str) -> Iterator[str]:
    """Yield what a log's time may have been, likeliest first."""
    text = saved.strip()
    if re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", text):
        yield text
        return

    is_number_of_days = re.fullmatch(r"\d{5}(?:[.,]\d+)?", text)
    candidates = _times_from_days(text) if is_number_of_days else _times_from_date(text)
    for time in candidates:
        yield time.strftime(TIME_FORMAT)


def scheme_with_originals(scheme_text: str, originals: Sequence[str]) -> str:
    """Put labels back into a scheme's JSON where their characters were lost, in the order given."""
    used: list[str] = []

    def restored(quoted: re.Match[str]) -> str:
        saved = quoted[1]
        matches = [text for text in originals if cells.cause(text, saved) == cells.CHARACTERS_LOST]
        if not matches:
            return quoted[0]
        # Two labels can come to look alike, so take the first of those that are least used.
        chosen = min(matches, key=used.count)
        used.append(chosen)
        return json.dumps(chosen, ensure_ascii=False)

    return _JSON_STRING.sub(restored, scheme_text)


def _number_spellings(number: Decimal) -> Iterator[str]:
    """Yield the texts that a spreadsheet may have taken for this number."""
    normalised = number.normalize(decimal.Context(prec=99))
    plain = f"{normalised:f}"
    for n_zeros in range(_MOST_LEADING_ZEROS + 1):
        yield "0" * n_zeros + plain
    yield from ("+" + plain, plain + "0", plain + "00", plain + ".0", plain + ".00")

    # An id such as 12E3 is taken for 12,000.
    n_trailing_zeros = len(plain) - len(plain.rstrip("0"))
    for power in range(n_trailing_zeros + 1):
        mantissa = plain[: len(plain) - power]
        for letter, width in itertools.product("Ee", (1, 2, 3)):
            yield f"{mantissa}{letter}{power:0{width}}"


def _before_rounding(text: str, number: Decimal) -> Iterator[str]:
    """Yield the whole numbers that a spreadsheet shows as this one, if they are few enough."""
    is_scientific = "e" in text.lower()
    n_kept = cells.DIGITS_KEPT
    if is_scientific:
        # A spreadsheet shows six digits, less any zeros at their end.
        n_kept = max(6, len(number.as_tuple().digits))
    n_lost = number.adjusted() + 1 - n_kept
    if not 0 < n_lost <= _MOST_LOST_DIGITS:
        return

    # Scientific notation is rounded, whereas digits after the fifteenth are cut off.
    span = 10**n_lost
    lowest = int(number) - span // 2 if is_scientific else int(number)
    for candidate in range(lowest, lowest + span + 1):
        yield str(candidate)


def _date_spellings(saved: str) -> Iterator[str]:
    """Yield the texts that a spreadsheet may have taken for this date."""
    parts = cell_values.saved_date_parts(saved)[:3]
    spellings = [_part_spellings(part) for part in parts]
    for n_parts in range(2, len(parts) + 1):
        for arrangement in itertools.permutations(spellings, n_parts):
            for words in itertools.product(*arrangement):
                yield from (separator.join(words) for separator in _DATE_SEPARATORS)


def _part_spellings(part: int) -> list[str]:
    """Return the ways to write a day, a month or a year."""
    spellings = [f"{value:0{width}}" for value in (part, part % 100) for width in (2, 1, 3)]
    if 1 <= part <= 12:
        month = _MONTHS[part - 1]
        spellings += [month.upper(), month.title()]
    return list(dict.fromkeys(spellings))


def _times_from_days(text: str) -> Iterator[datetime.datetime]:
    """Yield the times within rounding error of a number of days, nearest first."""
    days = text.replace(",", ".")
    shown = cell_values.DAY_ZERO + datetime.timedelta(days=float(days))
    _, _, decimals = days.partition(".")
    largest_error = _SECONDS_IN_A_DAY // 10 ** len(decimals) + 1
    for offset in sorted(range(-largest_error, largest_error + 1), key=abs):
        yield shown + datetime.timedelta(seconds=offset)


def _times_from_date(text: str) -> Iterator[datetime.datetime]:
    """Yield the times that a date may stand for, with its day, month and year in any order."""
    hour, minute, second = _time_of_day(text)
    date_text = _TIME_OF_DAY.sub("", text).rstrip("T, ")

    readings = []
    for year, month, day in itertools.permutations(cell_values.date_parts(date_text), 3):
        if year < 100:
            year += 2000
        with contextlib.suppress(ValueError, OverflowError):
            readings.append(datetime.datetime(year, month, day, hour, minute, second))

    offsets: Sequence[int]
    if second:
        offsets = [0]
    elif hour or minute:
        # Seconds that are not shown may have been cut off, rounded, or saved again as 00.
        offsets = [*range(60), *range(-30, 0)]
    else:
        offsets = range(_SECONDS_IN_A_DAY)

    for offset, reading in itertools.product(offsets, dict.fromkeys(readings)):
        yield reading + datetime.timedelta(seconds=offset)


def _time_of_day(text: str) -> tuple[int, int, int]:
    """Return the hour, minute and second in a text, with 0 for any that it does not show."""
    clock = _TIME_OF_DAY.search(text)
    if clock is None:
        return 0, 0, 0

    hour = int(clock["hour"])
    if clock["half"]:
        hour %= 12
        if clock["half"].lower() == "pm":
            hour += 12
    return hour, int(clock["minute"]), int(clock["second"] or 0)
