"""A mode's flow, and bounds on what its signals can do between two times.

Coordinates are homogeneous, so a point is ``[x, 1]``. A *frame* is a matrix that takes points in
other coordinates to the system's own.
"""

import time
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array
from psas_control.base.linalg import homogeneous
from psas_control.proof.lyapunov.balls import (
    Ball,
    Balls,
    as_balls,
    exponential,
    inverse,
    is_positive_definite,
    length,
    product,
    rounded,
    widened,
)
from psas_control.proof.switching_signal import TwoModes

MOST_SECONDS = 30  # After this long, the search for a proof is given up.


@dataclass(frozen=True, eq=False)
class BallLoop:
    """A two-mode loop in ball arithmetic, with a deadline for the work on it.

    In mode i, the derivative of ``[x, 1]`` is ``fields[i] @ [x, 1]``. The mode lasts while
    ``guards[i] @ [x, 1] <= 0``.
    """

    fields: Balls
    guards: Balls
    deadline: float

    @classmethod
    def of(cls, modes: TwoModes) -> "BallLoop":
        signal = as_balls(np.append(modes.normal, -modes.offset))
        guards = np.array([signal, -signal])
        guards[:, -1] -= as_balls(modes.hysteresis)
        fields = as_balls(homogeneous(np.dstack([modes.A, modes.b])))
        return cls(fields, guards, time.monotonic() + MOST_SECONDS)

    def equilibrium(self, mode: int) -> Balls:
        field = self.fields[mode]
        return np.append(-inverse(field[:-1, :-1]) @ field[:-1, -1], 1)

    def seconds_left(self) -> float:
        """Return the seconds until the deadline, or raise TimeoutError if it has passed."""
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise TimeoutError
        return left


class Flow:
    """One mode's flow in ball arithmetic, in coordinates where it is expected to contract.

    `frame` maps the contracting coordinates to the system's coordinates. `field` is the vector
    field in the contracting coordinates.
    """

    def __init__(self, loop: BallLoop, mode: int, frame: Balls) -> None:
        self.loop = loop
        self.mode = mode
        self.frame = frame
        self.into_frame = inverse(frame)
        self.field = product(self.into_frame, loop.fields[mode], frame)

    @property
    def is_contracting(self) -> bool:
        """Return whether the flow is proved to shrink all distances, in the coordinates of `frame`.

        If so, the mode is stable, and no velocity ever grows in those coordinates.
        """
        return is_positive_definite(-(self.field + self.field.T)[:-1, :-1])

    def over(self, duration: Ball) -> Balls:
        """Return the transition matrix for the time `duration`, in the coordinates of `frame`."""
        self.loop.seconds_left()  # Raises TimeoutError after the deadline.
        return exponential(self.field, duration)

    def moved(self, points: Balls, duration: Ball) -> Balls:
        """Return the states that the flow reaches from `points` after the time `duration`.

        Each state is a column, in the system's own coordinates.
        """
        return product(self.frame, self.over(duration), self.into_frame, points)


class Signals:
    """One mode's free responses, with proved bounds on their values over time.

    Each of `columns` is an initial state, and each of `rows` is an output. `flow` must be
    contracting.
    """

    def __init__(self, flow: Flow, rows: Balls, columns: Balls) -> None:
        self._flow = flow
        field = flow.field
        self._rows = product(rows, flow.frame)
        self._columns = product(flow.into_frame, columns)
        self._sizes = [length(row[:-1]) for row in self._rows]
        second = product(field, field)
        # The signals, their second and third derivatives, and the state's fourth.
        powers = [np.eye(len(field)), second, product(second, field)]
        signal_rows = [product(self._rows, power) for power in powers]
        self._stack = np.vstack([*signal_rows, product(second, second)])
        self._derivatives = lru_cache(4)(self._compute)

    def at(self, time: float) -> Balls:
        """Return rigorous enclosures of the signals at `time`.

        The result has the shape of ``rows @ columns``.
        """
        return self._derivatives(time)[0].copy()

    def roughly(self, times: Array) -> Array:
        """Return floating-point estimates of the signals at each of `times`.

        The result has shape (time, row, column).
        """
        flows = scipy.linalg.expm(rounded(self._flow.field) * times[:, None, None])
        return rounded(self._rows) @ flows @ rounded(self._columns)

    def curvature(self, start: float, end: float) -> Balls:
        """Return a bound on the size of each signal's second derivative between two times."""
        _, second, third, fourth = self._derivatives(start)
        width = as_balls(end) - start
        # The flow contracts, so the state's fourth derivative is at its longest at the start.
        lengths = np.array(list(map(length, fourth.T)))
        remainder = np.outer(self._sizes, lengths * (width * width / 2))
        return np.abs(second) + np.abs(third) * width + remainder

    def across(self, start: float, end: float) -> list[Balls]:
        """Return error bars on the signals at the times `start` and `end`.

        Joined by straight lines, the bars enclose the signals at every time in between.
        """
        return chord([self.at(start), self.at(end)], self.curvature(start, end), start, end)

    def _compute(self, time: float) -> list[Balls]:
        """Return the signals at `time`, and the derivatives that bound their curvature.

        These are the signals' second and third derivatives, and the state's fourth derivative.
        """
        values = product(self._stack, product(self._flow.over(time), self._columns))
        return np.split(values, len(self._rows) * np.arange(1, 4))


def chord(ends: list[Balls], curvature: Balls, start: float, end: float) -> list[Balls]:
    """Return error bars at `start` and `end` that, joined by straight lines, enclose a function.

    `ends` holds the function's two values, and `curvature` bounds its second derivative. A linear
    inequality that holds for both error bars then holds at every time in between.
    """
    width = as_balls(end) - start
    return [widened(each, curvature * (width * width / 8)) for each in ends]
