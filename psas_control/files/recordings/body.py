"""Find the rows of samples among a file's titles, settings, notes and footers."""

import itertools
import re

import numpy as np
from numpy.typing import NDArray

from psas_control.base.arrays import IntArray
from psas_control.base.errors import warn
from psas_control.files.recordings.census import Cell, Census, kind_of
from psas_control.files.recordings.grid import SPACES, Grid
from psas_control.files.recordings.numbers import is_missing, spelling
from psas_control.identification.clocks import is_time_name
from psas_control.identification.time_axis import TableError

# Fewer rows of numbers than this, set apart from the table, are settings or a summary.
_ASIDE_ROWS = 8
_COUNT = re.compile(r"(?<=[^\W\d]) ?[:=#] ?\d+\b(?![.:])")
# Of the words for a missing value, those that could as well name a column.
_MAYBE_NAME = re.compile(r"Na|(?i:err(?:or)?|over\w*|under\w*|ovf|ol|invalid|missing|unknown)")


def marker_rows(grid: Grid, census: Census) -> set[int]:
    """Return the indices of rows that are numbered section titles.

    For example, a breathing log starts successive breaths with ``BS, S:100`` and ``BS, S:101``.
    Such titles are recognized because they differ only in the number.
    """
    has_text = (census.cells == Cell.TEXT).any(axis=0)
    has_values = (census.cells >= Cell.CLOCK).any(axis=0)
    alike: dict[str, dict[int, str]] = {}
    for row in np.flatnonzero(has_text & ~has_values & ~census.is_comment).tolist():
        line = grid.lines[row][:200]
        if len(_COUNT.findall(line)) == 1 and not any(map(is_time_name, grid[row])):
            alike.setdefault(_COUNT.sub("", line), {})[row] = line
    return {row for lines in alike.values() if len(set(lines.values())) > 1 for row in lines}


def sample_rows(grid: Grid, census: Census, markers: set[int]) -> IntArray:
    """Return the indices of the file's rows that hold samples.

    `markers` lists the rows that are section titles, so that they are not mistaken for headers.
    """
    later = census.later_rows()
    kinds = [kind_of(cells[later]) for cells in census.cells]
    used = [index for index, kind in enumerate(kinds) if kind != "text"]
    if not used:
        raise TableError("found no column of numbers; check separator= and encoding=")
    cells = census.cells[used]
    is_clock = np.array([[kinds[index] == "clock"] for index in used])
    # A cell counts as a value only if it is of its column's kind: a time, or a number.
    is_value = (cells >= Cell.CLOCK) & ((cells == Cell.CLOCK) == is_clock)
    is_text = (cells > Cell.MISSING) & ~is_value

    # The key column is the first well-filled column of times, or failing that, of numbers.
    # Text in the key column marks a row as a note, whatever follows it.
    value_counts = is_value[:, later].sum(axis=1)
    well_filled = 2 * value_counts >= value_counts.max()
    key = int(np.argmax(well_filled * (1 + is_clock[:, 0])))
    has_text = is_text.any(axis=0) & ~census.is_comment
    is_data = is_value.any(axis=0) & ~is_text[key] & ~census.is_comment
    notes = np.flatnonzero(~is_data & has_text)
    rows = _join_blocks(grid, np.flatnonzero(is_data), notes, markers)

    # A header may hold numbers too: ",left,2", or the "0,1,2" that pandas writes.
    while len(rows) > 2:
        is_named_header = has_text[rows[0]] and not is_value[key, rows[0]]
        if not (is_named_header or _starts_with_column_numbers(grid, rows)):
            break
        rows = rows[1:]
    rows = _whole_rows(grid, rows, census.lengths[rows])

    # A row that says that its values are missing still takes up a sample.
    is_sample = census.cells.any(axis=0) & ~(is_data | has_text | census.is_comment)
    is_sample[: rows[0]] = False
    is_sample[rows[-1] :] = False
    is_sample[_lost_at_the_ends(grid, census, rows)] = True
    rules = [row for row in np.flatnonzero(is_sample).tolist() if is_rule(grid[row])]
    is_sample[rules] = False
    is_sample[rows] = True
    return np.flatnonzero(is_sample)


def is_rule(cells: list[str]) -> bool:
    """Return whether a row is a line drawn across the table, such as ``-----+-----``."""
    return re.fullmatch(r"[-=_+ ]*[-=_]{4}[-=_+ ]*", " ".join(cells)[:200]) is not None


