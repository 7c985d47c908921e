"""From the columns of a table to a recording, for files and pandas alike."""

import contextlib

import numpy as np

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.base.checks import as_positive
from psas_control.base.errors import warn
from psas_control.identification.clocks import guess_time, is_channel, like_clocks, own_clock
from psas_control.identification.columns import RUN, Column, Key, Keys, find_columns
from psas_control.identification.recording import Recording
from psas_control.identification.time_axis import TableError, Where, clean_time


def recording_from_columns(
    columns: list[Column], time: Key | None, channels: Keys, dt: float | None, where: Where
) -> Recording:
    """Choose time and channels. `where` names a row in messages."""
    if time is not None and dt is not None:
        raise TypeError("give time= (a column) or dt= (a sampling interval), not both")
    chosen = None if channels is None else find_columns(columns, channels)
    if time is not None:
        clocks = find_columns(columns, time)
    elif any(column.clock for column in columns):
        clocks = []
    else:
        guess = guess_time([column for column in columns if column not in (chosen or [])], dt)
        clocks = [] if guess is None else like_clocks(columns, guess)
    first = clocks[0] if clocks else columns[0].clock
    if chosen is None:
        chosen = [c for c in columns if c not in clocks and is_channel(c, first)]
    if not chosen:
        raise TableError(
            f"no channel is left among the columns {[c.name for c in columns]!r:.400}; "
            "name one with channels="
        )
    if first is None or dt is not None:
        signals = [column.values for column in chosen]
        times, unit = _count_samples(len(signals[0]), dt)
    else:
        groups: dict[Column, list[Column]] = {}
        for column in columns:
            own = own_clock(columns, clocks, column) if clocks else column.clock or first
            groups.setdefault(own, []).append(column)
        times, signals, unit = _on_own_times(groups, chosen, where)
    labels = [c.name for c in chosen]
    units = [c.unit for c in chosen]
    return Recording(times, signals, labels, units=units, time_unit=unit)


def _count_samples(count: int, dt: float | None) -> tuple[Array, str]:
    if dt is not None:
        return np.arange(count, dtype=float) * as_positive(dt, "dt"), ""
    warn("found no time column, so time is the sample index; give dt= or time= to set it")
    return np.arange(count, dtype=float), "samples"


def _on_own_times(
    groups: dict[Column, list[Column]], chosen: list[Column], where: Where
) -> tuple[Array, list[Array], str]:
    """Give each channel the times of its clock. Where clocks differ, their times are merged."""
    used = {
        clock: own for clock, group in groups.items() if (own := [c for c in chosen if c in group])
    }
    if len(runs := {match[0].strip(" ,_") for c in used if (match := RUN.search(c.name))}) > 1:
        raise TableError(
            f"the file holds several runs, {sorted(runs)!r:.200}; choose the columns of one with "
            f"channels=, such as {chosen[0].name!r}"
        )
    read: dict[Column, tuple[Array, IntArray]] = {}
    for clock, channels in used.items():
        others = [c for c in groups[clock] if c is not clock and c not in channels]
        foreign = _foreign_rows(clock, channels, others, len(groups) > 1)
        times, rows, unit = clean_time(
            clock.name,
            clock.values,
            clock.time_unit,
            where,
            foreign,
            is_clock=clock.kind == "clock",
        )
        _refuse_stacked(clock, channels)
        read |= dict.fromkeys(channels, (times, rows))
    if all(np.array_equal(times, own) for own, _ in read.values()):
        return times, [c.values[read[c][1]] for c in chosen], unit
    if any(clock.kind == "clock" for clock in used):  # Each counts from its own first date.
        raise TableError(
            f"the channels have different columns of dates, {[c.name for c in used]!r:.200}; "
            "choose those of one with channels="
        )
    merged = np.unique(np.concatenate([own for own, _ in read.values()]))
    signals = [np.full(len(merged), np.nan) for _ in chosen]
    for signal, channel in zip(signals, chosen, strict=True):
        times, rows = read[channel]
        signal[np.searchsorted(merged, times)] = channel.values[rows]
    return merged, signals, unit


def _foreign_rows(
    clock: Column, channels: list[Column], others: list[Column], has_other_clocks: bool
) -> BoolArray:
    """Return the rows that only another sensor, or a longer run, has put into the table."""
    is_empty = np.logical_and.reduce([np.isnan(channel.values) for channel in channels])
    foreign = is_empty & np.isnan(clock.values) & has_other_clocks
    for other in others if is_empty.any() else []:
        with contextlib.suppress(TableError, TypeError):  # An unused column may be text.
            is_filled = ~np.isnan(other.values)
            if 2 * np.sum(is_filled & is_empty) > is_filled.sum() and not is_filled.all():
                foreign |= is_filled & is_empty
    return foreign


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
