"""All roots of a scalar function that is NaN where it is undefined and zero where it is noise."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import minimize_scalar

from psas_control.base.arrays import Array

BISECTIONS = 52


def all_roots(
    function: Callable[[float], float], grid: Array, values: Array | None = None
) -> list[float]:
    """Return every change of sign on a grid, refined wherever one could hide between points.

    That is at the edges of the domain, in dips towards zero, and beside another root.
    """
    seen = dict(zip(grid, map(function, grid) if values is None else values, strict=True))

    def look(x: float) -> float:
        if x not in seen:
            seen[x] = function(x)
        return seen[x]

    for (a, left), (b, right) in itertools.pairwise(sorted(seen.items())):
        if np.isnan(left) != np.isnan(right):
            _bisect(lambda x: np.isnan(look(x)), a, b)
    for a, b, sign in _dips([(x, look(x)) for x in grid]):
        _descend(look, a, b, sign)
    # Bisection leaves points on both sides of a root at every scale, which shows close neighbours.
    for _ in range(2):
        roots = [_root(look, *bracket) for bracket in _sign_changes(sorted(seen.items()))]
    return roots


def _descend(function: Callable[[float], float], a: float, b: float, sign: float) -> None:
    """Visit the bottom of a dip, for the sake of the values seen on the way."""

    def height(share: float) -> float:
        return np.nan_to_num(sign * function(a + share * (b - a)), nan=1e150)

    minimize_scalar(height, bounds=(0, 1), options={"xatol": 1e-7})


def _root(function: Callable[[float], float], a: float, b: float, sign: float) -> float:
    return _bisect(lambda x: sign * function(x) > 0, a, b)


def _bisect(predicate: Callable[[float], bool], a: float, b: float) -> float:
    at_a = predicate(a)
    for _ in range(BISECTIONS):
        middle = (a + b) / 2
        a, b = (middle, b) if predicate(middle) == at_a else (a, middle)
    return a


def _sign_changes(points: list[tuple[float, float]]) -> Iterator[tuple[float, float, float]]:
    for (a, left), (b, right) in itertools.pairwise(point for point in points if point[1] != 0):
        if np.sign(left) == -np.sign(right):
            yield a, b, np.sign(left)


def _dips(points: list[tuple[float, float]]) -> Iterator[tuple[float, float, float]]:
    for (a, left), (_, middle), (b, right) in zip(points, points[1:], points[2:], strict=False):
        sign = np.sign(middle)
        least, most = sorted([sign * left, sign * right])
        if 0 < sign * middle < least and sign * middle < 0.9 * most:
            yield a, b, sign
