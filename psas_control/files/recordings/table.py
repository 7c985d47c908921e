"""A file's cells as named columns of numbers."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.files.recordings.body import sample_rows
from psas_control.files.recordings.census import Cell, Codes, kind_of, take_census
from psas_control.files.recordings.dates import clock_parts, read_clock
from psas_control.files.recordings.grid import Grid, column_of
from psas_control.files.recordings.header import Header, find_header, stated_time_base
from psas_control.files.recordings.layouts import known_layout
from psas_control.files.recordings.numbers import common_unit, read_numbers
from psas_control.identification.clocks import has_real_time
from psas_control.identification.columns import Column, TimeBase
from psas_control.identification.recording import distinct
from psas_control.identification.time_axis import TableError, Where

_MOST_SETTINGS = 64  # Rows that settings beside the samples may take.


class Table(NamedTuple):
    """The columns, a function that names the line of a sample, and stray blank lines."""

    columns: list[Column]
    where: Where
    blanks: list[str]


def read_table(grid: Grid, decimal: str | None, time_format: str | None) -> Table:
    plain = known_layout(grid)
    grid = plain.grid if plain else grid
    census = take_census(grid, time_format)
    rows = sample_rows(grid, census)
    samples = _Samples(grid, rows, census.cells[:, rows], census.units, decimal, time_format)
    used = [index for index, kind in enumerate(samples.kinds) if kind != "text"]
    if not used:
        raise TableError("found no column of numbers; check separator= and encoding=")
    written = np.flatnonzero(samples.cells.any(axis=1))
    width = max(int(np.bincount(census.lengths[rows]).argmax()), written[-1] + 1)
    header = plain.header if plain else find_header(grid, rows[0], used, width)
    if plain and len(header.names) <= used[-1]:
        raise TableError(
            f"the samples have {used[-1] + 1} columns under {len(header.names)} names, so the "
            "names may stand over the wrong ones; export the file again"
        )
    columns = samples.columns(header, width)
    if plain and plain.time_bases:
        columns = _with_time_bases(columns, plain.time_bases, len(rows))
    elif not plain:
        columns = with_stated_time(columns, stated_time_base(grid, rows[0]), len(rows))
    # Blank lines count as stray unless the whole file is spaced out by them.
    after = rows[:-1][np.diff(rows) > np.diff(rows).min()] + 1
    blanks = [] if plain else after[~census.cells[:, after].any(axis=0)]
    return Table(columns, samples.where, list(map(grid.where, blanks)))


def with_stated_time(columns: list[Column], base: TimeBase | None, count: int) -> list[Column]:
    """Use an interval that the file mentions, unless it has a time column."""
    if base is None or has_real_time(columns):
        return columns
    return _with_time_bases(columns, [base] * len(columns), count)


def _with_time_bases(columns: list[Column], bases: list[TimeBase], count: int) -> list[Column]:
    if (counter := columns[0]).unit.casefold() == "sequence":
        start, step, unit = bases[0]
        time = Column(counter.name, "number", lambda: start + step * counter.values, unit)
        return [time, *columns[1:]]
    clocks = {base: base.column(count) for base in bases}
    timed = [replace(c, clock=clocks[base]) for c, base in zip(columns, bases, strict=False)]
    return timed + columns[len(timed) :]


@dataclass(frozen=True, eq=False)
class _Samples:
    """The rows of samples. `cells` says what each (column, sample) holds."""

    grid: Grid
    rows: IntArray
    cells: Codes
    written_units: list[Counter[str]]
    decimal: str | None
    time_format: str | None

    def where(self, sample: int) -> str:
        return self.grid.where(self.rows[sample])

    def columns(self, header: Header, width: int) -> list[Column]:
        names, units = ((texts + [""] * width)[:width] for texts in header)
        columns = []
        for index, name in enumerate(distinct(n or f"column {i}" for i, n in enumerate(names))):
            if index >= len(self.cells) or self.kinds[index] == "text":
                columns.append(Column(name, "text", partial(self._refuse_text, index, name)))
            elif self.kinds[index] == "clock":
                columns.append(Column(name, "clock", partial(self._clock, index)))
            else:
                read = partial(self._checked_numbers, index, name)
                columns.append(Column(name, "number", read, self._unit(index) or units[index]))
        return columns

    @cached_property
    def kinds(self) -> list[str]:
        kinds = [kind_of(c) if np.sum(c >= Cell.CLOCK) > 1 else "text" for c in self.cells]
        # Settings beside the samples fill only the first rows, with names and then their values.
        ends = min(_MOST_SETTINGS, len(self.rows) // 2)
        is_short = np.array([cells.any() and not cells[ends:].any() for cells in self.cells])
        for index in np.flatnonzero(is_short[1:] & is_short[:-1]):
            if np.count_nonzero(self.cells[index] == Cell.TEXT) > 1:
                kinds[index + 1] = "text"
        return kinds

    def _cite(self, index: int, sample: int) -> str:
        return f"{self.grid.cell(self.rows[sample], index).strip()!r:.40} at {self.where(sample)}"

    def _refuse_text(self, index: int, name: str) -> Array:
        raise TableError(
            f"column {name!r} holds {self._cite(index, 0)}, not numbers; choose another, or give "
            "time_format= if these are times"
        )

    def _clock(self, index: int) -> Array:
        """Read a column of times, or the date and the time of day if they have a column each."""
        parts = {
            clock_parts(self.grid.cell(self.rows[np.argmax(self.cells[i] == Cell.CLOCK)], i)): i
            for i in range(max(index - 1, 0), min(index + 2, len(self.cells)))
            if self.kinds[i] == "clock"
        }
        pair = [parts[part] for part in [(True, False), (False, True)] if part in parts]
        indices = pair if len(pair) == 2 and index in pair else [index]

        def stamps(rows: list[list[str]]) -> list[str]:
            cells = zip(*(map(str.strip, column_of(rows, i)) for i in indices), strict=True)
            return [" ".join(part) if all(part) else "" for part in cells]

        def cite(sample: int) -> str:
            return f"{stamps([self.grid[self.rows[sample]]])[0]!r:.60} at {self.where(sample)}"

        return read_clock(map(stamps, self.grid.blocks(self.rows)), self.time_format, cite)

    def _checked_numbers(self, index: int, name: str) -> Array:
        if (doubt := self._marks[index][1]) is not None:
            raise TableError(
                f"{self._cite(index, doubt)} may have a decimal mark or a mark of thousands; give "
                "decimal=',' or decimal='.'"
            )
        values, faults = self._numbers
        if index in faults:
            raise TableError(
                f"{self._cite(index, faults[index])} is not a number like the others in column "
                f"{name!r}; mend or empty the cell, give decimal=, or leave the column out with "
                "channels="
            )
        return values[index]

    @cached_property
    def _numbers(self) -> tuple[dict[int, Array], dict[int, int]]:
        """Read all columns of numbers in one pass. Also return each one's first fault."""
        values = {index: np.empty(len(self.rows)) for index in self._marks}
        units = {index: self._unit(index) for index in values}
        faults: dict[int, int] = {}
        start = 0
        for rows in self.grid.blocks(self.rows):
            for index, (mark, _) in self._marks.items():
                found, is_text = read_numbers(column_of(rows, index), mark, units[index])
                values[index][start : start + len(rows)] = found
                if is_text.any():
                    faults.setdefault(index, start + int(is_text.argmax()))
            start += len(rows)
        return values, faults

    def _unit(self, index: int) -> str:
        """Return the unit that is written in a column's cells, if they agree on one."""
        units = self.written_units[index]
        if 2 * units.total() <= np.count_nonzero(self.cells[index] > Cell.CLOCK):
            return ""
        usual = {unit for unit, count in units.items() if 10 * count >= max(units.values())}
        return common_unit(set(units)) or common_unit(usual) or ""

    @cached_property
    def _marks(self) -> dict[int, tuple[str, int | None]]:
        """Each column's decimal mark, and a sample such as 1,234 if that stays in doubt."""
        numbers = [index for index, kind in enumerate(self.kinds) if kind == "number"]
        if self.decimal:
            return dict.fromkeys(numbers, (self.decimal, None))
        habit = _proven_mark(self.cells[numbers])
        return {i: _mark(self.cells[i], habit, self.grid.separator) for i in numbers}


def _proven_mark(cells: Codes) -> str | None:
    points, commas = (np.count_nonzero(cells == code) for code in (Cell.POINT, Cell.COMMA))
    return None if not points + commas else "." if points >= commas else ","


def _mark(cells: Codes, habit: str | None, separator: str | None) -> tuple[str, int | None]:
    """`habit` is the mark that the whole file proves."""
    if own := _proven_mark(cells):
        return own, None
    marked = cells >= Cell.POINT_IN_DOUBT
    if not marked.any():
        return habit or ("," if separator == ";" else "."), None
    sample = int(marked.argmax())
    mark = "." if cells[sample] == Cell.POINT_IN_DOUBT else ","
    always = not np.any(cells == Cell.WHOLE)
    if habit is None:
        is_likely = separator == ";" if mark == "," else always or separator != ";"
        return mark, None if is_likely else sample
    # Against the file's own habit, it marks thousands if small numbers go without it.
    return (habit, None) if habit == mark or not always or separator == "," else (mark, sample)
