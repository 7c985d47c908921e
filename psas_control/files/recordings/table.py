"""A file's cells as named columns of numbers."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.files.recordings.body import marker_rows, sample_rows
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
    """The columns that were read from a file.

    ``where(sample)`` gives a sample's location in the file, such as "line 5". `blanks` lists the
    locations of stray blank lines among the samples.
    """

    columns: list[Column]
    where: Where
    blanks: list[str]


def read_table(grid: Grid, decimal: str | None, time_format: str | None) -> Table:
    """Return the table of samples in a file's cells, as named columns."""
    plain = known_layout(grid)
    grid = plain.grid if plain else grid
    census = take_census(grid, time_format)
    markers = marker_rows(grid, census)
    rows = sample_rows(grid, census, markers)
    samples = _Samples(grid, rows, census.cells[:, rows], census.units, decimal, time_format)
    used = [index for index, kind in enumerate(samples.kinds) if kind != "text"]
    if not used:
        raise TableError("found no column of numbers; check separator= and encoding=")
    written = np.flatnonzero(samples.cells.any(axis=1))
    usual_length = int(np.bincount(census.lengths[rows]).argmax())
    width = max(usual_length, written[-1] + 1)
    header = plain.header if plain else find_header(grid, rows[0], used, width, markers)
    if plain and len(header.names) <= used[-1]:
        raise TableError(
            f"the samples have {used[-1] + 1} columns under {len(header.names)} names, so the "
            "names may stand over the wrong ones; export the file again"
        )
    columns = samples.columns(header, width)
    if plain:
        if plain.time_bases:
            columns = _with_time_bases(columns, plain.time_bases, len(rows))
        return Table(columns, samples.where, [])

    columns = with_stated_time(columns, stated_time_base(grid, rows[0]), len(rows))
    # Blank lines count as stray unless the whole file is spaced out by them.
    spacing = np.diff(rows)
    skipped = rows[:-1][spacing > spacing.min()] + 1
    blanks = skipped[~census.cells[:, skipped].any(axis=0)]
    if width == 1 and header.names:  # An empty first cell is then a blank line under the name.
        is_under_name = rows[0] > 1 and census.cells[0, rows[0] - 2] == Cell.TEXT
        if is_under_name and not census.cells[0, rows[0] - 1] and spacing.min() == 1:
            blanks = np.append(rows[0] - 1, blanks)
    return Table(columns, samples.where, list(map(grid.where, blanks)))


def with_stated_time(columns: list[Column], base: TimeBase | None, count: int) -> list[Column]:
    """Give sample times to columns from a file that states only a start time and an interval.

    `base` holds those two numbers, and `count` is the number of samples. Nothing changes if `base`
    is None or if there is already a time column.
    """
    if base is None or has_real_time(columns):
        return columns
    return _with_time_bases(columns, [base] * len(columns), count)


def _with_time_bases(columns: list[Column], bases: list[TimeBase], count: int) -> list[Column]:
    """Give each column `count` sample times, from its own start time and interval in `bases`.

    In a file from a Rigol oscilloscope, the sample counter is turned into a time column instead.
    """
    counter = columns[0]
    if counter.unit.casefold() == "sequence":
        start, step, unit = bases[0]
        time = Column(counter.name, "number", lambda: start + step * counter.values, unit)
        return [time, *columns[1:]]
    clocks = {base: base.column(count) for base in bases}
    timed = [
        replace(column, clock=clocks[base]) for column, base in zip(columns, bases, strict=False)
    ]
    return timed + columns[len(timed) :]


