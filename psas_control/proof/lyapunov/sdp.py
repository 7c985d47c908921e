"""Semidefinite programs, solved by Clarabel. The proof treats each solution as a guess."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from psas_control.base.arrays import Array


def minimise(cost: Array, matrices: Callable[[Array], list[Array]], seconds: float) -> Array:
    """Return the x that minimises ``cost @ x`` while all ``matrices(x)`` are positive semidefinite.

    The matrices must be affine in x. The solver stops after `seconds`.
    """
    import clarabel

    def stacked(x: Array) -> Array:
        return np.concatenate(list(map(_packed, matrices(x))))

    # Clarabel asks that ``constant - slopes @ x`` lie in the cones.
    constant = stacked(0 * cost)
    count = len(cost)
    slopes = np.column_stack([constant - stacked(unit) for unit in np.eye(count)])
    if not np.isfinite(slopes).all():
        raise np.linalg.LinAlgError
    cones = [clarabel.PSDTriangleConeT(len(matrix)) for matrix in matrices(0 * cost)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = seconds
    settings.max_threads = 1
    settings.chordal_decomposition_enable = False  # The matrices are dense.
    quadratic = scipy.sparse.csc_matrix((count, count))
    slopes = scipy.sparse.csc_matrix(slopes)
    solver = clarabel.DefaultSolver(quadratic, cost, slopes, constant, cones, settings)
    return np.array(solver.solve().x)


def symmetric(entries: Array, size: int) -> Array:
    """Return the symmetric matrix that has these entries in its lower triangle."""
    matrix = np.zeros((size, size))
    lower = np.tri(size, dtype=bool)
    matrix[lower] = entries
    matrix.T[lower] = entries
    return matrix


def _packed(matrix: Array) -> Array:
    """Return a symmetric matrix as the vector that Clarabel takes.

    That is the upper triangle by columns, with the entries off the diagonal multiplied by √2.
    """
    size = len(matrix)
    scaled = matrix * np.where(np.eye(size), 1, np.sqrt(2))
    return scaled[np.tri(size, dtype=bool)]
