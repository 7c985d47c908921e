"""Which columns of a table are time, and which of them belongs to each channel."""

import itertools
import re

import numpy as np

from psas_control.identification.columns import TIME_UNIT, Column, bare

_TIME_NAME = re.compile(
    r"(?:(?:elapsed|rel|relative|abs|absolute|unix|epoch|utc|local|sample|test|run|log|date) ?)?"
    r"(?:time ?(?:stamp)?s?|zeit(?:stempel)?|uhrzeit|temps|tiempo|tempo|tijd|tid|czas|aika"
    r"|время|时间|時間|時刻|시간|elapsed|epoch|millis|micros|x axis|x value)"
    rf"(?: (?:in )?(?:{TIME_UNIT}|utc|elapsed))?"
)
# These may as well be a temperature, a position or a part of a date: their values decide.
_MAYBE_TIME_NAME = re.compile(
    rf"(?:t )?(?:{TIME_UNIT})|t|ts|date|datum|years?|months?|weeks?|m?jd|(?:.* )?time(?: .*)?"
)
_DATE_PART = re.compile("year|month|day|hour|minute|second")
_COUNTER_NAME = re.compile(
    r"|#|n|no|nr|i|id|idx|index|row|record|frame ?#?|scan|samples?|unnamed: 0"
)
_REPEATED = re.compile(r"(?: \(\d+\)|\.\d+)$")  # as we and pandas number equal names


def is_time_name(name: str) -> bool:
    return name == "t" or _TIME_NAME.fullmatch(bare(name)) is not None


def guess_time(columns: list[Column], dt: float | None) -> Column | None:
    """Prefer a column that says that it is time to one that merely rises."""
    numbers = [column for column in columns if column.kind == "number"]
    named = [c for c in numbers if _TIME_NAME.fullmatch(c.bare_name)]
    named = [c for c in named if _advance(c) != 0] or named
    if named and (_advance(named[0]) > 0 or not any(c.kind == "clock" for c in columns)):
        return named[0]
    if clocks := [column for column in columns if column.kind == "clock"]:
        return clocks[0]
    likely = list(filter(_may_be_time, numbers))
    leading = numbers[:1]
    if numbers and _counts_rows(numbers[0]):  # which is time only if nothing else can be
        unnamed = [c for c in numbers[2:] if c.name.startswith("column ")]
        leading = [*numbers[1:2], *unnamed, numbers[0]]
    least = 0.9 if dt is None else 1
    return next((column for column in likely + leading if abs(_advance(column)) >= least), None)


def has_real_time(columns: list[Column]) -> bool:
    """Say whether some column is time, and no mere count of the rows."""
    clock = guess_time(columns, None)
    return clock is not None and (_may_be_time(clock) or not _counts_rows(clock))


def like_clocks(columns: list[Column], clock: Column) -> list[Column]:
    """Return the time columns of a table that repeats `clock` for each channel or run."""

    def family(index: int) -> str:
        """The name without its numbers, and without the name of the channel that follows."""
        name = _REPEATED.sub("", columns[index].name)
        for channel in columns[index + 1 : index + 2]:
            words = set(re.findall(r"[^\W_]+", channel.name)) - {"t", "time", "Time"}
            name = re.sub(r"[^\W_]+", lambda word: "0" if word[0] in words else word[0], name)  # noqa: B023
        return re.sub(r"(?:\d+\W*)+", "0", name)

    if not _may_be_time(clock) and not re.fullmatch(r"t ?\d+", clock.name):
        return [clock]
    own = columns.index(clock)
    return [
        column
        for index, column in enumerate(columns)
        if index == own
        or (
            column.kind == clock.kind
            and (_plain(column) == _plain(clock) or family(index) == family(own))
            and _advance(column) > 0.99
        )
    ]


def own_clock(columns: list[Column], clocks: list[Column], channel: Column) -> Column:
    """Return the one of several time columns that goes with a channel."""
    places = [columns.index(clock) for clock in clocks]
    place = columns.index(channel)
    if any(b - a == 1 for a, b in itertools.pairwise(places)):  # t1, t2, a1, a2
        number = re.findall(r"\d+", channel.name)[-1:]
        return next((c for c in clocks if re.findall(r"\d+", c.name)[-1:] == number), clocks[0])
    if places[-1] == len(columns) - 1 and places[0] > 0:  # a, t1, b, t2
        return clocks[int(np.searchsorted(places, place))]
    return clocks[max(int(np.searchsorted(places, place)) - 1, 0)]


def is_channel(column: Column, clock: Column | None) -> bool:
    """Leave out text, empty columns, row numbers and further clocks."""
    if column.kind != "number":
        return False
    if _TIME_NAME.fullmatch(column.bare_name):  # "Tempo" is also a speed, and "X axis" a sensor.
        return clock is not None and _goes_up_and_down(column)
    if clock is not None and _DATE_PART.fullmatch(column.bare_name):
        return False
    if clock and clock.kind == "number" and np.array_equal(column.values, clock.values, True):
        return False
    if _MAYBE_TIME_NAME.fullmatch(column.bare_name) or _COUNTER_NAME.fullmatch(column.bare_name):
        return _advance(column) < 1
    return not _counts_rows(column)


def _plain(column: Column) -> str:
    return re.sub(r"\d+", "0", _REPEATED.sub("", column.name))


def _may_be_time(column: Column) -> bool:
    is_named = any(p.fullmatch(column.bare_name) for p in (_TIME_NAME, _MAYBE_TIME_NAME))
    has_unit = re.fullmatch(TIME_UNIT, column.unit, re.IGNORECASE) and len(column.unit) > 1
    return bool(column.kind == "clock" or is_named or has_unit or column.unit == "s")


def _advance(column: Column) -> float:
    """Return 1 for values that only rise, -1 if they only fall, and near 0 if they oscillate."""
    values = column.values[np.isfinite(column.values)]
    steps = np.sign(np.diff(values))
    moves = np.count_nonzero(steps)
    if moves < 2:
        return 0.0
    # A sawtooth mostly rises too, but it returns again and again.
    returns = np.abs(np.diff(values))[steps == -np.sign(steps.sum())].sum() / np.ptp(values)
    return float(steps.sum() / moves) if returns < 1.5 else 0.0


def _goes_up_and_down(column: Column) -> bool:
    """A clock does not, even one that wraps around."""
    steps = np.sign(np.diff(column.values[np.isfinite(column.values)]))
    return bool(min((steps > 0).sum(), (steps < 0).sum()) > max(0.1 * np.count_nonzero(steps), 2))


def _counts_rows(column: Column) -> bool:
    steps = np.diff(column.values[np.isfinite(column.values)])
    return 2 * steps.size >= len(column.values) and bool((steps == 1).all())
