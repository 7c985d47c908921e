"""The greatest value of smooth signals, between the points of a grid."""

from collections.abc import Callable

import numpy as np

from psas_control.base.arrays import Array, IntArray

ZOOM_GRID = np.linspace(0, 1, 129)  # Spans the two intervals of the grid around a peak.
# A peak may be the highest if the grid shows it within this share of the signal's range.
NEARLY_LEVEL = 0.02
MOST_CONTENDERS = 4  # The peaks of one signal that are looked at closely.
STENCIL = np.arange(-2, 3)  # The five points through which a quartic is laid.
TO_QUARTIC = np.linalg.inv(np.vander(STENCIL, increasing=True))  # From values to coefficients.


def highest(signals: Callable[[Array], Array], grid: Array) -> tuple[Array, Array]:
    """Return the maximum of each signal, and the point at which each maximum occurs.

    ``signals(points)`` must return an array of shape (signal, point). `grid` is refined around
    every peak that could be the highest, since two peaks can have nearly equal heights.
    """
    rows, best = _contenders(signals(grid))
    low = grid[np.maximum(best - 1, 0)]
    high = grid[np.minimum(best + 1, len(grid) - 1)]
    grids = low[:, None] + (high - low)[:, None] * ZOOM_GRID
    distinct, where = np.unique(grids, return_inverse=True)
    values = signals(distinct)[rows[:, None], where.reshape(grids.shape)]
    heights, steps = _summits(values, np.arange(len(rows)), values.argmax(axis=1))
    winners = _winners(rows, heights)
    places = low + (high - low) * steps * ZOOM_GRID[1]
    return heights[winners], places[winners]


def highest_on_grid(values: Array) -> Array:
    """Return the maximum of each row of `values`, interpolated between the samples.

    The samples must be evenly spaced, and so dense that no finer grid is needed.
    """
    rows, best = _contenders(values)
    heights = _summits(values, rows, best)[0]
    return heights[_winners(rows, heights)]


def _contenders(values: Array) -> tuple[IntArray, IntArray]:
    """Return the row and column indices of the few highest local maxima in each row."""
    top = values.max(axis=1, keepdims=True)
    # Written so that a row of NaN keeps a contender, and gives NaN.
    is_lower = values < top - NEARLY_LEVEL * (top - values.min(axis=1, keepdims=True))
    is_lower[:, 1:] |= values[:, 1:] < values[:, :-1]
    is_lower[:, :-1] |= values[:, :-1] < values[:, 1:]
    rows, places = np.nonzero(~is_lower)
    order = np.lexsort((-values[rows, places], rows))
    rank_in_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
    kept = order[rank_in_row < MOST_CONTENDERS]
    return rows[kept], places[kept]


def _summits(values: Array, rows: IntArray, best: IntArray) -> tuple[Array, Array]:
    """Return the interpolated height and fractional column of each peak ``values[rows, best]``.

    A quartic is fitted through the five samples around each peak.
    """
    last = values.shape[1] - 1
    seen = values[rows, best]
    middle = np.minimum(np.maximum(best, 2), last - 2)
    level, a, b, c, d = TO_QUARTIC @ (values[rows, middle + STENCIL[:, None]] - seen)
    s = best - middle
    low = np.maximum(s - 1, -2)
    high = np.minimum(s + 1, 2)
    for _ in range(2):  # Newton's method on the slope.
        slope = a + s * (2 * b + s * (3 * c + s * 4 * d))
        bend = 2 * b + s * (6 * c + s * 12 * d)
        step = slope / np.where(bend < 0, bend, np.inf)  # Stay put unless the quartic is concave.
        s = np.minimum(np.maximum(s - step, low), high)
    return seen + (level + s * (a + s * (b + s * (c + s * d)))), middle + s


def _winners(rows: IntArray, heights: Array) -> IntArray:
    """Return the index of each signal's highest peak.

    Peak k has the height ``heights[k]`` and belongs to the signal ``rows[k]``. `rows` must be
    sorted.
    """
    highest_first = np.lexsort((-heights, rows))
    row_starts = np.searchsorted(rows, np.arange(rows[-1] + 1))
    return highest_first[row_starts]
