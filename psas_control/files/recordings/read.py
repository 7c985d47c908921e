"""Read a measured recording from a file."""

import io
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from psas_control.base.errors import FileFormatError, warn
from psas_control.files.atomic import read_at_most
from psas_control.files.matlab import is_matlab
from psas_control.files.recordings.arrays import read_matlab, read_numpy, read_wav
from psas_control.files.recordings.delimited import read_delimited
from psas_control.files.recordings.grid import Grid
from psas_control.files.recordings.table import Table, read_table
from psas_control.files.recordings.workbook import read_workbook
from psas_control.identification.recording import Recording
from psas_control.identification.tables import recording_from_columns
from psas_control.identification.time_axis import TableError

MAX_BYTES = 256 << 20
_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF": "a PDF document; export the samples as CSV",
    b"\x89HDF": "in the HDF5 format; load it with h5py and give the arrays to identify",
    b"TDSm": "in the TDMS format; load it with npTDMS and give the arrays to identify",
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
    """Read a recording from a file written by an oscilloscope, a logger or a spreadsheet.

    The file may be text such as CSV, a workbook (xlsx, xls, ods), or WAV, MATLAB, Modelica or
    NumPy data. The layout is detected from the content. Options are usually needed only for an
    ambiguous file. In that case, the error message names the option to give.

    Parameters
    ----------
    path : str or path
        The file, of at most 256 MB.
    time : str or int, optional
        The time column, by name or by its position in the file, counted from 0.
    channels : str, int or list of them, optional
        The columns to read, by name or by position. By default, every numeric column is read,
        except time columns and row counters.
    dt : float, optional
        The sampling interval. It overrides any time column. If neither `dt` nor the file gives
        times, the sample index is used as time, with a warning.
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
        Missing cells are NaN. Dates and Unix times are converted to seconds. Other times stay in
        the file's unit.

    Raises
    ------
    FileFormatError
        If the file is ambiguous, damaged or too large, or lacks a column that was asked for.

    See Also
    --------
    identify, Recording

    Notes
    -----
    If several columns are named ``x``, they become ``x``, ``x (2)``, ``x (3)`` and so on. Errors in
    columns that you did not request are ignored. A row without a time is left out, with a warning.
    UTC offsets are applied. Times of day may continue past midnight.

    The following cases need an option, unless the rest of the file resolves the ambiguity:

    - For a number such as ``1,234``, give `decimal`.
    - If every line looks like ``1,5``, give `separator`.
    - For a date such as ``01/02/2024`` or a time such as ``10:30``, give `time_format`.
    - If several sheets contain numbers, give `sheet`.

    You must edit the file if values may have shifted into the wrong columns, if the file has a
    second table, or if its rows alternate between sensors.

    References
    ----------
    The manual: ``docs/files.md``.

    Examples
    --------
    >>> rows = [[0.0, 1.25], [0.5, 1.5], [1.0, 1.1]]
    >>> np.savetxt("scope.csv", rows, delimiter=";", header="Time (ms);Probe (V)")
    >>> recording = psas.read_recording("scope.csv")
    >>> print(recording.time, recording.signals, recording.time_unit)
    [0.  0.5 1. ] [[1.25 1.5  1.1 ]] ms
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', received {decimal!r}")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f"separator must be one character such as ';', received {separator!r}")
    keys = [*np.array(channels, object).flat, time]
    requested = [key for key in keys if isinstance(key, str)]
    try:
        source = _read_file(Path(path), requested, encoding, separator, decimal, sheet)
        table = source if isinstance(source, Table) else read_table(source, decimal, time_format)
        recording = recording_from_columns(table.columns, time, channels, dt, table.where)
    except TableError as error:
        raise FileFormatError(f"{Path(path).name}: {error}") from None
    except MemoryError:
        raise FileFormatError(
            f"{Path(path).name}: there is not enough free memory to read it; export a part of it"
        ) from None
    # Where the times come from counting the rows, a lost row shifts all the later ones.
    has_stated_times = time is None and any(column.clock for column in table.columns)
    if table.blanks and (dt is not None or has_stated_times or recording.time_unit == "samples"):
        warn(
            f"skipped {len(table.blanks)} blank line(s) among the samples, the first at "
            f"{table.blanks[0]}; if a blank is a missing sample, write NaN there"
        )
    return recording


def _read_file(
    path: Path,
    requested: list[str],
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    sheet: str | int | None,
) -> Grid | Table:
    """Return a `Grid` of cells for text or a workbook, or a `Table` for WAV, MATLAB or NumPy data.

    The format is detected from the file's content.
    """
    content = _content(path)
    is_zip = content.startswith(b"PK\x03\x04")
    is_npz = is_zip and any(name.endswith(".npy") for name in _members(content))
    is_xls = content.startswith(b"\xd0\xcf\x11\xe0")
    if is_xls or (is_zip and not is_npz):
        return read_workbook(content, sheet)
    if sheet is not None:
        raise TableError("this is no workbook and has no sheets; leave out sheet=")
    if is_npz or content.startswith(b"\x93NUMPY"):
        return read_numpy(content, requested)
    if content[:4] in (b"RIFF", b"RIFX", b"RF64") and content[8:12] == b"WAVE":
        return read_wav(content)
    # A text table may be named .mat too.
    if is_matlab(content, path.suffix) and (b"\0" in content[:512] or b"Octave" in content[:20]):
        return read_matlab(content, requested)
    for signature, advice in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise TableError(f"the file is {advice}")
    return read_delimited(content, encoding, separator, decimal)


def _content(path: Path) -> bytes:
    """Return a file's bytes; raise TableError if it is empty or too large."""
    content = read_at_most(path.expanduser(), MAX_BYTES)
    if content is None:
        raise TableError(
            f"the file is larger than the limit of {MAX_BYTES >> 20} MB; export a part of it"
        )
    if not content or content.isspace():
        raise TableError("the file is empty")
    return content


def _members(content: bytes) -> list[str]:
    """Return the file names in a zip archive, such as a workbook or an npz file.

    Raise TableError if the archive would be too large when unpacked.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return []  # The reader of workbooks says what is wrong.
    if sum(member.file_size for member in members) > MAX_BYTES:
        raise TableError(
            f"the file unpacks to more than {MAX_BYTES >> 20} MB; export a part of it as CSV"
        )
    return [member.filename for member in members]
