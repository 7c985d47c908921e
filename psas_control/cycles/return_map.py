"""The return map of a planar two-mode system, and all of its fixed points."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.linalg import power_rate
from psas_control.base.roots import all_roots
from psas_control.cycles.orbit import Orbit, chain_of_modes, confirmed
from psas_control.cycles.search.fate import long_time
from psas_control.engine import advance as loop
from psas_control.engine.tables import Knots, new_arcs, new_cursor
from psas_control.model.systems.mode import Mode
from psas_control.model.systems.piecewise import PiecewiseSystem
from psas_control.model.systems.system import SwitchingSystem

POINTS_PER_DECADE, DECADES = 14, 6


def has_one_surface(system: PiecewiseSystem) -> bool:
    """Say whether a system is two modes either side of a hyperplane, however it was given."""
    if not isinstance(system, SwitchingSystem):
        return False
    guards = system._partition.guards
    if [len(rows) for rows in guards] != [1, 1]:
        return False
    return bool(system.hysteresis) or bool((guards[0] == -guards[1]).all())


class ReturnMap:
    """From where mode 0 starts, through both modes, to where it starts again.

    A point of that line is named by its state number `coordinate`.
    """

    def __init__(self, system: SwitchingSystem) -> None:
        self.system, self._tables = system, system._catalogue.tables()
        line = system._partition.guards[1][0]
        across = int(np.abs(line[:2]).argmax())
        self.coordinate = 1 - across
        self._origin, self._along = np.zeros(2), np.ones(2)
        self._origin[across] = -line[2] / line[across]
        self._along[across] = -line[self.coordinate] / line[across]
        self._normal = -line[:2]
        self._knots = Knots(np.array([long_time(system)]), np.zeros((1, 0)))
        self._cursor, self._arcs = new_cursor(2, self._tables.regimes), new_arcs(2, 2)

    def point(self, y: float) -> Array:
        return self._origin + y * self._along

    def __call__(self, y: float) -> float:
        """Return where the run comes back, or NaN unless it does so by two plain crossings."""
        cursor, mode, start = self._cursor, self.system.modes[0], self.point(y)
        if not (self.system.hysteresis or self._normal @ (mode.A @ start + mode.b) < 0):
            return np.nan
        cursor.z[:], cursor.size[:], cursor.slots[:] = start, np.abs(start), 0
        cursor.watches[:] = (not self.system.hysteresis, 0, 0)
        cursor.clock.fill(0)
        outcome, count = loop.advance(*self._tables, cursor, self._knots, self._arcs)
        has_crossed = self._arcs.entered[1] == 1 and cursor.slots[0] == 0
        is_plain = (outcome, count) == (loop.RESUMABLE, 2) and has_crossed
        return cursor.z[self.coordinate] if is_plain else np.nan

    def guess(self, y: float) -> Orbit:
        self(y)
        return chain_of_modes(self.system, (0, 1), self._arcs.state, self._arcs.dwell)

    def tangencies(self) -> list[float]:
        """Return where each field that has such a point runs along the line."""
        speeds = [
            (self._normal @ (mode.A @ self._origin + mode.b), self._normal @ mode.A @ self._along)
            for mode in self.system.modes
        ]
        return [-speed / slope for speed, slope in speeds if slope]

    def grid(self) -> Array:
        """Return points that thin out geometrically from each tangency, over all natural scales."""
        anchors = self.tangencies() or [0.0]
        lengths = [abs(anchors[0] - anchors[-1])]
        for mode, y in itertools.product(self.system.modes, anchors):
            velocity, rate = mode.A @ self.point(y) + mode.b, power_rate(mode.A)
            with np.errstate(all="ignore"):
                along, across = np.abs([velocity[self.coordinate], self._normal @ velocity])
                lengths += [along / rate, along * self.system.hysteresis / across]
        lengths = [length for length in lengths if 0 < length < np.inf] or [1.0]
        high = np.log10(max(lengths)) + DECADES
        low = max(np.log10(min(lengths)) - DECADES, high - 4 * DECADES)
        steps = np.logspace(low, high, int((high - low) * POINTS_PER_DECADE))
        return np.unique(np.add.outer(anchors, np.append(-steps, steps)))


def crossing_orbits(system: SwitchingSystem) -> Iterator[Orbit]:
    """Yield the fixed points' orbits. A very unstable one shows only with time reversed."""
    yield from _fixed_orbits(system)
    if not system.hysteresis:
        modes = [Mode(-mode.A, -mode.b) for mode in system.modes]
        for mirror in _fixed_orbits(SwitchingSystem(modes, system._partition, name="reversed")):
            starts = mirror.starts[::-1].copy()
            yield replace(mirror, system=system, starts=starts, mirror=mirror)


def _fixed_orbits(system: SwitchingSystem) -> Iterator[Orbit]:
    return_map = ReturnMap(system)
    grid = return_map.grid()
    floor = np.abs(return_map.tangencies()).max(initial=0)

    def displacement(y: float) -> float:
        shift = return_map(y) - y
        return 0.0 if abs(shift) < 1e-13 * (abs(y) + floor) else shift

    for y in all_roots(displacement, grid):
        if np.isfinite(return_map(y)) and (orbit := confirmed(return_map.guess(y))):
            yield orbit
