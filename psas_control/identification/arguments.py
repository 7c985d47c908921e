"""The forms in which `identify` accepts data."""

import os
import re
from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_positive, as_vector
from psas_control.identification.columns import Column, Key, Keys, find_columns
from psas_control.identification.recording import Recording, distinct, elapsed_seconds
from psas_control.identification.tables import recording_from_columns
from psas_control.identification.time_axis import spread_repeats


def as_recording(
    data: Any, signals: Any, time: Key | None, channels: Keys, dt: float | None
) -> Recording:
    """Return the data arguments of `identify` as a `Recording`.

    `data` is a recording, a pandas table or series, a python-control time response, or an array.
    """
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"identify takes data, not a file; use identify(read_recording({data!r}))")
    if signals is None and hasattr(data, "iloc"):
        table = data.to_frame() if data.ndim == 1 else data
        columns, time = _pandas_columns(table, time, dt)
        return recording_from_columns(columns, time, channels, dt, lambda row: f"row {row}")
    if time is not None:
        raise TypeError(
            "time= names a column of a pandas table; for arrays use identify(time, signals)"
        )
    recording = _from_arrays(data, signals, dt)
    return recording if channels is None else _with_channels(recording, channels)


def _from_arrays(data: Any, signals: Any, dt: float | None) -> Recording:
    """Return a `Recording` from arrays, from a python-control time response, or from a recording.

    `data` holds the times if `signals` is given, and the signals if `dt` is given. `as_recording`
    handles a pandas table or series that is passed alone.
    """
    has_times = signals is not None or isinstance(data, Recording | ct.TimeResponseData)
    if has_times == (dt is not None):
        raise TypeError(
            "give the times once: identify(time, signals), identify(signals, dt=...), or "
            "identify(recording)"
        )
    if isinstance(data, Recording):
        return data
    if isinstance(data, ct.TimeResponseData):
        outputs = data(squeeze=True, transpose=False).outputs
        return Recording(data.time, outputs, data.output_labels)
    if dt is not None:
        signals = data
        # Time is taken to run along the longest axis.
        time = as_positive(dt, "dt") * np.arange(max(np.shape(signals), default=0))
    elif np.ndim(data) == 1 and np.asarray(data).dtype.kind in "iuf":
        time = _with_repeats_spread(as_vector(data, "time"))
    else:
        time = data
    if hasattr(signals, "iloc"):
        table = signals.to_frame() if signals.ndim == 1 else signals
        return Recording(time, [_numbers(column) for _, column in table.items()], list(table))
    return Recording(time, signals)


def _with_repeats_spread(time: Array) -> Array:
    """Return the times with any equal neighbours moved apart, so that they strictly increase.

    Equal times come from rounding, or from joining simulations end to end. Times that are out of
    order are returned unchanged.
    """
    is_in_order = len(time) > 1 and (np.diff(time) >= 0).all() and time[-1] > time[0]
    return spread_repeats(time, np.arange(len(time))) if is_in_order else time


def _with_channels(recording: Recording, channels: Key | Sequence[Key]) -> Recording:
    """Return the recording with only the channels that have these names or positions."""

    def column(name: str, values: Array, unit: str) -> Column:
        return Column(name, "number", lambda: values, unit)

    columns = list(map(column, recording.labels, recording.signals, recording.units))
    chosen = find_columns(columns, channels)
    labels = [c.name for c in chosen]
    units = [c.unit for c in chosen]
    values = [c.values for c in chosen]
    return Recording(recording.time, values, labels, units=units, time_unit=recording.time_unit)


def _pandas_columns(
    table: Any, time: Key | None, dt: float | None
) -> tuple[list[Column], Key | None]:
    """Return a pandas table's columns, and which of them holds time (None if unknown).

    An index that looks like time becomes an extra column. It is used as the time unless `time` or
    `dt` is given.
    """
    index = table.index.to_timestamp() if hasattr(table.index, "to_timestamp") else table.index
    names = [str(name) for name in table.columns]
    series = [column for _, column in table.items()]
    kind = index.dtype.kind
    index_is_time = kind in "fMm" or (kind in "iu" and index.name is not None)
    if index_is_time:
        names.append(str(index.name or "time"))
        series.append(index)
    columns = list(map(_series_as_column, distinct(names), series))
    if not columns:
        raise ValueError("the table has no columns")
    if index_is_time and time is None and dt is None:
        return columns, len(columns) - 1
    return columns, time


def _series_as_column(name: str, series: Any) -> Column:
    if series.infer_objects().dtype.kind in "biuf":
        return Column(name, "number", lambda: _numbers(series))
    seconds = elapsed_seconds(_with_iso_dates(series))
    if seconds is not None:
        return Column(name, "clock", lambda: seconds)
    return Column(name, "text", lambda: _numbers(series))


def _with_iso_dates(series: Any) -> Any:
    """Return the series as dates if it holds ISO 8601 text, and otherwise unchanged.

    `pandas.read_csv` leaves dates as text. Other date formats are not converted, because only a
    date that starts with the year is unambiguous.
    """
    import pandas as pd

    first = next(iter(series.dropna()), None)
    if isinstance(first, str) and re.match(r"\d{4}-\d\d", first):
        return pd.to_datetime(series, format="ISO8601", utc=True, errors="coerce")
    return series


def _numbers(series: Any) -> Array:
    """Return a pandas series as floats, with NaN for missing values."""
    try:
        return series.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            f"column {series.name!r} holds text; convert it with pandas.to_numeric or "
            "pandas.to_datetime"
        ) from None
