"""A controller that runs every `dt`: its constants, and the python-control system around them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_array, as_positive
from psas_control.digital.law import NO_MODE, Law, command, update
from psas_control.digital.part import Dynamics, as_table
from psas_control.model.systems.linearization import PiecewiseAffine
from psas_control.model.systems.partition import Partition, outside_regions

LARGEST = float(np.finfo(float).max)

# What hysteresis remembers, as a state for which python-control's default of zero means nothing.
SIDE = "side"


class SampledController(PiecewiseAffine):
    """A discrete-time controller; see `SwitchingController.sample`."""

    def __init__(self, law: Law, nown: int, dt: float, names: dict[str, Any]) -> None:
        self._law, self._nown = law, nown  # The controller's own states come before `SIDE`.
        super().__init__(self._update, self._output, dt=dt, **names)

    def _decide(self, state: ArrayLike, measurement: ArrayLike) -> tuple[Array, int, Array]:
        """Return the signals, the mode and the plant's input."""
        own, side = np.split(np.zeros(self.nstates) + np.ravel(state), [self._nown])
        signals = np.append(np.zeros(self.ninputs) + np.ravel(measurement), own)
        last, u = int(side[0] > 0) if side.any() else NO_MODE, np.zeros(self.noutputs)
        mode = command(self._law, signals, last, u)
        if mode == NO_MODE:
            raise outside_regions(signals[self._law.feedback.first :], self.name)
        return signals, mode, u

    def _output(self, t: float, state: ArrayLike, measurement: ArrayLike, params: Any) -> Array:
        return self._decide(state, measurement)[2]

    def _update(self, t: float, state: ArrayLike, measurement: ArrayLike, params: Any) -> Array:
        signals, mode, u = self._decide(state, measurement)
        following = np.full(self.nstates, 2.0 * mode - 1)
        # In python-control a plant's output answers to the input of the same sample.
        update(self._law, signals[: self.ninputs], signals[self.ninputs :], u, u, following)
        return following

    def _matrices_at(self, x: Array, u: Array) -> tuple[ArrayLike, ...]:
        """There is no gain where the control is limited, and none on the side of a hysteresis."""
        gains, (_, mode, control) = self._law.feedback, self._decide(x, u)
        K = gains.K[mode] * ((gains.lower < control) & (control < gains.upper))[:, None]
        parts = [part.dynamics() for part in self._law.parts]
        if self.nstates > self._nown:
            parts.append(Dynamics(*(np.zeros((1, n)) for n in (1, self.ninputs, self.noutputs))))
        return Dynamics.joined(parts, self.ninputs, self.noutputs).under(K, gains.first)


def as_sample_time(dt: Any) -> float:
    """Accept a time between samples; python-control's ``dt=True`` leaves it open."""
    if dt is None or isinstance(dt, bool):
        raise TypeError(f"dt must be the time between samples, received {dt}")
    return as_positive(dt, "dt")


def as_input_limits(input_limit: ArrayLike | None, ninputs: int) -> tuple[Array, Array]:
    """Accept one magnitude, one for each input, or a row (lower, upper) for each input."""
    given = np.array(np.inf if input_limit is None else input_limit, dtype=object)
    given[given == np.inf], given[given == -np.inf] = LARGEST, -LARGEST
    limits = as_array(given.tolist(), "input_limit")
    if limits.size in (1, ninputs) and limits.size == max(limits.shape, default=1):
        upper = np.full(ninputs, limits.ravel())
        lower = -upper
    elif np.atleast_2d(limits).shape == (ninputs, 2):
        lower, upper = np.atleast_2d(limits).T.copy()
    else:
        raise ValueError(
            f"input_limit must be one number, one for each of the {ninputs} inputs, or a row "
            f"(lower, upper) for each; received shape {limits.shape}"
        )
    if not (lower < upper).all():
        raise ValueError(
            "input_limit must be positive, or rows (lower, upper) with lower < upper; "
            f"received {limits.tolist()}"
        )
    return lower, upper


def switching_tables(partition: Partition) -> dict[str, Any]:
    """Return the entries of a `Feedback` that choose the mode."""
    if partition.surface is not None:
        normal, offset = partition.surface
        thresholds = offset + partition.hysteresis * np.array([-1.0, 0, 1])
        return {"normal": as_table(normal), "thresholds": thresholds}
    rows = np.vstack(partition.guards)
    faces = np.cumsum([0, *map(len, partition.guards)])
    return {"H": as_table(rows[:, :-1]), "h": 0.0 - rows[:, -1], "faces": as_table(faces, np.int64)}
