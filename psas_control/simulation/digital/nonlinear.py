"""A nonlinear plant between samples, and its digital loop. Both run in Python."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import RK45, odeint

from psas_control.base.arrays import Array
from psas_control.controllers.controller import Controller, measured_outputs
from psas_control.controllers.parts.law import Law, Memory, step
from psas_control.controllers.parts.part import NO_MODE
from psas_control.controllers.parts.schedule import Setpoints
from psas_control.engine.flow.curved import quiet_solvers
from psas_control.engine.tolerances import TINY
from psas_control.model.nonlinear_plant import NonlinearPlant, not_finite
from psas_control.simulation.digital.clock import Clock
from psas_control.simulation.digital.log import SampleLog

TOLERANCE = 1e-8  # Of a step's error, relative to the largest that each state has been.
# Dry friction makes an error that no step cures, so a step this share of the hold is taken anyway.
SHORTEST = 1 / 16
STIFF = 0.1  # An error this large, even in such a step, shows that the plant is stiff.
MOST_STIFF_STEPS = 2000
EXPLOSIVE = 1e3  # Once LSODA has stuck on a jump, only an error this large calls it again.
RUNAWAY = 1e30  # Beyond this, the powers in a plant's function may overflow.


class Integrator:
    """An ODE solver for ``x' = rate(t, x, u)`` while the input u is held constant.

    Setting up a scipy solver costs more than integrating one sample. Those solvers are also very
    slow where the rate is discontinuous. So this class takes its own Dormand-Prince steps, and
    calls LSODA only for stiff plants.
    """

    def __init__(self, rate: Callable[[float, Array, Array], Array], nstates: int) -> None:
        self._rate = rate
        self._size = np.full(nstates, TINY)
        self._stages = np.zeros((7, nstates))
        self._share = 1.0  # Of the hold, that the next step tries.
        self._is_stiff = False
        self._stiff_error = STIFF

    def advanced(self, time: float, x: Array, u: Array, duration: float) -> Array:
        """Return the state at ``time + duration``, starting from `x` with the input held at `u`."""
        start = x
        done = 0.0
        while duration > 0 and done < 1:
            if self._is_stiff:
                end = self._by_lsoda(time, start, u, duration)
                if end is not None:
                    return end
            share = min(self._share, 1 - done)
            ahead, error = self._step(time + done * duration, x, u, share * duration)
            if error <= TOLERANCE or share <= SHORTEST:
                if error > self._stiff_error:
                    end = self._by_lsoda(time, start, u, duration)
                    if end is not None:
                        return end
                if np.isnan(self._stages[0]).any() or np.isnan(ahead).any():
                    raise not_finite(time + done * duration, x, u)
                x = ahead
                done = done + share
                self._size = np.maximum(self._size, np.abs(ahead))
            if not error <= TOLERANCE:
                self._share = max(self._share / 2, SHORTEST)
            elif error < TOLERANCE / 50:
                self._share = min(2 * self._share, 1.0)
        return x

    def _step(self, time: float, x: Array, u: Array, h: float) -> tuple[Array, float]:
        """Return the state after one Dormand-Prince step of length `h`, and its relative error."""
        stages = self._stages
        stages[0] = self._rate(time, x, u)
        for k, (weights, at) in enumerate(_TABLEAU, 1):
            ahead = x + h * (weights @ stages[:k])
            stages[k] = self._rate(time + at * h, ahead, u)
        sizes = np.maximum(self._size, np.abs(ahead))
        return ahead, float((np.abs(RK45.E @ stages) / sizes).max() * h)

    def _by_lsoda(self, time: float, x: Array, u: Array, duration: float) -> Array | None:
        """Return the state after `duration`, or None if the LSODA solver fails."""
        floor = TOLERANCE * np.where(self._size > TINY, self._size, self._size.max() + 1e-30)
        with quiet_solvers():
            path, report = odeint(
                lambda t, x: self._rate(t, x, u), x, [time, time + duration], rtol=TOLERANCE,
                atol=floor, mxstep=MOST_STIFF_STEPS, full_output=True, tfirst=True,
            )  # fmt: skip
        has_arrived = report["tcur"][-1] >= time + duration and np.isfinite(path[-1]).all()
        self._is_stiff = has_arrived and report["mused"][-1] == 2  # LSODA's stiff method.
        if not has_arrived:
            self._stiff_error = EXPLOSIVE
            return None
        self._size = np.maximum(self._size, np.abs(path[-1]))
        return path[-1]


_TABLEAU = [*((RK45.A[k, :k], RK45.C[k]) for k in range(1, 6)), (RK45.B, 1.0)]


class HeldNonlinear:
    """The simulator that `sampled_response` uses for a nonlinear plant.

    It includes the zero-order hold and the input delay, and has the same methods as `HeldLinear`.
    """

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
        self.measured = measured_outputs(controller, plant)
        self.flow = Integrator(plant.rate, plant.nstates)
        # These four are as in `HeldPlant`.
        self.quantum = quantum
        self.x = x
        self.acting = np.zeros(plant.ninputs)
        self.queue = np.zeros((clock.delay_samples + 1, plant.ninputs))

    @np.errstate(all="ignore")
    def run_samples(self, law: Law, memory: Memory, first: int, mode: int, log: SampleLog) -> int:
        """Simulate one sample for each row of `log`, and return the number of valid rows.

        `first` is the number of the first sample, and `mode` is the mode before it. The run ends
        early if the state lies in no mode's region, or if the loop has diverged.
        """
        dt = self.clock.dt
        early = self.clock.delay_offset
        queue = self.queue
        y = memory.y
        quantized = np.flatnonzero(self.quantum)
        for k, sample in enumerate(range(first, first + len(log.modes))):
            time = self.clock.start + sample * dt
            log.states[k, : len(self.x)] = self.x
            log.states[k, len(self.x) :] = memory.states
            exact = self.x
            if self.measured is not None:
                exact = self.plant.outputs(time, self.x, self.acting)[self.measured]
            y[:] = exact + log.noise[k]
            for i in quantized:
                y[i] = self.quantum[i] * np.rint(y[i] / self.quantum[i])
            mode = log.modes[k] = step(law, memory, mode, Setpoints(*log.setpoints[k].tolist()))
            if mode == NO_MODE or not np.abs(log.states[k]).max() < RUNAWAY:
                return k
            if math.isnan(y.sum()):
                raise not_finite(time, self.x, self.acting)
            queue[sample % len(queue)] = memory.u
            log.old_inputs[k] = self.acting
            log.new_inputs[k] = queue[(sample + 1) % len(queue)]
            self.acting = log.new_inputs[k]
            x = self.flow.advanced(time, self.x, log.old_inputs[k], early)
            self.x = self.flow.advanced(time + early, x, self.acting, dt - early)
        return len(log.modes)

    @np.errstate(all="ignore")
    def between(self, rows: SampleLog, times: Array, controls: Array) -> tuple[Array, Array]:
        """Return the plant's states and outputs at `times`, which may lie between samples.

        `rows` and `controls` have an entry for each time. `rows` gives the states and inputs logged
        at the latest sample, and `controls` gives the plant's input.
        """
        states = rows.states[:, : self.plant.nstates].copy()
        offsets = self.clock.offsets[: len(times)]
        for k in np.flatnonzero(offsets):
            begun = times[k] - offsets[k]
            early = min(offsets[k], self.clock.delay_offset)
            x = self.flow.advanced(begun, states[k], rows.old_inputs[k], early)
            states[k] = self.flow.advanced(begun + early, x, rows.new_inputs[k], offsets[k] - early)
        return states.T, np.transpose(list(map(self.plant.outputs, times, states, controls)))
