"""Recordings that are arrays already: WAV, MATLAB and NumPy files."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import warn
from psas_control.files.matlab import matlab_variables
from psas_control.files.modelica import is_modelica_result, trajectories
from psas_control.files.recordings.grid import MAX_COLUMNS, check_size
from psas_control.files.recordings.table import Table, with_stated_time
from psas_control.identification.array_clocks import with_own_clocks
from psas_control.identification.columns import Column, TimeBase
from psas_control.identification.recording import elapsed_seconds
from psas_control.identification.time_axis import TableError

_RESAVE = "in MATLAB, save the times and the signals as arrays: save('run.mat', 't', 'y', '-v7')"
_RATE = re.compile(r"fs|sr|srate|sampl(?:e|ing)_?(?:rate|freq(?:uency)?)", re.IGNORECASE)
_INTERVAL = re.compile(r"dt|ts|tinterval|sampl(?:e|ing)_?(?:interval|period|time)", re.IGNORECASE)
_START = re.compile(r"t0|[Tt]start")
_MIN_SIGNAL_LENGTH = 12  # A shorter vector is taken for a parameter.


def read_wav(content: bytes) -> Table:
    """Return the channels of a WAV file, with integers scaled to a full range of -1 to 1."""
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
    half_range = 2.0 ** (8 * data.itemsize - 1) if data.dtype.kind in "iu" else 1.0
    midpoint = 1 if data.dtype.kind == "u" else 0  # Unsigned samples scale to between 0 and 2.

    def scaled(samples: Any) -> Array:
        return samples / np.float64(half_range) - midpoint

    clock = TimeBase(0.0, 1 / rate, "s").column(len(data))
    channels = _signals(data.reshape(len(data), -1), "the file")
    columns = [
        Column(f"channel {number}", "number", partial(scaled, samples), clock=clock)
        for number, samples in enumerate(channels, 1)
    ]
    return _table(columns)


def read_numpy(content: bytes, requested: list[str]) -> Table:
    """Return the columns of an npy or npz file. Pickled objects are not loaded.

    `requested` holds the names of the columns that the user asked for.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            found = np.load(io.BytesIO(content), allow_pickle=False)
        variables = {"": found} if isinstance(found, np.ndarray) else dict(found)
    except Exception as error:  # Of NumPy, its parser of headers, or the zip reader.
        raise TableError(
            f"this is no readable NumPy file of numbers ({error!s:.80}); write the array again "
            "with numpy.save"
        ) from None
    return _from_variables(variables, requested)


def read_matlab(content: bytes, requested: list[str]) -> Table:
    """Return the columns of a MATLAB file. `requested` holds the names that the user asked for."""
    try:
        variables = matlab_variables(content, _RESAVE)
    except ValueError as error:
        raise TableError(str(error)) from None
    asks_for_raw_data = any(re.fullmatch(r"data(?:_\d+)?\[\d+\]", name) for name in requested)
    if is_modelica_result(variables) and not asks_for_raw_data:
        return _table(trajectories(variables, requested))
    return _from_variables(variables, requested)


def _from_variables(variables: dict[str, Any], requested: list[str]) -> Table:
    """Return the signals in a MATLAB or NumPy file as a table.

    Only arrays of one length are kept. `requested` holds the names that the user asked for.
    """
    arrays = [leaf for name, value in variables.items() for leaf in _leaves(name, value)]
    by_length: dict[int, list[Column]] = {}
    source_of: dict[Column, str] = {}
    for name, array in arrays:
        if array.size > 1:
            columns = list(_columns(name, array))
            by_length.setdefault(max(array.shape), []).extend(columns)
            source_of |= dict.fromkeys(columns, name)
    if not by_length:
        raise TableError(
            f"there is no vector or matrix of real numbers among {list(variables)!r:.200}; save "
            "the times and the signals as plain arrays, not as a table or a timeseries"
        )

    length = _chosen_length(by_length, requested)
    scalars = {name: array.item() for name, array in arrays if array.size == 1}
    bases = _time_bases(scalars)
    sources = {column: source_of[column] for column in by_length[length]}
    columns = _with_short_names(with_own_clocks(sources, bases, length), requested)
    if any(column.clock for column in columns) or len(set(bases.values())) > 1:
        return _table(columns)
    base = _time_base({name.split(".")[-1]: value for name, value in scalars.items()})
    return _table(with_stated_time(columns, base, length))


