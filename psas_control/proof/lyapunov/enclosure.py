"""Balls that are proved to hold a cycle's switch states and dwell times, by Krawczyk's test."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.proof.lyapunov.balls import Balls, as_balls, inverse, middles, product, widened
from psas_control.proof.lyapunov.flow import Flow

NEWTON_STEPS = 4  # Each doubles the digits of the guess, which ends well within RADIUS.
RADIUS = 1e-38  # The relative size of the box that is tested: half the balls' digits.


class Enclosure(NamedTuple):
    """Intervals that are proved to contain the start and the dwell time of each arc of a cycle.

    Row i of `starts` is ``[x, 1]``, where x is the state at which mode i begins.
    """

    starts: Balls
    dwells: Balls


def enclosure_of(flows: Sequence[Flow], start: Array, dwells: Array) -> Enclosure | None:
    """Return intervals proved to contain a closed orbit near a guess, or None if the proof fails.

    `start` is the guessed state at which mode 0 begins. `dwells` contains the guessed dwell times
    in modes 0 and 1.
    """
    guess = as_balls(np.append(start, dwells))
    for _ in range(NEWTON_STEPS):
        residual, jacobian = _equations(flows, guess)
        preconditioner = middles(inverse(jacobian))
        guess = middles(guess - preconditioner @ residual)

    # Krawczyk's test: a box holds a root if a Newton step takes the box into its own interior.
    sizes = np.append(np.full(len(start), np.abs(start).max() or 1.0), dwells)
    box = widened(guess, as_balls(RADIUS * sizes))
    _, box_jacobian = _equations(flows, box)
    spread = np.eye(len(box)) - product(preconditioner, box_jacobian)
    residual, _ = _equations(flows, guess)
    image = guess - preconditioner @ residual + spread @ (box - guess)
    is_inside = all(outer.contains_interior(inner) for outer, inner in zip(box, image, strict=True))
    proved_dwells = image[-2:]
    if not (is_inside and (proved_dwells > 0).all()):
        return None
    first = np.append(image[:-2], 1)
    second = flows[0].moved(first[:, None], proved_dwells[0])[:, 0]
    return Enclosure(np.array([first, second]), proved_dwells)


def _equations(flows: Sequence[Flow], unknowns: Balls) -> tuple[Balls, Balls]:
    """Return the residual and the Jacobian of a cycle's equations.

    The unknowns are the start of mode 0's arc and the two dwell times. The orbit must close after
    one period, and each arc must start on the other mode's switching surface.
    """
    loop = flows[0].loop
    size = len(unknowns) - 2
    # Each matrix holds a point's derivatives by the unknowns, and then the point as a last column.
    points = [as_balls(np.eye(size + 1, size + 3))]
    points[0][size, size] = 0
    points[0][:, -1] = np.append(unknowns[:size], 1)
    for mode, flow in enumerate(flows):
        points.append(flow.moved(points[-1], unknowns[size + mode]))
        points[-1][:, size + mode] = loop.fields[mode] @ points[-1][:, -1]
    start, middle, end = points
    rows = np.vstack([(end - start)[:-1], loop.guards[1] @ start, loop.guards[0] @ middle])
    return rows[:, -1], rows[:, :-1]
