"""The paper's design: a planar oscillator through four timed points."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import EPS, Array
from psas_control.base.checks import as_matrix, as_vector
from psas_control.base.errors import InfeasibleError
from psas_control.model.systems.partition import Surface
from psas_control.model.systems.system import SwitchingSystem
from psas_control.synthesis.planar.arc import Shape, as_shapes, line_through, oscillator_from


def design_from_points(
    switch_states: ArrayLike,
    dwell_times: ArrayLike,
    points: ArrayLike,
    point_times: ArrayLike,
    *,
    poles: Any = None,
) -> SwitchingSystem:
    """Build the planar two-mode system whose limit cycle passes four points at given times.

    Arc i starts at ``switch_states[i]``, passes ``points[i]`` after ``point_times[i]`` and reaches
    the other switch state after ``dwell_times[i]``. That leaves only each mode's poles free. The
    cycle is globally stable by construction.

    Parameters
    ----------
    switch_states : array_like, (2, 2)
        Where each arc starts. The surface is the line through them.
    dwell_times : array_like, (2,)
    points : array_like, (2, 2)
        A point on each arc. The two points must lie on opposite sides of the surface.
    point_times : array_like, (2,)
        Counted from the start of each arc.
    poles : array_like, optional
        Two stable poles for each mode, or the same two for both modes. They may be real, repeated
        or complex. By default they are real and inversely proportional to the dwell times.

    Returns
    -------
    SwitchingSystem

    Raises
    ------
    InfeasibleError
        If the points are not on opposite sides of the surface, or if the poles do not suit the
        dwell times (see Notes).

    See Also
    --------
    design_from_amplitudes, realize

    Notes
    -----
    Hanke and Stursberg count twelve equations for twelve unknowns. Four of the equations always
    hold, since each arc starts at its switch state. So each mode has two free parameters, and this
    function uses the mode's poles as those parameters. The default poles are -1/t and -3/t, where t
    is the dwell time. For complex poles, t must be less than half the period of their damped
    oscillation. Also, t may be at most 22 time constants of the slower pole.

    References
    ----------
    The manual: ``docs/planar-design.md``.

    Hanke and Stursberg, "On the Design of Limit Cycles of Planar Switching Affine Systems",
    arXiv:2303.16505.

    Examples
    --------
    >>> points = [[-1, 0], [1, 0]]
    >>> system = psas.design_from_points([[0, -1], [0, 1]], [1, 2], points, [0.5, 1])
    >>> round(psas.find_limit_cycle(system).period, 9)
    3.0
    """
    starts = as_matrix(switch_states, "switch_states", 2, 2)
    points = as_matrix(points, "points", 2, 2)
    dwells = as_vector(dwell_times, "dwell_times", 2)
    times = as_vector(point_times, "point_times", 2)
    if (dwells <= 0).any():
        raise ValueError(f"dwell_times must be positive, received {dwells.tolist()}")
    if (times <= 0).any() or (times >= dwells).any():
        raise ValueError(
            f"point_times count from the start of each arc, so they must lie strictly between 0 "
            f"and the dwell times {dwells.tolist()}; received {times.tolist()}"
        )
    surface = _surface_between(points, starts)
    shapes = as_shapes(poles, dwells)
    ramps, bumps = np.transpose(list(map(Shape.basis, shapes, times / dwells)), (1, 0, 2))
    # Solve point = start + ramp * chord + bump * height for each arc's height.
    heights = (points - starts - ramps * (starts[::-1] - starts)) / bumps
    return oscillator_from(shapes, starts, heights, dwells, surface)[0]


def _surface_between(points: Array, starts: Array) -> Surface:
    """Return the switching line through the two states `starts`.

    It is oriented so that ``points[0]`` lies in mode 0. Raise InfeasibleError unless the two
    `points` lie on opposite sides of the line.
    """
    normal, offset = line_through(starts)
    heights = points @ normal - offset
    rounding = 16 * EPS * (np.abs(np.vstack([points, starts])) @ np.abs(normal)).max()
    if np.abs(heights).min() <= rounding:
        raise InfeasibleError(
            f"points[{np.abs(heights).argmin()}] lies on the line through the switch states, so "
            "its arc would have no height; move it off that line"
        )
    side = np.sign(heights[1])
    if np.sign(heights[0]) == side:
        raise InfeasibleError(
            "both points lie on the same side of the line through the switch states, but each "
            "arc needs a side of its own; move one across"
        )
    return Surface(side * normal + 0.0, side * offset + 0.0)
