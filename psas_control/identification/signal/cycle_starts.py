"""Where each cycle starts, to a small share of a period, by matching a template."""

import numpy as np
from scipy import signal

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.identification.signal.channels import Channels, without_baseline

_TRIALS = 7  # Windows that are tried as the template.
_NEAR = 60  # Cycles on either side of a trial window that are compared with it.


def find_marks(channels: Channels, period: float) -> Array:
    """Return the times at which to cut a recording into cycles: the steepest point of each cycle.

    The cycles are later stretched to one length and averaged. Aligning them at the steepest point
    prevents the average from blurring that part. A cycle in which the point is not found is
    skipped.
    """
    length = 2 * int(np.clip(0.6 * period / channels.step, 12, 64))  # Cells in a period.
    times = _grid(channels.time, period, length)
    values, known = channels.read(times, period / length)
    ripple = without_baseline(values, known, length)
    template = _typical_cycle(ripple, known, length)
    peaks, scores = _matches(ripple, known, template)
    # A parabola through three scores places each peak between the cells.
    before = scores[peaks - 1]
    peak = scores[peaks]
    after = scores[peaks + 1]
    shifts = (after - before) / np.maximum(2 * (2 * peak - before - after), 1e-12)
    return times[peaks] + shifts * period / length


def _grid(time: Array, period: float, length: int) -> Array:
    """Return an evenly spaced grid of times, with `length` points in each period.

    It runs from one period before the first sample to one period after the last. It skips gaps in
    `time` of more than three periods.
    """
    pauses = np.flatnonzero(np.diff(time) > 3 * period)
    starts = time[np.append(0, pauses + 1)]
    ends = time[np.append(pauses, -1)]
    spans = zip(starts - period, ends + period, strict=True)
    return np.concatenate([np.arange(start, end, period / length) for start, end in spans])


def _typical_cycle(ripple: Array, known: BoolArray, length: int) -> Array:
    """Return one typical cycle of the signal, as a template for finding the others.

    It is `length` points long, with its steepest part in the middle. `ripple` is the detrended
    signal, and `known` marks the points with data.
    """
    inside = np.flatnonzero(known.any(axis=0))
    last = np.searchsorted(inside, inside[-1] - length)
    starts = inside[np.linspace(0, last, _TRIALS).astype(int)]

    def around(start: int) -> tuple[Array, BoolArray]:
        near = slice(max(start - _NEAR * length, 0), start + _NEAR * length)
        return ripple[:, near], known[:, near]

    def support(start: int) -> float:
        """Return a score for how often and how closely one period of the signal recurs nearby.

        That period is the stretch that begins at the grid index `start`.
        """
        peaks, scores = _matches(*around(start), ripple[:, start : start + length])
        return float(np.sum(scores[peaks] ** 4))

    start = max(starts, key=support)
    near = around(start)
    template = ripple[:, start : start + length]
    for _ in range(2):
        peaks, _scores = _matches(*near, template)
        if len(peaks):
            template = _mean_window(*near, peaks, length)
            slopes = np.sum((np.roll(template, -1, 1) - np.roll(template, 1, 1)) ** 2, axis=0)
            template = _mean_window(*near, peaks + slopes.argmax() - length // 2, length)
    return template


def _matches(ripple: Array, known: BoolArray, template: Array) -> tuple[IntArray, Array]:
    """Return the grid indices at which `template` matches, and its correlation at every index.

    `ripple` is the detrended signal on an evenly spaced grid, and `known` marks the points with
    data. An index is the position of the template's middle.
    """
    length = template.shape[1]

    def slide(values: Array, window: Array) -> Array:
        sums = signal.oaconvolve(values, window[:, ::-1], axes=1).sum(axis=0)
        return sums[length // 2 - 1 :][: ripple.shape[1]]

    template_energy = np.sum(template**2)
    product = slide(ripple, template)
    seen_energy = slide(known.astype(float), template**2)
    energy = slide(np.sum(ripple**2, axis=0, keepdims=True), np.ones((1, length)))
    if not template_energy:
        return np.empty(0, dtype=int), product
    # The floors keep a silent stretch, or a sliver at either end, from fitting well by chance.
    seen_energy = np.maximum(seen_energy, 0.3 * template_energy)
    energy = np.maximum(energy, 0.02 * template_energy)
    scores = product / np.sqrt(seen_energy * energy)
    peaks = signal.find_peaks(scores, height=0.25, distance=0.62 * length)[0]
    peaks = peaks[known[:, peaks].any(axis=0)]
    if len(peaks):
        peaks = peaks[scores[peaks] > 0.55 * np.quantile(scores[peaks], 0.75)]
    return peaks, scores


def _mean_window(ripple: Array, known: BoolArray, middles: IntArray, length: int) -> Array:
    """Return the mean of the stretches of the signal `ripple` centred on the indices `middles`.

    Each stretch is `length` points long. Before averaging, large stretches are scaled down so that
    no peak exceeds the median peak. `known` marks the points with data.
    """
    cells = middles[:, None] + np.arange(length) - length // 2
    cells = np.clip(cells, 0, ripple.shape[1] - 1)
    windows = ripple[:, cells]
    sizes = np.abs(windows).max(axis=(0, 2))
    usual = np.median(sizes)
    floor = usual if usual > 0 else 1.0
    weights = usual / np.maximum(sizes, floor)
    counts = np.maximum(known[:, cells].sum(axis=1), 1)
    return (windows * weights[:, None]).sum(axis=1) / counts
