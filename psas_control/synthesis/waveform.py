"""The periodic response of a loop whose modes alternate on a timetable."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from psas_control.engine.arrays import Array

STEP = 0.02  # In radians of the fastest pole that is still alive. Errors go as its fourth power.
LIFETIME = 25  # In time constants.
MOST_DOUBLINGS = 16


def periodic_starts(flows: Array) -> Array:
    """Return where each of two arcs starts, as ``[x, 1]``, from their affine flows."""
    lap = flows[1] @ flows[0]
    start = np.append(np.linalg.solve(np.eye(len(lap) - 1) - lap[:-1, :-1], lap[:-1, -1]), 1)
    return np.array([start, flows[0] @ start])


def signal_ranges(fields: Array, readouts: Array, starts: Array, dwells: Array) -> Array:
    """Return the least and greatest of ``readouts[i] @ [x, 1]`` over both arcs, (signal, 2)."""
    values = [
        _values_and_peaks(rows @ states, step * (rows @ field) @ states)
        for field, rows, start, dwell in zip(fields, readouts, starts, dwells, strict=True)
        for step, states in _grids(field, start, dwell)
    ]
    together = np.hstack(values)
    return np.column_stack([together.min(axis=1), together.max(axis=1)])


def orbit_of(flow: Array, start: Array, count: int) -> Array:
    """Return ``flow**k @ start`` for k below `count`, (state, k)."""
    states = start[:, None]
    while states.shape[1] < count:
        states, flow = np.hstack([states, flow @ states[:, : count - states.shape[1]]]), flow @ flow
    return states


def _grids(field: Array, start: Array, dwell: float) -> Iterator[tuple[float, Array]]:
    """Cover an arc with even grids, finer at its start, where fast poles have not died out."""
    poles = np.linalg.eigvals(field[:-1, :-1])
    lives = LIFETIME / np.maximum(-poles.real, LIFETIME / dwell)
    begun, state = 0.0, start
    while begun < dwell * (1 - 1e-12):
        alive = lives > begun * (1 + 1e-12)
        end = dwell if not alive.any() else min(dwell, 2 * lives[alive].min())
        rate = np.abs(poles[alive]).max(initial=1 / dwell)
        count = min(int((end - begun) * rate / STEP) + 16, 2**MOST_DOUBLINGS)
        step = (end - begun) / count
        states = orbit_of(scipy.linalg.expm(field * step), state, count + 1)
        yield step, states
        begun, state = end, states[:, -1]


def _values_and_peaks(values: Array, slopes: Array) -> Array:
    """Replace the grid value before each turning point by the peak of the cubic through it."""
    rows, at = np.nonzero(np.signbit(slopes[:, :-1]) != np.signbit(slopes[:, 1:]))
    before, after = slopes[rows, at], slopes[rows, at + 1]
    rise = values[rows, at + 1] - values[rows, at]
    s = np.divide(before, before - after, out=np.zeros(len(at)), where=before != after)
    peaks = values.copy()
    peaks[rows, at] += s * (rise + (1 - s) * ((1 - s) * (before - rise) - s * (after - rise)))
    return np.hstack([values, peaks])
