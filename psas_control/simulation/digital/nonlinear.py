"""A nonlinear plant between samples, and its digital loop. Both run in Python."""

import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import RK45, odeint

from psas_control.base.arrays import Array
from psas_control.controllers.parts.law import NO_MODE, Law, command, update
from psas_control.engine.flow.curved import quiet_solvers
from psas_control.engine.tolerances import TINY
from psas_control.simulation.digital.batch import Memory, SampleLog

TOLERANCE = 1e-8  # Of a step's error, relative to the largest that each state has been.
# Dry friction makes an error that no step cures, so a step this share of the hold is taken anyway.
SHORTEST = 1 / 16
STIFF = 0.1  # An error this large, even in such a step, shows that the plant is stiff.
MOST_STIFF_STEPS = 2000
EXPLOSIVE = 1e3  # Once LSODA has stuck on a jump, only an error this large calls it again.
RUNAWAY = 1e30  # Beyond this, the powers in a plant's function may overflow.


class NotFinite(Exception):
    """The plant's function gave NaN at the time, the state and the input in `args`."""


class Integrator:
    """The flow of ``x' = rate(t, x, u)`` under a held input.

    scipy's solvers take longer to set up than a sample takes to run, and crawl where the rate
    jumps. So Dormand and Prince's step is taken here, and LSODA is kept for stiff plants.
    """

    def __init__(self, rate: Callable[[float, Array, Array], Array], nstates: int) -> None:
        self._rate = rate
        self._size = np.full(nstates, TINY)
        self._stages = np.zeros((7, nstates))
        self._share = 1.0
        self._is_stiff = False
        self._stiff_error = STIFF

    def advanced(self, time: float, x: Array, u: Array, duration: float) -> Array:
        start = x
        done = 0.0
        while duration > 0 and done < 1:
            if self._is_stiff and (end := self._stiffly(time, start, u, duration)) is not None:
                return end
            share = min(self._share, 1 - done)
            ahead, error = self._step(time + done * duration, x, u, share * duration)
            if error <= TOLERANCE or share <= SHORTEST:
                is_stiff = error > self._stiff_error
                if is_stiff and (end := self._stiffly(time, start, u, duration)) is not None:
                    return end
                if np.isnan(self._stages[0]).any() or np.isnan(ahead).any():
                    raise NotFinite(time + done * duration, x, u)
                x = ahead
                done = done + share
                self._size = np.maximum(self._size, np.abs(ahead))
            if not error <= TOLERANCE:
                self._share = max(self._share / 2, SHORTEST)
            elif error < TOLERANCE / 50:
                self._share = min(2 * self._share, 1.0)
        return x

    def _step(self, time: float, x: Array, u: Array, step: float) -> tuple[Array, float]:
        stages = self._stages
        stages[0] = self._rate(time, x, u)
        for k, (weights, at) in enumerate(_TABLEAU, 1):
            ahead = x + step * (weights @ stages[:k])
            stages[k] = self._rate(time + at * step, ahead, u)
        sizes = np.maximum(self._size, np.abs(ahead))
        return ahead, float((np.abs(RK45.E @ stages) / sizes).max() * step)

    def _stiffly(self, time: float, x: Array, u: Array, duration: float) -> Array | None:
        floor = TOLERANCE * np.where(self._size > TINY, self._size, self._size.max() + 1e-30)
        with quiet_solvers():
            path, report = odeint(
                lambda t, x: self._rate(t, x, u), x, [time, time + duration], rtol=TOLERANCE,
                atol=floor, mxstep=MOST_STIFF_STEPS, full_output=True, tfirst=True,
            )  # fmt: skip
        has_arrived = report["tcur"][-1] >= time + duration and np.isfinite(path[-1]).all()
        self._stiff_error = self._stiff_error if has_arrived else EXPLOSIVE
        self._is_stiff = has_arrived and report["mused"][-1] == 2
        self._size = np.maximum(self._size, np.abs(path[-1])) if has_arrived else self._size
        return path[-1] if has_arrived else None


_TABLEAU = [*((RK45.A[k, :k], RK45.C[k]) for k in range(1, 6)), (RK45.B, 1.0)]


class HeldNonlinearPlant:
    """A nonlinear plant behind a hold and a delay: what `HeldPlant` is to a linear one."""

    def __init__(
        self,
        flow: Integrator,
        sensors: Callable[[float, Array, Array], Array],
        quantum: Array,
        x: Array,
        queue: Array,
        times: tuple[float, float, float],
    ) -> None:
        """`times` are the first sample's, the time between samples, and the delay's remainder."""
        self.flow = flow
        self.sensors = sensors
        self.quantum = quantum
        self.times = times
        self.x = x
        self.queue = queue
        self.acting = np.zeros(queue.shape[1])

    def run_samples(self, law: Law, memory: Memory, first: int, mode: int, log: SampleLog) -> int:
        """Do what the compiled `run_samples` does."""
        start, dt, early = self.times
        queue = self.queue
        u = memory.u
        y, own = np.split(memory.signals, [len(self.quantum)])
        is_rounded = np.flatnonzero(self.quantum)
        for k, sample in enumerate(range(first, first + len(log.modes))):
            time = start + sample * dt
            log.states[k, : len(self.x)] = self.x
            log.states[k, len(self.x) :] = own
            y[:] = self.sensors(time, self.x, self.acting) + log.noise[k]
            for i in is_rounded:
                y[i] = self.quantum[i] * np.rint(y[i] / self.quantum[i])
            mode = log.modes[k] = command(law, memory.signals, mode, u)
            if mode == NO_MODE or not np.abs(log.states[k]).max() < RUNAWAY:
                return k
            if math.isnan(y.sum()):
                raise NotFinite(time, self.x, self.acting)
            update(law, memory.signals, mode, memory.commanded, u, log.setpoints[k], memory.ahead)
            own[:] = memory.ahead
            memory.commanded[:] = u
            queue[sample % len(queue)] = u
            log.old_inputs[k], log.new_inputs[k] = self.acting, queue[(sample + 1) % len(queue)]
            self.acting = log.new_inputs[k]
            x = self.flow.advanced(time, self.x, log.old_inputs[k], early)
            self.x = self.flow.advanced(time + early, x, self.acting, dt - early)
        return len(log.modes)
