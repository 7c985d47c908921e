"""The background of a portrait: regions, their boundaries, sliding segments and fields."""

import itertools
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from psas_control.base.arrays import Array
from psas_control.engine.switching.regimes import common_face
from psas_control.model.systems.piecewise import layout_of
from psas_control.plotting.portraits.plane import Plane
from psas_control.plotting.style import GREY, SLIDING, TINT, Look, color

ARROWS = 16  # Along each side of the window.
MOST_NAMED_MODES = 8


def draw_regions(ax: Axes, plane: Plane, window: Array) -> None:
    """Tint each mode's region and draw its boundary.

    `window` holds the lower left and the upper right corner of the plotted rectangle.
    """
    if plane.guards is None:
        return
    frame = _frame(window)
    system = plane.system
    for mode, rows in enumerate(plane.guards):
        corners = _clipped(frame, rows)
        if len(corners):
            label = f"mode {mode}" if len(plane.guards) <= MOST_NAMED_MODES else None
            ax.add_patch(Polygon(corners, fc=color(mode), alpha=TINT, lw=0, label=label, zorder=0))
    if system.hysteresis:
        band = _clipped(frame, np.vstack(plane.guards))  # Where the two regions overlap.
        if len(band):
            look: Look = {"fill": False, "hatch": "...", "ec": GREY, "alpha": 0.4, "lw": 0}
            ax.add_patch(Polygon(band, label="hysteresis band", zorder=0, **look))
    label = "switching surface" if len(plane.guards) == 2 else "boundary"
    for rows in plane.guards:
        for face in range(len(rows)):
            ends = _face(frame, rows, face)
            if len(ends):
                ax.plot(*ends.T, color=GREY, linewidth=0.9, label=label, zorder=1.5)


def draw_fields(ax: Axes, plane: Plane, window: Array) -> None:
    """Draw each mode's vector field as arrows in its region.

    The segments of the boundaries that are sliding or repelling are marked too.
    """
    if plane.guards is None or plane.fields is None:
        return
    size = window[1] - window[0]
    steps = (np.arange(ARROWS) + 0.5) / ARROWS
    grid = window[0] + size * np.array(list(itertools.product(steps, steps)))
    for mode, (rows, field) in enumerate(zip(plane.guards, plane.fields, strict=True)):
        points = grid[(_values(rows, grid) <= 0).all(axis=1)]
        velocities = _values(field, points)
        speeds = np.hypot(*(velocities / size).T)
        is_moving = speeds > 0
        points = points[is_moving]
        arrows = velocities[is_moving] / speeds[is_moving, None]
        if len(points):
            ax.quiver(
                *points.T, *arrows.T * 0.6 / ARROWS, angles="xy", scale_units="xy", scale=1,
                pivot="middle", color=color(mode), alpha=0.55, width=0.0028, headwidth=4.5,
                zorder=1,
            )  # fmt: skip
    for is_attracting, ends in _segments(plane, _frame(window)):
        if is_attracting:
            ax.plot(
                *ends.T, color=SLIDING, lw=5, solid_capstyle="butt", label="sliding", zorder=1.8
            )
        else:
            ax.plot(*ends.T, color=SLIDING, lw=2, linestyle=":", label="repelling", zorder=1.8)


def _segments(plane: Plane, frame: Array) -> Iterator[tuple[bool, Array]]:
    """Yield ``(is_sliding, ends)`` for each sliding or repelling segment of a region boundary.

    On a sliding segment, the vector fields on both sides point at the boundary. On a repelling
    segment, both fields point away. `ends` gives the segment's two end points. Segments are clipped
    to the plotted rectangle, whose corners are `frame`.
    """
    assert plane.guards is not None and plane.fields is not None
    part = layout_of(plane.system).parts[0]
    for i, j in itertools.combinations(range(part.nmodes), 2):
        shared = common_face(part, i, j)
        if shared is None:
            continue
        face_i, face_j = shared
        ends = _face(frame, plane.guards[i], face_i)
        ends = _clipped(ends, np.delete(plane.guards[j], face_j, axis=0))
        # The speed of each field across the boundary, from region i to region j.
        normal = plane.guards[i][face_i, :-1]
        speed_i = normal @ plane.fields[i]
        speed_j = normal @ plane.fields[j]
        for sign in (1, -1):
            stretch = _clipped(ends, sign * np.array([-speed_i, speed_j]))
            # Fields that agree across the boundary leave at most a point, up to rounding.
            if len(stretch) and (np.ptp(stretch, axis=0) > 1e-6 * np.ptp(frame, axis=0)).any():
                yield sign > 0, _outermost(stretch, frame)


def _frame(window: Array) -> Array:
    """Return a rectangle's four corners in order, given its lower left and upper right corners."""
    (left, bottom), (right, top) = window
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]])


def _values(rows: Array, points: Array) -> Array:
    """Return the values of affine functions at 2-D points.

    A row (a, b, c) of `rows` is the function ``a * x + b * y + c``. The result has shape (point,
    function).
    """
    return points @ rows[:, :-1].T + rows[:, -1]


def _clipped(corners: Array, rows: Array) -> Array:
    """Return the corners of a convex polygon, or of a segment, after clipping it to half-planes.

    A row (a, b, c) of `rows` is the half-plane ``a * x + b * y + c <= 0``.
    """
    for row in rows:
        values = _values(row[None], corners)[:, 0]
        kept = []
        for after in range(len(corners)):
            before = after - 1
            if (values[before] > 0) != (values[after] > 0):
                kept.append(_crossing(corners[[before, after]], values[[before, after]]))
            if values[after] <= 0:
                kept.append(corners[after])
        corners = np.reshape(kept, (-1, 2))
    return corners


def _crossing(ends: Array, values: Array) -> Array:
    """Return the point of a line segment at which an affine function is zero.

    `ends` are the segment's two end points, and `values` are the function's values there.
    """
    return ends[0] + values[0] / (values[0] - values[1]) * (ends[1] - ends[0])


def _face(frame: Array, rows: Array, face: int) -> Array:
    """Return the two end points of the visible part of one edge of a region.

    `rows` are the region's inequalities, and `face` is the index of the edge's row. `frame` holds
    the corners of the plotted rectangle. The result is empty if the edge is out of sight.
    """
    values = _values(rows[[face]], frame)[:, 0]
    cuts = []
    for corner in range(4):
        side = [corner - 1, corner]
        if (values[corner - 1] > 0) != (values[corner] > 0):
            cuts.append(_crossing(frame[side], values[side]))
    ends = _clipped(np.reshape(cuts, (-1, 2)), np.delete(rows, face, axis=0))
    return _outermost(ends, frame) if len(ends) else ends


def _outermost(points: Array, frame: Array) -> Array:
    """Return the two points that are farthest apart among the collinear `points`."""
    along = points[:, np.argmax(np.ptp(points, axis=0) / np.ptp(frame, axis=0))]
    return points[[along.argmin(), along.argmax()]]