def _lost_at_the_ends(grid: Grid, census: Census, rows: IntArray) -> list[int]:
    """Return the indices of rows such as "NaN,NaN" that directly precede or follow the data.

    They count as samples whose values were lost. `rows` lists the rows with data.
    """

    def is_lost(row: int) -> bool:
        # Dashes alone may be a rule, or a unit. A lone pair of quotes is how pandas writes NaN.
        is_spelled = re.search(r'[^\W_]|^""$', grid.lines[row]) is not None
        is_empty = not census.cells[:, row].any()
        has_no_value = all(map(is_missing, grid[row])) and not census.is_comment[row]
        return is_spelled and has_no_value and (len(census.cells) == 1 or not is_empty)

    before = list(itertools.takewhile(is_lost, range(rows[0] - 1, -1, -1)))
    after = list(itertools.takewhile(is_lost, range(rows[-1] + 1, len(grid))))
    if before and any(map(_MAYBE_NAME.fullmatch, grid[before[-1]])):
        above = before[-1] - 1
        has_header = above >= 0 and census.cells[0, above] == Cell.TEXT
        if not has_header or census.is_comment[above]:
            del before[-1]
    return before + after


def _starts_with_column_numbers(grid: Grid, rows: IntArray) -> bool:
    """Return whether the first of `rows` merely numbers the columns.

    This is assumed if that row reads 0, 1, 2, ... and the next row has decimal points.
    """
    first = [cell.strip() for cell in grid[rows[0]] if cell]
    second = [cell.strip() for cell in grid[rows[1]] if cell]
    counts_up = len(first) > 1 and first == [str(i) for i in range(len(first))]
    return counts_up and all("." in cell for cell in second[-len(first) :])


def _join_blocks(grid: Grid, rows: IntArray, notes: IntArray, markers: set[int]) -> IntArray:
    """Return the numeric `rows`, without settings at the file's start or summaries at its end.

    `notes` lists the text rows, and `markers` lists the section titles. Other text among the
    samples gives a warning, or TableError if it looks like the header of a second table.
    """
    notes_above = np.searchsorted(notes, rows)
    blocks = np.split(rows, np.flatnonzero(np.diff(notes_above)) + 1)
    longest = max(map(len, blocks))
    if longest < 2:
        raise TableError("found no run of rows with numbers; check separator= and decimal=")
    main_block = max(blocks, key=len)
    width = _count_filled(grid[main_block[longest // 2]])

    def notes_between(before: IntArray, after: IntArray) -> IntArray:
        return notes[np.searchsorted(notes, before[-1]) : np.searchsorted(notes, after[0])]

    def is_heading(row: int) -> bool:
        """Return whether a row looks like a header, with text for every column and no numbers."""
        cells = grid[row]
        return (
            row not in markers and _count_filled(cells) == width and not any(map(spelling, cells))
        )

    def is_aside(block: IntArray, dividing_notes: IntArray) -> bool:
        """Return whether a block of rows holds settings or a summary, rather than samples."""
        if len(block) == longest:
            return False
        if all(_count_filled(grid[row]) != width for row in block):
            return True
        is_short = len(block) < _ASIDE_ROWS
        return is_short and any(map(is_heading, dividing_notes))

    while len(blocks) > 1 and is_aside(blocks[0], notes_between(blocks[0], blocks[1])):
        del blocks[0]
    while len(blocks) > 1 and is_aside(blocks[-1], notes_between(blocks[-2], blocks[-1])):
        del blocks[-1]
    rows = np.concatenate(blocks)

    # A line that repeats one above the table is a page's header, and needs no warning.
    above = {tuple(grid[row]) for row in notes[notes < rows[0]]}
    inside = [
        row
        for row in notes_between(rows[:1], rows[-1:])
        if tuple(grid[row]) not in above and not is_rule(grid[row])
    ]
    for row in inside:
        if width > 1 and is_heading(row):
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


def _count_filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _whole_rows(grid: Grid, rows: IntArray, lengths: NDArray[np.int32]) -> IntArray:
    """Return the row indices `rows`, without incomplete rows at the start or the end.

    `lengths` gives the number of cells in each row. Raise TableError if extra or missing cells may
    have shifted a row's values into the wrong columns.
    """
    usual = int(np.bincount(lengths).argmax())
    is_longer_rare = np.mean(lengths > usual) < 0.05
    is_spaced = grid.separator == SPACES
    # A lone number above the table is a setting, and a short last line was cut off.
    first = np.argmax(lengths >= (usual if is_spaced else min(usual, 2)))
    is_cut = grid.separator is not None and lengths[-1] < min(usual, lengths[-2])
    end = len(rows) - 1 if is_cut else len(rows)
    rows = rows[first:end]
    lengths = lengths[first:end]
    if len(rows) < 2:
        raise TableError("found no two rows of numbers that are alike; check separator=")
    if not grid.separator:  # A workbook's cells cannot slip.
        return rows
    for row in rows[lengths != usual]:
        cells = grid[row]
        has_extra_number = is_longer_rare and any(map(spelling, cells[usual:]))
        lacks_a_cell = is_spaced and len(cells) < usual
        if has_extra_number or lacks_a_cell:
            raise TableError(
                f"{grid.where(row)} has {len(cells)} cells where the others have {usual}, so its "
                "columns are in doubt; mend the line, or give separator="
            )
    return rows
