"""An orbit solved again in more digits, for a multiplier too near 1 for floats.

Rounding moves such an orbit, and its phase response, by the unit of rounding over the
multiplier's distance from 1. Residuals in more digits, with corrections in floats, undo that.
"""

from dataclasses import replace
from functools import cached_property

import mpmath
import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.linalg import homogeneous
from psas_control.cycles.orbit import Leg, Orbit
from psas_control.cycles.shooting import Shooting
from psas_control.cycles.solver import Equations, solve

PRECISE = mpmath.mp.clone()  # The caller's own precision is left alone.
PRECISE.dps = 40


class _PreciseOrbit(Orbit):
    """An orbit of an affine system, computed in 40-digit arithmetic."""

    @cached_property
    def legs(self) -> list[Leg]:
        legs = []
        for cell, start, dwell in zip(self.cells, self.starts, self.dwells, strict=True):
            field = PRECISE.matrix(homogeneous(cell.field).tolist())
            flow = np.array(PRECISE.expm(field * dwell).tolist())
            end = flow @ np.append(start, 1)
            legs.append(Leg(end[:-1], cell.field @ end, flow[:-1, :-1]))
        return legs


class _PreciseShooting(Shooting):
    """The shooting equations of a periodic orbit, solved far more precisely than floats allow."""

    precision = 1e-24

    def step(self, orbit: Orbit, jacobian: Array, residual: Array) -> Array:
        """Return an ordinary Newton step, even if a multiplier is very near 1.

        In floats that case needs special care, but 40 digits are enough to tell the multiplier from
        1.
        """
        return Equations.step(self, orbit, jacobian, residual)

    def is_closed(self, orbit: Orbit, residual: Array) -> bool:
        return True


def refined(orbit: Orbit) -> tuple[Orbit, list[Leg]]:
    """Solve for an affine system's orbit again, in 40-digit arithmetic.

    Two results are returned: the orbit rounded to floats, and a `Leg` for each arc, which keeps all
    40 digits.
    """
    as_precise = np.frompyfunc(PRECISE.mpf, 1, 1)
    guess: Orbit = _PreciseOrbit(
        orbit.system,
        orbit.codes,
        orbit.exits,
        as_precise(orbit.starts),
        as_precise(orbit.dwells),
        jumps=orbit.jumps,
    )
    precise = solve(_PreciseShooting(orbit), guess)
    if not precise:
        precise = guess
    starts = precise.starts.astype(float)
    dwells = precise.dwells.astype(float)
    return replace(orbit, starts=starts, dwells=dwells), precise.legs
