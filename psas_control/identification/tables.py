"""From the columns of a table to a recording, for files and pandas alike."""

import contextlib

import numpy as np

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.base.checks import as_positive
from psas_control.base.errors import warn
from psas_control.identification.clocks import (
    guess_time,
    is_channel,
    is_own_clock,
    own_clock,
    sibling_clocks,
)
from psas_control.identification.columns import RUN, Column, Key, Keys, find_columns
from psas_control.identification.recording import Recording
from psas_control.identification.time_axis import TableError, Where, clean_time


def recording_from_columns(
    columns: list[Column], time: Key | None, channels: Keys, dt: float | None, where: Where
) -> Recording:
    """Return a `Recording` made from a table's columns.

    The time column and the channels are guessed unless they are given. `where` turns a row's index
    into words for a message, such as "line 5".
    """
    if time is not None and dt is not None:
        raise TypeError("give time= (a column) or dt= (a sampling interval), not both")
    chosen = None if channels is None else find_columns(columns, channels)
    if time is not None:
        clocks = find_columns(columns, time)
    elif any(column.clock for column in columns):
        clocks = []  # The file states the times without writing them out.
    else:
        unchosen = [column for column in columns if chosen is None or column not in chosen]
        guess = guess_time(unchosen, dt)
        clocks = [] if guess is None else sibling_clocks(columns, guess)
    first = clocks[0] if clocks else columns[0].clock
    if chosen is None:
        others = [c for c in columns if c not in clocks and not is_own_clock(c)]
        chosen = [c for c in others if is_channel(c, first)]
    if not chosen:
        raise TableError(
            f"no channel is left among the columns {[c.name for c in columns]!r:.400}; "
            "name one with channels="
        )
    if first is None or dt is not None:
        signals = [column.values for column in chosen]
        times, unit = _even_times(len(signals[0]), dt)
    else:
        groups: dict[Column, list[Column]] = {}
        for column in columns:
            if clocks:
                clock = own_clock(columns, clocks, column)
            elif column.clock is not None:
                clock = column.clock
            else:
                clock = first
            groups.setdefault(clock, []).append(column)
        times, signals, unit = _on_own_times(groups, chosen, where)
    labels = [c.name for c in chosen]
    units = [c.unit for c in chosen]
    return Recording(times, signals, labels, units=units, time_unit=unit)


def _even_times(count: int, dt: float | None) -> tuple[Array, str]:
    """Return `count` sample times that are `dt` apart, and the name of their unit.

    If `dt` is None, the times are the sample indices, and a warning says so.
    """
    if dt is not None:
        return np.arange(count, dtype=float) * as_positive(dt, "dt"), ""
    warn("found no time column, so time is the sample index; give dt= or time= to set it")
    return np.arange(count, dtype=float), "samples"


def _on_own_times(
    groups: dict[Column, list[Column]], chosen: list[Column], where: Where
) -> tuple[Array, list[Array], str]:
    """Return the times, the values of each chosen channel at those times, and the unit of time.

    `groups` maps each time column to the columns that were sampled at its times. If the chosen
    channels have different sample times, the times are merged into one axis. A channel is NaN at
    the times when it was not sampled.
    """
    used: dict[Column, list[Column]] = {}
    for clock, group in groups.items():
        if channels := [c for c in chosen if c in group]:
            used[clock] = channels
    matches = [RUN.search(clock.name) for clock in used]
    runs = {match[0].strip(" ,_") for match in matches if match}
    if len(runs) > 1:
        raise TableError(
            f"the file holds several runs, {sorted(runs)!r:.200}; choose the columns of one with "
            f"channels=, such as {chosen[0].name!r}"
        )
    times_of: dict[Column, Array] = {}
    rows_of: dict[Column, IntArray] = {}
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
        for channel in channels:
            times_of[channel] = times
            rows_of[channel] = rows
    if all(np.array_equal(times, own) for own in times_of.values()):
        return times, [c.values[rows_of[c]] for c in chosen], unit
    if any(clock.kind == "clock" for clock in used):  # Each counts from its own first date.
        raise TableError(
            f"the channels have different columns of dates, {[c.name for c in used]!r:.200}; "
            "choose those of one with channels="
        )
    merged = np.unique(np.concatenate(list(times_of.values())))
    signals = [np.full(len(merged), np.nan) for _ in chosen]
    for signal, channel in zip(signals, chosen, strict=True):
        signal[np.searchsorted(merged, times_of[channel])] = channel.values[rows_of[channel]]
    return merged, signals, unit


def _foreign_rows(
    clock: Column, channels: list[Column], others: list[Column], has_other_clocks: bool
) -> BoolArray:
    """Return a mask of the rows in which `channels` are empty because the row is for other data.

    For example, two sensors may take turns to write rows. One sensor's empty cells are then not
    missing samples.
    """
    is_empty = np.logical_and.reduce([np.isnan(channel.values) for channel in channels])
    foreign = is_empty & np.isnan(clock.values) & has_other_clocks
    if not is_empty.any():
        return foreign
    for other in others:
        with contextlib.suppress(TableError, TypeError):  # An unused column may be text.
            is_filled = ~np.isnan(other.values)
            fills_mostly_gaps = 2 * np.sum(is_filled & is_empty) > is_filled.sum()
            if fills_mostly_gaps and not is_filled.all():
                foreign |= is_filled & is_empty
    return foreign


def _refuse_stacked(clock: Column, channels: list[Column]) -> None:
    """Raise TableError if successive rows have the same time but come from different sensors.

    Such rows would otherwise be mistaken for samples of one sensor whose times were rounded.
    """
    repeats = int(np.argmax(clock.values != clock.values[0]))
    nblocks = len(clock.values) // max(repeats, 1)
    if repeats < 2 or nblocks < 8:
        return
    blocks = clock.values[: nblocks * repeats].reshape(-1, repeats)
    if np.ptp(blocks, axis=1).any():
        return
    for column in channels:
        values = column.values
        row_to_row = np.abs(np.diff(values)).mean()
        block_to_block = np.abs(values[repeats:] - values[:-repeats]).mean()
        if block_to_block < row_to_row / 2:
            raise TableError(
                f"each time stands on {repeats} rows, and {column.name!r} jumps between them as if "
                "they were different sensors; give each sensor a column, or give dt= if the rows "
                "do follow one another"
            )
