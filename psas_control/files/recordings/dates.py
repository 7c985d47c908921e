"""Dates and times of day, read as seconds."""

import array
import datetime as dt
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.files.recordings.numbers import is_missing
from psas_control.identification.time_axis import TableError, Where

HOUR = 3600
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
_COMPACT = re.compile(
    r"\s*((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[T_ -]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)?Z?)?\s*"
)


def clock_parts(cell: str) -> tuple[bool, bool]:
    """Return two booleans for a cell: whether it has a date, and whether it has a time of day."""
    match = _STAMP.fullmatch(cell.strip()[:100])
    if match is None:
        return False, False
    return bool(match["date"]), bool(match["first"])


def is_clock(cell: str) -> bool:
    """Return whether a cell holds a date, a time of day, or both."""
    return any(clock_parts(cell))


def spelled_out(cell: str) -> str:
    """Return a cell with a compact date expanded: 20240305120000 becomes 2024-03-05 12:00:00.

    Any other cell is returned unchanged.
    """
    match = _COMPACT.fullmatch(cell)
    return cell if match is None else "{}-{}-{} {}:{}:{}".format(*match.groups("00"))


def fits_format(cells: Sequence[str], time_format: str) -> BoolArray:
    """Return, for each cell, whether it is a time in the `strptime` format `time_format`."""
    return np.asarray(_parsed(cells, time_format).notna())


def _parsed(cells: Sequence[str], time_format: str) -> Any:
    """Return the cells as pandas timestamps in UTC, with NaT where the format does not fit."""
    import pandas as pd  # Slow to import, so only on demand.

    stamps = [cell.strip() for cell in cells]
    return pd.to_datetime(stamps, format=time_format, errors="coerce", utc=True)


def read_clock(blocks: Iterable[list[str]], time_format: str | None, at: Where) -> Array:
    """Convert a column of dates or times to seconds since the earliest time.

    An empty cell gives NaN. `blocks` yields the column's cells in batches. ``at(index)`` quotes a
    cell for an error message.
    """
    if time_format:
        seconds = _read_in_format(blocks, time_format, at)
    else:
        seconds = _read_without_format(itertools.chain.from_iterable(blocks), at)
    return seconds - np.fmin.reduce(seconds)


def _read_in_format(blocks: Iterable[list[str]], time_format: str, at: Where) -> Array:
    """Parse cells with the format `time_format`, and return seconds since the first time."""
    parts: list[Any] = []
    for cells in blocks:
        times = _parsed(cells, time_format)
        for index in np.flatnonzero(times.isna()).tolist():
            if not is_missing(cells[index]):
                index += sum(map(len, parts))
                raise TableError(f"{at(index)} does not match time_format={time_format!r}")
        parts.append(times.tz_localize(None).to_numpy())
    times = np.concatenate(parts)
    first = times[np.argmin(np.isnat(times))]
    seconds = (times - first) / np.timedelta64(1, "s")
    has_date = re.search("%[djYyxc]", time_format)
    return seconds if has_date else _unwrapped(seconds, DAY)


def _read_without_format(cells: Iterable[str], at: Where) -> Array:
    """Parse dates and times in any usual notation, and return seconds since a common origin."""
    dates: dict[str | None, int] = {}  # A code for each distinct date. None stands for no date.
    seconds = array.array("d")
    codes = array.array("i")
    rollover = DAY
    for index, cell in enumerate(cells):
        if is_missing(cell):
            seconds.append(np.nan)
            codes.append(0)
            continue
        match = _STAMP.fullmatch(spelled_out(cell).strip()[:100])
        # Either every cell has a date, or none has.
        if match is None or (dates and (match["date"] is None) != (None in dates)):
            raise TableError(f"cannot read {at(index)} as a time; mend it, or give time_format=")
        if match["first"] and not (match["third"] or match["date"] or match["half"]):
            if not match["fraction"]:
                raise TableError(
                    f"{at(index)} may be hours or minutes; give time_format='%H:%M' or '%M:%S'"
                )
            rollover = HOUR  # 10:30.5 can only be minutes and seconds.
        codes.append(dates.setdefault(match["date"], len(dates)))
        seconds.append(_time_of_day(match, in_minutes=rollover == HOUR and not match["third"]))
    written_dates = [date for date in dates if date]
    if written_dates:
        return _with_dates(written_dates, np.asarray(codes), np.asarray(seconds), at)
    return _unwrapped(np.asarray(seconds), rollover)


