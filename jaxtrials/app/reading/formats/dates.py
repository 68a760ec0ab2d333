"""Writing the dates and times of SAS, Stata and SPSS as text.

Each is stored as a number, and only its display format says what the number counts.
"""

import datetime
import math
import re
from collections.abc import Callable, Sequence

from jaxtrials.data.cells import Cell, as_cell

Converter = Callable[[float], Cell]

_SAS_AND_STATA_ORIGIN = datetime.datetime(1960, 1, 1)
_SPSS_ORIGIN = datetime.datetime(1582, 10, 14)
_DAY = 86400  # In seconds.
_LONGEST_TIME = 10 * 365 * _DAY  # A greater one is a date and time, of which the time is shown.

# The names of SAS's and SPSS's formats, without their widths.
_is_sas_date = re.compile(
    r"DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(?:WEEK|WORD)DAT[EX]|"
    r"(?:IS|E|B)8601DA|NLDATE[A-Z]*|EURDF(?:DD|DE|MY|WDX|WKX)|JULIAN|JULDAY|WEEK[UVW]|"
    r"YEAR|QTRR?|MONTH|MONNAME|DAY|WEEKDAY|DOWNAME"
).fullmatch
_is_sas_datetime = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|(?:IS|E|B)8601(?:D[NTXZ]|LX)|"
    r"NLDATM[A-Z]*|EURDFDT"
).fullmatch
_is_sas_time = re.compile(
    r"TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|NLTIME|NLTIMAP|(?:IS|E|B)8601(?:T[MXZ]|LZ)"
).fullmatch
_is_spss_date = re.compile(r"[AEJS]?DATE|MOYR|QYR|WKYR").fullmatch
_is_spss_datetime = re.compile(r"DATETIME|YMDHMS").fullmatch
_is_spss_time = re.compile(r"[DM]?TIME").fullmatch

_STATA_FORMAT = re.compile(r"%-?(?:t(?P<unit>[cCdwmqh])|d)(?P<details>.*)")
_shows_only_time = re.compile(r"(?:[Hh][Hh]|MM|mm|SS|ss?|[AaPp]\.?[Mm]|[:._! ])+").fullmatch
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}


def with_dates(cells: Sequence[Cell], display_format: str, kind: str) -> list[Cell]:
    """Return a column's cells, as text if its format is that of a date or a time.

    >>> with_dates([23000.0, ""], "%tdDD/NN/CCYY", "dta")
    ['2022-12-21', '']
    >>> with_dates([7200.0, 93600.0, -1800.0], "TIME8.", "xport")
    ['02:00:00', '26:00:00', '-00:30:00']
    """
    name = display_format.upper().rstrip("0123456789.")
    if kind == "dta":
        convert = _stata_converter(display_format)
    elif kind == "sav":
        convert = _spss_converter(name)
    else:
        convert = _sas_converter(name)

    if convert is None:
        return list(cells)
    text_of = {cell: _converted(cell, convert) for cell in set(cells)}
    return [text_of[cell] for cell in cells]


def _converted(cell: Cell, convert: Converter) -> Cell:
    if isinstance(cell, str):
        return cell
    try:
        return convert(cell)
    except (OverflowError, ValueError):  # A code such as 99999999 is no date, and stays as it is.
        return cell


def _sas_converter(name: str) -> Converter | None:
    if _is_sas_date(name):
        return lambda days: _date(days, _SAS_AND_STATA_ORIGIN)
    if _is_sas_datetime(name):
        return lambda seconds: _datetime(seconds, _SAS_AND_STATA_ORIGIN)
    if _is_sas_time(name):
        return lambda seconds: _time(seconds, _SAS_AND_STATA_ORIGIN)
    return None


def _spss_converter(name: str) -> Converter | None:
    if _is_spss_date(name):
        return lambda seconds: _date(seconds / _DAY, _SPSS_ORIGIN)
    if _is_spss_datetime(name):
        return lambda seconds: _datetime(seconds, _SPSS_ORIGIN)
    if _is_spss_time(name):
        return lambda seconds: _time(seconds, _SPSS_ORIGIN)
    return None


def _stata_converter(display_format: str) -> Converter | None:
    """Return a converter, by which a week, a month, a quarter or a half-year is its first day."""
    match = _STATA_FORMAT.fullmatch(display_format)
    if match is None:
        return None

    unit = (match["unit"] or "d").lower()
    if unit == "d":
        return lambda days: _date(days, _SAS_AND_STATA_ORIGIN)
    if unit == "w":
        return _stata_week
    if unit in _STATA_MONTHS:
        return lambda periods: _stata_month(math.floor(periods) * _STATA_MONTHS[unit])
    convert = _time if _shows_only_time(match["details"]) else _datetime
    return lambda milliseconds: convert(milliseconds / 1000, _SAS_AND_STATA_ORIGIN)


def _stata_week(weeks: float) -> Cell:
    years, week = divmod(math.floor(weeks), 52)  # Each of Stata's years has 52 weeks.
    return _date(7 * week, datetime.datetime(1960 + years, 1, 1))


def _stata_month(months: int) -> Cell:
    years, month = divmod(months, 12)
    return as_cell(datetime.date(1960 + years, month + 1, 1))


def _date(days: float, origin: datetime.datetime) -> Cell:
    return as_cell(origin + datetime.timedelta(days=math.floor(days)))


def _datetime(seconds: float, origin: datetime.datetime) -> Cell:
    return as_cell(origin + datetime.timedelta(seconds=seconds))


def _time(seconds: float, origin: datetime.datetime) -> Cell:
    """Return a time whose hours go on past 24, since it may be a duration."""
    if abs(seconds) > _LONGEST_TIME:
        return _datetime(seconds, origin)
    duration = datetime.timedelta(seconds=abs(seconds))
    hours = duration // datetime.timedelta(hours=1)
    _, _, minutes_and_seconds = str(duration).partition(":")
    sign = "-" if seconds < 0 else ""
    return f"{sign}{hours:02}:{minutes_and_seconds}"
