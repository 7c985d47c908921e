"""Arrays of python-flint's balls: numbers with a radius that holds every rounding error.

A comparison of balls is true only if it holds for all their members, so ``not a < b`` says nothing.
"""

import operator
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from flint import arb, arb_mat, ctx
from numpy.typing import ArrayLike, NDArray

from psas_control.base.arrays import Array

Ball: TypeAlias = Any
Balls: TypeAlias = NDArray[Any]

BITS = 256  # The working precision.
_PRECISION_LOCK = threading.RLock()  # python-flint has one precision for all threads.


@contextmanager
def precisely() -> Iterator[None]:
    """Raise python-flint's precision to `BITS` within a ``with`` block.

    NumPy's warnings are silenced too, because a float that overflows can spoil a guess but cannot
    spoil a proof.
    """
    with _PRECISION_LOCK, ctx.workprec(BITS), np.errstate(all="ignore"):
        yield


def as_balls(values: ArrayLike) -> Any:
    """Return floats as python-flint balls (midpoint-radius intervals) of radius zero."""
    return np.frompyfunc(arb, 1, 1)(values)


def rounded(balls: Balls) -> Array:
    """Return the balls' midpoints as floats."""
    return balls.astype(float)


def middles(balls: Balls) -> Balls:
    """Return the balls' midpoints as balls of radius zero."""
    return np.frompyfunc(arb.mid, 1, 1)(balls)


def widened(balls: Balls, radii: Balls) -> Balls:
    """Return the balls with their radii enlarged by `radii`."""
    return balls + radii * arb(0, 1)


def product(*matrices: Balls) -> Balls:
    """Return the matrix product, from left to right."""
    return _from_flint(reduce(operator.mul, map(_to_flint, matrices)))


def inverse(matrix: Balls) -> Balls:
    """Return an enclosure of the inverse of an interval matrix.

    Raise ZeroDivisionError unless every matrix within the intervals is proved to be invertible.
    """
    return _from_flint(_to_flint(matrix).inv())


def exponential(matrix: Balls, time: Ball) -> Balls:
    """Return the matrix exponential of ``matrix * time``."""
    return _from_flint((_to_flint(matrix) * time).exp())


def length(balls: Balls) -> Ball:
    """Return an upper bound on the Euclidean norm of all the entries together."""
    sizes = list(map(arb.abs_upper, balls.flat))
    return sum(map(operator.mul, sizes, sizes), arb(0)).sqrt().upper()


def is_positive_definite(symmetric: Balls) -> bool:
    """Return whether every matrix within a symmetric interval matrix is proved positive definite.

    The proof finds a matrix W in floats, and checks rigorously that ``W @ symmetric @ W.T`` differs
    from the identity by a norm below 1.
    """
    try:
        whitening = as_balls(np.linalg.inv(np.linalg.cholesky(rounded(symmetric))))
    except np.linalg.LinAlgError:
        return False
    whitened = product(whitening, symmetric, whitening.T)
    return bool(length(whitened - np.eye(len(symmetric))) < 1)


def is_contraction(matrix: Balls) -> bool:
    """Return whether every matrix within an interval matrix is proved to have a 2-norm below 1."""
    middle = middles(matrix)
    room = 1 - length(matrix - middle)  # What the radii leave for the norm of the midpoint.
    if not room > 0:
        return False
    return is_positive_definite(np.diag([room * room] * len(matrix)) - product(middle.T, middle))


def _to_flint(matrix: Balls) -> Any:
    return arb_mat(*matrix.shape, matrix.ravel().tolist())


def _from_flint(matrix: Any) -> Balls:
    return np.fromiter(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())