def _time_of_day(match: re.Match[str], in_minutes: bool) -> float:
    """Return the time of day in a regex match as seconds since midnight, converted to UTC.

    With `in_minutes`, a time such as 10:30.5 is read as minutes and seconds.
    """
    if not match["first"]:
        return 0.0
    first = int(match["first"])
    second = int(match["second"])
    fraction = float("0." + (match["fraction"] or "0"))
    if in_minutes:
        return 60 * first + second + fraction
    if match["half"]:
        first %= 12
        if match["half"] in "pP":
            first += 12
    zone = (match["zone"] or "+00").replace(":", "")
    offset_minutes = 60 * int(zone[1:3]) + int(zone[3:] or 0)
    if zone[0] == "-":
        offset_minutes = -offset_minutes
    return HOUR * first + 60 * (second - offset_minutes) + int(match["third"] or 0) + fraction


def _unwrapped(seconds: Array, rollover: float) -> Array:
    """Return the clock readings `seconds`, unwrapped in place so that they keep increasing.

    A clock without a date restarts from zero every `rollover` seconds: at midnight, or on the hour.
    """
    known = ~np.isnan(seconds)
    rolls_over = np.diff(seconds[known], prepend=-np.inf) < -0.75 * rollover
    seconds[known] += rollover * np.cumsum(rolls_over)
    return seconds


def _with_dates(dates: list[str], codes: IntArray, seconds: Array, at: Where) -> Array:
    """Combine each sample's date and time of day into seconds since 00:00 on the first day.

    Sample i has the date ``dates[codes[i]]``. Raise TableError if the samples do not reveal whether
    01/02 means 1 February or 2 January.
    """
    is_order_known = "." in dates[0] or dates[0][:4].isdecimal()  # 05.03.2024 or 2024-03-05
    orders = [True] if is_order_known else [True, False]
    days = [
        np.array([_day_number(date, day_first) for date in dates])[codes] for day_first in orders
    ]
    readings = [(day - day[0]) * DAY + seconds for day in days if not np.isnan(day).any()]
    if not readings:
        bad = max(int(np.isnan(day).argmax()) for day in days)
        raise TableError(f"cannot read the date in {at(bad)}; mend it, or give time_format=")
    if len(readings) == 1 or np.array_equal(readings[0], readings[1], equal_nan=True):
        return readings[0]
    # Read the wrong way round, the step from one day to the next is a month.
    steps = [np.abs(np.diff(reading[~np.isnan(reading)])) for reading in readings]
    even = [step.any() and step.max() <= 5 * np.median(step[step > 0]) for step in steps]
    if sum(even) == 1:
        return readings[even.index(True)]
    differing = int(np.argmax(np.abs(readings[0] - readings[1]) > 0))
    raise TableError(
        f"{at(differing)} may have the day or the month first; give time_format=, for example "
        "'%d/%m/%Y %H:%M:%S'"
    )


def _day_number(date: str, day_first: bool) -> float:
    """Return a date as a count of days, as `date.toordinal` does; NaN if there is no such date."""
    numbers = re.findall(r"\d+", date)
    if name := re.search(_MONTH, date, re.IGNORECASE):
        day = numbers[0]
        month = str(_MONTHS.index(name[0][:3].lower()) + 1)
        year = numbers[1]
    elif len(numbers[0]) == 4:
        year, month, day = [*numbers, "1"][:3]
    elif day_first:
        day, month, year = numbers
    else:
        month, day, year = numbers[:3]
    century = 0
    if len(year) != 4:
        century = 1900 if int(year) > 68 else 2000  # The same rule as strptime's.
    try:
        return dt.date(century + int(year), int(month), int(day)).toordinal()
    except ValueError:
        return np.nan
