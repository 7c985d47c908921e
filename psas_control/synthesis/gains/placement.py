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
from psas_control.synthesis.gains.scaling import resolvents

ALREADY_THERE = 1e-14  # The relative singular value at which a pole counts as in place.
ROUND_ENOUGH = 0.1  # The least ratio of axes for a complex eigenvector's ellipse.
BLENDS = (0.3, 0.3j, -0.3, -0.3j, 1, 1j)  # Shares of another choice, to round a flat one.


@dataclass(frozen=True, eq=False)
class Placement:
    """The gains so far, and the system (A, B) that is left, whose state is ``rows @ x``."""

    A: Array
    B: Array
    rows: Array
    K: Array
    _left: dict[complex, Placement | None] = field(default_factory=dict)

    @classmethod
    def of(cls, A: Array, B: Array, basis: Array) -> Placement:
        """Start on a controllable subspace.

        Several inputs leave a choice of eigenvectors. It is made in coordinates in which every
        direction is equally easy to reach, so that it does not depend on the user's.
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
        """Place poles that come with their conjugates, each with the least input."""
        placement = self
        moved = []
        for each in sorted(poles[poles.imag >= 0], key=lambda pole: (-abs(pole), pole.real)):
            pole = each if each.imag else each.real
            # The sets of poles that are tried for one plant mostly leave its fast ones alone.
            known = placement._left if len(self.A) <= MOST_REMEMBERED // 2 else {}
            if pole not in known:
                known[pole] = placement._leaving(pole)
            if kept := known[pole]:
                placement = kept
            else:
                moved.append(pole)
        return reduce(Placement._with_pole, moved, placement)

    def with_pair(self, pole: complex, inputs: ComplexArray) -> Placement:
        """Place a complex pair that moves the inputs as the first column of `inputs` does."""
        states = np.linalg.solve(pole * np.eye(len(self.A)) - self.A, self.B @ inputs)
        return self.with_motion(np.vstack([states, inputs]))

    def with_motion(self, choices: ComplexArray) -> Placement:
        """Place a pair by its eigenvector and input: the first choice, rounded by any others."""
        return self._deflated(self._round_choice(choices))

    def _leaving(self, pole: complex) -> Placement | None:
        """Set aside a pole that is already there, with no gain, however hard it is to move."""
        _, values, right = np.linalg.svd(self.A - pole * np.eye(len(self.A)))
        if values[-1] > ALREADY_THERE * max(values[0], abs(pole)):
            return None
        vector = np.append(right[-1].conj(), np.zeros(self.B.shape[1]))
        return self._deflated(_real_parts(vector) if pole.imag else vector[:, None])

    def _with_pole(self, pole: complex) -> Placement:
        n = len(self.A)
        pencil = np.hstack([self.A - pole * np.eye(n), self.B])
        choices = np.linalg.qr(pencil.conj().T, mode="complete")[0][:, n:]
        if choices.shape[1] > 1:
            choices = choices @ np.linalg.svd(choices[:n])[2].conj().T
        return self._deflated(self._round_choice(choices) if pole.imag else choices[:, :1])

    def _round_choice(self, choices: ComplexArray) -> Array:
        """Return the first choice as two real columns, with some of another if they span a line."""

        def roundness(columns: Array) -> float:
            values = np.linalg.svd(columns[: len(self.A)], compute_uv=False)
            return float(np.round(values[1] / values[0], 9)) if values[0] else 0.0

        first, *others = (each * np.conj(leading(each[len(self.A) :])) for each in choices.T)
        if not others or roundness(_real_parts(first)) >= ROUND_ENOUGH:
            return _real_parts(first)
        blends = [first] + [first + share * other for other in others for share in BLENDS]
        return max(map(_real_parts, blends), key=lambda each: min(roundness(each), ROUND_ENOUGH))

    def _deflated(self, columns: Array) -> Placement:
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
    """Return the phase of the first large entry, by which to fix a vector's arbitrary sign."""
    entry = vector[np.argmax(np.abs(vector) > 0.61 * np.abs(vector).max())]
    return entry / abs(entry) if entry else 1.0
