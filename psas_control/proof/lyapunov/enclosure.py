"""Balls that are proved to hold a cycle's switch states and dwell times, by Krawczyk's test."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.proof.lyapunov.balls import Balls, as_balls, inverse, middles, product, widened
from psas_control.proof.lyapunov.flow import Flow

# Half the balls' digits, which those steps more than reach.
NEWTON_STEPS = 4
RADIUS = 1e-38


class Enclosure(NamedTuple):
    """Where each mode's arc starts, (mode, point), and how long it lasts."""

    starts: Balls
    dwells: Balls


def enclosure_of(flows: Sequence[Flow], start: Array, dwells: Array) -> Enclosure | None:
    """Enclose the closed orbit near a guess, whose first arc is in mode 0."""
    guess = as_balls(np.append(start, dwells))
    for _ in range(NEWTON_STEPS):
        residual, jacobian = _equations(flows, guess)
        undo = middles(inverse(jacobian))
        guess = middles(guess - undo @ residual)
    sizes = np.append(np.full(len(start), np.abs(start).max() or 1.0), dwells)
    box = widened(guess, as_balls(RADIUS * sizes))
    spread = np.eye(len(box)) - product(undo, _equations(flows, box)[1])
    image = guess - undo @ _equations(flows, guess)[0] + spread @ (box - guess)
    is_inside = all(outer.contains_interior(inner) for outer, inner in zip(box, image, strict=True))
    if not (is_inside and (image[-2:] > 0).all()):
        return None
    first = np.append(image[:-2], 1)
    return Enclosure(np.array([first, flows[0].moved(first[:, None], image[-2])[:, 0]]), image[-2:])


def _equations(flows: Sequence[Flow], unknowns: Balls) -> tuple[Balls, Balls]:
    """A lap must close, and each arc start on the other mode's switch. Return the slopes too."""
    loop = flows[0].loop
    size = len(unknowns) - 2
    # Each holds a point's derivatives by the unknowns, and then the point.
    points = [as_balls(np.eye(size + 1, size + 3))]
    points[0][size, size], points[0][:, -1] = 0, np.append(unknowns[:size], 1)
    for mode, flow in enumerate(flows):
        points.append(flow.moved(points[-1], unknowns[size + mode]))
        points[-1][:, size + mode] = loop.fields[mode] @ points[-1][:, -1]
    start, middle, end = points
    rows = np.vstack([(end - start)[:-1], loop.guards[1] @ start, loop.guards[0] @ middle])
    return rows[:, -1], rows[:, :-1]
