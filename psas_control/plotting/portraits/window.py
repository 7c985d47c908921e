"""What part of the plane a portrait shows. A window is its lower left and upper right corner."""

from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.search.starts import RADII, varied_starts
from psas_control.plotting.portraits.plane import Plane

MARGIN = 0.08  # A share of the window's width.
REACH = 1.5  # A window grows by at most this many widths of its cycles, to show something else.


def bounding(*points: Array) -> Array:
    """Return the lower left and upper right corners of the smallest rectangle around the points.

    A rectangle that would have no width, or no height, is widened in that direction.
    """
    every = np.vstack(points)
    box = np.array([every.min(axis=0), every.max(axis=0)])
    sizes = np.abs(box).max(axis=0)
    is_flat = box[1] - box[0] <= 1e-13 * sizes
    fallback_widths = np.where(sizes > 0, sizes, 1)
    return box + np.outer([-0.5, 0.5], np.where(is_flat, fallback_widths, 0))


def widened(window: Array, margin: float) -> Array:
    """Return the rectangle `window`, enlarged on each side by `margin` times its size."""
    return window + margin * np.outer([-1, 1], window[1] - window[0])


def is_within(points: Array, window: Array) -> Any:
    return ((window[0] <= points) & (points <= window[1])).all(axis=-1)


def until_outside(path: Array, window: Array) -> Array:
    """Return the points of `path` before it first leaves the rectangle `window`."""
    return path[np.logical_and.accumulate(is_within(path, window))]


def natural_window(plane: Plane) -> Array:
    """Return the corners of the rectangle to plot for a system without a cycle.

    The rectangle contains the modes' equilibria, and some of the initial states that a search for
    cycles would try.
    """
    starts = varied_starts(plane.system, 6 * len(RADII))[:: len(RADII)]
    return bounding(plane(starts), *plane.equilibria.values())


def framing(plane: Plane, cycles: list[Array], runs: list[Array], background: bool) -> Array:
    """Return the corners of a plot window that contains the cycles and each run's first point.

    The window also includes whole runs and equilibria, unless they are so far away that the cycles
    would look too small.
    """
    starts = [path[0] for path in runs]
    core = bounding(*cycles, *starts) if cycles else bounding(natural_window(plane), *starts)
    # Without fields the equilibria explain little, so they do not widen the window.
    shows_fields = background and plane.fields is not None
    equilibria = list(plane.equilibria.values()) if shows_fields else []
    reach = widened(core, REACH)
    near = [each for each in equilibria + runs if np.all(is_within(each, reach))]
    return widened(bounding(core, *near), MARGIN)
