"""A digital controller's step, compiled: `command` sets the input, and `update` moves the states.

`controller.sample` and `sampled_response` call both. An exported C header holds the same `Law` and
the same statements in the same order, and a test compares them.
"""

from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.digital.observer import NO_OBSERVER, SampledObserver, observe
from psas_control.digital.part import SampledPart, dot
from psas_control.engine.jit import entry, inlined

NO_MODE = -1


class Feedback(NamedTuple):
    """The switching gains, which read the signals from `first` on. What is unused has no rows."""

    first: int
    K: Array
    d: Array
    lower: Array
    upper: Array
    # A surface: `normal @ x` is compared with offset - hysteresis, offset and offset + hysteresis.
    normal: Array = np.zeros(0)
    thresholds: Array = np.zeros(0)
    # Regions: mode i holds where `H @ x <= h` in the rows from faces[i] to faces[i + 1].
    H: Array = np.zeros((0, 0))
    h: Array = np.zeros(0)
    faces: IntArray = np.zeros(0, dtype=np.int64)


class Law(NamedTuple):
    """Every constant of a digital controller, with a field for each kind of part."""

    feedback: Feedback
    observer: SampledObserver = NO_OBSERVER

    @property
    def parts(self) -> list[SampledPart]:
        """The parts that this controller has, in the order of their states."""
        return [part for part in self[1:] if len(part[0])]


@entry
def command(law: Law, signals: Array, last: int, u: Array) -> int:
    """Set `u` and return the mode. Outside every region, leave `u` as it is."""
    gains = law.feedback
    x = signals[gains.first :]
    mode = _mode(gains, x, last)
    if mode != NO_MODE:
        for i in range(len(u)):
            wanted = dot(gains.K[mode, i], x) + gains.d[mode, i]
            u[i] = min(max(wanted, gains.lower[i]), gains.upper[i])
    return mode


@entry
def update(law: Law, y: Array, states: Array, seen: Array, u: Array, ahead: Array) -> None:
    """Write the next states into `ahead`. `y` was measured under the input `seen`."""
    observe(law.observer, y, states, seen, u, ahead)


@inlined
def _mode(gains: Feedback, x: Array, last: int) -> int:
    if len(gains.normal):
        level = dot(gains.normal, x)
        low, offset, high = gains.thresholds[0], gains.thresholds[1], gains.thresholds[2]
        return last if last != NO_MODE and low < level < high else int(level > offset)
    for mode in range(len(gains.K)):
        face = gains.faces[mode]
        while face < gains.faces[mode + 1] and dot(gains.H[face], x) <= gains.h[face]:
            face += 1
        if face == gains.faces[mode + 1]:
            return mode
    return NO_MODE
