"""What each column of a file holds, judged from a sample of its rows."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from psas_control.base.arrays import Array, BoolArray
from psas_control.files.recordings.dates import fits_format, is_clock
from psas_control.files.recordings.delimited import COMMENT, Grid, check_size, spread
from psas_control.files.recordings.numbers import (
    Spelling,
    common_unit,
    is_missing,
    proven_marks,
    read_numbers,
    spelling,
)
from psas_control.identification.time_axis import TableError

MAX_COLUMNS = 2000
_COMPACT_DATE = re.compile(
    r"\s*((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[T_ -]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)?Z?)?\s*"
)


@dataclass(frozen=True, eq=False)
class Field:
    """One column over all the file's rows, before it is known which of them are samples.

    `kind` is "number", "clock" or "text". `filling` is the share of the sampled rows that have a
    value, and `doubt` a row whose number may be read in two ways.
    """

    kind: str
    cells: list[str]
    is_value: BoolArray
    is_text: BoolArray
    filling: float
    values: Array | None = None
    unit: str = ""
    doubt: int | None = None


def read_fields(grid: Grid, decimal: str | None, time_format: str | None) -> list[Field]:
    sample = _sample_rows(grid)
    # Settings may outnumber the samples of a short file, but they come first.
    later = sample[len(sample) // 2 :]
    width = max(len(grid.rows[row]) for row in later)
    if width > MAX_COLUMNS:
        raise TableError(f"there are over {MAX_COLUMNS} columns; put each sample in a row")
    check_size(width * len(grid.rows))
    columns = [[row[i] if i < len(row) else "" for row in grid.rows] for i in range(width)]
    numbers = [{row: n for row in sample if (n := spelling(cells[row]))} for cells in columns]
    usual = Counter(mark for found in numbers for mark in proven_marks(found.values()))
    fields: list[Field] = []
    for cells, found in zip(columns, numbers, strict=True):
        filled = [row for row in later if not is_missing(cells[row])]
        filling = len(filled) / len(later)
        filled = filled or [row for row in sample if not is_missing(cells[row])][2:]
        # A format of the user's own describes one column.
        own_format = time_format if not any(f.kind == "clock" for f in fields) else None
        if field := _as_clock(cells, filled, filling, own_format):
            fields.append(field)
        elif 2 * sum(row in found for row in filled) > len(filled):
            mark, doubt = (decimal, None) if decimal else _mark(found, usual, grid.separator)
            unit = _unit(cells, [found[row] for row in filled if row in found])
            values, is_text = read_numbers(cells, mark, unit)
            is_value = ~np.isnan(values)
            fields.append(Field("number", cells, is_value, is_text, filling, values, unit, doubt))
        else:
            nothing = np.zeros(len(cells), dtype=bool)
            fields.append(Field("text", cells, nothing, nothing, 0.0))
    return fields


def _sample_rows(grid: Grid) -> list[int]:
    """Return rows from all over the file that look like samples."""
    rows = [
        row
        for row in spread(len(grid.rows))
        if any(spelling(cell) or is_clock(cell) for cell in grid.rows[row])
        and not COMMENT.match(grid.rows[row][0])
    ]
    if len(rows) < 2:
        raise TableError(
            "found fewer than two rows of numbers; if there are more, give separator= or "
            "encoding=, and save a workbook's formulas with their values"
        )
    return rows


def _as_clock(
    cells: list[str], filled: list[int], filling: float, time_format: str | None
) -> Field | None:
    some = [cells[row] for row in filled]
    if (
        not time_format
        and some
        and sum(not _COMPACT_DATE.fullmatch(c) for c in some) <= len(some) // 50
    ):
        cells = [_spelled_out(cell) for cell in cells]
        some = [cells[row] for row in filled]
    if 2 * sum(map(is_clock, some)) > len(some):
        is_value = np.array([is_clock(cell) for cell in cells])
    elif time_format and 2 * fits_format(some, time_format).sum() > len(some):
        is_value = fits_format(cells, time_format)
    else:
        return None
    is_text = np.zeros(len(cells), dtype=bool)
    is_text[~is_value] = [not is_missing(cells[row]) for row in np.flatnonzero(~is_value)]
    return Field("clock", cells, is_value, is_text, filling)


def _spelled_out(cell: str) -> str:
    """Write 20240305120000 as a date, since as a number it jumps at every full minute."""
    match = _COMPACT_DATE.fullmatch(cell)
    return cell if match is None else "{}-{}-{} {}:{}:{}".format(*match.groups("00"))


def _unit(cells: list[str], numbers: list[Spelling]) -> str:
    """Return the unit that is written in the cells, if they agree on one."""
    units = [number.unit for number in numbers if number.unit]
    if 2 * len(units) <= len(numbers):
        return ""
    every = {number.unit for number in map(spelling, cells) if number and number.unit}
    return common_unit(every) or common_unit(set(units)) or ""


def _mark(
    numbers: dict[int, Spelling], usual: Counter[str], separator: str | None
) -> tuple[str, int | None]:
    """Return a column's decimal mark, and a row such as 1,234 if that stays in doubt.

    `usual` counts the marks that the whole file proves.
    """
    if own := Counter(proven_marks(numbers.values())):
        return own.most_common(1)[0][0], None
    default = usual.most_common(1)[0][0] if usual else None
    marked = {row: m for row, n in numbers.items() for m in ".," if m in n.digits}
    if not marked:
        return default or ("," if separator == ";" else "."), None
    row, mark = next(iter(marked.items()))
    always = len(marked) == len(numbers)
    if default is None:
        is_likely = separator == ";" if mark == "," else always or separator != ";"
        return mark, None if is_likely else row
    # Against the file's own habit, it marks thousands if small numbers go without it.
    return (default, None) if default == mark or not always or separator == "," else (mark, row)
