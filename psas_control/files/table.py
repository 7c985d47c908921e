"""Find the samples among a file's titles, notes and footers, and read them column by column."""

from __future__ import annotations

import statistics
from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np

from psas_control.engine.arrays import Array, BoolArray, IntArray
from psas_control.files.clocks import clock_parts, read_clock
from psas_control.files.delimited import COMMENT, SPACES, Grid, spread
from psas_control.files.header import Header, find_header
from psas_control.files.numbers import (
    Spelling,
    common_unit,
    is_missing,
    proven_marks,
    read_numbers,
    spelling,
)
from psas_control.identification.columns import Column
from psas_control.identification.recording import distinct
from psas_control.identification.time_axis import TableError, Where
from psas_control.model.errors import warn

MAX_COLUMNS = 2000
# Fewer rows of numbers than this, set apart from the table, are settings or a summary.
_ASIDE_ROWS = 8


@dataclass(frozen=True, eq=False)
class _Field:
    """One column over all the file's rows, before it is known which of them are samples."""

    kind: str
    cells: list[str]
    values: Array
    is_value: BoolArray
    is_text: BoolArray
    unit: str = ""
    # A row whose number may be read in two ways.
    doubt: int | None = None


def read_table(
    grid: Grid, decimal: str | None, time_format: str | None
) -> tuple[list[Column], Where]:
    """Return the columns, and a function that names the line of a sample."""
    sample = _sample_rows(grid, time_format)
    width = max(len(grid.rows[row]) for row in sample)
    if width > MAX_COLUMNS:
        raise TableError(f"there are over {MAX_COLUMNS} columns; put each sample in a row")
    fields = _read_fields(grid, sample, width, decimal, time_format)
    used = [index for index, field in enumerate(fields) if field.kind != "text"]
    if not used:
        raise TableError("found no column of numbers; check separator= and encoding=")
    rows = _data_rows(grid, [fields[index] for index in used])
    width = statistics.mode(len(grid.rows[rows[i]]) for i in spread(len(rows)))
    width = max(width, used[-1] + 1)
    rows = _whole_rows(grid, rows, width)
    header = find_header(grid, rows[0], used, width)
    if header.row < 0:
        _refuse_split_decimals(grid, rows, width)

    def where(index: int) -> str:
        return grid.where(rows[index])

    return _columns(grid, fields[:width], rows, header, time_format, where), where


