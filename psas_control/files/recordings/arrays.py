"""Recordings that are arrays already: WAV, MATLAB and NumPy files."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import warn
from psas_control.files.matlab import matlab_variables
from psas_control.files.recordings.grid import MAX_COLUMNS, check_size
from psas_control.files.recordings.table import Table, with_stated_time
from psas_control.identification.columns import Column, TimeBase
from psas_control.identification.recording import elapsed_seconds
from psas_control.identification.time_axis import TableError

_RESAVE = "in MATLAB, save the times and the signals as arrays: save('run.mat', 't', 'y', '-v7')"
_RATE = re.compile(r"fs|sr|srate|sampl(?:e|ing)_?(?:rate|freq(?:uency)?)", re.IGNORECASE)
_INTERVAL = re.compile(r"dt|ts|tinterval|sampl(?:e|ing)_?(?:interval|period|time)", re.IGNORECASE)
_START = re.compile(r"t0|[Tt]start")
_LEAST_SIGNAL = 12  # A shorter vector is a parameter.


def read_wav(content: bytes) -> Table:
    """Whole numbers are scaled so that the full range is from -1 to 1."""
    from scipy.io import wavfile

    try:
        with warnings.catch_warnings(record=True, action="always") as notes:
            rate, data = wavfile.read(io.BytesIO(content))
    except MemoryError:
        raise
    except Exception as error:  # SciPy raises many kinds for a damaged file.
        raise TableError(
            f"this is no readable WAV file ({error!s:.80}); save it again as PCM or floating point"
        ) from None
    if not rate or not data.size:
        raise TableError("the WAV file holds no samples, or no sampling rate; save it again")
    if any("EOF" in str(note.message) for note in notes):
        warn(f"the WAV file is cut off; its first {len(data):,} samples were read")
    half = 2.0 ** (8 * data.itemsize - 1) if data.dtype.kind in "iu" else 1.0

    def scaled(samples: Any) -> Array:
        return samples / np.float64(half) - (data.dtype.kind == "u")

    clock = TimeBase(0.0, 1 / rate, "s").column(len(data))
    return _table(
        [
            Column(f"channel {number}", "number", partial(scaled, samples), clock=clock)
            for number, samples in enumerate(_signals(data.reshape(len(data), -1), "the file"), 1)
        ]
    )


def read_numpy(content: bytes, wanted: list[str]) -> Table:
    """Read one array (npy) or several by name (npz). Pickled objects are not loaded."""
    try:
        with warnings.catch_warnings(action="ignore"):
            found = np.load(io.BytesIO(content), allow_pickle=False)
        variables = {"": found} if isinstance(found, np.ndarray) else dict(found)
    except Exception as error:  # Of NumPy, its parser of headers, or the zip reader.
        raise TableError(
            f"this is no readable NumPy file of numbers ({error!s:.80}); write the array again "
            "with numpy.save"
        ) from None
    return _from_variables(variables, wanted)


def read_matlab(content: bytes, wanted: list[str]) -> Table:
    try:
        variables = matlab_variables(content, _RESAVE)
    except ValueError as error:
        raise TableError(str(error)) from None
    return _from_variables(variables, wanted)


def _from_variables(variables: dict[str, Any], wanted: list[str]) -> Table:
    """Take the arrays of one length: that of a column asked for, or the one with most values."""
    arrays = [leaf for name, value in variables.items() for leaf in _leaves(name, value)]
    groups: dict[int, list[Column]] = {}
    for name, array in arrays:
        if array.size > 1:
            groups.setdefault(max(array.shape), []).extend(_columns(name, array))
    if not groups:
        raise TableError(
            f"there is no vector or matrix of real numbers among {list(variables)!r:.200}; save "
            "the times and the signals as plain arrays, not as a table or a timeseries"
        )
    asked = [n for n, columns in groups.items() if any(c.name in wanted for c in columns)]
    length = asked[0] if asked else max(groups, key=lambda n: n * len(groups[n]))
    others = [c.name for n in groups if n != length and n >= _LEAST_SIGNAL for c in groups[n]]
    if others and not asked:
        warn(f"left out {others!r:.200}, whose length is not {length}; channels= can name them")
    scalars = {name.split(".")[-1]: a.item() for name, a in arrays if a.size == 1}
    return _table(with_stated_time(_shortened(groups[length]), _time_base(scalars), length))


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the vectors and matrices in a variable. A struct's are named ``struct.field``."""
    if type(value) is not np.ndarray:  # MATLAB's objects, and sparse matrices
        return
    if fields := value.dtype.names:
        for field in fields:
            yield from _leaves(f"{name}.{field}".lstrip("."), value[field])
    elif value.dtype.kind == "O" and value.size <= MAX_COLUMNS:
        for index, entry in enumerate(value.flat):
            yield from _leaves(f"{name}[{index}]" if value.size > 1 else name, entry)
    elif value.dtype.kind in "biufMm" and np.squeeze(value).ndim <= 2:
        yield name, np.squeeze(value)


def _columns(name: str, array: Any) -> Iterator[Column]:
    """Time runs along the longer side of a matrix."""
    rows = np.atleast_2d(array)
    signals = _signals(
        rows if rows.shape[0] >= rows.shape[1] else rows.T, repr(name or "the array")
    )
    for index, values in enumerate(signals):
        label = f"column {index}" if not name else name if len(signals) == 1 else f"{name}[{index}]"
        if values.dtype.kind in "Mm":
            yield Column(label, "clock", partial(elapsed_seconds, values))  # type: ignore[arg-type]
        else:
            yield Column(label, "number", partial(np.asarray, values, float))


def _signals(matrix: Any, what: str) -> Any:
    """Return the columns of a (sample, channel) matrix."""
    check_size(matrix.size)
    if matrix.shape[1] > MAX_COLUMNS:
        raise TableError(f"{what} has over {MAX_COLUMNS} channels; save only those to be fitted")
    return matrix.T


def _shortened(columns: list[Column]) -> list[Column]:
    """Call ``scope.time`` just ``time``, where no other column would have that name."""
    counts = Counter(column.name.split(".")[-1] for column in columns)
    return [
        Column(short, c.kind, c.read) if counts[short := c.name.split(".")[-1]] == 1 else c
        for c in columns
    ]


def _time_base(scalars: dict[str, Any]) -> TimeBase | None:
    def stated(pattern: re.Pattern[str]) -> float:
        found = (v for k, v in scalars.items() if pattern.fullmatch(k) and type(v) in (int, float))
        return next(found, 0.0)

    if 0 < (rate := stated(_RATE)) < np.inf:
        return TimeBase(stated(_START), 1 / rate, "s")
    return TimeBase(stated(_START), step, "") if (step := stated(_INTERVAL)) > 0 else None


def _table(columns: list[Column]) -> Table:
    return Table(columns, lambda row: f"sample {row + 1}", [])
