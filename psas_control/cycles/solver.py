"""The one iteration that solves for cycles. Each kind of cycle brings its own `Equations`."""

import contextlib
import enum
from collections.abc import Callable
from typing import Generic, Literal, TypeVar

import numpy as np

from psas_control.base.arrays import EPS, Array

Point = TypeVar("Point")

NEAR = 1e-3  # A point counts only if the step from it is this small, relative to the cycle.
FAR = 1e6  # After a step this large, the guess means nothing.


class Failure(enum.Enum):
    """The reasons why a guess gave no cycle.

    Every member is falsy, so that ``if result:`` tests for success. A member's value is the text to
    print.
    """

    OUT_OF_REACH = "the guess overflows, or lasts longer than any run could"
    SINGULAR = "its equations are singular"
    STRAYED = "the iteration strays from the guess"
    UNCONVERGED = "its arcs do not close"
    COLLAPSED = "it shrinks to a point"
    LEAVES_REGIONS = "an arc leaves its region"
    NOT_ISOLATED = "it has a multiplier of 1"

    def __bool__(self) -> Literal[False]:
        return False


class Equations(Generic[Point]):
    """Base class of the equations ``residual(point) = 0`` that `solve` solves for a cycle.

    Residuals and unknowns are scaled to the cycle's size. To add unknowns or conditions, wrap an
    existing `Equations` object and extend each of its methods.
    """

    most_iterations = 40
    precision = 8 * EPS  # A step this small is the last.
    has_rough_jacobian = False  # Then only the first is asked for, and Broyden's rule updates it.

    def residual(self, point: Point) -> Array:
        """Return the equations' residual at `point`, or NaN if the point is unusable."""
        raise NotImplementedError

    def jacobian(self, point: Point) -> Array:
        raise NotImplementedError

    def moved(self, point: Point, step: Array) -> tuple[Point, float]:
        """Return the point after `step`, and the size of that change.

        The size is infinite if the step leads too far from the guess.
        """
        raise NotImplementedError

    def is_closed(self, point: Point, residual: Array) -> bool:
        """Return whether the residual is small enough for the point to count as a solution."""
        raise NotImplementedError

    def step(self, point: Point, jacobian: Array, residual: Array) -> Array:
        """Return Newton's step from the point."""
        return np.linalg.solve(jacobian, -residual).astype(float)


class Corrections(Equations[Array]):
    """Equations that are solved by repeatedly correcting the unknowns.

    ``correction(unknowns)`` estimates what to add to the unknowns. They count as solved when no
    correction exceeds `closed`. At most `most` iterations are made.
    """

    precision = np.inf
    has_rough_jacobian = True

    def __init__(self, correction: Callable[[Array], Array], closed: float, most: int) -> None:
        self.correction = correction
        self.closed = closed
        self.most_iterations = most

    def residual(self, unknowns: Array) -> Array:
        return self.correction(unknowns)

    def jacobian(self, unknowns: Array) -> Array:
        return -np.eye(len(unknowns))

    def moved(self, unknowns: Array, step: Array) -> tuple[Array, float]:
        is_near = np.abs(unknowns + step).max() < 1e2
        return unknowns + step, np.abs(step).max() if is_near else np.inf

    def is_closed(self, unknowns: Array, residual: Array) -> bool:
        return bool(np.abs(residual).max() <= self.closed)


def solve(equations: Equations[Point], point: Point) -> Point | Failure:
    """Return the solution that Newton's method finds from the guess `point`, or a `Failure`.

    It iterates until the steps stop shrinking, and returns the last point that met the tolerance.
    """
    best: Point | None = None
    failure = Failure.UNCONVERGED
    last_change = np.inf
    previous = None
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        # `failure` always holds the reason to give if the next statements end the loop.
        for _ in range(equations.most_iterations):
            failure = Failure.STRAYED
            residual = equations.residual(point)
            if not np.isfinite(residual).all():
                break
            failure = Failure.SINGULAR
            is_closed = equations.is_closed(point, residual)
            if is_closed and last_change <= equations.precision:
                return point
            jacobian = _broyden(*previous, residual) if previous else equations.jacobian(point)
            step = equations.step(point, jacobian, residual)
            following, change = equations.moved(point, step)
            failure = Failure.UNCONVERGED if change < FAR else Failure.STRAYED
            if is_closed and change <= NEAR:
                best = point
            is_improving = equations.precision < change <= last_change / 2
            if failure is Failure.STRAYED or (best is point and not is_improving):
                break
            point = following
            last_change = change
            previous = (jacobian, step, residual) if equations.has_rough_jacobian else None
    return failure if best is None else best


def _broyden(jacobian: Array, step: Array, before: Array, after: Array) -> Array:
    """Return the Jacobian after Broyden's update, from the residuals before and after a step."""
    return jacobian + np.outer(after - before - jacobian @ step, step / (step @ step))
