"""The return map of a planar system, and for two modes all of its fixed points."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psas_control.base.arrays import Array, BoolArray
from psas_control.base.linalg import power_rate
from psas_control.base.roots import all_roots
from psas_control.cycles.orbit import Orbit, chain_of_modes
from psas_control.cycles.search.fate import long_time
from psas_control.cycles.shooting import confirmed
from psas_control.engine.advance import RESUMABLE, advance
from psas_control.engine.run import run
from psas_control.engine.tables import Knots, new_cursor, new_log
from psas_control.model.systems.mode import Mode
from psas_control.model.systems.partition import partition_of
from psas_control.model.systems.piecewise import PiecewiseSystem, catalogue_of
from psas_control.model.systems.system import SwitchingSystem

POINTS_PER_DECADE = 14  # Of the distance from a tangency.
DECADES = 6  # The scan reaches this far beyond the natural lengths.
ON_LINE = 1e-7  # A point this near the line, relative to the size of the motion, lies on it.


def has_one_surface(system: PiecewiseSystem) -> bool:
    """Return whether the system has just two modes, separated by one hyperplane.

    The user may have defined the system either by a surface or by two regions.
    """
    if not isinstance(system, SwitchingSystem):
        return False
    guards = partition_of(system).guards
    if [len(rows) for rows in guards] != [1, 1]:
        return False
    return bool(system.hysteresis) or bool((guards[0] == -guards[1]).all())


class ReturnMap:
    """The Poincaré map of a planar system, from one entry into `mode` to the next.

    Entries are recorded on one line, the section: the boundary of `mode` nearest to `point`. A
    position on that line is a single number y, the value of ``x[self.coordinate]``. `sizes` gives
    each state's range, if known.
    """

    def __init__(
        self,
        system: SwitchingSystem,
        mode: int = 0,
        point: Array | None = None,
        sizes: Array | None = None,
    ) -> None:
        self.system = system
        self.mode = mode
        self._catalogue = catalogue_of(system)
        self.sizes = np.ones(2) if sizes is None else sizes
        rows = partition_of(system).guards[mode]
        if system.hysteresis:  # Then a mode starts on the other's guard.
            rows = -partition_of(system).guards[1 - mode]
        near = np.append(np.zeros(2) if point is None else point, 1)
        distances = np.abs(rows @ near) / (np.abs(rows[:, :2]) @ self.sizes)
        row = rows[distances.argmin()]
        self.row = row
        across = int((np.abs(row[:2]) * self.sizes).argmax())
        self.coordinate = 1 - across
        self._origin = np.zeros(2)
        self._along = np.ones(2)
        self._origin[across] = -row[2] / row[across]
        self._along[across] = -row[self.coordinate] / row[across]
        self._tables = self._catalogue.tables()
        self._log = new_log(2, 2)
        self._knots = Knots(np.array([long_time(system)]), np.zeros((1, 0)))
        self._cursor = new_cursor(2, *self._tables)

    def __call__(self, y: float) -> float:
        """Return the value of the Poincaré map at `y`, a coordinate on the section line.

        A run starts at `y`, and the result is the coordinate at which it next enters `self.mode`.
        The result is NaN if the run never comes back, or if it does not enter that mode at the
        start.
        """
        start = self.point(y)
        if not self._is_entry(start):
            return np.nan
        history = run(
            self._catalogue,
            start,
            self._knots,
            [self.mode],
            max_switches=3 * len(self.system.modes) + 2,
            max_pauses=1,
            size=self.sizes,
        )
        entries = history.arcs.state[history.arcs.entered == self.mode]
        entries = entries[self.holds(entries)]
        has_entered = history.first_slots[0] == self.mode and history.arcs.dwell[0] > 0
        return float(entries[0, self.coordinate]) if has_entered and len(entries) else np.nan

    def by_crossing(self, y: float) -> float:
        """Return the return map's value at `y`, by a fast method for two-mode systems.

        The run starts in mode 0. The result is NaN unless it crosses into mode 1 and back without
        sliding.
        """
        start = self.point(y)
        if not self._is_entry(start):
            return np.nan
        cursor = self._cursor
        cursor.z[:] = start
        cursor.size[:] = np.abs(start)
        cursor.slots[:] = 0
        cursor.watches[:] = (not self.system.hysteresis, 0, 0)
        cursor.clock.fill(0)
        outcome, count = advance(*self._tables, cursor, self._knots, self._log)
        has_crossed = self._log.entered[1] == 1 and cursor.slots[0] == 0
        is_plain = (outcome, count) == (RESUMABLE, 2) and has_crossed
        return cursor.z[self.coordinate] if is_plain else np.nan

    def point(self, y: float) -> Array:
        """Return the state that has the coordinate `y` on the return map's section line."""
        return self._origin + y * self._along

    def holds(self, points: Array) -> BoolArray:
        """Return whether each of the points lies on the return map's section line."""
        scales = np.abs(self.row[:2]) @ (self.sizes + np.abs(points)).T
        return np.abs(points @ self.row[:2] + self.row[2]) <= ON_LINE * scales

    def guess(self, y: float) -> Orbit:
        """Simulate two arcs from `y` on the section line, and return them as a guessed orbit."""
        self.by_crossing(y)
        return chain_of_modes(self.system, (0, 1), self._log.state, self._log.dwell)

    def tangencies(self) -> list[float]:
        """Return the positions on the section line where a mode's velocity is parallel to it.

        Each mode gives at most one.
        """
        speeds = [
            (self.row[:2] @ (mode.A @ self._origin + mode.b), self.row[:2] @ mode.A @ self._along)
            for mode in self.system.modes
        ]
        return [-speed / slope for speed, slope in speeds if slope]

    def grid(self) -> Array:
        """Return the coordinates on the section line at which to scan the map for fixed points.

        The grid spreads out logarithmically from each point where a mode's vector field is tangent
        to the line. It spans all of the system's length scales.
        """
        anchors = self.tangencies() or [0.0]
        lengths = [abs(anchors[0] - anchors[-1])]
        for mode, y in itertools.product(self.system.modes, anchors):
            velocity = mode.A @ self.point(y) + mode.b
            rate = power_rate(mode.A)
            with np.errstate(all="ignore"):
                along, across = np.abs([velocity[self.coordinate], self.row[:2] @ velocity])
                lengths += [along / rate, along * self.system.hysteresis / across]
        lengths = [length for length in lengths if 0 < length < np.inf] or [1.0]
        high = np.log10(max(lengths)) + DECADES
        low = max(np.log10(min(lengths)) - DECADES, high - 4 * DECADES)
        steps = np.logspace(low, high, int((high - low) * POINTS_PER_DECADE))
        return np.unique(np.add.outer(anchors, np.append(-steps, steps)))

    def _is_entry(self, start: Array) -> bool:
        """Return whether a run from `start`, a state on the section line, enters `self.mode`."""
        mode = self.system.modes[self.mode]
        return bool(self.system.hysteresis or self.row[:2] @ (mode.A @ start + mode.b) < 0)


def crossing_orbits(system: SwitchingSystem) -> Iterator[Orbit]:
    """Yield the periodic orbits of a planar two-mode system that cross the switching line twice.

    The time-reversed system is scanned too, because a very unstable orbit is found only there.
    """
    yield from _fixed_orbits(system)
    if not system.hysteresis:
        modes = [Mode(-mode.A, -mode.b) for mode in system.modes]
        for mirror in _fixed_orbits(SwitchingSystem(modes, partition_of(system), name="reversed")):
            starts = mirror.starts[::-1].copy()
            yield replace(mirror, system=system, starts=starts, mirror=mirror)


def _fixed_orbits(system: SwitchingSystem) -> Iterator[Orbit]:
    """Yield the orbit through each fixed point of the return map."""
    return_map = ReturnMap(system)
    grid = return_map.grid()
    floor = np.abs(return_map.tangencies()).max(initial=0)

    def displacement(y: float) -> float:
        shift = return_map.by_crossing(y) - y
        return 0.0 if abs(shift) < 1e-13 * (abs(y) + floor) else shift

    for y in all_roots(displacement, grid):
        if not np.isfinite(return_map.by_crossing(y)):
            continue
        if orbit := confirmed(return_map.guess(y)):
            yield orbit
