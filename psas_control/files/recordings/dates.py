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
    """Say whether a cell holds a date, and whether it holds a time of day."""
    match = _STAMP.fullmatch(cell.strip()[:100])
    return (False, False) if match is None else (bool(match["date"]), bool(match["first"]))


def is_clock(cell: str) -> bool:
    return any(clock_parts(cell))


def spelled_out(cell: str) -> str:
    """Write 20240305120000 as a date, since as a number it jumps at every full minute."""
    match = _COMPACT.fullmatch(cell)
    return cell if match is None else "{}-{}-{} {}:{}:{}".format(*match.groups("00"))


def fits_format(cells: Sequence[str], time_format: str) -> BoolArray:
    return np.asarray(_parsed(cells, time_format).notna())


def _parsed(cells: Sequence[str], time_format: str) -> Any:
    import pandas as pd  # which is slow to import

    stamps = [cell.strip() for cell in cells]
    return pd.to_datetime(stamps, format=time_format, errors="coerce", utc=True)


def read_clock(blocks: Iterable[list[str]], time_format: str | None, at: Where) -> Array:
    """Return seconds since the earliest cell, with NaN for an empty one. `at` cites a cell."""
    if time_format:
        seconds = _formatted(blocks, time_format, at)
    else:
        seconds = _recognised(itertools.chain.from_iterable(blocks), at)
    return seconds - np.fmin.reduce(seconds)


def _formatted(blocks: Iterable[list[str]], time_format: str, at: Where) -> Array:
    parts: list[Any] = []
    for cells in blocks:
        times = _parsed(cells, time_format)
        for index in np.flatnonzero(times.isna()).tolist():
            if not is_missing(cells[index]):
                index += sum(map(len, parts))
                raise TableError(f"{at(index)} does not match time_format={time_format!r}")
        parts.append(times.tz_localize(None).to_numpy())
    times = np.concatenate(parts)
    seconds = (times - times[np.argmin(np.isnat(times))]) / np.timedelta64(1, "s")
    return seconds if re.search("%[djYyxc]", time_format) else _unwrapped(seconds, DAY)


def _recognised(cells: Iterable[str], at: Where) -> Array:
    dates: dict[str | None, int] = {}  # None stands for no date.
    seconds = array.array("d")
    codes = array.array("i")
    cycle = DAY
    for index, cell in enumerate(cells):
        if is_missing(cell):
            seconds.append(np.nan)
            codes.append(0)
            continue
        match = _STAMP.fullmatch(spelled_out(cell).strip()[:100])
        if match is None or (dates and (match["date"] is None) != (None in dates)):
            raise TableError(f"cannot read {at(index)} as a time; mend it, or give time_format=")
        if match["first"] and not (match["third"] or match["date"] or match["half"]):
            if not match["fraction"]:
                raise TableError(
                    f"{at(index)} may be hours or minutes; give time_format='%H:%M' or '%M:%S'"
                )
            cycle = 3600
        codes.append(dates.setdefault(match["date"], len(dates)))
        seconds.append(_time_of_day(match, in_minutes=cycle != DAY and not match["third"]))
    if names := [date for date in dates if date]:
        return _with_dates(names, np.asarray(codes), np.asarray(seconds), at)
    return _unwrapped(np.asarray(seconds), cycle)


def _time_of_day(match: re.Match[str], in_minutes: bool) -> float:
    if not match["first"]:
        return 0.0
    first = int(match["first"])
    second = int(match["second"])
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
    known = ~np.isnan(seconds)
    seconds[known] += cycle * np.cumsum(np.diff(seconds[known], prepend=-np.inf) < -0.75 * cycle)
    return seconds


def _with_dates(names: list[str], codes: IntArray, seconds: Array, at: Where) -> Array:
    """Add the days, settling the order of day and month from the whole column."""
    orders = [True] if "." in names[0] or names[0][:4].isdecimal() else [True, False]
    days = [np.array([_day_number(name, order) for name in names])[codes] for order in orders]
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
    numbers = re.findall(r"\d+", date)
    if name := re.search(_MONTH, date, re.IGNORECASE):
        day = numbers[0]
        month = str(_MONTHS.index(name[0][:3].lower()) + 1)
        year = numbers[1]
    elif len(numbers[0]) == 4:
        year, month, day = [*numbers, "1"][:3]
    else:
        day, month, year = numbers if day_first else (numbers[1], numbers[0], numbers[2])
    century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
    try:
        return dt.date(century + int(year), int(month), int(day)).toordinal()
    except ValueError:
        return np.nan
