"""A file's cells as named columns of numbers."""

import statistics
from functools import partial
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.files.recordings.body import sample_rows
from psas_control.files.recordings.dates import clock_parts, read_clock
from psas_control.files.recordings.delimited import Grid, spread
from psas_control.files.recordings.fields import Field, read_fields
from psas_control.files.recordings.header import Header, find_header
from psas_control.files.recordings.numbers import read_numbers
from psas_control.identification.columns import Column
from psas_control.identification.recording import distinct
from psas_control.identification.time_axis import TableError, Where


class Table(NamedTuple):
    """The columns, a function that names the line of a sample, and stray blank lines."""

    columns: list[Column]
    where: Where
    blanks: list[str]


def read_table(grid: Grid, decimal: str | None, time_format: str | None) -> Table:
    fields = read_fields(grid, decimal, time_format)
    used = [index for index, field in enumerate(fields) if field.kind != "text"]
    if not used:
        raise TableError("found no column of numbers; check separator= and encoding=")
    rows = sample_rows(grid, [fields[index] for index in used])
    width = max(statistics.mode(len(grid.rows[rows[i]]) for i in spread(len(rows))), used[-1] + 1)
    header = find_header(grid, rows[0], used, width)
    if header.row < 0:
        _refuse_split_decimals(grid, rows, width)

    def where(index: int) -> str:
        return grid.where(rows[index])

    columns = _columns(grid, fields[:width], rows, header, time_format, where)
    return Table(columns, where, _stray_blanks(grid, rows))


def _stray_blanks(grid: Grid, rows: IntArray) -> list[str]:
    """Return the blank lines among the samples, unless the whole file is spaced out by them."""
    after = rows[:-1][np.diff(rows) > np.diff(rows).min()] + 1
    return [grid.where(row) for row in after if not "".join(grid.rows[row]).strip()]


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
    fields: list[Field],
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


def _clock_fields(fields: list[Field], index: int, rows: IntArray) -> list[Field]:
    """Return the field, or the date and the time of day if they have a column each."""
    parts = {
        clock_parts(field.cells[rows[np.argmax(field.is_value[rows])]]): field
        for field in fields[max(index - 1, 0) : index + 2]
        if field.kind == "clock"
    }
    pair = [parts[part] for part in [(True, False), (False, True)] if part in parts]
    return pair if len(pair) == 2 and fields[index] in pair else [fields[index]]


def _clock(fields: list[Field], rows: IntArray, time_format: str | None, where: Where) -> Array:
    parts = zip(*([field.cells[row].strip() for row in rows] for field in fields), strict=True)
    return read_clock([" ".join(part) if all(part) else "" for part in parts], time_format, where)


def _numbers(grid: Grid, field: Field, name: str, rows: IntArray) -> Array:
    if field.values is None:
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
