"""Set-up numerics that do not depend on the units of the states."""

import contextlib
import functools

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import floyd_warshall

from psas_control.base.arrays import Array, BoolArray, ComplexArray


def balancing(matrix: Array) -> Array:
    """Return powers of two `s` for which ``matrix * s / s[:, None]`` has entries of like size.

    LAPACK's balancing leaves a one-way coupling as small as the units made it, so a
    least-squares fit of the logarithms comes first.
    """
    present = matrix != 0
    logs = np.log2(np.abs(matrix), out=np.zeros(matrix.shape), where=present)
    rate = power_rate(matrix)
    excess = np.where(present, logs - (np.log2(rate) if rate else 0.0), 0.0)
    links = present.astype(float) + present.T
    laplacian = np.diag(links.sum(axis=1)) - links
    exponents = np.linalg.lstsq(laplacian, excess.sum(axis=1) - excess.sum(axis=0))[0]
    scales = np.exp2(np.round(exponents))
    *_, refinement, _ = scipy.linalg.lapack.dgebal(rescaled(matrix, scales), scale=1, permute=0)
    return scales * refinement


def rescaled(matrix: Array, scales: Array) -> Array:
    """Return the matrix for states measured in units of `scales`."""
    return matrix * (scales / scales[:, None])


def power_rate(A: Array) -> float:
    """Return how fast the powers of `A` grow: at least its spectral radius, in any units."""
    radius = spectral_radius(np.abs(A))
    if radius == 0:
        return 0.0
    return radius * spectral_radius(np.abs(np.linalg.matrix_power(A / radius, 16))) ** (1 / 16)


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def accurate_product(left: Array, right: Array) -> Array:
    """Multiply matrices as if in twice the precision (Ogita, Rump and Oishi's Dot2)."""
    total = np.zeros((len(left), right.shape[1]))
    error = np.zeros_like(total)
    for column, row in zip(left.T[:, :, None], right, strict=True):
        (a, a_low), (b, b_low) = _halves(column), _halves(row)
        product = column * row
        error += ((a * b - product) + a * b_low + a_low * b) + a_low * b_low
        new_total = total + product
        taken = new_total - total
        error += (total - (new_total - taken)) + (product - taken)
        total = new_total
    return total + error


def _halves(values: Array) -> tuple[Array, Array]:
    spread = values * (2**27 + 1)
    high = spread - (spread - values)
    return high, values - high


def reachable(matrix: Array) -> BoolArray:
    """Mark the entries that a function of the matrix can have, so that exact zeros stay exact."""
    return _paths((matrix != 0).tobytes(), len(matrix)).copy()


@functools.lru_cache(16)
def _paths(links: bytes, size: int) -> BoolArray:
    """The modes of a system, and the designs for a plant, mostly share one pattern."""
    return np.isfinite(floyd_warshall(csr_array(np.frombuffer(links, bool).reshape(size, size))))


def homogeneous(rows: Array) -> Array:
    """Return the square matrix that moves ``[x, 1]`` under the field ``[A, b]``, or a stack."""
    square = np.zeros((*rows.shape[:-2], rows.shape[-1], rows.shape[-1]))
    square[..., : rows.shape[-2], :] = rows
    return square


def affine_map(rows: Array) -> Array:
    """Return the square matrix that takes ``[x, 1]`` to ``[rows @ [x, 1], 1]``, or a stack."""
    square = homogeneous(rows)
    square[..., -1, -1] = 1
    return square


def iterates(matrix: Array, start: Array, count: int) -> Array:
    """Return ``matrix**k @ start`` for k below `count`, (state, k), by repeated squaring."""
    states = start[:, None]
    while (known := states.shape[1]) < count:
        states, matrix = np.hstack([states, matrix @ states[:, : count - known]]), matrix @ matrix
    return states


def entrywise_condition(A: Array, points: ComplexArray) -> Array:
    """Return how much a relative error in each entry of `A` is magnified in ``(p I - A)⁻¹``.

    Rounding can move a pole to p only where this reaches 1 / EPS. The units do not matter.
    """
    conditions = np.full(len(points), np.inf)
    for index, point in enumerate(points):
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            resolvent = np.linalg.inv(point * np.eye(len(A)) - A)
            conditions[index] = spectral_radius(np.abs(resolvent) @ np.abs(A))
    return conditions
