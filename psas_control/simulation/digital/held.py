"""A plant of either kind in a digital loop: its samples, and what it does between them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.exponential import Hold
from psas_control.controllers.controller import Controller, measured_outputs, sensors_of
from psas_control.controllers.parts.law import Law
from psas_control.model.nonlinear_plant import NonlinearPlant, not_finite
from psas_control.model.plant import Plant
from psas_control.simulation.digital.batch import Memory, SampleLog, run_samples
from psas_control.simulation.digital.clock import Clock, held_plant
from psas_control.simulation.digital.nonlinear import HeldNonlinearPlant, Integrator, NotFinite


class HeldLinear:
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
        """Return the states and the outputs at the output times, from the samples before them."""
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
            hold = Hold(plant.A, np.column_stack([plant.B, plant.drift]))
            with np.errstate(over="ignore", invalid="ignore"):  # As a run that has diverged does.
                x[at] = hold.advanced(x[at], old[at], early[at])
                x[at] = hold.advanced(x[at], new[at], (offsets - early)[at])
                y[at] = x[at] @ plant.C.T + controls[at] @ plant.D.T + plant.level
        return x.T, y.T


class HeldNonlinear:
    def __init__(
        self,
        plants: Sequence[NonlinearPlant],
        controller: Controller,
        quantum: Array,
        clock: Clock,
        x: Array,
    ) -> None:
        (plant,) = plants
        self.plant = plant
        self.clock = clock
        rows = measured_outputs(controller, plant)

        def sensors(t: float, x: Array, u: Array) -> Array:
            return x if rows is None else plant.outputs(t, x, u)[rows]

        queue = np.zeros((clock.delay_samples + 1, plant.ninputs))
        times = clock.start, clock.dt, clock.delay_offset
        flow = Integrator(plant.rate, plant.nstates)
        self.held = HeldNonlinearPlant(flow, sensors, quantum, x, queue, times)

    def run_samples(self, law: Law, memory: Memory, first: int, mode: int, log: SampleLog) -> int:
        with _failing_clearly():
            return self.held.run_samples(law, memory, first, mode, log)

    def between(self, rows: SampleLog, times: Array, controls: Array) -> tuple[Array, Array]:
        states = rows.states[:, : self.plant.nstates].copy()
        flow = self.held.flow
        with _failing_clearly():
            for k in np.flatnonzero(offsets := self.clock.offsets[: len(times)]):
                begun = times[k] - offsets[k]
                early = min(offsets[k], self.clock.delay_offset)
                x = flow.advanced(begun, states[k], rows.old_inputs[k], early)
                states[k] = flow.advanced(begun + early, x, rows.new_inputs[k], offsets[k] - early)
            return states.T, np.transpose(list(map(self.plant.outputs, times, states, controls)))


Held: TypeAlias = HeldLinear | HeldNonlinear


@contextmanager
def _failing_clearly() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except NotFinite as failure:
        raise not_finite(*failure.args) from None
