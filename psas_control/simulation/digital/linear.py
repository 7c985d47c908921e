"""A linear plant in a digital loop: compiled from sample to sample, and exact in between."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.exponential import Hold
from psas_control.controllers.controller import Controller, sensors_of
from psas_control.controllers.parts.law import Law, Memory, step
from psas_control.controllers.parts.part import NO_MODE, copy_into, dot
from psas_control.controllers.parts.schedule import Setpoints
from psas_control.engine.jit import entry, inlined
from psas_control.model.plant import Plant
from psas_control.simulation.digital.clock import Clock
from psas_control.simulation.digital.log import SampleLog

# A state beyond this has diverged, and one more sample could overflow.
OVERFLOWING = 1e290


class HeldPlant(NamedTuple):
    """A linear plant, discretized with a zero-order hold and an input delay.

    It stores the matrices, and also the values that change during a run: the plant's state, its
    present input, and the commands that are still delayed.
    """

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
    acting: Array  # The input that the plant has now.
    # Commands on their way to the plant: a ring with a row for each whole sample of delay, and one.
    queue: Array


def held_plant(
    plants: Sequence[Plant], sensors: Sequence[Array], quantum: Array, clock: Clock, x: Array
) -> HeldPlant:
    """Return the plant, discretized with the sample time and the delay of `clock`.

    `plants` holds one plant, or one for each mode. `sensors` gives C, D and c in the measurement
    ``C x + D u + c``. `quantum` is each sensor's quantization step, and `x` is the initial state.
    """
    flows = zip(*(_sample_of(plant, clock) for plant in plants), strict=True)
    inputs = np.zeros((clock.delay_samples + 2, plants[0].ninputs))
    tables = *flows, *sensors, quantum, x, inputs[0], inputs[1:]
    return HeldPlant(*(np.array(table, float, order="C") for table in tables))


def _sample_of(plant: Plant, clock: Clock) -> tuple[Array, ...]:
    """Return the arrays (transition, early, late, drift) that advance the plant by one sample.

    The next state is ``transition @ x + early @ old + late @ new + drift``. Here ``old`` is the
    input before the delayed command arrives, and ``new`` is the input for the rest of the sample.
    """
    hold = _hold_of(plant)
    transition, whole = hold.matrices(clock.dt)
    onward, late = hold.matrices(clock.dt - clock.delay_offset)
    early = onward @ hold.matrices(clock.delay_offset)[1]
    return transition, early[:, :-1], late[:, :-1], whole[:, -1]


def _hold_of(plant: Plant) -> Hold:
    """Return the plant's exact solver for an input u that is held constant.

    The solver takes ``[u, 1]`` as its input, where the 1 multiplies the plant's constant drift.
    """
    return Hold(plant.A, np.column_stack([plant.B, plant.drift]))


class HeldLinear:
    """The simulator that `sampled_response` uses for a linear plant, or for one plant per mode."""

    def __init__(
        self,
        plants: Sequence[Plant],
        controller: Controller,
        quantum: Array,
        clock: Clock,
        x: Array,
    ) -> None:
        self.plants = plants
        self.plant = plants[0]
        self.clock = clock
        self.held = held_plant(plants, sensors_of(controller, self.plant), quantum, clock, x)

    def run_samples(self, law: Law, memory: Memory, first: int, mode: int, log: SampleLog) -> int:
        return run_samples(law, memory, self.held, first, mode, log)

    def between(self, rows: SampleLog, times: Array, controls: Array) -> tuple[Array, Array]:
        """Return the plant's states and outputs at `times`, which may lie between samples.

        `rows` and `controls` have an entry for each time. `rows` gives the states and inputs logged
        at the latest sample, and `controls` gives the plant's input.
        """
        offsets = self.clock.offsets[: len(times)]
        ones = np.ones((len(times), 1))
        early = np.minimum(offsets, self.clock.delay_offset)
        acting = rows.modes % len(self.plants)
        old = np.hstack([rows.old_inputs, ones])
        new = np.hstack([rows.new_inputs, ones])
        x = rows.states[:, : self.plant.nstates].copy()
        y = np.empty((len(times), self.plant.noutputs))
        for mode, plant in enumerate(self.plants):
            at = acting == mode
            hold = _hold_of(plant)
            with np.errstate(over="ignore", invalid="ignore"):  # A run that diverged overflows.
                x[at] = hold.advanced(x[at], old[at], early[at])
                x[at] = hold.advanced(x[at], new[at], (offsets - early)[at])
                y[at] = x[at] @ plant.C.T + controls[at] @ plant.D.T + plant.level
        return x.T, y.T


@entry
def run_samples(
    law: Law, memory: Memory, plant: HeldPlant, first: int, mode: int, log: SampleLog
) -> int:
    """Simulate one sample for each row of `log`, and return the number of valid rows.

    `first` is the number of the first sample, and `mode` is the mode before it. The run ends early
    if the state lies in no mode's region, or if the loop has diverged.
    """
    for k in range(len(log.modes)):
        states = log.states[k]
        copy_into(states, plant.x)
        copy_into(states[len(plant.x) :], memory.states)
        _read_sensors(plant, log.noise[k], memory.y)
        asked = log.setpoints[k]
        mode = log.modes[k] = step(law, memory, mode, Setpoints(asked[0], asked[1], asked[2]))
        if mode == NO_MODE or not (_is_bounded(states) and _is_bounded(memory.u)):
            return k
        _actuate(plant, first + k, mode, memory.u, states, log.old_inputs[k], log.new_inputs[k])
    return len(log.modes)


@inlined
def _read_sensors(plant: HeldPlant, noise: Array, y: Array) -> None:
    for i in range(len(y)):
        exact = dot(plant.C[i], plant.x) + dot(plant.D[i], plant.acting) + plant.level[i]
        y[i] = noise[i] + exact
        if plant.quantum[i]:
            y[i] = plant.quantum[i] * np.rint(y[i] / plant.quantum[i])


@inlined
def _actuate(
    plant: HeldPlant, sample: int, mode: int, u: Array, x: Array, old: Array, new: Array
) -> None:
    """Send the command `u` to the plant through the delay, and advance the plant by one sample.

    A delayed command can arrive partway through a sample. The plant's inputs before and after that
    moment are written into `old` and `new`. `x` begins with the plant's present state.
    """
    copy_into(plant.queue[sample % len(plant.queue)], u)
    copy_into(old, plant.acting)
    copy_into(new, plant.queue[(sample + 1) % len(plant.queue)])
    copy_into(plant.acting, new)
    k = min(mode, len(plant.drift) - 1)
    for i in range(len(plant.x)):
        plant.x[i] = dot(plant.transition[k, i], x) + dot(plant.early[k, i], old)
        plant.x[i] += dot(plant.late[k, i], new) + plant.drift[k, i]


@inlined
def _is_bounded(values: Array) -> bool:
    for value in values:  # noqa: SIM110 (numba compiles no generator expression)
        if not abs(value) < OVERFLOWING:
            return False
    return True
