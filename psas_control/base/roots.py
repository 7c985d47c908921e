"""All roots of a scalar function that is NaN where it is undefined and zero where it is noise."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import minimize_scalar

from psas_control.base.arrays import Array

BISECTIONS = 52  # One for each binary digit of a float.


def all_roots(
    function: Callable[[float], float], grid: Array, values: Array | None = None
) -> list[float]:
    """Return every point at which `function` changes sign, searching from a grid.

    The grid is refined wherever a root could hide between grid points: at the edges of the
    function's domain, where the function dips towards zero, and beside another root. `values` holds
    the function's values on the grid, if they are already known.
    """
    on_grid = map(function, grid) if values is None else values
    seen = dict(zip(grid, on_grid, strict=True))

    def look(x: float) -> float:
        if x not in seen:
            seen[x] = function(x)
        return seen[x]

    # These searches matter only for the points that they add to `seen`.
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
    """Probe a dip of `function` between `a` and `b`, in case it crosses zero.

    Nothing is returned, because `function` itself records every point that is tried.
    """

    def height(share: float) -> float:
        return np.nan_to_num(sign * function(a + share * (b - a)), nan=1e150)

    minimize_scalar(height, bounds=(0, 1), options={"xatol": 1e-7})


def _root(function: Callable[[float], float], a: float, b: float, sign: float) -> float:
    """Return the point between `a` and `b` at which `function` stops having the sign `sign`."""
    return _bisect(lambda x: sign * function(x) > 0, a, b)


def _bisect(predicate: Callable[[float], bool], a: float, b: float) -> float:
    """Return the point just before `predicate` changes, on the way from `a` to `b`."""
    at_a = predicate(a)
    for _ in range(BISECTIONS):
        middle = (a + b) / 2
        if predicate(middle) == at_a:
            a = middle
        else:
            b = middle
    return a


def _sign_changes(points: list[tuple[float, float]]) -> Iterator[tuple[float, float, float]]:
    """Yield ``(a, b, sign)`` for each interval [a, b] of x in which y changes sign.

    `points` holds (x, y) pairs, and `sign` is the sign of y at `a`.
    """
    for (a, left), (b, right) in itertools.pairwise(point for point in points if point[1] != 0):
        if np.sign(left) == -np.sign(right):
            yield a, b, np.sign(left)


def _dips(points: list[tuple[float, float]]) -> Iterator[tuple[float, float, float]]:
    """Yield ``(a, b, sign)`` for each dip of y towards zero among the (x, y) `points`.

    A dip is a point that has a smaller ``abs(y)`` than both of its neighbours. `a` and `b` are the
    neighbours' x values, and `sign` is the sign of y.
    """
    for (a, left), (_, middle), (b, right) in zip(points, points[1:], points[2:], strict=False):
        sign = np.sign(middle)
        least, most = sorted([sign * left, sign * right])
        if 0 < sign * middle < least and sign * middle < 0.9 * most:
            yield a, b, sign
