"""A linear plant between samples: its exact flow, and its compiled step."""

from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.exponential import Exponential
from psas_control.digital.part import copy_into, dot
from psas_control.engine.jit import inlined


class Hold:
    """The exact flow of ``x' = A x + B u`` while `u` is held, in any units."""

    def __init__(self, A: Array, B: Array) -> None:
        self.nstates, self._flow = len(A), Exponential(np.hstack([A, B]))

    def matrices(self, duration: float) -> tuple[Array, Array]:
        """Return the two matrices that take x and u to the state after `duration`."""
        with np.errstate(over="ignore", invalid="ignore"):
            flow = self._flow(duration)
        if not np.isfinite(flow).all():
            raise ValueError(
                f"the plant's state overflows within one hold of {duration:g}; use a shorter dt"
            )
        return flow[:, : self.nstates].copy(), flow[:, self.nstates :].copy()

    def advanced(self, x: Array, u: Array, durations: Array) -> Array:
        """Move each row of `x` on by its own duration.

        A duration is a sum of powers of two, so all share one exponential for each binary digit.
        """
        x, left = x.copy(), durations.copy()
        while left.any():
            piece = np.ldexp(1.0, np.frexp(left.max())[1] - 1)
            rows, (transition, forced) = left >= piece, self.matrices(piece)
            x[rows] = x[rows] @ transition.T + u[rows] @ forced.T
            left[rows] -= piece
        return x


class HeldPlant(NamedTuple):
    """A plant behind a hold and a delay, and what it carries from one sample to the next."""

    # x at the next sample is transition @ x + early @ (the old input) + late @ (the new input),
    # and the drift. Each has an entry for every mode, or one for all.
    transition: Array
    early: Array
    late: Array
    drift: Array
    # The measurement is C @ x + D @ (the old input) + level, in multiples of `quantum` if nonzero.
    C: Array
    D: Array
    level: Array
    quantum: Array
    x: Array
    acting: Array
    # Commands on their way to the plant: a ring with a row for each whole sample of delay, and one.
    queue: Array


@inlined
def read_sensors(plant: HeldPlant, noise: Array, y: Array) -> None:
    for i in range(len(y)):
        y[i] = noise[i] + (
            dot(plant.C[i], plant.x) + dot(plant.D[i], plant.acting) + plant.level[i]
        )
        if plant.quantum[i]:
            y[i] = plant.quantum[i] * np.rint(y[i] / plant.quantum[i])


@inlined
def actuate(
    plant: HeldPlant, sample: int, mode: int, u: Array, x: Array, old: Array, new: Array
) -> None:
    """Send `u`, and move the plant on from `x`. Write the two inputs that act meanwhile."""
    copy_into(plant.queue[sample % len(plant.queue)], u)
    copy_into(old, plant.acting)
    copy_into(new, plant.queue[(sample + 1) % len(plant.queue)])
    copy_into(plant.acting, new)
    k = min(mode, len(plant.drift) - 1)
    for i in range(len(plant.x)):
        plant.x[i] = dot(plant.transition[k, i], x) + dot(plant.early[k, i], old)
        plant.x[i] += dot(plant.late[k, i], new) + plant.drift[k, i]
