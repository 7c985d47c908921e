"""Bounds on how long the arcs from a set of starts can last."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.continuation import Steps, follow
from psas_control.engine.tolerances import TINY
from psas_control.proof.lyapunov.balls import Ball, Balls, length, product, rounded
from psas_control.proof.lyapunov.flow import Flow, Signals

MOST_CELLS = 4000  # The intervals of time, or cells, that one check may try.
SHORTEST_CELL = 1e-10  # As a share of the cycle's dwell time.
LONGEST_DWELL = 1e6  # How far the scan for an upper bound goes, in dwell times of the cycle.
SCAN_POINTS = 600  # The times that the scan tries, spaced geometrically.


class Starts(NamedTuple):
    """The states from which an arc may start: an ellipsoid with one side cut off.

    A state is ``columns @ [ξ, 1]``, where its coordinates ξ satisfy ``|ξ| <= 1`` and ``cut @ [ξ, 1]
    >= 0``.
    """

    columns: Balls
    cut: Balls

    def highest(self, row: Balls) -> Ball:
        """Return a proved upper bound on an affine function over this set.

        `row` holds the function's coefficients in the set's own coordinates, with the constant
        last.
        """
        # On the set, adding a nonnegative multiple of the cut can only raise the value.
        multiplier = float(self._best_multipliers(rounded(row)[None])[0])
        row = row + self.cut * multiplier
        return length(row[:-1]) + row[-1]

    def roughly_highest(self, rows: Array) -> Array:
        """Return a quick, unproved estimate of `highest` for each row of `rows`."""
        rows = rows + np.outer(self._best_multipliers(rows), rounded(self.cut))
        return np.linalg.norm(rows[:, :-1], axis=1) + rows[:, -1]

    def _best_multipliers(self, rows: Array) -> Array:
        """Return, for each row, the Lagrange multiplier that gives `highest` its best bound."""
        cut = rounded(self.cut)
        size = np.linalg.norm(cut[:-1]) + TINY
        depth = max(cut[-1] / size, -0.999)
        along = rows[:, :-1] @ cut[:-1] / size
        if depth >= 1:  # The cut misses the ellipsoid.
            return np.zeros(len(rows))
        across = np.linalg.norm(rows[:, :-1] - np.outer(along, cut[:-1] / size), axis=1)
        return np.fmax(-depth * across / np.sqrt(1 - depth**2) - along, 0) / size


def surface_axes(flow: Flow) -> Balls:
    """Return a basis, as columns, whose last axis crosses the switching surface.

    The other axes lie along the surface. The basis is orthonormal in the coordinates of
    ``flow.frame``.
    """
    normal = (flow.loop.guards[0] @ flow.frame)[:-1]
    # A Householder reflection takes the last axis to the normal.
    sign = 1 if float(normal[-1]) >= 0 else -1
    mirror = normal.copy()
    mirror[-1] += (normal @ normal).sqrt() * sign
    reflection = np.eye(len(normal)) - np.outer(mirror, mirror) * (2 / (mirror @ mirror))
    return product(flow.frame[:, :-1], reflection)


def entries(flow: Flow) -> Starts:
    """Return the states at which a run can switch into the mode of `flow`.

    Only states in the ellipsoid that ``flow.frame`` describes are considered.
    """
    loop = flow.loop
    axes = surface_axes(flow)
    other = 1 - flow.mode
    guard = loop.guards[other]
    centre = flow.frame[:, -1]
    height = -(guard @ centre) / (guard @ axes[:, -1])
    radius = (1 - height * height).abs_upper().sqrt()
    columns = np.column_stack([axes[:, :-1] * radius, centre + axes[:, -1] * height])
    return Starts(columns, guard @ loop.fields[other] @ columns)


def shortest_dwell(flow: Flow, starts: Starts, dwell: float, resolution: float) -> float:
    """Return a proved lower bound on the dwell time of every arc that begins in `starts`.

    The result is zero if no positive bound is proved. `dwell` is the cycle's own dwell time, and
    `resolution` is the relative accuracy that is sought.
    """
    guard = flow.loop.guards[flow.mode]
    rows = np.array([guard, guard @ flow.loop.fields[flow.mode]])  # The guard, and its slope.
    signals = Signals(flow, rows, starts.columns)

    def is_short_of_the_switch(start: float, end: float) -> bool:
        """Return whether it is proved that no run switches from time `start` to `end`."""
        ends = signals.across(start, end)
        return any(all(starts.highest(each[k]) < 0 for each in ends) for k in range(2))

    return holds_until(is_short_of_the_switch, 0.0, dwell, dwell, resolution)


def longest_dwell(flow: Flow, starts: Starts, dwell: float, resolution: float) -> float:
    """Return a proved upper bound on the dwell time of every arc that begins in `starts`.

    The result is infinity if no bound is found. The search begins at ``dwell * (1 + resolution)``,
    where `dwell` is the cycle's own dwell time.
    """
    room = Signals(flow, -flow.loop.guards[[flow.mode]], starts.columns)
    times = dwell * (1 + np.geomspace(resolution, LONGEST_DWELL, SCAN_POINTS))
    for batch in np.array_split(times, 10):
        # Floats pick a few likely times, and ball arithmetic checks them.
        is_likely = starts.roughly_highest(room.roughly(batch)[:, 0]) < 0
        for time in batch[is_likely][:3].tolist():
            if starts.highest(room.at(time)[0]) < 0:
                return time
    return np.inf


def holds_until(
    holds: Callable[[float, float], bool], start: float, end: float, dwell: float, resolution: float
) -> float:
    """Return the time up to which a test keeps passing, going from `start` towards `end`.

    ``holds(a, b)`` tests the interval from a to b. An interval that fails is halved and tried
    again, down to the relative length `resolution`. `dwell` sets the time scale.
    """
    steps = Steps(
        first=dwell / 8,
        longest=np.inf,
        shortest=SHORTEST_CELL * dwell,
        share=resolution,
        most=MOST_CELLS,
    )
    times, _ = follow(lambda a, b: b if holds(a, b) else None, start, (start, end), steps)
    return times[-1]
