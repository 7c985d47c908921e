"""What every cell of a file holds. The layout is judged from this, and never from a sample."""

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
    """Values are `CLOCK` and above, and numbers are above it."""

    EMPTY = 0
    MISSING = 1
    TEXT = 2
    CLOCK = 3
    WHOLE = 4  # 12, which either decimal mark reads alike
    POINT = 5  # 1.5, which proves the mark
    COMMA = 6
    POINT_IN_DOUBT = 7  # 1.500, whose mark may be one of thousands
    COMMA_IN_DOUBT = 8


@dataclass(frozen=True, eq=False)
class Census:
    """A `Cell` for each (column, row), up to the last column that has values.

    `units` counts, for each column, the units that are written in its cells.
    """

    cells: Codes
    lengths: NDArray[np.int32]
    is_comment: BoolArray
    units: list[Counter[str]]

    def later_rows(self) -> IntArray:
        """Return the later half of the rows with a value. Settings, however many, come first."""
        rows = np.flatnonzero((self.cells >= Cell.CLOCK).any(axis=0) & ~self.is_comment)
        if len(rows) < 2:
            raise TableError(
                "found fewer than two rows of numbers; if there are more, give separator= or "
                "encoding=, and save a workbook's formulas with their values"
            )
        return rows[len(rows) // 2 :].copy()


def kind_of(cells: Codes) -> str:
    """Return what most of the filled cells are: "number", "clock" or "text"."""
    filled = np.count_nonzero(cells > Cell.MISSING)
    if 2 * np.count_nonzero(cells == Cell.CLOCK) > filled:
        return "clock"
    return "number" if 2 * np.count_nonzero(cells > Cell.CLOCK) > filled else "text"


def take_census(grid: Grid, time_format: str | None) -> Census:
    columns: defaultdict[int, Codes] = defaultdict(lambda: np.zeros(len(grid), np.uint8))
    units: defaultdict[int, Counter[str]] = defaultdict(Counter)
    values: Counter[int] = Counter()
    lengths = np.zeros(len(grid), np.int32)
    is_comment = np.zeros(len(grid), bool)
    block = slice(0, 0)
    total = 0
    for rows in grid.blocks():
        block = slice(block.stop, block.stop + len(rows))
        lengths[block] = list(map(len, rows))
        check_size(total := total + int(lengths[block].sum()))
        by_column = itertools.zip_longest(*rows, fillvalue="")
        for index, cells in enumerate(itertools.islice(by_column, MAX_COLUMNS + 1)):
            patterns = "\n".join(cells).translate(_ONES).split("\n")
            codes = {}
            for pattern, count in Counter(patterns).items():
                codes[pattern], unit = _judged(pattern)
                values[index] += count * (codes[pattern] >= Cell.TEXT)
                if unit:
                    units[index][unit] += count
            columns[index][block] = np.frombuffer(bytes(map(codes.__getitem__, patterns)), np.uint8)
        for row in np.flatnonzero(columns[0][block] < Cell.CLOCK):
            is_comment[block.start + row] = bool(rows[row] and COMMENT.match(rows[row][0]))
    width = 1 + max((index for index, count in values.items() if count > 1), default=0)
    if width > MAX_COLUMNS:
        raise TableError(f"there are over {MAX_COLUMNS} columns; put each sample in a row")
    check_size(width * len(grid))
    codes_by_column = np.array([columns[index] for index in range(width)])
    census = Census(codes_by_column, lengths, is_comment, [units[i] for i in range(width)])
    _mark_other_clocks(grid, census, time_format)
    return census


@lru_cache(maxsize=1 << 15)
def _judged(cell: str) -> tuple[int, str]:
    """Return what a cell holds, and its unit."""
    if len(cell) > 400:
        return Cell.TEXT if cell.strip() else Cell.EMPTY, ""
    if is_missing(cell):
        return Cell.MISSING if cell.strip() else Cell.EMPTY, ""
    if is_clock(cell):
        return Cell.CLOCK, ""
    if (number := spelling(cell)) is None:
        return Cell.TEXT, ""
    if len(number.marks) == 1:
        return Cell.POINT if "." in number.marks else Cell.COMMA, number.unit
    if "." in number.digits:
        return Cell.POINT_IN_DOUBT, number.unit
    return Cell.COMMA_IN_DOUBT if "," in number.digits else Cell.WHOLE, number.unit


def _mark_other_clocks(grid: Grid, census: Census, time_format: str | None) -> None:
    """Find times that no pattern of digits shows: 20240305120000, or in the user's format."""

    def are_times(cells: list[str]) -> BoolArray:
        if time_format:
            return fits_format(cells, time_format)
        return np.array([spelled_out(cell) != cell for cell in cells])

    for index, codes in enumerate(census.cells):
        rows = np.flatnonzero(codes > Cell.MISSING)
        is_known = kind_of(codes[rows[len(rows) // 2 :]]) == "clock"
        if len(rows) > 1 and not is_known:
            # A few cells spare most columns the reading of all.
            probe = [grid.cell(row, index) for row in rows[len(rows) // 2 :][:5]]
            if are_times(probe).any():
                fits = np.hstack([are_times(column_of(b, index)) for b in grid.blocks(rows)])
                # Eight digits can be a date by chance, so then nearly all must be.
                if is_known := fits[len(rows) // 2 :].mean() > (0.5 if time_format else 0.95):
                    codes[rows] = np.where(fits, Cell.CLOCK, Cell.TEXT)
        if is_known and time_format:  # which describes one column
            return
