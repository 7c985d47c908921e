"""Read a measured recording from a text file or a workbook."""

import os
from collections.abc import Sequence
from pathlib import Path

from psas_control.base.errors import FileFormatError, warn
from psas_control.files.recordings.delimited import Grid, read_delimited
from psas_control.files.recordings.table import read_table
from psas_control.identification.columns import recording_from_columns
from psas_control.identification.recording import Recording
from psas_control.identification.time_axis import TableError

MAX_BYTES = 256 << 20
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook; save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF": "a PDF document; export the samples as CSV",
    b"MATLAB ": "a MAT-file; load it with scipy.io.loadmat and give the arrays to identify",
    b"RIFF": "a WAV file; load it with scipy.io.wavfile and give the arrays to identify",
    b"\x93NUMPY": "a NumPy file; load it with numpy.load and give the arrays to identify",
}


def read_recording(
    path: str | os.PathLike[str],
    *,
    time: str | int | None = None,
    channels: str | int | Sequence[str | int] | None = None,
    dt: float | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_format: str | None = None,
    sheet: str | int | None = None,
) -> Recording:
    """Read a CSV, TSV, text or xlsx file as an oscilloscope, logger or spreadsheet wrote it.

    The layout is found from the content. Every option is for a file that leaves something in
    doubt, and the error then names the option.

    Parameters
    ----------
    path : str or path
        The file, of at most 256 MB.
    time : str or int, optional
        The time column, by name or by its position in the file, counted from 0.
    channels : str, int or list of them, optional
        The columns to read, likewise. By default all numbers but times and row counters.
    dt : float, optional
        The sampling interval. It replaces any time column. With neither, time is the sample
        index, and a warning says so.
    separator : str, optional
        The character between cells; " " stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The name of a Python codec.
    time_format : str, optional
        The layout of dates and times, as for `datetime.datetime.strptime`.
    sheet : str or int, optional
        The sheet of a workbook.

    Returns
    -------
    Recording
        Missing cells are NaN. Dates and Unix times are in seconds; any other time keeps the
        unit of the file.

    Raises
    ------
    FileFormatError
        If the file is ambiguous, damaged or too large, or lacks a column that was asked for.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', received {decimal!r}")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f"separator must be one character such as ';', received {separator!r}")
    try:
        grid = _read_grid(Path(path), encoding, separator, decimal, sheet)
        table = read_table(grid, decimal, time_format)
        recording = recording_from_columns(table.columns, time, channels, dt, table.where)
    except TableError as error:
        raise FileFormatError(f"{Path(path).name}: {error}") from None
    if table.blanks and (dt is not None or recording.time_unit == "samples"):
        warn(
            f"skipped {len(table.blanks)} blank line(s) among the samples, the first at "
            f"{table.blanks[0]}; if a blank is a missing sample, write NaN there"
        )
    return recording


def _read_grid(
    path: Path,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    sheet: str | int | None,
) -> Grid:
    with path.expanduser().open("rb") as file:
        # A pipe has no size, so the read is bounded as well.
        too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
        if too_large or len(content := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise TableError(
                f"the file is larger than the limit of {MAX_BYTES >> 20} MB; export a part of it"
            )
    if not content.strip():
        raise TableError("the file is empty")
    for signature, advice in _OTHER_FORMATS.items():
        if content.startswith(signature) and (b"\0" in content[:512] or signature == b"%PDF"):
            raise TableError(f"the file is {advice}")
    if content.startswith(b"PK\x03\x04"):
        from psas_control.files.recordings.workbook import (
            read_workbook,  # openpyxl is slow to import
        )

        return read_workbook(content, sheet, MAX_BYTES)
    if sheet is not None:
        raise TableError("this is a text file and has no sheets; leave out sheet=")
    return read_delimited(content, encoding, separator, decimal)
