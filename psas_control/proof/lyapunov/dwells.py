"""Bounds on how long the arcs from a set of starts can last."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.continuation import Steps, follow
from psas_control.engine.tolerances import TINY
from psas_control.proof.lyapunov.balls import Ball, Balls, length, product, rounded
from psas_control.proof.lyapunov.flow import Flow, Signals

MOST_CELLS = 4000
# In dwell times of the cycle.
SHORTEST_CELL = 1e-10
LONGEST_DWELL = 1e6
SCAN_POINTS = 600


class Starts(NamedTuple):
    """The points ``columns @ [ξ, 1]`` with ``|ξ| <= 1`` and ``cut @ [ξ, 1] >= 0``."""

    columns: Balls
    cut: Balls

    def highest(self, row: Balls) -> Ball:
        """Bound ``row @ [ξ, 1]`` from above. Adding a share of the cut can only raise it."""
        row = row + self.cut * float(self._best_shares(rounded(row)[None])[0])
        return length(row[:-1]) + row[-1]

    def roughly_highest(self, rows: Array) -> Array:
        rows = rows + np.outer(self._best_shares(rows), rounded(self.cut))
        return np.linalg.norm(rows[:, :-1], axis=1) + rows[:, -1]

    def _best_shares(self, rows: Array) -> Array:
        cut = rounded(self.cut)
        size = np.linalg.norm(cut[:-1]) + TINY
        depth = max(cut[-1] / size, -0.999)
        along = rows[:, :-1] @ cut[:-1] / size
        if depth >= 1:
            return np.zeros(len(rows))
        across = np.linalg.norm(rows[:, :-1] - np.outer(along, cut[:-1] / size), axis=1)
        return np.fmax(-depth * across / np.sqrt(1 - depth**2) - along, 0) / size


def surface_axes(flow: Flow) -> Balls:
    """Return directions that are orthonormal in a flow's frame: along the surface, then across."""
    normal = (flow.loop.guards[0] @ flow.frame)[:-1]
    mirror = normal.copy()
    mirror[-1] += (normal @ normal).sqrt() * (1 if float(normal[-1]) >= 0 else -1)
    reflection = np.eye(len(normal)) - np.outer(mirror, mirror) * (2 / (mirror @ mirror))
    return product(flow.frame[:, :-1], reflection)


def entries(flow: Flow) -> Starts:
    """Return the points of the unit ball of a flow's frame at which the other mode can end."""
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
    """Return a time before which no arc ends; zero if an arc may not leave the surface at all."""
    guard = flow.loop.guards[flow.mode]
    rows = np.array([guard, guard @ flow.loop.fields[flow.mode]])
    signals = Signals(flow, rows, starts.columns)

    def is_short_of_the_switch(start: float, end: float) -> bool:
        """In this cell the guard is negative, or else falls from where it was."""
        ends = signals.across(start, end)
        return any(all(starts.highest(each[k]) < 0 for each in ends) for k in range(2))

    return reach(is_short_of_the_switch, 0.0, dwell, dwell, resolution)


def longest_dwell(flow: Flow, starts: Starts, dwell: float, resolution: float) -> float:
    """Return a time at which every arc would be beyond its switch; infinite if none is found."""
    room = Signals(flow, -flow.loop.guards[[flow.mode]], starts.columns)
    times = dwell * (1 + np.geomspace(resolution, LONGEST_DWELL, SCAN_POINTS))
    for some in np.array_split(times, 10):
        for time in some[starts.roughly_highest(room.roughly(some)[:, 0]) < 0][:3].tolist():
            if starts.highest(room.at(time)[0]) < 0:
                return time
    return np.inf


def reach(
    holds: Callable[[float, float], bool], start: float, end: float, dwell: float, resolution: float
) -> float:
    """Cover times with cells on which a test holds, and return how far that gets.

    It stops where a cell would be narrower than `resolution` times its own start.
    """
    steps = Steps(dwell / 8, np.inf, SHORTEST_CELL * dwell, resolution, MOST_CELLS)
    times, _ = follow(lambda a, b: b if holds(a, b) else None, start, (start, end), steps)
    return times[-1]