def _chosen_length(by_length: dict[int, list[Column]], requested: list[str]) -> int:
    """Decide how many samples the recording has, when the file's arrays differ in length.

    The arrays that the user `requested` decide. Failing that, the length with the most data wins.
    """

    def lengths_with(name_of: Callable[[Column], str]) -> list[int]:
        return [n for n in by_length if set(map(name_of, by_length[n])) & set(requested)]

    lengths = lengths_with(lambda column: column.name)
    if len(lengths) > 1:
        raise TableError(
            f"the arrays {requested!r:.200} have the lengths {lengths}; choose arrays of one length"
        )
    lengths = lengths or lengths_with(_short_name)
    if len(lengths) == 1:
        return lengths[0]
    length = max(by_length, key=lambda n: n * len(by_length[n]))
    other_lengths = [n for n in by_length if n != length and n >= _MIN_SIGNAL_LENGTH]
    others = [column.name for n in other_lengths for column in by_length[n]]
    if others:
        warn(f"left out {others!r:.200}, whose length is not {length}; channels= can name them")
    return length


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield (name, array) for each vector or matrix in a variable, however deeply it is nested.

    An array in a struct is named ``struct.field``.
    """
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
    """Yield a column for each signal in a vector or matrix. The longer axis is treated as time."""
    matrix = np.atleast_2d(array)
    if matrix.shape[0] < matrix.shape[1]:
        matrix = matrix.T
    signals = _signals(matrix, repr(name or "the array"))
    for index, values in enumerate(signals):
        if not name:
            label = f"column {index}"
        elif len(signals) == 1:
            label = name
        else:
            label = f"{name}[{index}]"
        if values.dtype.kind in "Mm":
            yield Column(label, "clock", partial(elapsed_seconds, values))  # type: ignore[arg-type]
        else:
            yield Column(label, "number", partial(np.asarray, values, float))


def _signals(matrix: Any, what: str) -> Any:
    """Return the transpose of `matrix`, so that each row is one channel.

    Raise TableError if the matrix is too big. `what` names the matrix in the error message.
    """
    check_size(matrix.size)
    if matrix.shape[1] > MAX_COLUMNS:
        raise TableError(f"{what} has over {MAX_COLUMNS} channels; save only those to be fitted")
    return matrix.T


def _short_name(column: Column) -> str:
    return column.name.split(".")[-1]


def _with_short_names(columns: list[Column], requested: list[str]) -> list[Column]:
    """Return the columns with their names shortened, such as ``scope.time`` to ``time``.

    A column keeps its full name if that name is in `requested`, or if the short one is not unique.
    """
    short_names = list(map(_short_name, columns))
    counts = Counter(short_names)
    return [
        replace(column, name=name) if counts[name] == 1 and column.name not in requested else column
        for name, column in zip(short_names, columns, strict=True)
    ]


def _time_bases(scalars: dict[str, Any]) -> dict[str, TimeBase]:
    """Return the start time and sampling interval of each MATLAB struct that states them.

    For example, the scalars ``scope.t0`` and ``scope.dt`` give an entry with the key ``scope.t``.
    """
    groups: dict[str, dict[str, Any]] = {}
    for name, value in scalars.items():
        struct, dot, field = name.rpartition(".")
        field, bracket, index = field.partition("[")
        groups.setdefault(f"{struct}{dot}t{bracket}{index}", {})[field] = value
    bases = {name: _time_base(group) for name, group in groups.items()}
    return {name: base for name, base in bases.items() if base is not None}


def _time_base(scalars: dict[str, Any]) -> TimeBase | None:
    """Return the start time and sampling interval from scalars such as ``t0``, ``dt`` or ``fs``.

    Return None if no scalar gives a sampling interval or rate.
    """

    def stated(pattern: re.Pattern[str]) -> float:
        """Return the first real scalar whose name matches, or 0 if there is none."""
        for name, value in scalars.items():
            if pattern.fullmatch(name) and type(value) in (int, float):
                return value
        return 0.0

    rate = stated(_RATE)
    if 0 < rate < np.inf:
        return TimeBase(stated(_START), 1 / rate, "s")
    step = stated(_INTERVAL)
    if step > 0:
        return TimeBase(stated(_START), step, "")
    return None


def _table(columns: list[Column]) -> Table:
    return Table(columns, lambda row: f"sample {row + 1}", [])
