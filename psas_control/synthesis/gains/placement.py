"""Pole placement by orthogonal deflation, which takes repeated poles and several inputs.

Each step picks a closed-loop eigenvector v with its input w, sets ``K v = w``, and goes on in
the orthogonal complement (Petkov, Christov and Konstantinov's method, for any number of inputs).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.linalg import MOST_REMEMBERED
from psas_control.synthesis.gains.motion import pencil, shifted, state_response
from psas_control.synthesis.gains.scaling import resolvents

ALREADY_THERE = 1e-14  # The relative singular value at which a pole counts as in place.
ROUND_ENOUGH = 0.1  # The least ratio of axes for a complex eigenvector's ellipse.
BLENDS = (0.3, 0.3j, -0.3, -0.3j, 1, 1j)  # Shares of another choice, to round a flat one.


@dataclass(frozen=True, eq=False)
class Placement:
    """A pole placement in progress, which places one real pole or complex pair at a time.

    `K` holds the gains so far. (A, B) is the subsystem whose poles are still to be placed. Its
    state is ``rows @ x``, where x is the plant's state.
    """

    A: Array
    B: Array
    rows: Array
    K: Array
    _after_leaving: dict[complex, Placement | None] = field(default_factory=dict)

    @classmethod
    def of(cls, A: Array, B: Array, basis: Array) -> Placement:
        """Start a pole placement for (A, B), with all gains zero.

        `basis` spans the controllable subspace.
        """
        A = basis.T @ A @ basis
        B = basis.T @ B
        rows = basis.T
        if B.any(axis=0).sum() > 1:
            responses = np.hstack(list(resolvents(A) @ B))
            root = np.linalg.qr(np.hstack([responses.real, responses.imag]).T).R.T
            A, B, rows = (np.linalg.solve(root, each) for each in (A @ root, B, rows))
        return cls(A, B, rows, np.zeros((B.shape[1], len(basis))))

    def with_poles(self, poles: ComplexArray) -> Placement:
        """Return this pole placement, continued so that it also places `poles`.

        Each pole is placed with the least input. Complex poles must come with their conjugates.
        """
        placement = self
        moved = []
        for each in sorted(poles[poles.imag >= 0], key=lambda pole: (-abs(pole), pole.real)):
            pole = each if each.imag else each.real
            # The sets of poles that are tried for one plant mostly leave its fast ones alone.
            known = placement._after_leaving if len(self.A) <= MOST_REMEMBERED // 2 else {}
            if pole not in known:
                known[pole] = placement._leaving(pole)
            if kept := known[pole]:
                placement = kept
            else:
                moved.append(pole)
        return reduce(Placement._with_pole, moved, placement)

    def with_pair(self, pole: complex, inputs: ComplexArray) -> Placement:
        """Return a copy that also places `pole` and its conjugate.

        The feedback that moves them acts in the input direction ``inputs[:, 0]``.
        """
        states = state_response(self.A, self.B @ inputs, pole)
        return self.with_motion(np.vstack([states, inputs]))

    def with_motion(self, choices: ComplexArray) -> Placement:
        """Return a copy whose gains make a given oscillation a free response of the loop.

        The first column of `choices` gives the oscillation, as phasors ``[x, u]``. If its states
        move almost along a line, another column is mixed in to open that line into an ellipse.
        """
        n = len(self.A)

        def roundness(columns: Array) -> float:
            values = np.linalg.svdvals(columns[:n])
            ratio = np.round(values[1] / values[0], 9) if values[0] else 0.0
            return min(ratio, ROUND_ENOUGH)

        first, *others = (each * np.conj(leading(each[n:])) for each in choices.T)
        best = _real_parts(first)
        if others and roundness(best) < ROUND_ENOUGH:
            blends = [_real_parts(first + share * other) for other in others for share in BLENDS]
            best = max(best, *blends, key=roundness)
        return self._deflated(best)

    def _leaving(self, pole: complex) -> Placement | None:
        """Return this placement with `pole` marked as placed, if the plant already has that pole.

        Otherwise return None. Leaving a pole in place needs no gain, even if the pole is barely
        controllable.
        """
        _, values, right = np.linalg.svd(shifted(self.A, pole))
        if values[-1] > ALREADY_THERE * max(values[0], abs(pole)):
            return None
        vector = np.append(right[-1].conj(), np.zeros(self.B.shape[1]))
        return self._deflated(_real_parts(vector) if pole.imag else vector[:, None])

    def _with_pole(self, pole: complex) -> Placement:
        """Return this pole placement, continued so that it also places `pole`.

        If `pole` is complex, its conjugate is placed too.
        """
        n = len(self.A)
        choices = np.linalg.qr(pencil(self.A, self.B, pole).conj().T, mode="complete").Q[:, n:]
        if choices.shape[1] > 1:
            # The choice with the most state for its input comes first.
            choices = choices @ np.linalg.svd(choices[:n]).Vh.conj().T
        return self.with_motion(choices) if pole.imag else self._deflated(choices[:, :1])

    def _deflated(self, columns: Array) -> Placement:
        """Return a copy whose gains give the closed loop the eigenvectors in `columns`.

        Each column is an eigenvector x, followed by the input ``K x`` that it needs.
        """
        n = len(self.A)
        count = columns.shape[1]
        basis, triangle = np.linalg.qr(columns[:n], mode="complete")
        placed = basis[:, :count]
        left = basis[:, count:]
        K = self.K + columns[n:] @ np.linalg.solve(triangle[:count], placed.T @ self.rows)
        return Placement(left.T @ self.A @ left, left.T @ self.B, left.T @ self.rows, K)


def _real_parts(vector: ComplexArray) -> Array:
    return np.column_stack([vector.real, vector.imag])


def leading(vector: ComplexArray | Array) -> complex:
    """Return the first large entry of `vector`, divided by its magnitude.

    Dividing the vector by the result removes its arbitrary sign or complex phase.
    """
    entry = vector[np.argmax(np.abs(vector) > 0.61 * np.abs(vector).max())]
    return entry / abs(entry) if entry else 1.0
