"""A digital controller's step, compiled: `command` sets the input, and `update` moves the states.

`controller.sample` and `sampled_response` call both. An exported C header holds the same `Law` and
the same statements in the same order, and a test compares them.
"""

from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.controllers.parts.generator import NO_GENERATOR, Generator, generate
from psas_control.controllers.parts.observer import NO_OBSERVER, SampledObserver, observe
from psas_control.controllers.parts.part import SampledPart, copy_into, dot
from psas_control.controllers.parts.schedule import NO_SCHEDULE, Schedule, scheduled_command
from psas_control.controllers.parts.trims import NO_TRIMS, Trims, trim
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
    """Every constant of a digital controller, with a field for each kind of part.

    An observer's states come first. A schedule replaces all of `feedback` but its limits.
    """

    feedback: Feedback
    schedule: Schedule = NO_SCHEDULE
    generator: Generator = NO_GENERATOR
    trims: Trims = NO_TRIMS
    observer: SampledObserver = NO_OBSERVER

    @property
    def parts(self) -> list[SampledPart]:
        """The parts that this controller has, in the order of their steps."""
        return [part for part in self[1:] if len(part[0])]

    @property
    def start(self) -> Array:
        """The states before the first sample."""
        regulators = (part for part in (self.generator, self.trims) if len(part[0]))
        return np.append(self.observer.start, [0.0 for r in regulators for _ in r.state_labels])

    @property
    def linear_states(self) -> list[int]:
        """The states that close a linear loop with the plant."""
        count = len(self.observer.start)
        return [*range(count), *(count + index for index in self.generator.linear_states)]


@entry
def command(law: Law, signals: Array, last: int, u: Array) -> int:
    """Set `u` and return the mode. Outside every region, leave `u` as it is."""
    gains = law.feedback
    x = signals[gains.first :]
    if len(law.schedule.table):
        mode = scheduled_command(law.schedule, signals, last, u)
    else:
        mode = _mode(gains, x, last)
        if mode == NO_MODE:
            return mode
        for i in range(len(u)):
            u[i] = dot(gains.K[mode, i], x) + gains.d[mode, i]
    for i in range(len(u)):
        u[i] = min(max(u[i], gains.lower[i]), gains.upper[i])
    return mode


@entry
def update(
    law: Law, signals: Array, mode: int, seen: Array, u: Array, setpoints: Array, ahead: Array
) -> None:
    """Write the next states into `ahead`. The measurement was taken under the input `seen`."""
    nmeasured = len(signals) - len(ahead)
    copy_into(ahead, signals[nmeasured:])
    own = ahead[len(law.observer.A) :]
    if len(law.generator.references):
        generate(law.generator, law.schedule, signals, u, setpoints, own)
    if len(law.trims.gains):
        is_saturated = False
        for i in range(len(u)):
            is_saturated |= not law.feedback.lower[i] < u[i] < law.feedback.upper[i]
        trim(law.trims, law.schedule, signals, u, setpoints, own, mode, is_saturated)
    observe(law.observer, signals[:nmeasured], signals[nmeasured:], seen, u, ahead)


@inlined
def _mode(gains: Feedback, x: Array, last: int) -> int:
    if len(gains.normal):
        level = dot(gains.normal, x)
        low = gains.thresholds[0]
        offset = gains.thresholds[1]
        high = gains.thresholds[2]
        return last if last != NO_MODE and low < level < high else int(level > offset)
    for mode in range(len(gains.K)):
        face = gains.faces[mode]
        while face < gains.faces[mode + 1] and dot(gains.H[face], x) <= gains.h[face]:
            face += 1
        if face == gains.faces[mode + 1]:
            return mode
    return NO_MODE
