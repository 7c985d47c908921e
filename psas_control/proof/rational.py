"""Theorems A and B without rounding. A float is a fraction, and their conditions are rational."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from flint import fmpq, fmpq_mat

from psas_control.base.arrays import Array
from psas_control.proof.lyapunov.balls import as_balls, is_positive_definite, precisely, product
from psas_control.proof.switching_signal import TwoModes

MOST_STATES = 64


class ExactVerdict(NamedTuple):
    """Whether there is a cycle, which then attracts every run; and the signal's order."""

    has_cycle: bool
    order: int


def exact_verdict(modes: TwoModes) -> ExactVerdict | None:
    """Return None unless the stored numbers meet a theorem's conditions exactly."""
    size = len(modes.normal)
    if size > MOST_STATES or (size > 2 and not modes.shares_matrix):
        return None
    A, b, normal, offset, band = map(
        _fractions, (modes.A, modes.b, modes.normal, modes.offset, modes.hysteresis)
    )
    if size == 1:
        speeds = A[:, 0, 0] * [offset + band, offset - band] + normal * b[:, 0]
        return ExactVerdict(band > 0, 1) if (A <= 0).all() and speeds[0] > 0 > speeds[1] else None

    seen = _restriction(A[0], b[1] - b[0])
    signal = seen(normal)
    speed = seen(normal @ A[0])
    other_speed = seen(normal @ A[1])
    is_first_order = _weights([signal], speed) is not None
    if is_first_order:
        has_structure = modes.shares_matrix
    else:
        has_structure = _weights([signal, speed], seen(normal @ A[0] @ A[0])) is not None
    if not (has_structure and _are_stable(A, modes)):
        return None
    rests = [_solution(A[mode], -b[mode]) for mode in (0, 1)]
    first, second = (normal @ x - offset for x in rests)
    if not (first > band and second < -band):
        return None
    if is_first_order:
        return ExactVerdict(band > 0, 1)
    ratio, shear = _weights([speed, signal], other_speed)
    jump = normal @ (A[1] @ rests[0] + b[1]) - shear * first
    return ExactVerdict(jump > 0 or band > 0, 2) if ratio > 0 else None


def _fractions(values: Any) -> Any:
    return np.frompyfunc(lambda value: fmpq(*float(value).as_integer_ratio()), 1, 1)(values)


def _restriction(A: Any, push: Any) -> Callable[[Any], Any]:
    """Return what is left of a row on the states that a switch excites. The plane counts whole."""
    if len(A) == 2:
        return lambda row: row
    excited = [push]
    while len(excited) < len(A):
        excited.append(A @ excited[-1])
    return lambda row: np.array(excited) @ row


def _weights(rows: list[Any], target: Any) -> Any:
    """Return the only weights with which the rows add up to the target, or None."""
    reduced, rank = fmpq_mat(np.transpose([*rows, target]).tolist()).rref()
    count = len(rows)
    has_one = rank == count and reduced[count - 1, count - 1] == 1
    return [reduced[k, count] for k in range(count)] if has_one else None


def _solution(A: Any, b: Any) -> Any:
    return np.array(_weights(list(A.T), b))


def _are_stable(A: Any, modes: TwoModes) -> bool:
    if len(modes.normal) == 2:
        return all(p + s < 0 and p * s > q * r for (p, q), (r, s) in A)
    return is_surely_stable(modes.A[0])


def is_surely_stable(A: Array) -> bool:
    """Show a Lyapunov function in ball arithmetic."""
    if not len(A):
        return True
    with precisely():
        weight = scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(len(A)))
        weight = as_balls(weight + weight.T)
        change = product(weight, as_balls(A))
        return is_positive_definite(weight) and is_positive_definite(-(change + change.T))
