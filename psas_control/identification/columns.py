"""Which column of a table is time and which are channels, for files and pandas alike."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_count, as_positive
from psas_control.base.errors import warn
from psas_control.identification.recording import Recording
from psas_control.identification.time_axis import TableError, Where, clean_time

Key = int | str
Keys = Key | Sequence[Key] | None

TIME_UNIT = r"[munµμp]?s|m?secs?|(?:milli|micro|nano)?seconds?|min(?:ute)?s?|h|hrs?|hours?|d|days?"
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
_COUNTER_NAME = re.compile(r"|#|n|no|nr|i|id|idx|index|row|record|frame|scan|samples?|unnamed: 0")
_BRACKETED = re.compile(r"\s*(?:[(\[]([^()\[\]]*)[)\]]|(?<=\w)\s*/\s*(\S+))\s*$")


@dataclass(frozen=True, eq=False)
class Column:
    """A column whose cells are read on demand, so that a fault in an unused one is no obstacle.

    `kind` is "number", "clock" (dates or times of day, read as seconds) or "text".
    """

    name: str
    kind: str
    read: Callable[[], Array]
    unit: str = ""

    @cached_property
    def values(self) -> Array:
        return self.read()

    @property
    def bare_name(self) -> str:
        """The name without case, unit or punctuation."""
        return re.sub(r"[\s_.\-]+", " ", _BRACKETED.sub("", self.name)).strip().casefold()

    @property
    def time_unit(self) -> str:
        if self.kind == "clock":
            return "s"
        bracket = _BRACKETED.search(self.name)
        word = re.search(rf"(?:^| )({TIME_UNIT}|years?|frame)$", self.bare_name)
        written = bracket and (bracket[1] or bracket[2])
        return (
            self.unit or (written if written and not written.isdigit() else word and word[1]) or ""
        )


def recording_from_columns(
    columns: list[Column], time: Key | None, channels: Keys, dt: float | None, where: Where
) -> Recording:
    """Choose time and channels. `where` names a row in messages."""
    if time is not None and dt is not None:
        raise TypeError("give time= (a column) or dt= (a sampling interval), not both")
    chosen = None if channels is None else find_columns(columns, channels)
    others = [column for column in columns if column not in (chosen or [])]
    clock = _guess_time(others, dt) if time is None else _find(columns, time)
    if chosen is None:
        chosen = [c for c in columns if c is not clock and _is_channel(c, clock)]
    if not chosen:
        raise TableError(
            f"no channel is left among the columns {[c.name for c in columns]}; "
            "name one with channels="
        )
    signals = np.array([column.values for column in chosen])
    if clock is None or dt is not None:
        times, unit = _count_samples(signals.shape[1], dt)
    else:
        times, rows, unit = clean_time(clock.name, clock.values, clock.time_unit, where,
                                       is_clock=clock.kind == "clock")  # fmt: skip
        _refuse_stacked(clock, chosen)
        signals = signals[:, rows]
    labels, units = [c.name for c in chosen], [c.unit for c in chosen]
    return Recording(times, signals, labels, units=units, time_unit=unit)


def find_columns(columns: list[Column], keys: Key | Sequence[Key]) -> list[Column]:
    """Return the columns with these names or positions."""
    several = [keys] if isinstance(keys, str | int | np.integer) else keys
    return [_find(columns, key) for key in several]


def _find(columns: list[Column], key: Key) -> Column:
    if isinstance(key, str):
        wanted = key.strip().casefold()
        matches = (
            [c for c in columns if c.name == key]
            or [c for c in columns if wanted in (c.name.casefold(), c.bare_name)]
            or [c for c in columns if wanted == f"{c.name} ({c.unit})".casefold()]
        )
    else:
        index = as_count(key, "a column's index", -len(columns))
        matches = columns[index:][:1]
    if len(matches) != 1:
        names = ", ".join(f"{i}: {column.name!r}" for i, column in enumerate(columns[:40]))
        raise TableError(f"{key!r} does not name one column; give a name or an index from {names}")
    return matches[0]


def _count_samples(count: int, dt: float | None) -> tuple[Array, str]:
    if dt is not None:
        return np.arange(count, dtype=float) * as_positive(dt, "dt"), ""
    warn("found no time column, so time is the sample index; give dt= or time= to set it")
    return np.arange(count, dtype=float), "samples"


def _guess_time(columns: list[Column], dt: float | None) -> Column | None:
    """Prefer a column that says that it is time to one that merely rises."""
    numbers = [column for column in columns if column.kind == "number"]
    named = [c for c in numbers if _TIME_NAME.fullmatch(c.bare_name)]
    named = [c for c in named if _advance(c) != 0] or named
    if named and (_advance(named[0]) > 0 or not any(c.kind == "clock" for c in columns)):
        return named[0]
    if clocks := [column for column in columns if column.kind == "clock"]:
        return clocks[0]
    likely = [c for c in numbers if _MAYBE_TIME_NAME.fullmatch(c.bare_name)]
    # A row number often stands before the time.
    leading = numbers[1::-1] if numbers and _counts_rows(numbers[0]) else numbers[:1]
    least = 0.9 if dt is None else 1
    return next((column for column in likely + leading if abs(_advance(column)) >= least), None)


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
    return bool((np.diff(column.values) == 1).all())


def _is_channel(column: Column, clock: Column | None) -> bool:
    """Leave out text, empty columns, row numbers and further clocks."""
    if column.kind != "number":
        return False
    if _TIME_NAME.fullmatch(column.bare_name):  # "Tempo" is also a speed, and "X axis" a sensor.
        return clock is not None and _goes_up_and_down(column)
    if clock is not None and _DATE_PART.fullmatch(column.bare_name):
        return False
    if clock is not None and clock.kind == "number" and np.array_equal(column.values, clock.values):
        return False
    if _MAYBE_TIME_NAME.fullmatch(column.bare_name) or _COUNTER_NAME.fullmatch(column.bare_name):
        return _advance(column) < 1
    return not _counts_rows(column)


def _refuse_stacked(clock: Column, channels: list[Column]) -> None:
    """Refuse rows that take turns between sensors, which would pass for rounded times."""
    run = int(np.argmax(clock.values != clock.values[0]))
    blocks = len(clock.values) // max(run, 1)
    if run < 2 or blocks < 8 or np.ptp(clock.values[: blocks * run].reshape(-1, run), axis=1).any():
        return
    for column in channels:
        values = column.values
        within = np.abs(np.diff(values)).mean()
        if np.abs(values[run:] - values[:-run]).mean() < within / 2:
            raise TableError(
                f"each time stands on {run} rows, and {column.name!r} jumps between them as if "
                "they were different sensors; give each sensor a column, or give dt= if the rows "
                "do follow one another"
            )
