"""A controller that runs every `dt`: its constants, and the python-control system around them."""

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_array, as_positive
from psas_control.controllers.parts.law import Law, Memory, step
from psas_control.controllers.parts.part import NO_MODE, Dynamics, is_present
from psas_control.controllers.parts.schedule import Setpoints
from psas_control.model.systems.linearization import PiecewiseAffine
from psas_control.model.systems.partition import outside_regions

LARGEST = float(np.finfo(float).max)  # Stands for no limit.


class SampledController(PiecewiseAffine):
    """A discrete-time controller; see `SwitchingController.sample`."""

    def __init__(self, law: Law, nmeasured: int, dt: float, names: dict[str, Any]) -> None:
        self._law = law
        self._nmeasured = nmeasured
        self._start = law.start
        super().__init__(self._update, self._output, dt=dt, **names)

    def linearize(self, *args: Any, **kwargs: Any) -> ct.StateSpace:
        """Return the controller's linearization at an operating point.

        A regulated controller (one that has setpoints) is linearized by finite differences.
        """
        kind = ct.NonlinearIOSystem if is_present(self._law.schedule) else PiecewiseAffine
        return kind.linearize(self, *args, **kwargs)

    def _step(
        self, state: ArrayLike, inputs: ArrayLike, setpoints: Setpoints
    ) -> tuple[Memory, int]:
        """Run the controller for one sample, and return its working arrays and the mode.

        `state` and `inputs` are the vectors that python-control passes. The working arrays hold the
        plant's input and the controller's next states.
        """
        state = np.zeros(self.nstates) + np.ravel(state)
        count = len(self._start)
        y = (np.zeros(self.ninputs) + np.ravel(inputs))[: self._nmeasured]
        states = self._start + state[:count]
        u = np.zeros(self.noutputs)
        # In python-control a plant's output answers to the input of the same sample.
        memory = Memory(y, states, u, seen=u, demand=u.copy(), change=states.copy())
        # Any further state is the side of a hysteresis, which is 0 before the first sample.
        last = int(state[-1] > 0) if len(state) > count and state[-1] else NO_MODE
        mode = step(self._law, memory, last, setpoints)
        if mode == NO_MODE:
            raise outside_regions(states if count else y, self.name)
        return memory, mode

    def _output(self, t: float, state: ArrayLike, inputs: ArrayLike, params: Any) -> Array:
        return self._step(state, inputs, self._law.schedule.setpoints)[0].u

    def _update(self, t: float, state: ArrayLike, inputs: ArrayLike, params: Any) -> Array:
        setpoints = self._law.schedule.setpoints
        if self.ninputs > self._nmeasured:
            setpoints = Setpoints(*as_setpoints(np.ravel(inputs)[self._nmeasured :], self._law))
        memory, mode = self._step(state, inputs, setpoints)
        following = np.full(self.nstates, 2.0 * mode - 1)
        following[: len(self._start)] = memory.states - self._start
        return following

    def _matrices_at(self, x: Array, u: Array) -> tuple[ArrayLike, ...]:
        """Return A, B, C and D of the controller, linearized at its state `x` and input `u`.

        A control signal that is saturated at this point has zero gain. With hysteresis, the state
        that remembers the last mode also has zero gain.
        """
        law = self._law
        memory, mode = self._step(x, u, law.schedule.setpoints)
        is_free = (law.lower < memory.u) & (memory.u < law.upper)
        K = law.feedback.K[mode] * is_free[:, None]
        dynamics = Dynamics.zero(self.nstates, self.ninputs, self.noutputs)
        count = len(self._start)
        if count:
            A, L, B, _ = law.observer.dynamics()
            dynamics.A[:count, :count] = A
            dynamics.L[:count] = L
            dynamics.B[:count] = B
        return dynamics.under(K, self._nmeasured if count else 0)


def check_has_setpoints(law: Law) -> None:
    """Raise ValueError if the controller has no setpoints.

    A design made with ``regulate=True`` has setpoints.
    """
    if not is_present(law.schedule):
        raise ValueError(
            "this controller has fixed gains, and so no setpoints; synthesize it with regulate=True"
        )


def as_setpoints(given: Array, law: Law) -> Array:
    """Return the setpoints (period, amplitude, offset) in the controller's internal form.

    The period becomes its relative difference from the design's period. The offset is measured from
    the output's value at rest. `given` may have several rows of setpoints. Raises ValueError if a
    setpoint is out of range.
    """
    period, rest, shortest, longest, lowest, highest = law.schedule.limits
    is_within = (given >= [shortest, 0, lowest]) & (given <= [longest, LARGEST, highest])
    if not is_within.all():
        place = tuple(np.argwhere(~is_within)[0])
        column = place[-1]
        ranges = (
            f"from {shortest:.6g} to {longest:.6g}; synthesize again for a period nearer to it",
            "zero or positive",
            "finite" if highest == LARGEST else f"{rest:g}, since the input cannot move it",
        )
        raise ValueError(
            f"the setpoint {Setpoints._fields[column]} = {given[place]:g} is out of range: "
            f"it must be {ranges[column]}"
        )
    return given / [period, 1, 1] - [1, 0, rest]


def as_sample_time(dt: Any) -> float:
    """Return `dt` as a positive number. python-control's ``dt=True`` is refused."""
    if dt is None or isinstance(dt, bool):
        raise TypeError(f"dt must be the time between samples, received {dt}")
    return as_positive(dt, "dt")


def as_input_limits(limit: ArrayLike | None, ninputs: int, name: str = "input_limit") -> Array:
    """Return the input limits as an array with a row (lower, upper) for each input.

    A limit is a magnitude or a pair (lower, upper). `limit` gives one limit for all inputs, or one
    for each input. With exactly two inputs, two positive numbers are read as two magnitudes, not as
    a pair. A missing limit is stored as plus or minus `LARGEST`, the largest float.
    """
    given = np.array(np.inf if limit is None else limit, dtype=object)
    given[given == np.inf] = LARGEST
    given[given == -np.inf] = -LARGEST
    limits = as_array(given.tolist(), name)
    is_pair = limits.shape in ((2,), (1, 2)) and (ninputs != 2 or limits.flat[0] <= 0)
    if is_pair or limits.shape == (ninputs, 2):
        rows = np.full((ninputs, 2), limits)
    elif limits.size in (1, ninputs) and limits.size == max(limits.shape, default=1):
        rows = np.outer(np.full(ninputs, limits.ravel()), [-1, 1])
    else:
        raise ValueError(
            f"{name} must be one number or a pair (lower, upper), for all of the {ninputs} inputs "
            f"or for each; received shape {limits.shape}"
        )
    if not (rows[:, 0] < rows[:, 1]).all():
        raise ValueError(
            f"{name} must be positive, or (lower, upper) with lower < upper; "
            f"received {limits.tolist()}"
        )
    return rows


def with_infinities(limits: Array) -> Array:
    """Return `limits` with each "no limit" marker (the largest float) replaced by infinity."""
    return np.where(np.abs(limits) < LARGEST, limits, np.copysign(np.inf, limits))
