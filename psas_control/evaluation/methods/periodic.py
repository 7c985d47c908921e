"""The periodic response of a loop whose modes alternate on a timetable."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from numpy.linalg import matrix_power

from psas_control.base.arrays import Array
from psas_control.base.linalg import LARGE, iterates, poles_of, schur_form, seen_iterates
from psas_control.base.peaks import highest_on_grid

STEP = 0.01  # In radians of the fastest pole that is still alive. Errors go as its fourth power.
LIFETIME = 25  # In time constants.
MOST_POINTS = 2**16
MOST_SAMPLES = 2**13


def periodic_response(
    fields: Array, readouts: Array, dwells: Array, step: float
) -> tuple[Array, Array]:
    """Return where the loop should cross into each of two modes, and each signal's range.

    Everything is homogeneous: in mode i, ``[x, 1]`` moves at ``fields[i] @ [x, 1]``, and the
    signals are ``readouts[i] @ [x, 1]``. With a `step`, the fields are in delta form.
    """
    fields, basis = triangular(fields)
    readouts = readouts @ basis
    if step:
        counts = [round(dwell / step) for dwell in dwells]
        crossings, values = _sampled(np.eye(len(basis)) + step * fields, readouts, counts)
    else:
        crossings, values = _continuous(fields, readouts, dwells)
    together = np.hstack(values)
    return crossings @ basis.T, np.column_stack([together.min(axis=1), together.max(axis=1)])


def triangular(matrices: Array) -> tuple[Array, Array]:
    """Return homogeneous matrices in the Schur basis of the first, and that basis.

    Powers of a matrix with large gains lose many digits, unless it is triangular.
    """
    basis = np.eye(matrices.shape[1])
    A = matrices[0, :-1, :-1]
    triangle, basis[:-1, :-1] = schur_form(A)
    changes = matrices.copy()
    changes[:, :-1, :-1] -= A
    matrices = basis.T @ changes @ basis
    matrices[:, :-1, :-1] += triangle
    return matrices, basis


def _continuous(fields: Array, readouts: Array, dwells: Array) -> tuple[Array, list[Array]]:
    starts = periodic_starts(scipy.linalg.expm(fields * dwells[:, None, None]))
    return starts, [
        _extremes(values)
        for field, rows, start, dwell in zip(fields, readouts, starts, dwells, strict=True)
        for values in _on_grids(field, rows, start, dwell)
    ]


def _sampled(maps: Array, readouts: Array, counts: list[int]) -> tuple[Array, list[Array]]:
    """Cross half a sample before each switch, which is furthest from moving it by a sample."""
    starts = periodic_starts(np.array(list(map(matrix_power, maps, counts))))
    crossings = []
    values = []
    for each, rows, start, count in zip(maps, readouts, starts, counts, strict=True):
        stride = count // MOST_SAMPLES + 1
        last = matrix_power(each, count - 1) @ start
        samples = iterates(matrix_power(each, stride), start, count // stride)
        values.append(rows @ np.column_stack([samples, last]))
        crossings.append((last + each @ last) / 2)
    return np.array(crossings[::-1]), values


def periodic_starts(flows: Array) -> Array:
    """Return where each of two arcs starts, as ``[x, 1]``, from their affine flows."""
    lap = flows[1] @ flows[0]
    start = np.append(np.linalg.solve(np.eye(len(lap) - 1) - lap[:-1, :-1], lap[:-1, -1]), 1)
    return np.array([start, flows[0] @ start])


def _on_grids(field: Array, rows: Array, start: Array, dwell: float) -> Iterator[Array]:
    """Yield the signals on even grids, finer at the arc's start, where fast poles are alive."""
    poles = poles_of(field[:-1, :-1])
    lives = LIFETIME / np.maximum(-poles.real, LIFETIME / dwell)
    begun = 0.0
    state = start
    stretch = 2 if len(poles) <= LARGE else 4  # For many states a grid costs more than its points.
    while begun < dwell * (1 - 1e-12):
        alive = lives > begun * (1 + 1e-12)
        end = dwell if not alive.any() else min(dwell, stretch * lives[alive].min())
        rate = np.abs(poles[alive]).max(initial=1 / dwell)
        count = min(int((end - begun) * rate / STEP) + 16, MOST_POINTS)
        stride = scipy.linalg.expm(field * ((end - begun) / count))
        yield seen_iterates(rows, stride, state, count + 1)
        begun = end
        state = state if end == dwell else matrix_power(stride, count) @ state


def _extremes(values: Array) -> Array:
    return highest_on_grid(np.vstack([-values, values])).reshape(2, -1).T * [-1, 1]
