"""An orbit solved again in decimal arithmetic, for a multiplier too near 1 for floats.

Rounding moves such an orbit, and its phase response, by the unit of rounding over the
multiplier's distance from 1. Residuals in more digits, with corrections in floats, undo that.
"""

from __future__ import annotations

import math
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.linalg import homogeneous
from psas_control.cycles.orbit import Leg, Orbit, return_matrix

DIGITS, TERMS, ITERATIONS = 40, 16, 4

# The same numbers as an array of decimals, whose arithmetic has the precision of the context.
decimals: Any = np.frompyfunc(Decimal, 1, 1)


def refined(orbit: Orbit) -> tuple[Orbit, list[Leg]]:
    """Return an affine orbit right to rounding, and its legs as decimals.

    Call it in a context of `DIGITS` digits.
    """
    fields = [decimals(homogeneous(cell.field)) for cell in orbit.cells]
    start, dwells = decimals(orbit.starts[0]), decimals(orbit.dwells)
    matrix = np.eye(len(start)) - return_matrix(orbit, orbit.scales)
    for _ in range(ITERATIONS):
        legs, point = [], np.append(start, 1)
        for arc, (field, guard) in enumerate(zip(fields, decimals(orbit.exits), strict=True)):
            for _ in range(ITERATIONS):
                flow = _exponential(field * dwells[arc])
                end = flow @ point
                dwells[arc] -= (guard @ end) / (guard @ field @ end)
            legs.append(Leg(end[:-1], (field @ end)[:-1], flow[:-1, :-1]))
            point = end
        gap: Array = (point[:-1] - start).astype(float)
        start = start + decimals(np.linalg.solve(matrix, gap / orbit.scales) * orbit.scales)
    starts = np.roll([leg.end.astype(float) for leg in legs], 1, axis=0)
    return replace(orbit, starts=starts, dwells=dwells.astype(float)), legs


def _exponential(matrix: Any) -> Any:
    """Scale, sum the series by Horner's rule, and square."""
    halvings = max(0, math.ceil(math.log2(64 * float(np.abs(matrix).sum(axis=1).max()) + 1)))
    identity = power = decimals(np.eye(len(matrix)))
    for order in range(TERMS, 0, -1):
        power = identity + matrix @ power / (order * 2**halvings)
    for _ in range(halvings):
        power = power @ power
    return power
