"""A mode's flow, and what its signals can do between two times.

All is homogeneous: a point is ``[x, 1]``, and a *frame* takes other coordinates to those.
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

MOST_SECONDS = 30


@dataclass(frozen=True, eq=False)
class BallLoop:
    """Mode i moves at ``fields[i] @ point`` for as long as ``guards[i] @ point <= 0``."""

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
        """Raises TimeoutError once there are none."""
        if (left := self.deadline - time.monotonic()) <= 0:
            raise TimeoutError
        return left


class Flow:
    """One mode, with its `field` in a frame in which it should bring all states nearer together."""

    def __init__(self, loop: BallLoop, mode: int, frame: Balls) -> None:
        self.loop = loop
        self.mode = mode
        self.frame = frame
        self.into_frame = inverse(frame)
        self.field = product(self.into_frame, loop.fields[mode], frame)

    @property
    def is_contracting(self) -> bool:
        """Then the mode is stable, and no velocity ever grows in this frame."""
        return is_positive_definite(-(self.field + self.field.T)[:-1, :-1])

    def over(self, duration: Ball) -> Balls:
        """Return the map of the frame's coordinates."""
        self.loop.seconds_left()
        return exponential(self.field, duration)

    def moved(self, points: Balls, duration: Ball) -> Balls:
        return product(self.frame, self.over(duration), self.into_frame, points)


class Signals:
    """``rows @ flow(t) @ columns``, for a flow that is contracting."""

    def __init__(self, flow: Flow, rows: Balls, columns: Balls) -> None:
        self._flow = flow
        field = flow.field
        self._rows = product(rows, flow.frame)
        self._columns = product(flow.into_frame, columns)
        self._sizes = [length(row[:-1]) for row in self._rows]
        second = product(field, field)
        # The signals, their second and third derivatives, and the state's fourth.
        powers = [np.eye(len(field)), second, product(second, field)]
        self._stack = np.vstack(
            [*(product(self._rows, p) for p in powers), product(second, second)]
        )
        self._derivatives = lru_cache(4)(self._compute)

    def at(self, time: float) -> Balls:
        return self._derivatives(time)[0].copy()

    def roughly(self, times: Array) -> Array:
        """Return floats, (time, row, column)."""
        flows = scipy.linalg.expm(rounded(self._flow.field) * times[:, None, None])
        return rounded(self._rows) @ flows @ rounded(self._columns)

    def bend(self, start: float, end: float) -> Balls:
        """Bound each entry's second derivative between two times."""
        _, second, third, fourth = self._derivatives(start)
        width = as_balls(end) - start
        lengths = np.array(list(map(length, fourth.T)))
        rest = np.outer(self._sizes, lengths * (width * width / 2))
        return np.abs(second) + np.abs(third) * width + rest

    def across(self, start: float, end: float) -> list[Balls]:
        return chord([self.at(start), self.at(end)], self.bend(start, end), start, end)

    def _compute(self, time: float) -> list[Balls]:
        values = product(self._stack, product(self._flow.over(time), self._columns))
        return np.split(values, len(self._rows) * np.arange(1, 4))


def chord(ends: list[Balls], bend: Balls, start: float, end: float) -> list[Balls]:
    """Widen a function's two end values, so that all between lie on a line from one to the other.

    What holds of both results and is convex therefore holds at every time in between.
    """
    width = as_balls(end) - start
    return [widened(each, bend * (width * width / 8)) for each in ends]