def _sample_rows(grid: Grid, time_format: str | None) -> list[int]:
    """Return rows from all over the file that look like samples."""
    rows = [
        row
        for row in spread(len(grid.rows))
        if any(spelling(cell) or any(clock_parts(cell)) for cell in grid.rows[row])
        and not COMMENT.match(grid.rows[row][0])
    ]
    if len(rows) < 2:
        raise TableError(
            "found fewer than two rows of numbers; if there are more, give separator= or "
            "encoding=, and save a workbook's formulas with their values"
        )
    # Settings may outnumber the samples of a short file, but they come first.
    return rows[len(rows) // 3 :]


def _read_fields(
    grid: Grid, sample: list[int], width: int, decimal: str | None, time_format: str | None
) -> list[_Field]:
    columns = [[row[i] if i < len(row) else "" for row in grid.rows] for i in range(width)]
    numbers = [{row: n for row in sample if (n := spelling(cells[row]))} for cells in columns]
    proven = [Counter(proven_marks(column.values())) for column in numbers]
    usual = sum(proven, Counter())
    fields = []
    for cells, found, marks in zip(columns, numbers, proven, strict=True):
        filled = [cells[row] for row in sample if not is_missing(cells[row])]
        clocks = sum(any(clock_parts(cell)) for cell in filled)
        has_digits = sum(any(map(str.isdigit, cell)) for cell in filled)
        unit = _unit(list(found.values()))
        if 2 * len(found) > len(filled) and unit is not None:
            mark, doubt = (decimal, None) if decimal else _mark(found, marks, usual, grid.separator)
            values, is_text = read_numbers(cells, mark, unit)
            fields.append(_Field("number", cells, values, ~np.isnan(values), is_text, unit, doubt))
            continue
        is_clock = 2 * (has_digits if time_format and not fields else clocks) > len(filled)
        is_value = is_text = np.zeros(len(cells), dtype=bool)
        if is_clock:
            looks = (lambda c: sum(map(str.isdigit, c)) > 3) if not clocks else _is_stamp
            is_value = np.array([looks(cell) for cell in cells])
            is_text = np.array(
                [not (v or is_missing(c)) for v, c in zip(is_value, cells, strict=True)]
            )
        fields.append(
            _Field("clock" if is_clock else "text", cells, np.empty(0), is_value, is_text)
        )
    return fields


def _is_stamp(cell: str) -> bool:
    return any(clock_parts(cell))


def _unit(numbers: list[Spelling]) -> str | None:
    """Return the unit that is written in the cells; None if they disagree."""
    units = [number.unit for number in numbers if number.unit]
    return common_unit(set(units)) if 2 * len(units) > len(numbers) else ""


def _mark(
    numbers: dict[int, Spelling], own: Counter[str], usual: Counter[str], separator: str | None
) -> tuple[str, int | None]:
    """Return a column's decimal mark, and a row such as 1,234 if that stays in doubt."""
    if own:
        return own.most_common(1)[0][0], None
    default = usual.most_common(1)[0][0] if usual else None
    marked = {row: m for row, n in numbers.items() for m in ".," if m in n.digits}
    if not marked:
        return default or ("," if separator == ";" else "."), None
    row, mark = next(iter(marked.items()))
    always = len(marked) == len(numbers)
    if default == mark or (default is None and mark == "." and (always or separator != ";")):
        return mark, None
    if default is None and mark == "," and separator == ";":
        return mark, None
    if default is not None and (not always or separator == ","):
        return default, None
    return mark, row


def _data_rows(grid: Grid, fields: list[_Field]) -> IntArray:
    """Return the rows that hold samples."""
    count = np.sum([field.is_value for field in fields], axis=0)
    texts = np.sum([field.is_text for field in fields], axis=0)
    key = next(f for f in fields if 2 * f.is_value.sum() >= max(g.is_value.sum() for g in fields))
    is_data = (count > 0) & ~key.is_text
    other = [row for row in np.flatnonzero(~is_data | ~key.is_value) if any(grid.rows[row])]
    comments = [row for row in other if COMMENT.match(grid.rows[row][0])]
    is_data[comments] = False
    notes = np.setdiff1d(np.flatnonzero(~is_data & (texts > 0)), comments)
    rows = _join_blocks(grid, np.flatnonzero(is_data), notes)
    # A row such as ",left,2" is a header still, and one such as "0,1,2" is pandas' own.
    while len(rows) > 2 and (
        (texts[rows[0]] and not key.is_value[rows[0]]) or _numbers_columns(grid, rows)
    ):
        rows = rows[1:]
    # Without a time column, a row of missing values still takes up a sample.
    empty = [r for r in np.setdiff1d(other, comments) if rows[0] < r < rows[-1] and not texts[r]]
    if len(fields) == 1:
        return np.union1d(rows, [r for r in empty if "".join(grid.rows[r]).strip()]).astype(int)
    return np.union1d(
        rows, [r for r in empty if any(map(str.isalpha, "".join(grid.rows[r])))]
    ).astype(int)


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


def _whole_rows(grid: Grid, rows: IntArray, width: int) -> IntArray:
    """Refuse rows whose cells may have slipped into the wrong columns."""
    lengths = np.array([len(grid.rows[row]) for row in rows])
    usual = statistics.mode(lengths.tolist())
    # A lone number above the table is a setting, and a short last line was cut off.
    whole = np.flatnonzero(lengths >= min(usual, 2 if grid.separator != SPACES else usual))
    keep = slice(whole[0], whole[-1] + 1)
    rows, lengths = rows[keep], lengths[keep]
    for row in rows[lengths != usual]:
        cells = grid.rows[row]
        extra = grid.separator and any(map(spelling, cells[width:]))
        if extra or (grid.separator == SPACES and len(cells) < usual):
            raise TableError(
                f"{grid.where(row)} has {len(cells)} cells where the others have {usual}, so its "
                "columns are in doubt; mend the line, or give separator="
            )
    return rows


def _refuse_split_decimals(grid: Grid, rows: IntArray, width: int) -> None:
    """Refuse 0,5,1,25 under two names: commas that serve as separator and decimal mark."""
    names = grid.rows[rows[0] - 1] if rows[0] else []
    digits = all("." not in "".join(grid.rows[rows[i]]) for i in spread(len(rows)))
    if grid.separator == "," and digits and 1 < len(names) < width <= 2 * len(names):
        raise TableError(
            f"{grid.where(rows[0])} has {width} cells under {len(names)} names, as if commas were "
            "both separator and decimal mark; export it with semicolons or decimal points"
        )


def _columns(
    grid: Grid,
    fields: list[_Field],
    rows: IntArray,
    header: Header,
    time_format: str | None,
    where: Where,
) -> list[Column]:
    names = distinct(name or f"column {i}" for i, name in enumerate(header.names[: len(fields)]))
    columns = []
    for index, (name, field) in enumerate(zip(names, fields, strict=True)):
        if field.kind == "clock":
            read = partial(_clock, _clock_fields(fields, index, rows), rows, time_format, where)
        else:
            read = partial(_numbers, grid, field, name, rows)
        # Settings that stand beside the samples fill only the first rows of their column.
        kind = field.kind if field.is_value[rows].sum() > 1 else "text"
        columns.append(Column(name, kind, read, field.unit or header.units[index]))
    return _with_time_base(columns, header)


def _clock_fields(fields: list[_Field], index: int, rows: IntArray) -> list[_Field]:
    """Return the field, or the date and the time of day if they have a column each."""
    parts = {
        clock_parts(field.cells[rows[np.argmax(field.is_value[rows])]]): field
        for field in fields[max(index - 1, 0) : index + 2]
        if field.kind == "clock"
    }
    pair = [parts[part] for part in [(True, False), (False, True)] if part in parts]
    return pair if len(pair) == 2 and fields[index] in pair else [fields[index]]


def _clock(fields: list[_Field], rows: IntArray, time_format: str | None, where: Where) -> Array:
    parts = zip(*([field.cells[row].strip() for row in rows] for field in fields), strict=True)
    return read_clock([" ".join(part) if all(part) else "" for part in parts], time_format, where)


def _numbers(grid: Grid, field: _Field, name: str, rows: IntArray) -> Array:
    if field.kind == "text":
        raise TableError(
            f"column {name!r} holds {field.cells[rows[0]]!r:.40} at {grid.where(rows[0])}, not "
            "numbers; choose another, or give time_format= if these are times"
        )
    if field.doubt is not None:
        raise TableError(
            f"{field.cells[field.doubt].strip()!r} at {grid.where(field.doubt)} may have a decimal "
            "mark or a mark of thousands; give decimal=',' or decimal='.'"
        )
    if field.is_text[rows].any():
        row = rows[np.argmax(field.is_text[rows])]
        raise TableError(
            f"{field.cells[row]!r:.40} at {grid.where(row)} is not a number like the others in "
            f"column {name!r}; mend or empty the cell, give decimal=, or leave the column out "
            "with channels="
        )
    return field.values[rows]


def _with_time_base(columns: list[Column], header: Header) -> list[Column]:
    """Apply the start and increment that some oscilloscopes write beside the channels' names."""
    settings = dict(zip(map(str.casefold, header.names), header.units, strict=False))
    (start, step), _ = read_numbers([settings.get(key, "") for key in ("start", "increment")], ".")
    if np.isnan(start + step):
        return columns
    counter = columns[0]
    return [
        Column(counter.name, "number", lambda: start + step * counter.values, "s"),
        *columns[1:],
    ]
