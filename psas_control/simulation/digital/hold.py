"""A linear plant between samples: its exact flow, and its compiled step."""

from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.controllers.parts.part import copy_into, dot
from psas_control.engine.jit import inlined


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
