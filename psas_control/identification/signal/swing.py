"""Cycles whose length changes severalfold along a recording, as a converter's does with the mains.

No one template matches them all, so each is found by its own rise from a trough to a peak.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, signal

from psas_control.base.arrays import Array, IntArray
from psas_control.identification.signal.channels import noise_level

LEAST_CYCLES = 20
SWING = 1.25  # Longest over shortest, from which a period is said to swing.
_MOST_CHANNELS = 8
_REACH = 20_001  # Samples within which a peak's troughs are sought.


def swinging_marks(time: Array, signals: Array) -> Array | None:
    """Return the start time of every cycle if the period varies widely but smoothly, else None."""
    for values in signals[:_MOST_CHANNELS]:
        known = np.flatnonzero(~np.isnan(values))
        for marks in _rises(time[known], values[known]):
            lengths = np.diff(marks)
            # Time is counted in samples, and a sharp edge is only known to about one of them.
            is_smooth = np.abs(np.diff(lengths)) < 0.15 * lengths[1:] + 1.5
            if is_smooth.mean() > 0.97 and np.median(lengths) >= 4 and swings(lengths):
                return marks
    return None


def swings(lengths: Array) -> bool:
    """Return whether the lengths of successive cycles vary slowly and widely.

    A period that merely converges after a transient does not count, since the later cycles are then
    alike.
    """
    if len(lengths) < LEAST_CYCLES:
        return False
    slow = usual_lengths(lengths)
    sides = np.sign(slow - np.median(slow))
    later = slow[np.argmax(sides * sides[0] <= 0) :]  # From when they first reach their median.
    is_slow = np.std(lengths - slow) < 0.5 * np.std(lengths)
    return bool(is_slow and slow.max() > SWING * slow.min() and later.max() > 1.1 * later.min())


def usual_lengths(lengths: Array) -> Array:
    """Return the cycles' lengths, smoothed by a running median of five cycles."""
    return ndimage.median_filter(lengths, 5, mode="mirror")


def _rises(time: Array, values: Array) -> Iterator[Array]:
    """Yield up to three guesses at the cycles' start times, each as an array.

    A cycle starts halfway up the rise to a peak. Each guess ignores more small peaks than the last.
    """
    least = np.clip(7 * noise_level(values), 0.02, 0.3)  # The signals span about one.
    peaks, found = signal.find_peaks(values, prominence=least, wlen=_REACH)
    heights = found["prominences"]
    if len(peaks) <= LEAST_CYCLES:
        return
    tried = 0
    for neighbours, share in ((5, 0.3), (17, 0.4), (65, 0.6)):
        kept = peaks[heights >= share * ndimage.maximum_filter1d(heights, neighbours)]
        kept = _separated_peaks(values, kept, share)
        if len(kept) > LEAST_CYCLES and len(kept) != tried:
            yield _half_way_up(time, values, kept)
        tried = len(kept)


def _separated_peaks(values: Array, peaks: IntArray, share: float) -> IntArray:
    """Return `peaks` without those that follow only a shallow dip.

    A crest with two tips thus counts once. A larger `share` demands a deeper dip.
    """
    depths = values[peaks[1:]] - np.minimum.reduceat(values, peaks)[:-1]
    is_deep = depths >= share / 2 * ndimage.maximum_filter1d(depths, 9)
    return peaks[np.append(True, is_deep)]


def _half_way_up(time: Array, values: Array, peaks: IntArray) -> Array:
    """Return, for each peak but the first, the time at which the signal is halfway up to it.

    The halfway level lies between the peak and the trough before it. If the signal crosses that
    level several times, the last crossing counts.
    """
    middles = (np.minimum.reduceat(values, peaks)[:-1] + values[peaks[1:]]) / 2
    is_below = values[peaks[0] : peaks[-1]] < np.repeat(middles, np.diff(peaks))
    below = peaks[0] + np.flatnonzero(is_below)
    last = below[np.searchsorted(below, peaks[1:]) - 1]
    shares = (middles - values[last]) / (values[last + 1] - values[last])
    return time[last] + shares * (time[last + 1] - time[last])
