"""Theorems A and B of docs/theory.md, checked in exact arithmetic.

Every float is a fraction, and the theorems' conditions are rational in the matrices' entries.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from flint import fmpq, fmpq_mat

from psas_control.base.arrays import Array
from psas_control.proof.lyapunov.balls import as_balls, is_positive_definite, precisely, product
from psas_control.proof.switching_signal import TwoModes

MOST_STATES = 64  # The fractions grow longer with each power of the matrix.


class ExactVerdict(NamedTuple):
    """Whether a globally stable limit cycle exists, as decided in exact arithmetic.

    If `has_cycle` is true, one cycle attracts every run. Otherwise there is no limit cycle. `order`
    is the order of the differential equation that the switching signal obeys.
    """

    has_cycle: bool
    order: int


def exact_verdict(modes: TwoModes) -> ExactVerdict | None:
    """Return whether the two modes have a globally stable limit cycle, by exact arithmetic.

    The verdict comes from Theorem A or B of docs/theory.md. Return None if the theorem's premises
    cannot be verified exactly for the stored floats.
    """
    size = len(modes.normal)
    if size > MOST_STATES or (size > 2 and not modes.shares_matrix):
        return None
    A = _fractions(modes.A)
    b = _fractions(modes.b)
    normal = _fractions(modes.normal)
    offset = _fractions(modes.offset)
    hysteresis = _fractions(modes.hysteresis)
    if size == 1:
        # Each mode must still be moving the signal onwards when it reaches its switch.
        speeds = A[:, 0, 0] * [offset + hysteresis, offset - hysteresis] + normal * b[:, 0]
        if (A <= 0).all() and speeds[0] > 0 > speeds[1]:
            return ExactVerdict(hysteresis > 0, 1)
        return None

    # The signal is of order n if its nth derivative is a combination of the lower ones.
    restricted = _restriction(A[0], b[1] - b[0])
    signal = restricted(normal)
    speed = restricted(normal @ A[0])
    other_speed = restricted(normal @ A[1])
    is_first_order = _weights([signal], speed) is not None
    if is_first_order:
        has_structure = modes.shares_matrix
    else:
        acceleration = restricted(normal @ A[0] @ A[0])
        has_structure = _weights([signal, speed], acceleration) is not None
    if not (has_structure and _are_stable(A, modes)):
        return None

    equilibria = [_solution(A[mode], -b[mode]) for mode in (0, 1)]
    equilibrium_signals = [normal @ x - offset for x in equilibria]
    if not (equilibrium_signals[0] > hysteresis and equilibrium_signals[1] < -hysteresis):
        return None
    if is_first_order:
        return ExactVerdict(hysteresis > 0, 1)

    # These are the manual's ρ, σ and δ.
    ratio, shear = _weights([speed, signal], other_speed)
    jump = normal @ (A[1] @ equilibria[0] + b[1]) - shear * equilibrium_signals[0]
    return ExactVerdict(jump > 0 or hysteresis > 0, 2) if ratio > 0 else None


def _fractions(values: Any) -> Any:
    """Return a float, or an array of floats, as exact fractions."""
    return np.frompyfunc(lambda value: fmpq(*float(value).as_integer_ratio()), 1, 1)(values)


def _restriction(A: Any, push: Any) -> Callable[[Any], Any]:
    """Return a function that keeps only the part of a signal that switching can affect.

    A signal ``row @ x`` is passed as its `row`. `push` is the jump in x' at a switch. With two
    states, the whole signal is kept.
    """
    if len(A) == 2:
        return lambda row: row
    excited = [push]
    while len(excited) < len(A):
        excited.append(A @ excited[-1])
    return lambda row: np.array(excited) @ row


def _weights(rows: list[Any], target: Any) -> Any:
    """Return the coefficients that express `target` as a linear combination of `rows`, exactly.

    Return None if there is no such combination, or more than one.
    """
    reduced, rank = fmpq_mat(np.transpose([*rows, target]).tolist()).rref()
    count = len(rows)
    has_one = rank == count and reduced[count - 1, count - 1] == 1
    return [reduced[k, count] for k in range(count)] if has_one else None


def _solution(A: Any, b: Any) -> Any:
    """Return the exact solution of ``A @ x = b``, for a nonsingular matrix of fractions."""
    return np.array(_weights(list(A.T), b))


def _are_stable(A: Any, modes: TwoModes) -> bool:
    """Return whether both modes are proved stable. `A` holds their matrices as fractions."""
    if len(modes.normal) == 2:
        # The trace must be negative, and the determinant positive.
        return all(p + s < 0 and p * s > q * r for (p, q), (r, s) in A)
    return is_surely_stable(modes.A[0])


def is_surely_stable(A: Array) -> bool:
    """Return whether a Lyapunov function, checked in ball arithmetic, proves that `A` is stable."""
    if not len(A):
        return True
    with precisely():
        weight = scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(len(A)))
        weight = as_balls(weight + weight.T)
        change = product(weight, as_balls(A))
        return is_positive_definite(weight) and is_positive_definite(-(change + change.T))
