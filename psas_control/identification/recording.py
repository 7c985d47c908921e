"""Measured signals against time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_array, as_vector, frozen
from psas_control.base.report import Report, Section


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Recording(Report):
    """Measured signals against time, from `read_recording` or from arrays.

    Parameters
    ----------
    time : array_like
        Increasing times, evenly spaced or not. Dates become seconds since the first.
    signals : array_like
        Shaped (channel, time), or one channel as a vector. NaN marks a missing value.
    labels : list of str, optional
        A name for each channel. A repeated name is numbered: ``x``, ``x (2)``.
    units : list of str, optional
        A unit for each channel, for reports and plots. Nothing is converted.
    time_unit : str, optional
        The unit of time, for reports and plots.

    Attributes
    ----------
    time, signals, labels, units, time_unit
        As above. `signals` always has shape (channel, time).
    """

    time: Array
    signals: Array
    labels: list[str]
    units: list[str]
    time_unit: str

    def __init__(
        self,
        time: ArrayLike,
        signals: ArrayLike,
        labels: Sequence[str] | str | None = None,
        *,
        units: Sequence[str] | str | None = None,
        time_unit: str = "",
    ) -> None:
        if (seconds := elapsed_seconds(time)) is not None:
            time = seconds
            time_unit = "s"
        time = _as_time(time)
        signals = _as_signals(signals, len(time))
        count = len(signals)
        vars(self).update(  # The dataclass is frozen, so plain assignment would fail.
            time=time,
            signals=signals,
            labels=distinct(_as_names(labels, "labels", [f"y[{i}]" for i in range(count)])),
            units=_as_names(units, "units", [""] * count),
            time_unit=str(time_unit),
        )

    def _describe(self) -> tuple[str, list[Section]]:
        span = f"{self.time[-1] - self.time[0]:.6g} {self.time_unit}".rstrip()
        rows: list[tuple[Any, ...]] = [
            (label, unit, np.fmin.reduce(values), np.fmax.reduce(values), np.isnan(values).sum())
            for label, unit, values in zip(self.labels, self.units, self.signals, strict=True)
        ]
        header = ("channel", "unit", "least", "greatest", "missing")
        return f"Recording of {len(self.time)} samples over {span}", [Section(rows, header)]


def with_samples(given: Recording, time: Array, signals: Array) -> Recording:
    """Return a recording of these samples, with the labels and units of `given`."""
    return Recording(time, signals, given.labels, units=given.units, time_unit=given.time_unit)


def distinct(names: Iterable[str]) -> list[str]:
    """Return the names with repeats numbered, as in ``x``, ``x (2)``."""
    taken: dict[str, None] = {}
    for name in names:
        candidate = name
        count = 1
        while candidate in taken:
            count += 1
            candidate = f"{name} ({count})"
        taken[candidate] = None
    return list(taken)


def elapsed_seconds(time: Any) -> Array | None:
    """Return dates or durations as seconds since the earliest, or None for any other input."""
    given = np.asarray(time)
    if given.dtype.kind not in "OMm" or given.ndim != 1 or not given.size:
        return None
    import pandas as pd

    kind = pd.api.types.infer_dtype(given)
    if kind.startswith("date"):
        stamps = pd.to_datetime(given, utc=True)
    elif kind.startswith("timedelta"):
        stamps = pd.to_timedelta(given)
    else:
        return None
    return np.asarray((stamps - stamps.min()) / pd.Timedelta(seconds=1), dtype=float)


def _as_time(value: ArrayLike) -> Array:
    time = as_vector(value, "time")
    if time.size < 2:
        raise ValueError(f"a recording needs at least two samples, received {time.size}")
    stalls = np.flatnonzero(np.diff(time) <= 0)
    if stalls.size:
        i = stalls[0] + 1
        raise ValueError(
            f"time must increase, but time[{i}] = {time[i]:.12g} follows {time[i - 1]:.12g}; "
            "sort the samples, or give the time first and the signals second"
        )
    return time


def _as_signals(value: ArrayLike, length: int) -> Array:
    """Return the signals as a read-only array of shape (channel, `length`).

    The array is a copy, in which masked and infinite values are NaN.
    """
    try:
        if np.asarray(value).dtype.kind in "USMmc":  # Text, dates, durations or complex numbers.
            raise TypeError
        signals: Array = np.ma.array(value, dtype=float, copy=True, ndmin=2).filled(np.nan)
    except (TypeError, ValueError):
        signals = np.array(as_array(value, "signals"), ndmin=2)  # Its error names what is wrong.
    if signals.ndim == 2 and signals.shape[1] != length:
        signals = signals.T
    if signals.ndim != 2 or signals.shape[1] != length or not signals.size:
        raise ValueError(
            f"signals must have shape (channel, {length}) to match time, received {np.shape(value)}"
        )
    signals[np.isinf(signals)] = np.nan
    return frozen(np.ascontiguousarray(signals))


def _as_names(given: Sequence[str] | str | None, name: str, default: list[str]) -> list[str]:
    """Return one string for each channel, or `default` if none are given."""
    if given is None:
        return default
    names = [given] if isinstance(given, str) else [str(entry) for entry in given]
    if len(names) != len(default):
        raise ValueError(f"{name} must name {len(default)} channels, received {names}")
    return names
