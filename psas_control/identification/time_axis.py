"""From a time column, as loggers write it, to times that increase."""

from collections.abc import Callable

import numpy as np

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.base.errors import warn

Where = Callable[[int], str]  # Turns a row's index into words for a message, such as "row 7".

# Unix times of the years 2001 to 2096, in seconds.
UNIX_RANGE = (1e9, 4e9)


class TableError(ValueError):
    """The error raised when tabular data cannot be read as a recording.

    If the data came from a file, the code that reads the file adds the file's name to the message.
    """


def clean_time(
    name: str, values: Array, unit: str, where: Where, unused: BoolArray, *, is_clock: bool
) -> tuple[Array, IntArray, str]:
    """Return a time column's values in increasing order, their row numbers, and the time unit.

    Rows marked in `unused` are skipped silently. Other rows that lack a time are skipped with a
    warning. `is_clock` says that the values were dates or times of day. Such a column may list the
    newest time first. For messages, `name` is the column's name, and `where` turns a row's index
    into words such as "line 5".
    """
    rows = np.flatnonzero(np.isfinite(values) & ~unused)
    if len(rows) < 2 or not np.ptp(values[rows]):
        raise TableError(
            f"the time column {name!r} does not advance; give dt=, or another column as time="
        )
    lost = np.flatnonzero(~np.isfinite(values) & ~unused)
    if lost.size:
        warn(f"left out {len(lost)} row(s) without a time, the first at {where(lost[0])}")
    time = values[rows]
    ticks = None if unit else _unix_ticks(time)
    if ticks:
        time = time / ticks
        unit = "s"
        is_clock = True
    if is_clock and (np.diff(time) <= 0).all():  # The log has its newest entry on top.
        time = time[::-1]
        rows = rows[::-1]
    backward = np.flatnonzero(np.diff(time) < 0)
    if backward.size:
        i = backward[0]
        raise TableError(
            f"the time column {name!r} runs backwards at {where(rows[i + 1])}, from {time[i]:.12g} "
            f"to {time[i + 1]:.12g}; if the rows are in order and evenly spaced give dt=, "
            "otherwise sort them or name another column with time="
        )
    return spread_repeats(time, rows), rows, unit


def _unix_ticks(time: Array) -> float | None:
    """Return the number of units per second if `time` looks like Unix timestamps, or else None.

    For example, timestamps in milliseconds give 1000.
    """
    for ticks in (1, 1e3, 1e6, 1e9):
        if UNIX_RANGE[0] < time.min() / ticks and time.max() / ticks < UNIX_RANGE[1]:
            return ticks
    return None


def spread_repeats(time: Array, rows: IntArray) -> Array:
    """Return strictly increasing times, by moving apart any times that rounding made equal.

    `rows` are the samples' row numbers in the data. Gaps in these numbers show where rows were left
    out.
    """
    if (time[1:] > time[:-1]).all():
        return time
    starts = np.flatnonzero(np.append(True, time[1:] > time[:-1]))
    stamps = time[starts]
    counts = np.diff(starts, append=len(time))
    tick = float(np.median(np.diff(stamps)))
    index = np.abs(rows - rows[0]).astype(float)
    # The stamp changes at a known time, whereas the first and last runs may be cut short.
    changes = (index[starts[1:]] + index[starts[1:] - 1]) / 2
    if len(changes) > 1:
        # Even sampling: the changes lie on a straight line, whose slope is the true interval.
        edges = (stamps[1:] + stamps[:-1]) / 2 - time[0]
        step, start = np.polyfit(changes, edges, 1)
        if np.abs(start + step * changes - edges).max() <= 0.75 * step:
            return time[0] + step * index
    # Uneven sampling: each run shares out the interval that its stamp stands for.
    gaps = np.diff(stamps)
    widths = np.minimum(np.append(gaps, tick), np.append(tick, gaps))
    run = np.repeat(np.arange(len(stamps)), counts)
    share = (np.arange(len(time)) - starts[run] + 0.5) / counts[run] - 0.5
    return time + share * widths[run]
