"""The steady motions of a plant that give its outputs wanted values, with the least input."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array, BoolArray
from psas_control.base.errors import InfeasibleError
from psas_control.evaluation.specification import Specification

NO_GAIN = 1e-9  # Relative to the gain near the wanted frequency.
OFF_AXIS = 0.2 + 0.03j  # A plant's gain is read this far from a harmonic, clear of any resonance.
STATE_EFFORT = 1e-6  # Beside the inputs'. It decides between motions that take no input.
# What is left to a limit, in swings; and the search for that.
ROOM = 0.05
PROJECTIONS = 200


class Motions(NamedTuple):
    """Columns of states and inputs: a unit of each output alone, and those that move none."""

    units: Any
    idle: Any


class ControllablePart(NamedTuple):
    """The part of a scaled plant that the input moves. `outputs` act on states and then inputs."""

    A: Array
    B: Array
    outputs: Array

    def gains_near(self, harmonic: float, ratio: float = 1.0) -> Array:
        """Return the size of each output's response, at `ratio` times the period."""
        return np.linalg.norm(self._response((1j * harmonic + OFF_AXIS) / ratio), axis=1)

    def motions(self, point: complex, used: Any = slice(None)) -> Motions:
        """Return those that go as ``exp(point t)``, for the outputs that are `used`."""
        free = self._free(point)
        effort = np.append(np.full(len(self.A), STATE_EFFORT), np.ones(self.B.shape[1]))
        root = np.linalg.qr(np.sqrt(effort)[:, None] * free).R
        free = np.linalg.solve(root.T, free.T).T
        gains = self.outputs[used] @ free
        sizes = np.linalg.norm(gains, axis=1)
        left, values, right = np.linalg.svd(gains / sizes[:, None])
        strong, idle = np.split(free @ right.conj().T, [len(gains)], axis=1)
        return Motions(strong / values @ left.conj().T / sizes, idle)

    def independent(self, point: complex, order: list[int]) -> BoolArray:
        """Mark each output that the input can set at a point, if those before it are set."""
        gains = self.outputs @ self._free(point) / self.gains_near(abs(point) or 1)[:, None]
        is_set = np.zeros(len(gains), bool)
        for row in order:
            is_set[row] = True
            is_set[row] = np.linalg.matrix_rank(gains[is_set], NO_GAIN) == is_set.sum()
        return is_set

    def _free(self, point: complex) -> Any:
        pencil = np.hstack([self.A - point * np.eye(len(self.A)), self.B])
        return scipy.linalg.svd(pencil)[2][len(self.A) :].conj().T

    def _response(self, point: complex) -> Any:
        states = np.linalg.solve(point * np.eye(len(self.A)) - self.A, self.B)
        return self.outputs @ np.vstack([states, np.eye(self.B.shape[1])])


class Equilibria(NamedTuple):
    """The equilibria, as in `Motions`. An offset that cannot be set has a column of zeros."""

    units: Array
    idle: Array
    is_settable: BoolArray


def equilibria_of(plant: ControllablePart, wanted: Specification) -> Equilibria:
    """Where the offsets depend on each other, those that were asked for come first."""
    order = np.argsort([channel.offset is None for channel in wanted.channels], kind="stable")
    is_settable = plant.independent(0, order.tolist())
    units = np.zeros(plant.outputs.T.shape)
    found = plant.motions(0, is_settable)
    units[:, is_settable] = found.units
    return Equilibria(units, found.idle, is_settable)


def shift_into_limits(idle: Array, ranges: Array, limits: Array) -> Array:
    """Return a rest that moves no output, and brings the inputs' ranges within their limits.

    Two thrusters that oppose each other both push a little more, say. If no rest will do, the
    result is the nearest.
    """
    inputs = idle[-len(ranges) :]
    weights = np.zeros(idle.shape[1])
    lowest, highest = (limits - ranges).T
    room = np.minimum(ROOM * np.ptp(ranges, axis=1).max() / 2, (highest - lowest) / 2)
    onto_idle = np.linalg.pinv(inputs)
    for _ in range(PROJECTIONS if idle.size else 0):
        weights = onto_idle @ np.clip(inputs @ weights, lowest + room, highest - room)
    return idle @ weights


def check_independent(plant: ControllablePart) -> None:
    """Refuse outputs that the inputs cannot move one by one, at any frequency."""
    count = len(plant.outputs)
    with np.errstate(all="ignore"):
        is_moved = plant.gains_near(1) > 0
    most = plant._replace(outputs=plant.outputs[is_moved]).independent(
        1j + OFF_AXIS, list(range(is_moved.sum()))
    )
    if most.sum() < count:
        raise InfeasibleError(
            f"{count} outputs need {count} independent inputs, but the plant's can move only "
            f"{most.sum()} of them one by one; ask for fewer outputs, or add an input"
        )


def check_no_zero(plant: ControllablePart) -> None:
    if not plant.independent(1j, list(range(len(plant.outputs)))).all():
        raise InfeasibleError(
            "the plant has a zero at this frequency, where its outputs cannot move one by one; "
            "change the period, or ask for fewer outputs"
        )
