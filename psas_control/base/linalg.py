"""Linear algebra that keeps its accuracy in any units of the states."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import floyd_warshall

from psas_control.base.arrays import EPS, Array, BoolArray, ComplexArray

# Above so many states, the arithmetic on a matrix outweighs the cost of a call. This may only pick
# the faster of two ways to the same result. It must never decide what is checked, or how finely.
LARGE = 32
MOST_REMEMBERED = 400  # States of the largest matrix whose results are cached.
EXTREME = 1e100  # A larger entry is too near the size at which LAPACK shrinks a matrix.
ROUNDING = 16 * EPS  # The relative error of a matrix entry that has been through some arithmetic.
STEP_ROUNDING = 8 * ROUNDING  # The same for an exponential, for each radian that it spans.
Function = TypeVar("Function", bound=Callable[[Array], Any])


def remembered(function: Function) -> Function:
    """Wrap a `function` of one square matrix so that its latest results are cached.

    Callers must not modify a result. The cache helps because the modes of a loop usually have the
    same state matrix, and that matrix is analysed many times.
    """

    @functools.lru_cache(16)
    def of_bytes(entries: bytes, size: int) -> Any:
        return function(np.frombuffer(entries).reshape(size, size))

    @functools.wraps(function)
    def wrapper(matrix: Array) -> Any:
        if len(matrix) > MOST_REMEMBERED or matrix.dtype != float or not matrix.size:
            return function(matrix)
        return of_bytes(matrix.tobytes(), len(matrix))

    return cast(Function, wrapper)


@remembered
def poles_of(A: Array) -> ComplexArray:
    """Return the eigenvalues, as a read-only complex array.

    A small matrix goes straight to LAPACK, since NumPy's checks would take most of the time.
    """
    largest = np.abs(A).max(initial=0)
    if A.dtype == float and EXTREME < largest < np.inf:
        poles = _poles_by_blocks(A)
    elif A.dtype == float and 0 < len(A) <= LARGE and largest < np.inf:
        real, imag, _, _, has_failed = lapack.dgeev(A, compute_vl=0, compute_vr=0)
        poles = np.linalg.eigvals(A).astype(complex) if has_failed else real + 1j * imag
    elif len(A):
        poles = np.linalg.eigvals(A).astype(complex)
    else:
        poles = np.zeros(0, complex)
    poles.flags.writeable = False
    return poles


def _poles_by_blocks(A: Array) -> ComplexArray:
    """Return the eigenvalues of a matrix with huge entries, from its balanced irreducible blocks.

    LAPACK would shrink the whole matrix before it balances it, and so lose the small entries.
    """
    paths = reachable(A)
    poles = []
    for is_member in np.unique(paths & paths.T, axis=0):
        block = lapack.dgebal(A[np.ix_(is_member, is_member)], scale=1, permute=0)[0]
        size = np.abs(block).max() or 1.0
        poles.append(size * np.linalg.eigvals(block / size))
    return np.concatenate(poles).astype(complex)


@remembered
def schur_form(A: Array) -> tuple[Array, Array]:
    """Return the real Schur form `T` and the orthogonal `U`, with ``A = U @ T @ U.T``."""
    return scipy.linalg.schur(A)


@remembered
def balancing(matrix: Array) -> Array:
    """Return a scale for each state, such that the rescaled matrix has entries of similar size.

    The scales `s` are powers of two, and the rescaled matrix is ``matrix * s / s[:, None]``. A
    least-squares fit to the logarithms of the entries gives the first scales, and LAPACK's
    balancing refines them. LAPACK alone would not rescale a coupling that acts in only one
    direction.
    """
    present = matrix != 0
    logs = np.log2(np.abs(matrix), out=np.zeros(matrix.shape), where=present)
    rate = power_rate(matrix)
    # How many octaves each entry lies above the rate, which no choice of units changes.
    excess = np.where(present, logs - (np.log2(rate) if rate else 0.0), 0.0)
    links = present.astype(float) + present.T
    laplacian = np.diag(links.sum(axis=1)) - links
    imbalance = excess.sum(axis=1) - excess.sum(axis=0)
    # The ridge picks the least solution, as lstsq does at more cost.
    exponents = lapack.dgesv(laplacian + 1e-8 * np.eye(len(matrix)), imbalance)[2]
    scales = np.exp2(np.round(exponents))
    *_, refinement, _ = lapack.dgebal(rescaled(matrix, scales), scale=1, permute=0)
    scales *= refinement
    scales.flags.writeable = False
    return scales


def rescaled(matrix: Array, scales: Array) -> Array:
    """Return a state matrix in the new coordinates ``x / scales``, where x is the old state."""
    return matrix * (scales / scales[:, None])


@remembered
def power_rate(A: Array) -> float:
    """Return roughly the factor by which ``A**k`` grows when the matrix power k rises by one.

    The result is at least the magnitude of the fastest pole, so its inverse is a suitable time
    step. It does not depend on the units of the states.
    """
    radius = absolute_radius(A)
    if radius == 0:
        return 0.0
    with np.errstate(all="ignore"):
        power = np.linalg.matrix_power(A / radius, 16)
    return radius * absolute_radius(power) ** (1 / 16) if np.isfinite(power).all() else radius


@remembered
def absolute_radius(A: Array) -> float:
    """Return the spectral radius of ``abs(A)``, a measure of size that is the same in any units.

    The result is needed only as a scale. For a large matrix it is therefore estimated by repeated
    squaring. That is faster than computing eigenvalues, and accurate to about one percent.
    """
    power = np.abs(A)
    if len(A) <= LARGE:
        return spectral_radius(power)
    log_radius = 0.0
    for squarings in range(10):
        size = power.max()
        if not 0 < size < np.inf:
            break
        # The growth from one power to its square, unlike its size, is the same in any units.
        log_radius += np.log(size) / 2**squarings
        if squarings == 9:
            return float(np.exp(log_radius + np.log(size) / 2**squarings))
        power = np.where(power > 1e-150 * size, power / size, 0)  # Subnormal numbers are slow.
        power = power @ power
    return spectral_radius(np.abs(A))


def spectral_radius(A: Array) -> float:
    return float(np.abs(poles_of(A)).max())


def accurate_product(left: Array, right: Array) -> Array:
    """Return ``left @ right`` as if computed in twice the precision (Ogita, Rump, Oishi: Dot2)."""
    total = np.zeros((len(left), right.shape[1]))
    error = np.zeros_like(total)
    columns = left.T[:, :, None]
    for column, a, a_low, row, b, b_low in zip(
        columns, *_split_digits(columns), right, *_split_digits(right), strict=True
    ):
        product = column * row
        error += ((a * b - product) + a * b_low + a_low * b) + a_low * b_low
        new_total = total + product
        taken = new_total - total
        error += (total - (new_total - taken)) + (product - taken)
        total = new_total
    return total + error


def _split_digits(values: Array) -> tuple[Array, Array]:
    """Return each float split into a high and a low part, which add up to it (Dekker's method).

    Each part has half of the digits, so the product of any two parts is exact.
    """
    spread = values * (2**27 + 1)
    high = spread - (spread - values)
    return high, values - high


def long_product(left: NDArray[np.longdouble], right: Array) -> NDArray[np.longdouble]:
    """Return ``left @ right`` in extended precision (`np.longdouble`).

    BLAS has no routine for that type, and NumPy's own loop is slow. So large matrices are split
    into leading bits and a remainder. BLAS multiplies the leading bits exactly in double precision,
    and the remainder gives a small correction.
    """
    if len(left) <= LARGE:
        return left.dot(right)

    def leading_bits(matrix: Array, axis: int) -> Array:
        shift = np.ldexp(1.0, np.frexp(np.abs(matrix).max(axis, keepdims=True))[1] + 32)
        return (matrix + shift) - shift

    rounded = left.astype(float)
    a = leading_bits(rounded, 1)
    b = leading_bits(right, 0)
    remainder = (left - a).astype(float) @ right + a @ (right - b)
    return np.add(a @ b, remainder, dtype=np.longdouble)


def reachable(matrix: Array | BoolArray) -> BoolArray:
    """Return a mask whose entry (i, j) says whether state j affects state i, even indirectly.

    Where the mask is false, ``expm(matrix)`` is exactly zero. Callers use it to keep those zeros
    free of rounding error.
    """
    return _paths((matrix != 0).tobytes(), len(matrix)).copy()


@functools.lru_cache(16)
def _paths(links: bytes, size: int) -> BoolArray:
    """Return a boolean matrix whose entry (i, j) says whether a graph has a path from i to j.

    `links` holds the bytes of the graph's boolean adjacency matrix, which has `size` rows. The
    result is cached because the same graph recurs in many modes and designs.
    """
    graph = csr_array(np.frombuffer(links, bool).reshape(size, size))
    return np.isfinite(floyd_warshall(graph))


def homogeneous(rows: Array) -> Array:
    """Return the square matrix ``[[A, b], [0, 0]]``, given `rows` equal to ``[A, b]``.

    The result is the state matrix of ``x' = A x + b`` for the augmented state ``[x, 1]``. If `rows`
    is a stack of matrices, the result is also a stack.
    """
    square = np.zeros((*rows.shape[:-2], rows.shape[-1], rows.shape[-1]))
    square[..., : rows.shape[-2], :] = rows
    return square


def affine_map(rows: Array) -> Array:
    """Return the square matrix that takes ``[x, 1]`` to ``[rows @ [x, 1], 1]``.

    If `rows` is a stack of matrices, the result is also a stack.
    """
    square = homogeneous(rows)
    square[..., -1, -1] = 1
    return square


def iterates(matrix: Array, start: Array, count: int) -> Array:
    """Return the first `count` states of ``x[k + 1] = matrix @ x[k]``, as columns.

    The first column is `start`. The rest are computed by repeated squaring.
    """
    states = start[:, None]
    while (known := states.shape[1]) < count:
        states = np.hstack([states, matrix @ states[:, : count - known]])
        matrix = matrix @ matrix
    return states


def seen_iterates(rows: Array, matrix: Array, start: Array, count: int) -> Array:
    """Return the first `count` outputs ``rows @ x[k]`` of ``x[k + 1] = matrix @ x[k]``, as columns.

    ``x[0]`` is `start`. For a large matrix, most of the states are never formed.
    """
    if len(matrix) <= LARGE:
        return rows @ iterates(matrix, start, count)
    views = rows[None]  # (k, row, state)
    while len(views) ** 2 * len(rows) < count:
        views = np.concatenate([views, views @ matrix])
        matrix = matrix @ matrix
    # The rows have taken the short steps, so the state takes only the long ones.
    long_steps = -(-count // len(views))
    values = views @ iterates(matrix, start, long_steps)
    return values.transpose(1, 2, 0).reshape(len(rows), -1)[:, :count]


def entrywise_condition(A: Array, points: ComplexArray) -> Array:
    """Return the condition number of ``(p I - A)⁻¹`` for each p in `points`.

    It says how much the inverse magnifies a relative error in each entry of `A`, and does not
    depend on the units of the states. Rounding can move a pole of `A` to p only if this number
    reaches ``1 / EPS``.
    """
    conditions = np.full(len(points), np.inf)
    for index, point in enumerate(points):
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            resolvent = np.linalg.inv(point * np.eye(len(A)) - A)
            conditions[index] = spectral_radius(np.abs(resolvent) @ np.abs(A))
    return conditions


def surely_decays(A: Array, *, span: float | None = None, within: float = np.inf) -> bool:
    """Return whether `A` is stable by a margin that rounding errors in its entries cannot undo.

    The units of the states and of time do not matter, and an ill-conditioned pole needs a wider
    margin.

    Parameters
    ----------
    span : float, optional
        Omit `span` if `A` is a continuous-time state matrix. If `A` is a discrete-time matrix,
        give the time step multiplied by the fastest rate of the continuous dynamics. The rounding
        error of a matrix exponential grows with that product.
    within : float, optional
        To save time, the sensitivity test skips poles whose relative margin exceeds `within`.
    """
    if not np.isfinite(A).all():
        return False
    poles = poles_of(A)
    if span is None:
        rounding = ROUNDING
        scale = np.abs(poles).max(initial=0)
        margins = -poles.real
        nearest = 1j * np.abs(poles.imag)
    else:
        rounding = STEP_ROUNDING * (4 + span)
        scale = 1.0
        margins = 1 - np.abs(poles)
        nearest = np.exp(1j * np.abs(np.angle(poles)))
    if not (margins > min(rounding, within) * scale).all():
        return False
    points = np.unique(nearest[margins / scale < within])
    if len(A) > LARGE and len(points) > 2 and _discs_decay(A, rounding, span is not None):
        return True
    return bool((rounding * entrywise_condition(A, points) < 1).all())


@np.errstate(all="ignore")
def _discs_decay(A: Array, rounding: float, is_step: bool) -> bool:
    """Return whether Gershgorin's discs prove `A` stable, despite relative errors of `rounding`.

    `is_step` says that `A` is a discrete-time matrix. The discs are computed in the basis of
    eigenvectors. This one test covers the whole stability boundary, but it fails for repeated
    poles.
    """
    try:
        poles, right = np.linalg.eig(A)
        left = np.linalg.inv(right)
        errors = rounding * np.abs(A) @ np.abs(right) + np.abs(A @ right - right * poles)
        margins = 1 - np.abs(poles) if is_step else -poles.real
        shares = np.abs(left) @ errors / margins[:, None]
        return bool((margins > 0).all() and absolute_radius(shares) < 0.5)
    except np.linalg.LinAlgError:
        return False
