"""Classify every cell of a file, so that its layout is judged from all rows and not from a few."""

import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from psas_control.base.arrays import BoolArray, IntArray
from psas_control.files.recordings.dates import fits_format, is_clock, spelled_out
from psas_control.files.recordings.grid import COMMENT, MAX_COLUMNS, Grid, check_size, column_of
from psas_control.files.recordings.numbers import is_missing, spelling
from psas_control.identification.time_axis import TableError

Codes = NDArray[np.uint8]

# Digits other than zero are all alike here, so that a million cells have few patterns.
_ONES = str.maketrans("23456789", "1" * 8)


class Cell(IntEnum):
    """The kind of content in one cell of a data file, such as text, a time or a number.

    The order matters: ``kind >= Cell.CLOCK`` tests whether a cell holds a time or a number.
    """

    EMPTY = 0
    MISSING = 1
    TEXT = 2
    CLOCK = 3  # A date or a time of day.
    WHOLE = 4  # 12, which reads the same with either decimal mark.
    POINT = 5  # 1.5, which proves that the decimal mark is a point.
    COMMA = 6  # 1,5, which proves that it is a comma.
    AMBIGUOUS_POINT = 7  # 1.500, whose point may mark thousands.
    AMBIGUOUS_COMMA = 8  # 1,500, whose comma may mark thousands.


@dataclass(frozen=True, eq=False)
class Census:
    """A classification of every cell in a data file as text, a time, a number and so on.

    ``cells[column, row]`` is the kind of one cell, as a `Cell`. Trailing columns without values are
    left out. `lengths` gives the number of cells in each row. `is_comment` marks the comment rows.
    ``units[column]`` counts how often each unit, such as mV, appears in that column.
    """

    cells: Codes
    lengths: NDArray[np.int32]
    is_comment: BoolArray
    units: list[Counter[str]]

    def later_rows(self) -> IntArray:
        """Return the indices of rows that can be trusted to be samples rather than settings.

        Settings come first in a file, so these are the last half of the rows with numbers or times.
        """
        rows = np.flatnonzero((self.cells >= Cell.CLOCK).any(axis=0) & ~self.is_comment)
        if len(rows) < 2:
            raise TableError(
                "found fewer than two rows of numbers; if there are more, give separator= or "
                "encoding=, and save a workbook's formulas with their values"
            )
        return rows[len(rows) // 2 :].copy()


def kind_of(cells: Codes) -> str:
    """Return what most of the filled cells hold: "number", "clock" (dates or times) or "text"."""
    filled = np.count_nonzero(cells > Cell.MISSING)
    if 2 * np.count_nonzero(cells == Cell.CLOCK) > filled:
        return "clock"
    return "number" if 2 * np.count_nonzero(cells > Cell.CLOCK) > filled else "text"


def take_census(grid: Grid, time_format: str | None) -> Census:
    """Classify every cell of a file as a number, a time, text and so on, and return the result.

    Cells that match the `strptime` format `time_format` count as times too.
    """
    columns: defaultdict[int, Codes] = defaultdict(lambda: np.zeros(len(grid), np.uint8))
    units: defaultdict[int, Counter[str]] = defaultdict(Counter)
    filled_counts: Counter[int] = Counter()
    lengths = np.zeros(len(grid), np.int32)
    is_comment = np.zeros(len(grid), bool)
    block = slice(0, 0)
    total = 0
    for rows in grid.blocks():
        block = slice(block.stop, block.stop + len(rows))
        lengths[block] = list(map(len, rows))
        total += int(lengths[block].sum())
        check_size(total)
        by_column = itertools.zip_longest(*rows, fillvalue="")
        for index, cells in enumerate(itertools.islice(by_column, MAX_COLUMNS + 1)):
            patterns = "\n".join(cells).translate(_ONES).split("\n")
            codes = {}
            for pattern, count in Counter(patterns).items():
                codes[pattern], unit = _classify(pattern)
                if codes[pattern] >= Cell.TEXT:
                    filled_counts[index] += count
                if unit:
                    units[index][unit] += count
            block_codes = bytes(map(codes.__getitem__, patterns))
            columns[index][block] = np.frombuffer(block_codes, np.uint8)
        for row in np.flatnonzero(columns[0][block] < Cell.CLOCK):
            is_comment[block.start + row] = bool(rows[row] and COMMENT.match(rows[row][0]))
    width = 1 + max((index for index, count in filled_counts.items() if count > 1), default=0)
    if width > MAX_COLUMNS:
        raise TableError(f"there are over {MAX_COLUMNS} columns; put each sample in a row")
    check_size(width * len(grid))
    codes_by_column = np.array([columns[index] for index in range(width)])
    census = Census(codes_by_column, lengths, is_comment, [units[i] for i in range(width)])
    _mark_other_clocks(grid, census, time_format)
    return census


@lru_cache(maxsize=1 << 15)
def _classify(cell: str) -> tuple[int, str]:
    """Return a cell's kind, as a `Cell`, and the unit that is written in the cell."""
    if len(cell) > 400:
        return Cell.TEXT if cell.strip() else Cell.EMPTY, ""
    if is_missing(cell):
        return Cell.MISSING if cell.strip() else Cell.EMPTY, ""
    if is_clock(cell):
        return Cell.CLOCK, ""
    number = spelling(cell)
    if number is None:
        return Cell.TEXT, ""
    if len(number.marks) == 1:
        return Cell.POINT if "." in number.marks else Cell.COMMA, number.unit
    if "." in number.digits:
        return Cell.AMBIGUOUS_POINT, number.unit
    if "," in number.digits:
        return Cell.AMBIGUOUS_COMMA, number.unit
    return Cell.WHOLE, number.unit


def _mark_other_clocks(grid: Grid, census: Census, time_format: str | None) -> None:
    """Find dates and times in unusual formats, and mark them as `Cell.CLOCK` in `census`.

    Cells that match `time_format` are marked. If `time_format` is None, compact dates such as
    20240305120000 are marked instead.
    """

    def are_times(cells: list[str]) -> BoolArray:
        if time_format:
            return fits_format(cells, time_format)
        return np.array([spelled_out(cell) != cell for cell in cells])

    for index, codes in enumerate(census.cells):
        rows = np.flatnonzero(codes > Cell.MISSING)
        middle = len(rows) // 2
        holds_times = kind_of(codes[rows[middle:]]) == "clock"
        if len(rows) > 1 and not holds_times:
            # Trying a few cells first spares most columns a full reading.
            probe = [grid.cell(row, index) for row in rows[middle:][:5]]
            if are_times(probe).any():
                blocks = grid.blocks(rows)
                fits = np.hstack([are_times(column_of(block, index)) for block in blocks])
                # Eight digits can be a date by chance, so without a format nearly all must fit.
                required_share = 0.5 if time_format else 0.95
                holds_times = fits[middle:].mean() > required_share
                if holds_times:
                    codes[rows] = np.where(fits, Cell.CLOCK, Cell.TEXT)
        if holds_times and time_format:  # The format describes one column only.
            return
