"""From an xlsx workbook to rows of cells."""

import datetime as dt
import io
import itertools
import warnings
import zipfile
from typing import Any

import openpyxl

from psas_control.files.recordings.delimited import Grid, check_size
from psas_control.files.recordings.numbers import spelling
from psas_control.identification.time_axis import TableError

# Rows with a number that make a sheet a table of samples rather than a page of notes.
_TABLE_ROWS = 12


def read_workbook(content: bytes, sheet: str | int | None, max_bytes: int) -> Grid:
    """Return the one sheet that holds samples, or the one asked for, with its cells as text."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > max_bytes:
                raise TableError(
                    f"the workbook unpacks to more than {max_bytes >> 20} MB; export a part as CSV"
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return Grid(_rows(_choose(book.worksheets, sheet)), None)
    except TableError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise TableError(
            f"this is no readable xlsx workbook ({error}); save it again as xlsx or CSV"
        ) from None


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    names = [sheet.title for sheet in sheets]
    if wanted is not None:
        if wanted not in names and wanted not in range(len(names)):
            raise TableError(f"there is no sheet {wanted!r}; give sheet= one of {names}")
        return sheets[names.index(wanted) if isinstance(wanted, str) else wanted]
    counts = [sum(any(map(spelling, row)) for row in _rows(sheet, 300)) for sheet in sheets]
    tables = [name for name, count in zip(names, counts, strict=True) if count >= _TABLE_ROWS]
    if len(tables) > 1:
        raise TableError(f"the sheets {tables} all hold numbers; choose one with sheet=")
    return sheets[counts.index(max(counts))]


def _rows(sheet: Any, most: int | None = None) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs declare a wrong size
    rows, cells = [], 0
    for row in itertools.islice(sheet.iter_rows(values_only=True), most):
        cells += len(row) + 1
        check_size(cells)
        rows.append([_text(value) for value in row])
    while rows and not any(rows[-1]):  # formatting may reach to the sheet's last row
        del rows[-1]
    return rows


def _text(value: Any) -> str:
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        # Written so that no reader could take the point for a mark of thousands.
        return f"{value:.16e}" if repr(value)[-4:-3] == "." else repr(value)
    return "" if value is None else str(value)
