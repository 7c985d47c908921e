"""Many samples of a digital loop, compiled: the plant's step and the controller's in turn."""

from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.controllers.parts.law import NO_MODE, Law, command, update
from psas_control.controllers.parts.part import as_table, copy_into
from psas_control.engine.jit import entry, inlined
from psas_control.simulation.digital.hold import HeldPlant, actuate, read_sensors

# A state beyond this has diverged, and one more sample could overflow.
OVERFLOWING = 1e290


class Memory(NamedTuple):
    """What the controller carries from one sample to the next, and room for what comes next."""

    signals: Array
    commanded: Array
    u: Array
    ahead: Array

    @classmethod
    def starting_at(cls, states: Array, nmeasured: int, ninputs: int) -> "Memory":
        return cls(
            np.append(np.zeros(nmeasured), states), np.zeros(ninputs), np.zeros(ninputs), 0 * states
        )


class SampleLog(NamedTuple):
    """A row for each sample. The states are the plant's and then the controller's."""

    states: Array
    old_inputs: Array
    new_inputs: Array
    noise: Array
    setpoints: Array
    modes: IntArray


def new_sample_log(plant: Any, nown: int, noise: Array, setpoints: Array) -> SampleLog:
    """Return a log with a row for each of the noise's, for a controller with `nown` states."""
    old, new = np.zeros((2, len(noise), len(plant.acting)))
    modes = np.zeros(len(noise), dtype=np.int64)
    rows = as_table(np.broadcast_to(setpoints, (len(noise), setpoints.shape[-1])))
    return SampleLog(np.zeros((len(noise), len(plant.x) + nown)), old, new, noise, rows, modes)


@entry
def run_samples(
    law: Law, memory: Memory, plant: HeldPlant, first: int, mode: int, log: SampleLog
) -> int:
    """Fill the log from sample number `first`, and return how many rows are good.

    A shorter count means that the next row has no mode, or that the loop has diverged.
    """
    y = memory.signals[: len(plant.C)]
    own = memory.signals[len(plant.C) :]
    u = memory.u
    for k in range(len(log.modes)):
        x = log.states[k, : len(plant.x)]
        states = log.states[k, len(plant.x) :]
        copy_into(x, plant.x)
        copy_into(states, own)
        read_sensors(plant, log.noise[k], y)
        mode = log.modes[k] = command(law, memory.signals, mode, u)
        if mode == NO_MODE or not (_is_bounded(log.states[k]) and _is_bounded(u)):
            return k
        update(law, memory.signals, mode, memory.commanded, u, log.setpoints[k], memory.ahead)
        copy_into(own, memory.ahead)
        copy_into(memory.commanded, u)
        actuate(plant, first + k, mode, u, x, log.old_inputs[k], log.new_inputs[k])
    return len(log.modes)


@inlined
def _is_bounded(values: Array) -> bool:
    for value in values:  # noqa: SIM110 (numba compiles no generator expression)
        if not abs(value) < OVERFLOWING:
            return False
    return True
