"""A long recording is fitted from a share of its samples, which bounds time and memory."""

import contextlib
import math

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import NoLimitCycleError
from psas_control.identification.recording import Recording, with_samples
from psas_control.identification.signal.period import find_period

MOST_SAMPLES = 250_000
_LEAST_PER_CYCLE = 25  # Samples that each cycle must keep.
_STRETCH_CYCLES = 200  # Cycles in a stretch that is kept whole.
_PROBE = 20_000  # Samples from which the period is estimated.


def thinned(recording: Recording, near: float | None) -> Recording:
    """Return the recording, cut down to at most `MOST_SAMPLES` samples.

    Normally samples are kept at a fixed stride. If that would leave too few samples in each cycle,
    unbroken stretches from all over the recording are kept instead.
    """
    count = len(recording.time)
    stride = math.ceil(count / MOST_SAMPLES)
    if stride == 1:
        return recording
    rows = np.arange(0, count, stride)
    per_cycle = _samples_per_cycle(recording.time, recording.signals, near)
    if per_cycle < _LEAST_PER_CYCLE * stride:
        stretches = int(np.clip(len(rows) / per_cycle / _STRETCH_CYCLES, 4, 64))
        length = len(rows) // stretches
        starts = np.linspace(0, count - length, stretches).astype(int)
        rows = (starts[:, None] + np.arange(length)).ravel()
    return with_samples(recording, recording.time[rows], recording.signals[:, rows])


def _samples_per_cycle(time: Array, signals: Array, near: float | None) -> float:
    """Return the number of samples in a cycle, judged at the middle of the recording.

    The result is infinite if no cycle is found in that part of the recording.
    """
    middle = slice((len(time) - _PROBE) // 2, (len(time) + _PROBE) // 2)
    time = time[middle]
    signals = signals[:, middle]
    step = float(np.mean(np.diff(time)))
    if near is not None:
        return near / step
    periods = [np.inf]
    has_enough = np.sum(~np.isnan(signals), axis=1) > _PROBE / 10
    for values in signals[has_enough][:8]:
        with contextlib.suppress(NoLimitCycleError):
            period, _ = find_period((time - time[0]) / step, values[None], None)
            periods.append(period)
    return min(periods)
