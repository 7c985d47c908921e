"""The periodic response of a loop whose modes alternate on a timetable."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from numpy.linalg import matrix_power

from psas_control.base.arrays import Array
from psas_control.base.linalg import iterates, poles_of, schur_form, seen_iterates
from psas_control.base.peaks import highest_on_grid
from psas_control.evaluation.metrics import ranges_of

# The grid's spacing, in radians of the fastest pole that has not died out. The error of a peak goes
# as its fourth power.
STEP = 0.01
LIFETIME = 25  # A pole has died out after so many time constants.
PIECE_LIFETIMES = 4  # Of its fastest pole, that one grid covers. A new grid costs an exponential.
MOST_POINTS = 2**16  # On one grid of a continuous arc.
MOST_SAMPLES = 2**13  # A sampled arc that is longer is thinned to so many samples.


def periodic_response(
    fields: Array, readouts: Array, dwells: Array, step: float
) -> tuple[Array, Array]:
    """Return the steady oscillation of a loop that alternates between two modes on a timer.

    The two results are the state on entering each mode, and each signal's least and greatest value.
    Mode i lasts ``dwells[i]``. In it, ``fields[i]`` maps ``[x, 1]`` to its rate of change, and
    ``readouts[i]`` maps it to the signals.

    For a sampled loop, `step` is the sample time, and the rate is the change in one sample divided
    by `step`.
    """
    fields, basis = triangular(fields)
    readouts = readouts @ basis
    if step:
        counts = [round(dwell / step) for dwell in dwells]
        crossings, values = _sampled(np.eye(len(basis)) + step * fields, readouts, counts)
    else:
        crossings = periodic_starts(scipy.linalg.expm(fields * dwells[:, None, None]))
        values = []
        for arc in zip(fields, readouts, crossings, dwells, strict=True):
            values.extend(_ranges_along(*arc))
    return crossings @ basis.T, ranges_of(np.hstack(values))


def triangular(matrices: Array) -> tuple[Array, Array]:
    """Return `matrices` in coordinates that make the first one triangular, and the basis used.

    With large gains, the powers of a matrix lose many digits unless it is in this (Schur) form. The
    matrices act on ``[x, 1]``.
    """
    basis = np.eye(matrices.shape[1])
    A = matrices[0, :-1, :-1]
    triangle, basis[:-1, :-1] = schur_form(A)
    # Only the differences from A are transformed, so that the zeros of its triangle stay exact.
    changes = matrices.copy()
    changes[:, :-1, :-1] -= A
    matrices = basis.T @ changes @ basis
    matrices[:, :-1, :-1] += triangle
    return matrices, basis


def _sampled(maps: Array, readouts: Array, counts: list[int]) -> tuple[Array, list[Array]]:
    """Return a sampled orbit's state half a sample before each switch, and its signals.

    A switching surface through these states is least likely to switch a sample early or late. The
    orbit spends ``counts[i]`` samples in mode i.
    """
    starts = periodic_starts(np.array(list(map(matrix_power, maps, counts))))
    exits = []
    values = []
    for matrix, rows, start, count in zip(maps, readouts, starts, counts, strict=True):
        stride = count // MOST_SAMPLES + 1
        last = matrix_power(matrix, count - 1) @ start
        samples = iterates(matrix_power(matrix, stride), start, count // stride)
        values.append(rows @ np.column_stack([samples, last]))
        exits.append((last + matrix @ last) / 2)
    return np.array(exits[::-1]), values  # One mode's exit is the other's entry.


def periodic_starts(flows: Array) -> Array:
    """Return ``[x, 1]`` at the start of each arc of a periodic orbit with two arcs.

    ``flows[i]`` is the matrix that takes ``[x, 1]`` from the start of arc i to its end.
    """
    monodromy = flows[1] @ flows[0]
    linear = monodromy[:-1, :-1]
    start = np.append(np.linalg.solve(np.eye(len(linear)) - linear, monodromy[:-1, -1]), 1)
    return np.array([start, flows[0] @ start])


def _ranges_along(field: Array, rows: Array, state: Array, dwell: float) -> Iterator[Array]:
    """Yield each signal's least and greatest value over successive intervals of one arc.

    The early intervals are sampled more finely, to catch fast transients.
    """
    poles = poles_of(field[:-1, :-1])
    lifetimes = LIFETIME / np.maximum(-poles.real, LIFETIME / dwell)
    begin = 0.0
    while begin < dwell * (1 - 1e-12):
        is_alive = lifetimes > begin * (1 + 1e-12)
        end = min(dwell, PIECE_LIFETIMES * lifetimes[is_alive].min(initial=dwell))
        rate = np.abs(poles[is_alive]).max(initial=1 / dwell)
        count = min(int((end - begin) * rate / STEP) + 16, MOST_POINTS)
        stride = scipy.linalg.expm(field * ((end - begin) / count))
        values = seen_iterates(rows, stride, state, count + 1)
        # A signal's least value is minus the greatest of its negative.
        yield highest_on_grid(np.vstack([-values, values])).reshape(2, -1).T * [-1, 1]
        begin = end
        if end < dwell:
            state = matrix_power(stride, count) @ state
