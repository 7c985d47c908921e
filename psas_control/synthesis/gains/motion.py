"""A linear model's responses, and the motions that set its outputs with the least input.

A *motion* is a vector ``[x, u]`` of states and inputs that goes as ``exp(s t)``, for some point s
of the complex plane. At s = 0 it is an equilibrium.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array, BoolArray
from psas_control.base.errors import InfeasibleError
from psas_control.evaluation.specification import Specification

NO_GAIN = 1e-9  # Relative to the gain near the specified frequency.
OFF_AXIS = 0.2 + 0.03j  # A plant's gain is read this far from a harmonic, clear of any resonance.
STATE_EFFORT = 1e-6  # Relative to the inputs'. It decides between motions that take no input.
ROOM = 0.05  # The gap to leave between an input and its limit, as a share of the largest swing.
PROJECTIONS = 200  # Rounds of alternating projection, in the search for that gap.


def shifted(A: Array, points: Any) -> Any:
    """Return the matrix ``A - s I`` for each complex frequency s in `points`.

    One number gives one matrix, and an array gives a stack of matrices.
    """
    return A - np.multiply.outer(points, np.eye(A.shape[-1]))


def state_response(A: Array, B: Any, points: Any) -> Any:
    """Return the transfer matrix ``(s I - A)⁻¹ B`` at each complex frequency s in `points`.

    One number gives one matrix, and an array gives a stack of matrices.
    """
    return np.linalg.solve(-shifted(A, points), B)


def pencil(A: Array, B: Array, point: complex) -> Any:
    """Return the matrix ``[A - s I, B]`` at the complex frequency s = `point`.

    Its null space holds the vectors ``[x, u]`` for which ``[x, u] exp(s t)`` solves
    ``x' = A x + B u``.
    """
    return np.hstack([shifted(A, point), B])


class Motions(NamedTuple):
    """A basis of a plant's solutions ``[x, u] exp(s t)`` at one complex frequency s.

    Each such solution is called a motion, and is stored as a column ``[x, u]`` of states and
    inputs. At s = 0 the motions are equilibria.

    Attributes
    ----------
    units
        For each output, the motion that moves it by one unit and leaves the other settable outputs
        still. An output that cannot be set has a column of zeros.
    idle
        The motions that move no output.
    """

    units: Any
    idle: Any

    @property
    def is_settable(self) -> BoolArray:
        """Return, for each output, whether the inputs can give it any chosen value."""
        return self.units.any(axis=0)


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A linear state-space model, ``x' = A x + B u`` and ``y = outputs @ [x, u]``.

    Time is in units of 1/ω, where ω is the specified angular frequency.
    """

    A: Array
    B: Array
    outputs: Array

    def restricted(self, basis: Array) -> "LinearModel":
        """Return the model projected onto the subspace that the orthonormal `basis` spans."""
        C, D = np.hsplit(self.outputs, [len(basis)])
        return LinearModel(basis.T @ self.A @ basis, basis.T @ self.B, np.hstack([C @ basis, D]))

    def closed(self, K: Array) -> Array:
        """Return the closed-loop matrix ``A + B K``, or a stack of matrices if `K` is a stack."""
        return self.A + self.B @ K

    def response(self, points: Any, K: Array | None = None) -> tuple[Any, Any, Any]:
        """Return three transfer matrices at the complex frequencies `points`.

        The control is ``u = K x + v``, where v is an added input. The first matrix maps v to the
        states, the second maps v to u, and the third maps v to the outputs. Without `K` the loop is
        open. For an array of points, each result is a stack.
        """
        K = np.zeros(self.B.T.shape) if K is None else K
        C, D = np.hsplit(self.outputs, [len(self.A)])
        states = np.linalg.solve(-shifted(self.A, points) - self.B @ K, self.B)
        inputs = K @ states + np.eye(len(K))
        return states, inputs, C @ states + D @ inputs

    def gains_near(self, harmonic: float, ratio: float = 1.0) -> Array:
        """Return the plant's gain to each output, near one harmonic of the oscillation.

        The oscillation's period is `ratio` times the specified one. A little damping is added, so
        that the gain stays finite at a resonance.
        """
        *_, outputs = self.response((1j * harmonic + OFF_AXIS) / ratio)
        return np.linalg.norm(outputs, axis=1)

    def motions(self, point: complex, used: Any = slice(None)) -> Motions:
        """Return the least input, and the matching state, that moves each output by one unit.

        All signals vary as ``exp(point * t)``, so 0 gives equilibria and 1j gives sines. Only the
        outputs in `used` count. The result also holds the solutions that leave them all at zero.
        """
        free = self._all_motions(point)
        # In a basis that is orthonormal for the effort, the pseudo-inverse takes the least effort.
        effort = np.append(np.full(len(self.A), STATE_EFFORT), np.ones(self.B.shape[1]))
        root = np.linalg.qr(np.sqrt(effort)[:, None] * free).R
        free = np.linalg.solve(root.T, free.T).T
        gains = self.outputs[used] @ free
        sizes = np.linalg.norm(gains, axis=1)
        left, values, right = np.linalg.svd(gains / sizes[:, None])
        strong, idle = np.split(free @ right.conj().T, [len(gains)], axis=1)
        units = np.zeros(self.outputs.T.shape, free.dtype)
        units[:, used] = strong / values @ left.conj().T / sizes
        return Motions(units, idle)

    def equilibria(self, specification: Specification) -> Motions:
        """Return, for each output, a steady state and input that shift it by one unit.

        If the inputs cannot shift every output separately, outputs with a specified offset get
        priority.
        """
        order = np.argsort(
            [channel.offset is None for channel in specification.channels], kind="stable"
        )
        return self.motions(0, self._independent(0, order))

    @np.errstate(all="ignore")
    def check_independent(self) -> None:
        """Raise InfeasibleError unless the outputs are independent at some frequency.

        Outputs are independent if the inputs can move each of them while the others stay still.
        """
        count = len(self.outputs)
        moved = np.flatnonzero(self.gains_near(1) > 0)
        most = self._independent(1j + OFF_AXIS, moved).sum()
        if most < count:
            raise InfeasibleError(
                f"{count} outputs need {count} independent inputs, but the plant's can move only "
                f"{most} of them one by one; ask for fewer outputs, or add an input"
            )

    def check_no_zero(self) -> None:
        """Raise InfeasibleError if there is a transmission zero at the specified frequency."""
        if not self._independent(1j, range(len(self.outputs))).all():
            raise InfeasibleError(
                "the plant has a zero at this frequency, where its outputs cannot move one by one; "
                "change the period, or ask for fewer outputs"
            )

    def _independent(self, point: complex, order: Iterable[int]) -> BoolArray:
        """Return a mask of outputs that the inputs can set independently at frequency `point`.

        `point` is complex. The outputs are tried in `order`, and each is accepted if it is
        independent of the outputs accepted so far.
        """
        gains = self.outputs @ self._all_motions(point) / self.gains_near(abs(point) or 1)[:, None]
        is_set = np.zeros(len(gains), bool)
        for row in order:
            is_set[row] = True
            is_set[row] = np.linalg.matrix_rank(gains[is_set], NO_GAIN) == is_set.sum()
        return is_set

    def _all_motions(self, point: complex) -> Any:
        """Return an orthonormal basis of all ``[x, u]`` with ``A x + B u = point * x``.

        The model must be controllable.
        """
        return np.linalg.svd(pencil(self.A, self.B, point)).Vh[len(self.A) :].conj().T


def shift_into_limits(idle: Array, ranges: Array, limits: Array) -> Array:
    """Return an equilibrium ``[x, u]`` that shifts the inputs' `ranges` into their `limits`.

    Each column of `idle` is an equilibrium that changes no output, such as equal thrust from two
    opposed thrusters. The result is a combination of these columns. If no combination fits the
    limits, the closest fit is returned.
    """
    inputs = idle[-len(ranges) :]
    weights = np.zeros(idle.shape[1])
    lowest, highest = (limits - ranges).T
    room = np.minimum(ROOM * np.ptp(ranges, axis=1).max(), highest - lowest) / 2
    onto_idle = np.linalg.pinv(inputs)
    if idle.size:
        for _ in range(PROJECTIONS):
            weights = onto_idle @ np.clip(inputs @ weights, lowest + room, highest - room)
    return idle @ weights
