"""Planar arcs with given poles, and the oscillator that two of them make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError
from psas_control.cycles.cycle import LimitCycle, cycle_near
from psas_control.model.systems.partition import Surface
from psas_control.model.systems.system import SwitchingSystem, switching_system
from psas_control.synthesis.gains.poles import as_poles, check_fit

DEFAULT_POLES = np.array([-1.0, -3.0])  # Per dwell time.
REPRODUCED = 1e-6


@dataclass(frozen=True, eq=False)
class ArcFamily:
    """All arcs with two given poles: ``x(s) = start + shape @ basis(s)``, s from 0 to 1.

    The basis is the step response of a system with those poles, which holds alike for real,
    repeated and complex ones.
    """

    companion: Array
    dwell: float

    def basis(self, shares: ArrayLike) -> Array:
        """Return the two basis functions at shares of the dwell time, (2, share)."""
        field = np.zeros((3, 3))
        field[:2, :2], field[1, 2] = self.companion, 1
        return scipy.linalg.expm(np.multiply.outer(shares, field))[:, :2, 2].T

    def basis_rates(self, shares: ArrayLike) -> Array:
        return self.companion @ self.basis(shares) + [[0], [1]]

    def mode(self, start: Array, shape: Array) -> tuple[Array, Array]:
        """Return the (A, b) under which the arc is a trajectory."""
        A = np.linalg.solve(shape.T, (shape @ self.companion).T).T / self.dwell
        return A, shape[:, 1] / self.dwell - A @ start


def arc_families(poles: Any, dwells: Array) -> list[ArcFamily]:
    """Check the poles of both modes, or choose them."""
    pairs = DEFAULT_POLES / dwells[:, None] if poles is None else as_poles(poles).pairs
    families = []
    for mode, (pair, dwell) in enumerate(zip(pairs, dwells, strict=True)):
        check_fit(pair, dwell, mode)
        rate = np.sqrt((pair * dwell).prod().real)
        families.append(ArcFamily(np.array([[0, rate], [-rate, pair.sum().real * dwell]]), dwell))
    return families


def line_through(switch_states: Array) -> Surface:
    """Return the line on which a clockwise cycle switches into mode 0 and then into mode 1."""
    chord = switch_states[1] - switch_states[0]
    if not chord.any():
        raise ValueError("the two switch states are the same; give two points of the surface")
    normal = np.array([chord[1], -chord[0]]) / np.hypot(*chord) + 0.0
    return Surface(normal, float(normal @ switch_states.mean(axis=0)))


def oscillator_from(
    families: Sequence[ArcFamily], shapes: Sequence[Array], starts: Array, surface: Surface
) -> tuple[SwitchingSystem, LimitCycle]:
    """Join two arcs, and check that the system really runs along them."""
    modes = list(map(ArcFamily.mode, families, starts, shapes))
    system = switching_system(modes, surface)
    dwells = np.array([family.dwell for family in families])
    cycle = cycle_near(system, (0, 1), starts, dwells)
    if cycle is None or not np.allclose(cycle.dwell_times, dwells, rtol=REPRODUCED, atol=0):
        raise InfeasibleError(
            "rounding keeps the system from following its arcs, which are nearly flat, or small "
            "beside their distance from the origin, or end almost at rest; make them rounder, "
            "or use slower poles"
        )
    return system, cycle
