"""The paper's method: each arc through its switch states and its point of greatest amplitude."""

import numpy as np

from psas_control.base.arrays import Array
from psas_control.identification.fitting.curve import Arcs, cross
from psas_control.identification.signal.folding import MeanCycle
from psas_control.model.systems.system import SwitchingSystem, switching_system
from psas_control.synthesis.planar.from_points import design_from_points


def through_points(
    arcs: Arcs, mean: MeanCycle, period: float, labels: list[str]
) -> tuple[SwitchingSystem, Array]:
    """Return a two-mode system fitted through four points of a mean cycle, and its switch states.

    The points are the two switch states and one point on each arc, as in the method of Hanke and
    Stursberg. Their paper picks the switch states by eye and leaves the poles open. Here the
    least-squares fit `arcs` supplies the switch times and the poles, while the four points are read
    from the measured cycle `mean`.
    """
    switches = _smoothed_points(arcs, mean, arcs.start + np.array([0, arcs.shares[0]]))
    dwells = period * arcs.shares
    chosen = [_characteristic_point(arcs.starting_with(i), mean, switches) for i in range(2)]
    points = np.array([point for point, _ in chosen])
    times = [period * time for _, time in chosen]
    poles = [
        np.array(shape.poles) / dwell for shape, dwell in zip(arcs.shapes, dwells, strict=True)
    ]
    system = design_from_points(switches, dwells, points, times, poles=poles)
    assert system.surface is not None
    normal, offset = system.surface
    size = np.abs(normal).max()
    return switching_system(system.modes, (normal / size, offset / size), states=labels), switches


def _smoothed_points(arcs: Arcs, mean: MeanCycle, phases: Array) -> Array:
    """Return the smoothed mean cycle at `phases`, with shape (point, state).

    Only the difference between the mean cycle and the fitted `arcs` is smoothed, within a few
    hundredths of the period. That removes noise without rounding off the corners.
    """
    apart = (phases[:, None] - mean.phases + 0.5) % 1 - 0.5
    width = max(0.015, mean.shares.max())
    weights = mean.shares * np.exp(-0.5 * (apart / width) ** 2)
    gaps = mean.values - arcs.at(mean.phases)
    return arcs.at(phases).T + weights @ gaps.T / weights.sum(axis=1, keepdims=True)


def _characteristic_point(arcs: Arcs, mean: MeanCycle, switches: Array) -> tuple[Array, float]:
    """Return a point for the model's first arc to pass through, and the phase taken to reach it.

    It is the arc's furthest point from the midpoint of its two ends, `switches`. If that point lies
    near the switching line, it says little about the arc's shape, so the furthest point from the
    line is used.
    """
    times = arcs.shares[0] * np.linspace(0, 1, 1001)[1:-1]
    points = _smoothed_points(arcs, mean, arcs.start + times)
    chord = switches[1] - switches[0]
    from_middle = points - switches.mean(axis=0)
    heights = cross(chord, from_middle) * np.sign(cross(chord, arcs.heights[0]))
    best = np.argmax(np.linalg.norm(from_middle, axis=1))
    if heights[best] < 0.3 * heights.max():
        best = np.argmax(heights)
    return points[best], float(times[best])
