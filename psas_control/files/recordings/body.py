"""Find the rows of samples among a file's titles, settings, notes and footers."""

import statistics

import numpy as np

from psas_control.base.arrays import IntArray
from psas_control.base.errors import warn
from psas_control.files.recordings.delimited import COMMENT, SPACES, Grid
from psas_control.files.recordings.fields import Field
from psas_control.files.recordings.numbers import spelling
from psas_control.identification.time_axis import TableError

# Fewer rows of numbers than this, set apart from the table, are settings or a summary.
_ASIDE_ROWS = 8


def sample_rows(grid: Grid, fields: list[Field]) -> IntArray:
    """Return the rows that hold samples, given the columns that are not text."""
    texts = np.any([field.is_text for field in fields], axis=0)
    # Text in the first well-filled column marks a row as a note, whatever follows it.
    key = next(f for f in fields if 2 * f.filling >= max(g.filling for g in fields))
    is_data = np.any([field.is_value for field in fields], axis=0) & ~key.is_text
    written = [row for row in np.flatnonzero(~key.is_value) if "".join(grid.rows[row]).strip()]
    comments = [row for row in written if COMMENT.match(grid.rows[row][0])]
    is_data[comments] = False
    notes = np.setdiff1d(np.flatnonzero(~is_data & texts), comments)
    rows = _join_blocks(grid, np.flatnonzero(is_data), notes)
    # A row such as ",left,2" is a header still, and one such as "0,1,2" is pandas' own.
    while len(rows) > 2 and (
        (texts[rows[0]] and not key.is_value[rows[0]]) or _numbers_columns(grid, rows)
    ):
        rows = rows[1:]
    rows = _whole_rows(grid, rows)
    # A row that says that its values are missing still takes up a sample.
    missing = [row for row in np.setdiff1d(written, comments) if not (is_data[row] or texts[row])]
    missing = [row for row in missing if rows[0] < row < rows[-1]]
    return np.union1d(rows, missing).astype(int) if missing else rows


def _numbers_columns(grid: Grid, rows: IntArray) -> bool:
    first, second = ([cell.strip() for cell in grid.rows[row] if cell] for row in rows[:2])
    counts = first == [str(i) for i in range(len(first))] and len(first) > 1
    return counts and all("." in cell for cell in second[-len(first) :])


def _join_blocks(grid: Grid, rows: IntArray, notes: IntArray) -> IntArray:
    """Join the runs of numbers that belong to the longest, across notes and repeated headers."""
    blocks = np.split(rows, np.flatnonzero(np.diff(np.searchsorted(notes, rows))) + 1)
    longest = max(map(len, blocks))
    if longest < 2:
        raise TableError("found no run of rows with numbers; check separator= and decimal=")
    width = _filled(grid.rows[max(blocks, key=len)[longest // 2]])

    def between(before: IntArray, after: IntArray) -> IntArray:
        return notes[np.searchsorted(notes, before[-1]) : np.searchsorted(notes, after[0])]

    def is_aside(block: IntArray, parting: IntArray) -> bool:
        if len(block) == longest:
            return False
        unlike = all(_filled(grid.rows[row]) != width for row in block)
        return unlike or (
            len(block) < _ASIDE_ROWS and any(_is_heading(grid, r, width) for r in parting)
        )

    while len(blocks) > 1 and is_aside(blocks[0], between(blocks[0], blocks[1])):
        del blocks[0]
    while len(blocks) > 1 and is_aside(blocks[-1], between(blocks[-2], blocks[-1])):
        del blocks[-1]
    rows = np.concatenate(blocks)
    above = {tuple(grid.rows[row]) for row in notes[notes < rows[0]]}
    inside = [r for r in between(rows[:1], rows[-1:]) if tuple(grid.rows[r]) not in above]
    for row in inside:
        if width > 1 and _is_heading(grid, row, width):
            raise TableError(
                f"a second table starts at {grid.where(row)}; keep one table in each file"
            )
    if inside:
        text = " ".join(grid.rows[inside[0]]).strip()
        warn(
            f"left out {len(inside)} line(s) of text among the samples, "
            f"the first at {grid.where(inside[0])}: {text!r:.60}"
        )
    return rows


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_heading(grid: Grid, row: int, width: int) -> bool:
    cells = grid.rows[row]
    return _filled(cells) == width and not any(map(spelling, cells))


def _whole_rows(grid: Grid, rows: IntArray) -> IntArray:
    """Refuse rows whose cells may have slipped into the wrong columns."""
    lengths = np.array([len(grid.rows[row]) for row in rows])
    usual = statistics.mode(lengths.tolist())
    is_spaced = grid.separator == SPACES
    # A lone number above the table is a setting, and a short last line was cut off.
    first = np.argmax(lengths >= (usual if is_spaced else min(usual, 2)))
    is_cut = grid.separator is not None and lengths[-1] < min(usual, lengths[-2])
    rows, lengths = (x[first : len(x) - is_cut] for x in (rows, lengths))
    for row in rows[lengths != usual] if grid.separator else []:
        cells = grid.rows[row]
        is_ragged = len(cells) > usual and np.mean(lengths > usual) < 0.05
        if (is_ragged and any(map(spelling, cells[usual:]))) or (is_spaced and len(cells) < usual):
            raise TableError(
                f"{grid.where(row)} has {len(cells)} cells where the others have {usual}, so its "
                "columns are in doubt; mend the line, or give separator="
            )
    return rows
