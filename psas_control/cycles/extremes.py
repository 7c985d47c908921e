"""The least and greatest values of signals along an arc of an orbit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.cycles.orbit import Orbit
from psas_control.engine.history import Samples

ZOOMS = 2
ZOOM_GRID = np.linspace(0, 1, 65)


class Extremes(NamedTuple):
    """Each is (signal, 2), the minimum and then the maximum. Ages count from the arc's start."""

    values: Array
    ages: Array


def resolving_ages(orbit: Orbit, arc: int, least: int = 129) -> Array:
    """Return times across an arc that resolve its ringing and its fastest transient."""
    dwell = orbit.dwells[arc]
    poles = np.linalg.eigvals(orbit.cells[arc].jacobian(orbit.starts[arc])) * dwell
    grids = [np.linspace(0, 1, least)]
    for pole in poles[np.abs(poles) > least / 16]:
        span = min(1.0, 20 / max(-pole.real, 1e-3))
        grids.append(np.linspace(0, span, int(min(8 * abs(pole) * span, 1e5))))
    return dwell * np.unique(np.concatenate(grids))


def arc_extremes(orbit: Orbit, arc: int, signals: Callable[[Samples], Array]) -> Extremes:
    """Find every peak that could be the highest on a grid, then zoom in on each."""

    def signed(ages: Array) -> Array:
        distinct, where = np.unique(ages, return_inverse=True)
        values = signals(orbit.sample(arc, distinct))[:, where.ravel()]
        return np.vstack([-values, values])

    ages = resolving_ages(orbit, arc)
    values = signed(ages)
    rows, peaks = _contenders(values)
    low, high = ages[np.maximum(peaks - 1, 0)], ages[np.minimum(peaks + 1, len(ages) - 1)]
    each = np.arange(len(rows))
    for _ in range(ZOOMS):
        grid = low[:, None] + (high - low)[:, None] * ZOOM_GRID
        zoomed = signed(grid).reshape(len(values), *grid.shape)[rows, each]
        best = zoomed.argmax(axis=1)
        low = grid[each, np.maximum(best - 1, 0)]
        high = grid[each, np.minimum(best + 1, len(ZOOM_GRID) - 1)]
    heights, places = _summits(zoomed, grid, best)
    winners = [each[rows == row][heights[rows == row].argmax()] for row in range(len(values))]
    return Extremes(heights[winners].reshape(2, -1).T * [-1, 1], places[winners].reshape(2, -1).T)


def _summits(values: Array, grid: Array, best: IntArray) -> tuple[Array, Array]:
    """Return the top of the parabola through each row's best point, unless that is at an end."""
    each, inner = np.arange(len(best)), np.clip(best, 1, len(ZOOM_GRID) - 2)
    left, middle, right = (values[each, inner + shift] for shift in (-1, 0, 1))
    bend = 2 * middle - left - right
    shift = np.divide(right - left, 2 * bend, out=0 * bend, where=(inner == best) & (bend > 0))
    spacing = grid[:, 1] - grid[:, 0]
    return values[each, best] + shift * (right - left) / 4, grid[each, best] + shift * spacing


def _contenders(values: Array) -> tuple[IntArray, IntArray]:
    """Return the row and place of the few highest local maxima of each row."""
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_peak = (values >= padded[:, :-2]) & (values >= padded[:, 2:])
    floor = values.max(axis=1, keepdims=True) - 0.02 * np.ptp(values, axis=1, keepdims=True)
    heights = np.where(is_peak & (values >= floor), values, -np.inf)
    highest = np.argsort(-heights, axis=1, kind="stable")[:, :4]
    rows, rank = np.nonzero(np.take_along_axis(heights, highest, axis=1) > -np.inf)
    return rows, highest[rows, rank]
