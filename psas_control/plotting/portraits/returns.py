"""Where runs come back to: the data of a return map."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psas_control.base.arrays import Array, BoolArray
from psas_control.cycles.cycle import LimitCycle
from psas_control.cycles.search.fate import long_time
from psas_control.engine.run import run
from psas_control.model.systems.system import SwitchingSystem, switching_system
from psas_control.plotting.portraits.plane import Plane

ON_LINE = 1e-7  # Relative to the size of the motion.
ARRIVED = 1e-9  # Nearer to a cycle than this, relative to its size, rounding starts to show.
MOST_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Entrance:
    """The line ``row @ [z, 1] = 0`` through which runs of a planar system enter `mode`.

    A point of it is named by its coordinate `along`. `sizes` is the extent of the motion.
    """

    system: SwitchingSystem
    mode: int
    row: Array
    sizes: Array

    @classmethod
    def at(cls, system: SwitchingSystem, mode: int, point: Array, sizes: Array) -> Entrance:
        """Return the entrance of a mode that is nearest to a point."""
        rows = system._partition.guards[1 - mode if system.hysteresis else mode]
        distances = np.abs(rows @ np.append(point, 1)) / (np.abs(rows[:, :2]) @ sizes)
        return cls(system, mode, rows[distances.argmin()], sizes)

    @property
    def along(self) -> int:
        return int((np.abs(self.row[:2]) * self.sizes).argmin())

    @property
    def is_costly(self) -> bool:
        """Whether a run so far has slid along a field that must be integrated."""
        catalogue = self.system._catalogue
        slides = catalogue.slides(np.arange(len(catalogue.names)))
        return not all(slide.is_affine for slide in slides)

    @cached_property
    def _horizon(self) -> float:
        return long_time(self.system)

    def holds(self, points: Array) -> BoolArray:
        scales = np.abs(self.row[:2]) @ (self.sizes + np.abs(points)).T
        return np.abs(points @ self.row[:2] + self.row[2]) <= ON_LINE * scales

    def next_return(self, y: float) -> float:
        """Return where the run from `y` enters again; NaN if it does not, or `y` is no entry."""
        start = np.full(2, y)
        start[1 - self.along] = -(self.row[2] + self.row[self.along] * y) / self.row[1 - self.along]
        mode = self.system.modes[self.mode]
        if not self.system.hysteresis and self.row[:2] @ (mode.A @ start + mode.b) >= 0:
            return np.nan
        history = run(
            self.system._catalogue, start, self._horizon, [self.mode],
            max_switches=3 * len(self.system.modes) + 2, max_pauses=1, size=self.sizes,
        )  # fmt: skip
        entries = history.arcs.state[history.arcs.entered == self.mode]
        entries = entries[self.holds(entries)]
        is_entry = history.first_slots[0] == self.mode and history.arcs.dwell[0] > 0
        return float(entries[0, self.along]) if is_entry and len(entries) else np.nan


def planar_system(plane: Plane) -> SwitchingSystem:
    """Return the system that moves in a plane with exact fields: itself, or its switching plane."""
    system = plane.system
    if system.nstates == 2:
        return system
    assert plane.fields is not None
    offset = -system._partition.guards[0][0, -1] - system.hysteresis
    modes = [(field[:, :2], field[:, 2]) for field in plane.fields]
    return switching_system(modes, ([1, 0], offset), hysteresis=system.hysteresis)


def distances_by_round(cycle: LimitCycle, start: Array) -> Array:
    """Return how far a run is from the cycle's switch states, once in each round of switches."""
    narcs = len(cycle.dwell_times)
    history = run(
        cycle.system._catalogue, start, 2 * MOST_ROUNDS * cycle.period,
        max_switches=MOST_ROUNDS * narcs, max_pauses=4,
    )  # fmt: skip
    states = history.arcs.state[history.switches][::narcs]
    distances = np.array([cycle._orbit.distance_to(state) for state in states])
    return distances[np.logical_and.accumulate((distances > ARRIVED) & (distances < 1e3))]
