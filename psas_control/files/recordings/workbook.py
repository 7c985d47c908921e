"""From a workbook (xlsx, xlsb, xls or ods) to rows of cells."""

import datetime as dt
import io
import itertools
from collections.abc import Iterator
from typing import Any

from psas_control.files.isolated import UnreadableError, isolated
from psas_control.files.recordings.grid import Grid, check_size, joined
from psas_control.files.recordings.numbers import spelling
from psas_control.identification.time_axis import TableError

# Rows with a number that make a sheet a table of samples rather than a page of notes.
_TABLE_ROWS = 12


def read_workbook(content: bytes, sheet: str | int | None) -> Grid:
    """Return the cells of one sheet of a workbook, as text.

    If `sheet` is None, the sheet that contains samples is read. TableError is raised if several
    sheets contain samples.
    """
    try:
        return isolated(_read, content, sheet, passing=TableError)
    except UnreadableError as error:
        raise TableError(
            f"this is no readable xlsx, xls or ods workbook ({error}); save it again as xlsx or "
            "CSV, without a password"
        ) from None


def _read(content: bytes, requested: str | int | None) -> Grid:
    """Return the cells of the requested sheet.

    If `requested` is None, the sheet with the most numeric rows is read.
    """
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if requested is not None:
        if requested not in names and requested not in range(len(names)):
            raise TableError(f"there is no sheet {requested!r}; give sheet= one of {names}")
        names = [requested if isinstance(requested, str) else names[requested]]
    sheets = [book.get_sheet_by_name(name) for name in names]
    counts = list(map(_rows_of_numbers, sheets))
    tables = [name for name, count in zip(names, counts, strict=True) if count >= _TABLE_ROWS]
    if len(tables) > 1:
        raise TableError(f"the sheets {tables} all hold numbers; choose one with sheet=")
    sheet = sheets[counts.index(max(counts))]
    check_size(sheet.height * sheet.width)
    return Grid(joined(_rows(sheet)), None)


def _rows_of_numbers(sheet: Any) -> int:
    """Count a sheet's rows with numbers, to judge whether it holds the recording.

    Only the first 300 rows are examined. A sheet that merely lists settings scores at most 1.
    """
    rows = [[cell for cell in row if cell] for row in itertools.islice(_rows(sheet), 300)]
    numeric = [cells for cells in rows if any(map(spelling, cells))]
    is_metadata = (
        len(rows) < 300
        and len(numeric) < 0.7 * sum(map(bool, rows))
        and all(cells[0][0].isalpha() for cells in numeric)
    )
    return min(len(numeric), 1) if is_metadata else len(numeric)


def _rows(sheet: Any) -> Iterator[list[str]]:
    """Yield each row of a sheet as text, starting from the sheet's first column."""
    if sheet.start is not None:
        margin = [""] * sheet.start[1]  # The library keeps empty first rows, but not columns.
        yield from (margin + list(map(_text, row)) for row in sheet.iter_rows())


def _text(value: Any) -> str:
    """Return a cell's value as the text that a CSV file would hold."""
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        # Three decimals could be mistaken for thousands, so such a number gets an exponent.
        has_three_decimals = repr(value)[-4:-3] == "."
        return f"{value:.16e}" if has_three_decimals else repr(value).removesuffix(".0")
    return str(value)
