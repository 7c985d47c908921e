"""The periodic response of a linear system to a square wave, at many half periods at once."""

from collections import defaultdict

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from psas_control.base.arrays import EPS, Array, ComplexArray
from psas_control.base.linalg import homogeneous

MOST_COUPLING = 1e3  # Separating two groups of poles magnifies rounding by about their coupling.
TAYLOR_TERMS = 10  # They reach rounding for a matrix whose norm is below 1/8.
MOST_ENTRIES = 2**16  # Of the matrices that are worked on at once, so that they stay in the cache.


class SquareWaveResponse:
    """The periodic response of ``x' = A x ± push`` to a square wave of any half period.

    `push` is a constant vector, whose sign changes after each half period h. The positive half
    starts at ``x = -tanh(A h / 2) A⁻¹ push``, and this expression has a finite limit as `A` becomes
    singular.

    `A` is block-diagonalised, so that most poles need only a scalar tanh. Clusters of poles that
    cannot be separated need matrix exponentials. `A` should be balanced.
    """

    def __init__(self, A: Array, push: Array) -> None:
        basis, blocks = block_diagonal_form(A)
        edges = np.cumsum([len(block) for block in blocks])[:-1]
        columns_of_blocks = np.hsplit(basis, edges)
        pushes_of_blocks = np.split(np.linalg.solve(basis, push), edges)
        poles = [np.zeros(0)]
        shapes = [np.zeros((len(A), 0))]
        fields_by_size = defaultdict(list)
        columns_by_size = defaultdict(list)
        for block, columns, own_push in zip(
            blocks, columns_of_blocks, pushes_of_blocks, strict=True
        ):
            values, vectors = np.linalg.eig(block)
            if np.linalg.cond(vectors) <= MOST_COUPLING:
                poles.append(values)
                shapes.append(columns @ vectors * np.linalg.solve(vectors, own_push))
            else:
                fields_by_size[len(block)].append(np.column_stack([block, own_push]))
                columns_by_size[len(block)].append(columns)
        self._poles = np.concatenate(poles)
        self._clusters = [_Clusters(np.array(fields)) for fields in fields_by_size.values()]
        shapes += [np.hstack(columns) for columns in columns_by_size.values()]
        self._shapes = np.hstack(shapes).T  # (modal coordinate, state)
        self._shape_sizes = np.abs(self._shapes)

    def starts(self, half_periods: Array) -> tuple[Array, Array]:
        """Return the state at the start of each positive half period, and its rounding error.

        Both arrays have shape (half period, state). At an undamped resonance their values are huge
        or NaN.
        """
        halves = half_periods[:, None] / 2
        is_zero = self._poles == 0
        gains = np.tanh(halves * self._poles) / np.where(is_zero, 1, self._poles)
        gains[:, is_zero] = halves
        modal = np.hstack([-gains, *(each.starts(half_periods) for each in self._clusters)])
        return (modal @ self._shapes).real, 16 * EPS * np.abs(modal) @ self._shape_sizes