@dataclass(frozen=True, eq=False)
class _Samples:
    """The rows of a data file that hold samples, ready to be read as columns.

    ``cells[column, sample]`` is a `Cell` that says whether the cell is text, a time or a number.
    """

    grid: Grid
    rows: IntArray
    cells: Codes
    written_units: list[Counter[str]]
    decimal: str | None
    time_format: str | None

    def where(self, sample: int) -> str:
        return self.grid.where(self.rows[sample])

    def columns(self, header: Header, width: int) -> list[Column]:
        """Return `width` columns with distinct names. Their values are read on demand."""
        padding = [""] * width
        names = (header.names + padding)[:width]
        units = (header.units + padding)[:width]
        names = [name or f"column {index}" for index, name in enumerate(names)]
        columns = []
        for index, name in enumerate(distinct(names)):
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
        """Return what each column holds: "number", "clock" (dates or times) or "text"."""
        kinds = [
            kind_of(cells) if np.sum(cells >= Cell.CLOCK) > 1 else "text" for cells in self.cells
        ]
        # Settings beside the samples fill only the first rows, with names and then their values.
        ends = min(_MOST_SETTINGS, len(self.rows) // 2)
        is_short = np.array([cells.any() and not cells[ends:].any() for cells in self.cells])
        for index in np.flatnonzero(is_short[1:] & is_short[:-1]):
            if np.count_nonzero(self.cells[index] == Cell.TEXT) > 1:
                kinds[index + 1] = "text"
        return kinds

    def _cite(self, index: int, sample: int) -> str:
        """Return a cell's text and location for an error message, such as "'abc' at line 5".

        The cell is in column `index`, in the row of the given sample.
        """
        cell = self.grid.cell(self.rows[sample], index).strip()
        return f"{cell!r:.40} at {self.where(sample)}"

    def _refuse_text(self, index: int, name: str) -> Array:
        raise TableError(
            f"column {name!r} holds {self._cite(index, 0)}, not numbers; choose another, or give "
            "time_format= if these are times"
        )

    def _clock(self, index: int) -> Array:
        """Return a column of times in seconds.

        If the date and the time of day are in neighbouring columns, the two are read together.
        """
        neighbours = {}  # The columns of times, keyed by (has a date, has a time of day).
        for column in range(max(index - 1, 0), min(index + 2, len(self.cells))):
            if self.kinds[column] == "clock":
                first_row = self.rows[np.argmax(self.cells[column] == Cell.CLOCK)]
                neighbours[clock_parts(self.grid.cell(first_row, column))] = column
        date_only = (True, False)
        time_only = (False, True)
        pair = [neighbours[parts] for parts in (date_only, time_only) if parts in neighbours]
        indices = pair if len(pair) == 2 and index in pair else [index]

        def stamps(rows: list[list[str]]) -> list[str]:
            cells = zip(*(map(str.strip, column_of(rows, i)) for i in indices), strict=True)
            return [" ".join(part) if all(part) else "" for part in cells]

        def cite(sample: int) -> str:
            (stamp,) = stamps([self.grid[self.rows[sample]]])
            return f"{stamp!r:.60} at {self.where(sample)}"

        return read_clock(map(stamps, self.grid.blocks(self.rows)), self.time_format, cite)

    def _checked_numbers(self, index: int, name: str) -> Array:
        """Return a column's numbers; raise TableError if a cell is ambiguous or is no number."""
        _, ambiguous = self._marks[index]
        if ambiguous is not None:
            raise TableError(
                f"{self._cite(index, ambiguous)} may have a decimal mark or a mark of thousands; "
                "give decimal=',' or decimal='.'"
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
        """Read all numeric columns in one pass, and return two dicts keyed by column index.

        The first dict gives each column's values. The second dict gives the index of a column's
        first unreadable sample, and omits the columns that are fully readable.
        """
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
        """Return the unit that is written in a column's cells, or "" if there is no common unit."""
        units = self.written_units[index]
        if 2 * units.total() <= np.count_nonzero(self.cells[index] > Cell.CLOCK):
            return ""
        usual = {unit for unit, count in units.items() if 10 * count >= max(units.values())}
        return common_unit(set(units)) or common_unit(usual) or ""

    @cached_property
    def _marks(self) -> dict[int, tuple[str, int | None]]:
        """Return a dict with the result of `_decimal_mark` for each numeric column.

        If the user gave a decimal mark, it is used for every column.
        """
        numbers = [index for index, kind in enumerate(self.kinds) if kind == "number"]
        if self.decimal:
            return dict.fromkeys(numbers, (self.decimal, None))
        file_mark = _proven_mark(self.cells[numbers])
        return {i: _decimal_mark(self.cells[i], file_mark, self.grid.separator) for i in numbers}


def _proven_mark(cells: Codes) -> str | None:
    """Return the decimal mark, "." or ",", that most of the unambiguous cells use.

    For example, 1.5 is unambiguous, but the point in 1.500 may separate thousands. Return None if
    all cells leave the mark in doubt.
    """
    points = np.count_nonzero(cells == Cell.POINT)
    commas = np.count_nonzero(cells == Cell.COMMA)
    if not points and not commas:
        return None
    return "." if points >= commas else ","


def _decimal_mark(
    cells: Codes, file_mark: str | None, separator: str | None
) -> tuple[str, int | None]:
    """Decide whether a column writes decimals with "." or ",", and return (mark, doubtful sample).

    The doubtful sample is the index of the first number that could be read both ways, such as
    1,234. It is None if the mark is settled. `file_mark` is the whole file's mark, if known.
    """
    if own_mark := _proven_mark(cells):
        return own_mark, None
    is_ambiguous = cells >= Cell.AMBIGUOUS_POINT
    if not is_ambiguous.any():
        usual_mark = "," if separator == ";" else "."
        return file_mark or usual_mark, None

    sample = int(is_ambiguous.argmax())
    mark = "." if cells[sample] == Cell.AMBIGUOUS_POINT else ","
    has_whole_numbers = np.any(cells == Cell.WHOLE)
    if file_mark is None:
        # Semicolons between the cells go with decimal commas.
        is_likely_comma = mark == "," and separator == ";"
        is_likely_point = mark == "." and (separator != ";" or not has_whole_numbers)
        return mark, None if is_likely_comma or is_likely_point else sample
    # If the column's mark is not the file's, and small numbers lack it, it groups thousands.
    if mark == file_mark or has_whole_numbers or separator == ",":
        return file_mark, None
    return mark, sample
