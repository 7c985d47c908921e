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

BITS = 256
_PRECISION_LOCK = threading.RLock()  # python-flint has one precision for all threads.


@contextmanager
def precisely() -> Iterator[None]:
    """Raise python-flint's precision for a while. A float that overflows only spoils a guess."""
    with _PRECISION_LOCK, ctx.workprec(BITS), np.errstate(all="ignore"):
        yield


def as_balls(values: ArrayLike) -> Any:
    """Return floats as balls of radius zero."""
    return np.frompyfunc(arb, 1, 1)(values)


def rounded(balls: Balls) -> Array:
    return balls.astype(float)


def middles(balls: Balls) -> Balls:
    return np.frompyfunc(arb.mid, 1, 1)(balls)


def widened(balls: Balls, radii: Balls) -> Balls:
    return balls + radii * arb(0, 1)


def product(*matrices: Balls) -> Balls:
    return _from_flint(reduce(operator.mul, map(_to_flint, matrices)))


def inverse(matrix: Balls) -> Balls:
    """Raises ZeroDivisionError unless every member is shown to have one."""
    return _from_flint(_to_flint(matrix).inv())


def exponential(matrix: Balls, time: Ball) -> Balls:
    return _from_flint((_to_flint(matrix) * time).exp())


def length(balls: Balls) -> Ball:
    """Return an upper bound on the root of the sum of squares."""
    sizes = list(map(arb.abs_upper, balls.flat))
    return sum(map(operator.mul, sizes, sizes), arb(0)).sqrt().upper()


def is_positive_definite(symmetric: Balls) -> bool:
    """It is, if some congruence takes it to within less than 1 of the identity."""
    try:
        whitening = as_balls(np.linalg.inv(np.linalg.cholesky(rounded(symmetric))))
    except np.linalg.LinAlgError:
        return False
    return bool(length(product(whitening, symmetric, whitening.T) - np.eye(len(symmetric))) < 1)


def is_contraction(matrix: Balls) -> bool:
    """Say whether every member has a spectral norm below 1."""
    middle = middles(matrix)
    room = 1 - length(matrix - middle)
    return bool(room > 0) and is_positive_definite(
        np.diag([room * room] * len(matrix)) - product(middle.T, middle)
    )


def _to_flint(matrix: Balls) -> Any:
    return arb_mat(*matrix.shape, matrix.ravel().tolist())


def _from_flint(matrix: Any) -> Balls:
    return np.fromiter(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())
