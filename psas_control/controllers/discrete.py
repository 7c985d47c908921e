"""A controller that runs every `dt`: its constants, and the python-control system around them."""

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_array, as_positive
from psas_control.controllers.parts.law import NO_MODE, Law, command, update
from psas_control.controllers.parts.part import Dynamics, as_table
from psas_control.model.systems.linearization import PiecewiseAffine
from psas_control.model.systems.partition import Partition, outside_regions

LARGEST = float(np.finfo(float).max)

# What hysteresis remembers, as a state for which python-control's default of zero means nothing.
SIDE = "side"
SETPOINTS = ("period", "amplitude", "offset")


class SampledController(PiecewiseAffine):
    """A discrete-time controller; see `SwitchingController.sample`."""

    def __init__(self, law: Law, nmeasured: int, dt: float, names: dict[str, Any]) -> None:
        self._law = law
        self._nmeasured = nmeasured
        self._start = law.start
        super().__init__(self._update, self._output, dt=dt, **names)

    def linearize(self, *args: Any, **kwargs: Any) -> ct.StateSpace:
        """A regulator is not affine, so python-control takes differences of it."""
        kind = ct.NonlinearIOSystem if len(self._law.schedule.table) else PiecewiseAffine
        return kind.linearize(self, *args, **kwargs)

    def _decide(self, state: ArrayLike, inputs: ArrayLike) -> tuple[Array, int, Array]:
        """Return the signals, the mode and the plant's input."""
        state = np.zeros(self.nstates) + np.ravel(state)
        count = len(self._start)
        y = (np.zeros(self.ninputs) + np.ravel(inputs))[: self._nmeasured]
        signals = np.concatenate([y, self._start + state[:count]])
        u = np.zeros(self.noutputs)
        last = int(state[-1] > 0) if state[count:].any() else NO_MODE
        mode = command(self._law, signals, last, u)
        if mode == NO_MODE:
            raise outside_regions(signals[self._law.feedback.first :], self.name)
        return signals, mode, u

    def _output(self, t: float, state: ArrayLike, inputs: ArrayLike, params: Any) -> Array:
        return self._decide(state, inputs)[2]

    def _update(self, t: float, state: ArrayLike, inputs: ArrayLike, params: Any) -> Array:
        signals, mode, u = self._decide(state, inputs)
        setpoints = self._law.schedule.setpoints
        if self.ninputs > self._nmeasured:
            setpoints = as_setpoints(np.ravel(inputs)[self._nmeasured :], self._law)
        following = np.full(self.nstates, 2.0 * mode - 1)
        own = following[: len(self._start)]
        # In python-control a plant's output answers to the input of the same sample.
        update(self._law, signals, mode, u, u, setpoints, own)
        own -= self._start
        return following

    def _matrices_at(self, x: Array, u: Array) -> tuple[ArrayLike, ...]:
        """There is no gain where the control is limited, and none on the side of a hysteresis."""
        gains = self._law.feedback
        _, mode, control = self._decide(x, u)
        K = gains.K[mode] * ((gains.lower < control) & (control < gains.upper))[:, None]
        dynamics = Dynamics.zero(self.nstates, self.ninputs, self.noutputs)
        if count := len(self._start):
            A, L, B, _ = self._law.observer.dynamics()
            dynamics.A[:count, :count] = A
            dynamics.L[:count] = L
            dynamics.B[:count] = B
        return dynamics.under(K, gains.first)


def check_has_setpoints(law: Law) -> None:
    if not len(law.schedule.table):
        raise ValueError(
            "this controller has fixed gains, and so no setpoints; synthesize it with regulate=True"
        )


def as_setpoints(given: Array, law: Law) -> Array:
    """Accept (period, amplitude, offset), or rows of them, and return them as a regulator's."""
    period, rest, shortest, longest, lowest, highest = law.schedule.limits
    is_within = (given >= [shortest, 0, lowest]) & (given <= [longest, LARGEST, highest])
    if not is_within.all():
        place = tuple(np.argwhere(~is_within)[0])
        ranges = (
            f"from {shortest:.6g} to {longest:.6g}; synthesize again for a period nearer to it",
            "zero or positive",
            "finite" if highest == LARGEST else f"{rest:g}, since the input cannot move it",
        )
        raise ValueError(
            f"the setpoint {SETPOINTS[place[-1]]} = {given[place]:g} is out of range: it must be "
            f"{ranges[place[-1]]}"
        )
    return given / [period, 1, 1] - [1, 0, rest]


def as_sample_time(dt: Any) -> float:
    """Accept a time between samples; python-control's ``dt=True`` leaves it open."""
    if dt is None or isinstance(dt, bool):
        raise TypeError(f"dt must be the time between samples, received {dt}")
    return as_positive(dt, "dt")


def as_input_limits(limit: ArrayLike | None, ninputs: int, name: str = "input_limit") -> Array:
    """Accept a magnitude or a pair (lower, upper), for all inputs or for each. Return (input, 2).

    For two inputs, two positive numbers are a magnitude each.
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
    """Show a limit that is none as it was given."""
    return np.where(np.abs(limits) < LARGEST, limits, np.copysign(np.inf, limits))


def switching_tables(partition: Partition) -> dict[str, Any]:
    """Return the entries of a `Feedback` that choose the mode."""
    if partition.surface is not None:
        normal, offset = partition.surface
        thresholds = offset + partition.hysteresis * np.array([-1.0, 0, 1])
        return {"normal": as_table(normal), "thresholds": thresholds}
    rows = np.vstack(partition.guards)
    faces = np.cumsum([0, *map(len, partition.guards)])
    return {"H": as_table(rows[:, :-1]), "h": 0.0 - rows[:, -1], "faces": as_table(faces, np.int64)}
