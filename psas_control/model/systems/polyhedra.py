"""Geometry of regions, each given as rows ``[H, -h]`` that are at most zero inside it."""

import itertools

import numpy as np
from scipy.optimize import linprog

from psas_control.base.arrays import EPS, Array

SAME_PLANE = 256 * EPS  # Entries of two normalised rows agree within this share of their size.
ABSENT = 8 * EPS  # An entry of a normalised row is zero below this.


def with_shared_faces(regions: list[Array]) -> list[Array]:
    """Return the regions, with nearly coincident faces made to coincide exactly.

    Otherwise, rounding errors could leave thin gaps or overlaps between adjacent regions.
    """
    rows = np.vstack(regions)
    if not len(rows):
        return regions
    planes = rows / np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
    # An entry is compared with its own size, and with the largest that the same state has in any
    # row. Only for a state that no row weighs is rounding judged against the other states.
    columns = np.abs(planes).max(axis=0)
    floor = np.where(columns > ABSENT, 8 * EPS * columns, ABSENT)
    floor[-1] = 2 * EPS * columns[-1]
    tolerance = SAME_PLANE * np.abs(planes) + floor
    pending = np.ones(len(rows), dtype=bool)
    for first in range(len(rows)):
        if pending[first]:
            for side in (1, -1):
                close = np.abs(planes - side * planes[first]) <= tolerance[first]
                same = pending & close.all(axis=1)
                rows[same] = side * rows[first]
                pending[same] = False
    parts = np.split(rows, np.cumsum([len(region) for region in regions])[:-1])
    # Drop a region's repeated rows, and keep the order of the others.
    return [part[np.sort(np.unique(part, axis=0, return_index=True)[1])] for part in parts]


def check_regions(regions: list[Array]) -> None:
    """Raise ValueError if a region has no interior, or if the interiors of two regions overlap."""
    for index, rows in enumerate(regions):
        if interior_point(rows) is None:
            raise ValueError(
                f"region {index} is empty: no state satisfies H @ x < h; check the signs of H and h"
            )
    for (i, first), (j, second) in itertools.combinations(enumerate(regions), 2):
        point = interior_point(np.vstack([first, second]))
        if point is not None:
            raise ValueError(
                f"regions {i} and {j} overlap, for example at x = {point}; "
                "let them share only a boundary, or use a surface with hysteresis"
            )


def interior_point(rows: Array) -> Array | None:
    """Return a point strictly inside the polyhedron ``rows @ [x, 1] <= 0``, or None.

    The point satisfies each inequality by more than rounding error.
    """
    nstates = rows.shape[1] - 1
    if not len(rows):
        return np.zeros(nstates)
    planes = rows / np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
    sums = planes[:, None] + planes[None]
    are_opposite = ~sums[..., :-1].any(axis=2)
    if (are_opposite & (sums[..., -1] >= 0)).any():  # Two faces leave no room between them.
        return None
    H, h, units = _equilibrated(rows)
    point = np.zeros(nstates)
    # The solver's tolerance is absolute, so a thin region is found by zooming in on it.
    for zoom in (np.abs(h).max() or 1.0) * np.array([1, 1e-5, 1e-10]):
        slack = np.minimum((h - H @ point) / zoom, 1e12)
        # Maximise the least margin over all rows, which is the last variable.
        solution = linprog(
            np.append(np.zeros(nstates), -1),
            np.column_stack([H, np.ones(len(H))]),
            slack,
            bounds=[(None, None)] * nstates + [(None, 1)],
        )
        if solution.x is None or solution.x[-1] < -1e-5:
            return None
        point = point + zoom * solution.x[:-1]
        if (h - H @ point > 16 * EPS * (np.abs(H) @ np.abs(point) + np.abs(h))).all():
            return point / units
    return None


def _equilibrated(rows: Array) -> tuple[Array, Array, Array]:
    """Return (H, h, units): the inequalities ``rows @ [x, 1] <= 0``, rescaled as ``H @ z <= h``.

    The scaled state is ``z = units * x``. The scaling keeps the states' physical units from
    affecting the linear program's solver.
    """
    rows = rows / np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
    H = np.where(np.abs(rows[:, :-1]) > EPS * 2, rows[:, :-1], 0.0)
    h = -rows[:, -1]
    units = np.ones(H.shape[1])
    for _ in range(4):
        logs = np.log2(np.abs(H), out=np.zeros_like(H), where=H != 0)
        column = np.exp2(np.round(logs.sum(axis=0) / np.maximum((H != 0).sum(axis=0), 1)))
        H = H / column
        units = units * column
        row = np.abs(H).max(axis=1)
        H = H / row[:, None]
        h = h / row
    return H, h, units
