"""Find the rows of samples among a file's titles, settings, notes and footers."""

import re

import numpy as np
from numpy.typing import NDArray

from psas_control.base.arrays import IntArray
from psas_control.base.errors import warn
from psas_control.files.recordings.census import Cell, Census, kind_of
from psas_control.files.recordings.grid import SPACES, Grid
from psas_control.files.recordings.numbers import spelling
from psas_control.identification.time_axis import TableError

# Fewer rows of numbers than this, set apart from the table, are settings or a summary.
_ASIDE_ROWS = 8


def sample_rows(grid: Grid, census: Census) -> IntArray:
    """Return the rows that hold samples."""
    later = census.later_rows()
    kinds = [kind_of(cells[later]) for cells in census.cells]
    used = [index for index, kind in enumerate(kinds) if kind != "text"]
    if not used:
        raise TableError("found no column of numbers; check separator= and encoding=")
    cells = census.cells[used]
    is_clock = np.array([[kinds[index] == "clock"] for index in used])
    is_value = (cells >= Cell.CLOCK) & ((cells == Cell.CLOCK) == is_clock)
    is_text = (cells > Cell.MISSING) & ~is_value
    # Text in the key column marks a row as a note, whatever follows it.
    filling = is_value[:, later].sum(axis=1)
    well_filled = 2 * filling >= filling.max()
    key = int(np.argmax(well_filled * (1 + is_clock[:, 0])))
    texts = is_text.any(axis=0) & ~census.is_comment
    is_data = is_value.any(axis=0) & ~is_text[key] & ~census.is_comment
    rows = _join_blocks(grid, np.flatnonzero(is_data), np.flatnonzero(~is_data & texts))
    # A row such as ",left,2" is a header still, and one such as "0,1,2" is pandas' own.
    while len(rows) > 2 and (
        (texts[rows[0]] and not is_value[key, rows[0]]) or _numbers_columns(grid, rows)
    ):
        rows = rows[1:]
    rows = _whole_rows(grid, rows, census.lengths[rows])
    # A row that says that its values are missing still takes up a sample.
    is_sample = census.cells.any(axis=0) & ~(is_data | texts | census.is_comment)
    is_sample[: rows[0]] = is_sample[rows[-1] :] = False
    is_sample[[row for row in np.flatnonzero(is_sample).tolist() if is_rule(grid[row])]] = False
    is_sample[rows] = True
    return np.flatnonzero(is_sample)


def is_rule(cells: list[str]) -> bool:
    """Say whether a row is a line drawn across the table."""
    return re.fullmatch(r"[-=_+ ]*[-=_]{4}[-=_+ ]*", " ".join(cells)[:200]) is not None


def _numbers_columns(grid: Grid, rows: IntArray) -> bool:
    first, second = ([cell.strip() for cell in grid[row] if cell] for row in rows[:2])
    counts = first == [str(i) for i in range(len(first))] and len(first) > 1
    return counts and all("." in cell for cell in second[-len(first) :])


def _join_blocks(grid: Grid, rows: IntArray, notes: IntArray) -> IntArray:
    """Join the runs of numbers that belong to the longest, across notes and repeated headers."""
    blocks = np.split(rows, np.flatnonzero(np.diff(np.searchsorted(notes, rows))) + 1)
    longest = max(map(len, blocks))
    if longest < 2:
        raise TableError("found no run of rows with numbers; check separator= and decimal=")
    width = _filled(grid[max(blocks, key=len)[longest // 2]])

    def between(before: IntArray, after: IntArray) -> IntArray:
        return notes[np.searchsorted(notes, before[-1]) : np.searchsorted(notes, after[0])]

    def is_aside(block: IntArray, parting: IntArray) -> bool:
        if len(block) == longest:
            return False
        unlike = all(_filled(grid[row]) != width for row in block)
        return unlike or (
            len(block) < _ASIDE_ROWS and any(_is_heading(grid, r, width) for r in parting)
        )

    while len(blocks) > 1 and is_aside(blocks[0], between(blocks[0], blocks[1])):
        del blocks[0]
    while len(blocks) > 1 and is_aside(blocks[-1], between(blocks[-2], blocks[-1])):
        del blocks[-1]
    rows = np.concatenate(blocks)
    above = {tuple(grid[row]) for row in notes[notes < rows[0]]}
    inside = [
        row
        for row in between(rows[:1], rows[-1:])
        if tuple(grid[row]) not in above and not is_rule(grid[row])
    ]
    for row in inside:
        if width > 1 and _is_heading(grid, row, width):
            raise TableError(
                f"a second table starts at {grid.where(row)}; keep one table in each file"
            )
    if inside:
        text = " ".join(grid[inside[0]]).strip()
        warn(
            f"left out {len(inside)} line(s) of text among the samples, "
            f"the first at {grid.where(inside[0])}: {text!r:.60}"
        )
    return rows


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_heading(grid: Grid, row: int, width: int) -> bool:
    cells = grid[row]
    return _filled(cells) == width and not any(map(spelling, cells))


def _whole_rows(grid: Grid, rows: IntArray, lengths: NDArray[np.int32]) -> IntArray:
    """Refuse rows whose cells may have slipped into the wrong columns."""
    usual = int(np.bincount(lengths).argmax())
    is_longer_rare = np.mean(lengths > usual) < 0.05
    is_spaced = grid.separator == SPACES
    # A lone number above the table is a setting, and a short last line was cut off.
    first = np.argmax(lengths >= (usual if is_spaced else min(usual, 2)))
    is_cut = grid.separator is not None and lengths[-1] < min(usual, lengths[-2])
    rows, lengths = rows[first : len(rows) - is_cut], lengths[first : len(rows) - is_cut]
    if len(rows) < 2:
        raise TableError("found no two rows of numbers that are alike; check separator=")
    for row in rows[lengths != usual] if grid.separator else []:
        cells = grid[row]
        is_ragged = len(cells) > usual and is_longer_rare
        if (is_ragged and any(map(spelling, cells[usual:]))) or (is_spaced and len(cells) < usual):
            raise TableError(
                f"{grid.where(row)} has {len(cells)} cells where the others have {usual}, so its "
                "columns are in doubt; mend the line, or give separator="
            )
    return rows
