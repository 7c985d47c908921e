"""Where the output times and the delay of a digital loop fall among its samples."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import EPS, Array, BoolArray, IntArray
from psas_control.simulation.arguments import as_span

MAX_SAMPLES = 10**9
MAX_DELAY_SAMPLES = 10**7
# Of the output grid that is chosen when only a final time is given.
FEWEST_POINTS = 1000
MOST_POINTS = 1_000_000

# Times that differ by less than this share of their size are the same instant.
SAME_INSTANT = 16 * EPS


class Clock(NamedTuple):
    """Where the output times and the delay fall among a digital controller's samples.

    For example, with ``dt = 0.1`` a delay of 0.25 is stored as 2 samples and a remainder of 0.05.
    """

    start: float
    dt: float
    samples: IntArray
    offsets: Array
    delay_samples: int
    delay_offset: float
    has_arrived: BoolArray  # Whether the new input acts at each output time.


def output_times(timepts: ArrayLike, dt: float) -> Array:
    """Return the times at which a simulation reports its results.

    If `timepts` is only a final time, the result is a grid aligned with the samples. Otherwise the
    result is `timepts`.
    """
    times, is_open_grid = as_span(timepts)
    samples = float(times[-1] - times[0]) / dt
    if samples > MAX_SAMPLES:
        raise ValueError(
            f"the run would take {samples:.3g} samples, and the most is {MAX_SAMPLES:.0e}; "
            "check the units of dt, or end the run earlier"
        )
    if not is_open_grid:
        return times
    per_sample = math.ceil(FEWEST_POINTS / samples)
    stride = math.ceil(samples / MOST_POINTS)
    count = math.ceil(samples * per_sample / stride * (1 - SAME_INSTANT))
    return np.append(np.arange(count) * stride / float(per_sample) * dt, times[-1])


def clock_of(times: Array, dt: float, delay: float) -> Clock:
    """Return the output `times` and the `delay`, each split into whole samples and a remainder.

    The first sample is taken at ``times[0]``.
    """
    if delay > MAX_DELAY_SAMPLES * dt:
        raise ValueError(
            f"the delay is {delay / dt:.3g} samples, and the most is {MAX_DELAY_SAMPLES:.0e}; "
            "give it as a time, in the units of dt"
        )
    slack = np.minimum(SAME_INSTANT * np.maximum(np.abs(times), abs(times[0])), dt / 4)
    samples, offsets = _in_samples(times - times[0], dt, slack)
    whole, part = _in_samples(np.array(delay), dt, SAME_INSTANT * delay)
    return Clock(
        float(times[0]), dt, samples, offsets, int(whole), float(part), offsets + slack >= part
    )


def _in_samples(durations: Array, dt: float, slack: Array | float) -> tuple[IntArray, Array]:
    """Return the number of whole samples in each duration, and the time that remains.

    A remainder of at most `slack` counts as rounding error, and is returned as zero.
    """
    whole = np.floor((durations + slack) / dt)
    left = durations - whole * dt
    return whole.astype(np.int64), np.where(left > slack, left, 0.0)
