"""Dates and times of day, read as seconds."""

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from psas_control.base.arrays import Array, BoolArray
from psas_control.files.recordings.numbers import is_missing
from psas_control.identification.time_axis import TableError, Where

DAY = 86400
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<date>\d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d?|\d\d?(?P<b>[-/.])\d\d?(?P=b)(?:\d{4}|\d\d)"
    rf"|\d\d?\.?[- ]{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}|\d{{4}}-\d\d)"
)
_CLOCK = (
    r"(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,:](?P<fraction>\d+))?"
    r"\s?(?:(?P<half>[ap])\.?m\.?)?\s?(?:z|utc|gmt)?\s?(?P<zone>[-+]\d\d(?::?\d\d)?)?"
)
_STAMP = re.compile(rf"\[?(?:{_DATE})?(?:(?:^|(?<=\[)|[t_]|,?\s+){_CLOCK})?\]?", re.IGNORECASE)


def clock_parts(cell: str) -> tuple[bool, bool]:
    """Say whether a cell holds a date, and whether it holds a time of day."""
    match = _STAMP.fullmatch(cell.strip())
    return (False, False) if match is None else (bool(match["date"]), bool(match["first"]))


def is_clock(cell: str) -> bool:
    return any(clock_parts(cell))


def fits_format(cells: Sequence[str], time_format: str) -> BoolArray:
    return np.asarray(_parsed([cell.strip() for cell in cells], time_format).notna())


def _parsed(stamps: list[str], time_format: str) -> pd.DatetimeIndex:
    return pd.to_datetime(stamps, format=time_format, errors="coerce", utc=True)


def read_clock(cells: Sequence[str], time_format: str | None, where: Where) -> Array:
    """Return seconds since the earliest cell, with NaN for an empty one."""
    rows = np.array([row for row, cell in enumerate(cells) if not is_missing(cell)], dtype=int)
    stamps = [cells[row].strip() for row in rows]

    def at(index: int) -> str:
        return f"{stamps[index]!r:.60} at {where(rows[index])}"

    seconds = np.full(len(cells), np.nan)
    if stamps:
        found = _formatted(stamps, time_format, at) if time_format else _recognised(stamps, at)
        seconds[rows] = found - found.min()
    return seconds


def _formatted(stamps: list[str], time_format: str, at: Where) -> Array:
    times = _parsed(stamps, time_format)
    if times.hasnans:
        raise TableError(f"{at(times.isna().argmax())} does not match time_format={time_format!r}")
    seconds = np.asarray((times - times[0]) / pd.Timedelta(seconds=1), dtype=float)
    return seconds if re.search("%[djYyxc]", time_format) else _unwrapped(seconds, DAY)


def _recognised(stamps: list[str], at: Where) -> Array:
    dates: list[str] = []
    seconds, cycle = np.zeros(len(stamps)), DAY
    for index, stamp in enumerate(stamps):
        match = _STAMP.fullmatch(stamp)
        if match is None or (dates and bool(match["date"]) != bool(dates[0])):
            raise TableError(f"cannot read {at(index)} as a time; mend it, or give time_format=")
        dates.append(match["date"])
        if match["first"] and not (match["third"] or match["date"] or match["half"]):
            if not match["fraction"]:
                raise TableError(
                    f"{at(index)} may be hours or minutes; give time_format='%H:%M' or '%M:%S'"
                )
            cycle = 3600
        seconds[index] = _time_of_day(match, in_minutes=cycle != DAY and not match["third"])
    return _with_dates(dates, seconds, at) if dates[0] else _unwrapped(seconds, cycle)


def _time_of_day(match: re.Match[str], in_minutes: bool) -> float:
    if not match["first"]:
        return 0.0
    first, second = int(match["first"]), int(match["second"])
    fraction = float("0." + (match["fraction"] or "0"))
    if in_minutes:
        return 60 * first + second + fraction
    if match["half"]:
        first = first % 12 + 12 * (match["half"] in "pP")
    zone = (match["zone"] or "+00").replace(":", "")
    ahead = (60 * int(zone[1:3]) + int(zone[3:] or 0)) * (-1 if zone[0] == "-" else 1)
    return 3600 * first + 60 * (second - ahead) + int(match["third"] or 0) + fraction


def _unwrapped(seconds: Array, cycle: float) -> Array:
    """Carry a clock without a date past midnight, or past the hour."""
    return seconds + cycle * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -0.75 * cycle)


def _with_dates(dates: list[str], seconds: Array, at: Where) -> Array:
    """Add the days, settling the order of day and month from the whole column."""
    codes, names = pd.factorize(np.array(dates, dtype=object))
    orders = [True] if "." in names[0] else [True, False]
    days = [np.array([_day_number(name, order) for name in names])[codes] for order in orders]
    readings = [(day - day[0]) * DAY + seconds for day in days if not np.isnan(day).any()]
    if not readings:
        bad = max(int(np.isnan(day).argmax()) for day in days)
        raise TableError(f"cannot read the date in {at(bad)}; mend it, or give time_format=")
    if len(readings) == 1 or np.array_equal(*readings):
        return readings[0]
    # Read the wrong way round, the step from one day to the next is a month.
    steps = [np.abs(np.diff(reading)) for reading in readings]
    even = [step.max() <= 5 * np.median(step[step > 0]) for step in steps]
    if sum(even) == 1:
        return readings[even.index(True)]
    raise TableError(
        f"{at(int(np.argmax(readings[0] != readings[1])))} may have the day or the month first; "
        "give time_format=, for example '%d/%m/%Y %H:%M:%S'"
    )


def _day_number(date: str, day_first: bool) -> float:
    numbers = re.findall(r"\d+", date)
    if name := re.search(_MONTH, date, re.IGNORECASE):
        day, month, year = numbers[0], str(_MONTHS.index(name[0][:3].lower()) + 1), numbers[1]
    elif len(numbers[0]) == 4:
        year, month, day = [*numbers, "1"][:3]
    else:
        day, month, year = numbers if day_first else (numbers[1], numbers[0], numbers[2])
    century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
    try:
        return dt.date(century + int(year), int(month), int(day)).toordinal()
    except ValueError:
        return np.nan
