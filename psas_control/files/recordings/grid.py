"""A file's rows of cells, kept compressed: as Python strings they would take ten times the room."""

from __future__ import annotations

import bisect
import csv
import itertools
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from psas_control.base.arrays import IntArray
from psas_control.identification.time_axis import TableError

SPACES = " "
UNIT_SEPARATOR = "\x1f"  # No file uses it, so it joins our own cells.
MAX_CELLS = 20_000_000
MAX_COLUMNS = 2000
COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A|NV\b)|%|//|!)+\s*")
_BLOCK_ROWS = 1000
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [AaPp][Mm]\b| [(\[][^()\[\]]*[)\]])?)')


class Lines:
    """Lines of text, in compressed blocks. Reading them in order is fast."""

    def __init__(self, blocks: Iterable[list[str]]) -> None:
        self._packed: list[bytes] = []
        self._starts = [0]
        for lines in blocks:
            self._packed.append(zlib.compress("\n".join(lines).encode(errors="replace"), 1))
            self._starts.append(self._starts[-1] + len(lines))
            check_size(len(self))
        self._open: tuple[int, list[str]] = (-1, [])  # The block that was unpacked last.

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, row: int) -> str:
        block = bisect.bisect_right(self._starts, row) - 1
        return self._block(block)[row - self._starts[block]]

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(lines for _, lines in self.blocks())

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the lines in blocks, as pairs (index of the block's first line, list of lines)."""
        return ((start, self._block(index)) for index, start in enumerate(self._starts[:-1]))

    def _block(self, index: int) -> list[str]:
        if self._open[0] != index:
            self._open = index, zlib.decompress(self._packed[index]).decode().split("\n")
        return self._open[1]


@dataclass(frozen=True, eq=False)
class Grid:
    """A text file or a spreadsheet as a sequence of rows. Each row is a list of cells.

    `separator` is the character between the cells in the original file, or None for a spreadsheet.
    """

    lines: Lines
    separator: str | None
    is_rewritten: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, row: int) -> list[str]:
        return self._split_all([self.lines[row]])[0]

    def __iter__(self) -> Iterator[list[str]]:
        return itertools.chain.from_iterable(self.blocks())

    def where(self, row: int) -> str:
        """Return a row's location, such as "line 5" in a text file or "row 5" in a workbook."""
        return f"{'line' if self.separator else 'row'} {row + 1}"

    def head(self, count: int) -> list[list[str]]:
        """Return the first `count` rows, with the white space in their cells tidied."""
        return [
            [" ".join(cell.split()) for cell in cells] for cells in itertools.islice(self, count)
        ]

    def blocks(self, rows: IntArray | None = None) -> Iterator[list[list[str]]]:
        """Yield the rows in lists of about a thousand.

        If `rows` is given, only the rows with those indices are yielded. The indices must increase.
        """
        for start, lines in self.lines.blocks():
            if rows is not None:
                first, last = np.searchsorted(rows, [start, start + len(lines)])
                lines = [lines[row] for row in (rows[first:last] - start).tolist()]
            if lines:
                yield self._split_all(lines)

    def cell(self, row: int, column: int) -> str:
        return column_of([self[row]], column)[0]

    def rewritten(self, rows: Iterable[Sequence[str]]) -> Grid:
        """Return a copy of the grid with its rows replaced, one for one, by `rows`."""
        return replace(self, lines=joined(rows), is_rewritten=True)

    def _split_all(self, lines: list[str]) -> list[list[str]]:
        if self.is_rewritten or self.separator is None:
            return [line.split(UNIT_SEPARATOR) for line in lines]
        return [split(line, self.separator) for line in lines]


def joined(rows: Iterable[Sequence[str]]) -> Lines:
    """Return rows of cells as compressed lines, with `UNIT_SEPARATOR` between the cells."""
    lines = (UNIT_SEPARATOR.join(cells).replace("\n", " ") for cells in rows)
    blocks = iter(lambda: list(itertools.islice(lines, _BLOCK_ROWS)), [])
    return Lines(blocks)


def column_of(rows: list[list[str]], column: int) -> list[str]:
    """Return the cell at index `column` of each row, or "" for a row that is too short."""
    return [cells[column] if column < len(cells) else "" for cells in rows]


def split(line: str, separator: str) -> list[str]:
    """Split a line into cells. Quoted text is never split.

    If the separator is a space, then "AM", "PM" and units in brackets stay attached to the word
    before them.
    """
    if separator == SPACES:
        if line.isascii() and not re.search(r'["(\[Mm]', line):
            return line.split()
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def check_size(cells: int) -> None:
    """Raise TableError if a table of this many cells is too large to read."""
    if cells > MAX_CELLS:
        raise TableError(f"the table has more than {MAX_CELLS:,} cells; export a part of it")