class _Clusters:
    """The square-wave response of groups of poles that are too close to treat one by one.

    Each group is a small system ``x' = A x ± push``. All groups have the same size.
    """

    def __init__(self, fields: Array) -> None:
        self._generators = homogeneous(fields)
        self._norm = np.abs(fields[..., :-1]).sum(axis=-1).max()
        self._settling_time = max(_settling_time(field[:, :-1]) for field in fields)

    def starts(self, half_periods: Array) -> Array:
        """Return the state at which each block starts its periodic square-wave response.

        The result has one row per half period. Each row lists the states of all blocks, one block
        after another.
        """
        # Every half period in which the blocks settle has the same start.
        times, which = np.unique(np.minimum(half_periods, self._settling_time), return_inverse=True)
        count = max(MOST_ENTRIES // self._generators.size, 1)
        chunks = [self._solved(times[k : k + count]) for k in range(0, len(times), count)]
        return np.vstack(chunks)[which]

    def _solved(self, times: Array) -> Array:
        """Return for each half period in `times` the state x that flows to -x in that time."""
        changes = self._changes(times)
        identity = np.eye(changes.shape[-1] - 1)
        reflections = changes[..., :-1, :-1] + 2 * identity
        is_singular = np.linalg.slogdet(reflections)[0] == 0
        reflections[is_singular] = identity
        states = -np.linalg.solve(reflections, changes[..., :-1, -1:])
        states[is_singular] = np.nan
        return np.asarray(states, float).reshape(len(times), -1)

    def _changes(self, times: Array) -> Array:
        """Return ``expm(G * t) - I`` for each block and each t in the increasing `times`.

        G is the matrix ``[A, push]`` of a block, made square by a row of zeros. The result has
        shape (time, block, row, column). SciPy's `expm` is avoided because it would run slow Python
        loops here.
        """
        squarings = np.maximum(np.frexp(8 * self._norm * times)[1], 0)
        scaled = self._generators * np.ldexp(times, -squarings)[:, None, None, None]
        changes = scaled / TAYLOR_TERMS
        for order in range(TAYLOR_TERMS - 1, 0, -1):
            changes = (scaled + scaled @ changes) / order
        for first in np.searchsorted(squarings, np.arange(squarings[-1]), "right"):
            longer = changes[first:]
            longer += longer + longer @ longer
        return changes


def _settling_time(A: Array) -> float:
    """Return a time after which ``expm(A t)`` is negligible, or infinity if none is found."""
    decay = -np.linalg.eigvals(A).real.max()
    if decay > EPS * np.abs(A).max():
        # A matrix that is far from normal takes longer than its poles tell.
        for time_constants in (50, 100, 200, 400):
            if np.abs(scipy.linalg.expm(A * time_constants / decay)).max() < EPS:
                return float(time_constants / decay)
    return np.inf


def block_diagonal_form(A: Array) -> tuple[Array, list[Array]]:
    """Return a basis and real blocks, such that ``A @ basis == basis @ block_diag(*blocks)``.

    This is Bavely and Stewart's method. Each real pole or complex pair normally gets its own block.
    If separating it would lose too much accuracy, the nearest poles join the same block.
    """
    T, basis = scipy.linalg.schur(A)
    blocks = []
    while len(T):
        remaining = basis[:, len(A) - len(T) :]  # A view of the columns on which T acts.
        size = _first_block_size(T)
        while size < len(T):
            first = T[:size, :size]
            coupling, scale, _ = lapack.dtrsyl(first, T[size:, size:], -T[:size, size:], isgn=-1)
            if scale == 1 and np.abs(coupling).max() <= MOST_COUPLING:
                remaining[:, size:] += remaining[:, :size] @ coupling
                break
            poles = _upper_poles(T)
            nearest = size + np.abs(poles[size:, None] - poles[:size]).min(axis=1).argmin()
            # LAPACK counts from 1. If it refuses a swap, the block takes in another pole instead.
            T, rotation, _ = lapack.dtrexc(T, np.eye(len(T)), nearest + 1, size + 1)
            remaining[:] = remaining @ rotation
            size += _first_block_size(T[size:, size:])
        blocks.append(T[:size, :size])
        T = T[size:, size:]
    return basis, blocks


def _first_block_size(T: Array) -> int:
    """Return 2 if a real Schur form starts with a complex pair, and 1 otherwise."""
    return 2 if len(T) > 1 and T[1, 0] else 1


def _upper_poles(T: Array) -> ComplexArray:
    """Return the pole of each row of a real Schur form, reflected into the upper half plane."""
    frequencies = np.sqrt(np.abs(np.diag(T, 1) * np.diag(T, -1)))
    return np.diag(T) + 1j * (np.append(frequencies, 0) + np.append(0, frequencies))
