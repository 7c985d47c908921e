"""A first estimate of the period, from the lags at which a recording repeats itself.

Each lag is judged on its own time scale: the signal is averaged over about a thirtieth of the
lag and its mean over one lag is removed. That hides noise and drift, and spares an oscillation
of that period. The lag that accounts for most variance wins, unless a shorter one comes close.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, stats

from psas_control.base.arrays import Array, BoolArray
from psas_control.base.errors import NoLimitCycleError
from psas_control.identification.signal.channels import Channels, without_baseline

LEAST_CYCLES = 1.6
LEAST_SAMPLES_PER_CYCLE = 4
_LAG = 24  # Each octave tries lags from this many cells to twice as many.
_MOST_CELLS = 8192  # Each octave reads at most this many cells of the recording.


class _Repeat(NamedTuple):
    """A candidate period: a lag at which the recording's autocorrelation has a peak."""

    period: float
    correlation: float
    variance: float
    # How many independent values the correlation rests on.
    freedom: float

    @property
    def lower_bound(self) -> float:
        """Return a lower confidence bound on the correlation, by Fisher's transformation."""
        fisher_z = np.arctanh(np.clip(self.correlation, 0, 0.9999))
        return float(np.tanh(fisher_z - 3.5 / np.sqrt(self.freedom)))


def find_period(time: Array, signals: Array, near: float | None) -> tuple[float, Channels]:
    """Return a rough period, and the preprocessed channels in which to look for its cycles.

    If `near` is given, only periods close to it are tried.
    """
    smooth = Channels(time, signals, despike=True)
    # A transient can drown a few cycles, so less and less of the start is kept.
    for skipped in (0, 0.25, 0.5):
        repeats = _repeats(smooth, time[int(skipped * len(time))], near)
        if period := _best_period(repeats, strict=skipped > 0):
            return period, smooth
    # What looked like outliers may be the signal.
    raw = Channels(time, signals, despike=False)
    if period := _best_period(_repeats(raw, time[0], near), strict=True):
        return period, raw
    # Counts vary by factors, and their few highest peaks would drown the rest.
    ranks = Channels(time, stats.rankdata(signals, axis=1, nan_policy="omit"), despike=False)
    repeats = [r for r in _repeats(ranks, time[0], near) if r.lower_bound > 0.05]
    if repeats:
        return max(repeats, key=lambda repeat: repeat.lower_bound).period, ranks
    # Chaos that swings about two centres in turn keeps its rhythm but not its sign.
    rectified = np.abs(signals - np.nanmean(signals, axis=1, keepdims=True))
    if not near:
        repeats = _repeats(Channels(time, rectified, despike=True), time[0], None)
        repeats = [r for r in repeats if r.lower_bound > 0.2 and r.freedom > 20]
        if period := _best_period(repeats, strict=True):
            return period, smooth
    raise NoLimitCycleError(
        "the recording does not repeat: it is "
        f"noise or drift, or has under {LEAST_CYCLES} cycles or under {LEAST_SAMPLES_PER_CYCLE} "
        "samples a cycle; record for longer or faster, or choose other channels"
    )


def evidence(time: Array, values: Array, near: float | None) -> float:
    """Return a score for how surely one channel is periodic; higher is surer.

    It is a cautious estimate of the signal's correlation with itself one period later, or -1 if no
    period is found. `near` is a rough period, or None.
    """
    repeats = _repeats(Channels(time, values[None], despike=True), time[0], near)
    return max((repeat.lower_bound for repeat in repeats), default=-1.0)


def _best_period(repeats: list[_Repeat], *, strict: bool = False) -> float | None:
    """Return the fundamental period among the candidates `repeats`, or None if none convinces.

    A signal also repeats at multiples of its period, so the shortest of the good candidates wins.
    `strict` demands stronger evidence.
    """

    def strength(repeat: _Repeat) -> float:
        # Two or three cycles are never beyond chance, so a close match must do.
        close = repeat.correlation > 0.93
        return repeat.variance * max(repeat.lower_bound, 0.5 if close else 0)

    sure = [r for r in repeats if r.lower_bound > 0.12 or r.correlation > 0.93]
    if not sure and not strict:
        sure = [r for r in repeats if r.correlation > 0.78]
    if not sure:
        return None
    best = max(sure, key=lambda repeat: (strength(repeat), repeat.correlation))
    explained = 0.85 * best.variance * best.correlation
    return min(r.period for r in sure if r.variance * r.correlation >= explained)


def _repeats(channels: Channels, start: float, near: float | None) -> list[_Repeat]:
    """Return the candidate periods: the lags at which the channels' autocorrelation peaks.

    Only the recording after the time `start` is used. If `near` is given, only periods close to it
    are tried. Otherwise all time scales are searched.
    """
    found = []
    end = channels.time[-1]
    for width, lags in _octaves(channels.step, end - start, near):
        count = min(int((end - start) / width) + 1, _MOST_CELLS)
        # Of a long recording take the later middle, past any transient.
        middle = channels.time[int(0.6 * len(channels.time))]
        latest = end - (count - 1) * width
        first = max(start, min(middle - count * width / 2, latest))
        values, known = channels.read(first + width * np.arange(count), width)
        values = _smoothed(values, known)
        found += [r._replace(period=r.period * width) for r in _peaks(values, known, lags)]
    return found


def _octaves(step: float, span: float, near: float | None) -> Iterator[tuple[float, range]]:
    """Yield the trial periods one octave at a time, as ``(width, lags)``.

    Each trial period is ``width * lag``, so longer periods are searched on a coarser grid. If the
    rough period `near` is given, only periods around it are yielded.
    """
    if near is not None:
        if LEAST_SAMPLES_PER_CYCLE * step <= 1.3 * near and near < span:
            yield near / 32, range(24, 44)
        return
    width = 0.95 * LEAST_SAMPLES_PER_CYCLE * step / _LAG
    while width * _LAG * LEAST_CYCLES < span:
        yield width, range(_LAG - 1, 2 * _LAG + 2)
        width *= 2


def _smoothed(values: Array, known: BoolArray) -> Array:
    """Return the values smoothed by a moving average with the weights 1, 2, 1.

    Only the points marked in `known` enter the average.
    """
    sums = ndimage.convolve1d(values * known, [1, 2, 1])
    weights = ndimage.convolve1d(known.astype(float), [1, 2, 1])
    return sums / np.maximum(weights, 1)


def _peaks(values: Array, known: BoolArray, lags: range) -> Iterator[_Repeat]:
    """Yield a candidate period for each of `lags` at which the signal's autocorrelation peaks.

    `values` lie on an evenly spaced grid, and `known` marks the points with data. Lags and periods
    are counted in steps of that grid.
    """
    lags = range(lags.start, min(lags.stop, int(values.shape[1] / LEAST_CYCLES) + 2))
    ripples = [_clipped(without_baseline(values, known, lag), lag) for lag in lags]
    matches = [
        _correlation_at(ripple, known, lag) for ripple, lag in zip(ripples, lags, strict=True)
    ]
    for i in range(1, len(lags) - 1):
        before, peak, after = matches[i - 1 : i + 2]
        if peak < 0.12 or not before < peak >= after:
            continue
        correlations = _autocorrelation(ripples[i], lags[i])
        # What repeats must also differ in between; a slow curve is like itself at every lag.
        if correlations.mean() > 0.25 or correlations.min() > 0:
            continue
        # A parabola through the three correlations places the peak between the lags.
        shift = (after - before) / (2 * (2 * peak - before - after))
        height = min(peak + (after - before) * shift / 4, 1.0)
        pairs = (known[:, lags[i] :] & known[:, : -lags[i]]).sum(axis=1).max()
        # Neighbouring cells are correlated, so they count as fewer independent values.
        freedom = pairs / (2 * np.sum(correlations[: lags[i] // 2] ** 2) - 1)
        variance = np.sum(ripples[i] ** 2) / known.sum()
        yield _Repeat(lags[i] + shift, height, variance, freedom)


def _clipped(ripple: Array, lag: int) -> Array:
    """Clip the detrended signal `ripple` in place to a little above its usual peak, and return it.

    The usual peak is judged from stretches of `lag` points, which is one trial period. After
    clipping, a transient or a glitch cannot dominate the autocorrelation.
    """
    reach = np.maximum.reduceat(np.abs(ripple), np.arange(0, ripple.shape[1], lag), axis=1)
    for values, sizes in zip(ripple, reach, strict=True):
        sizes = np.sort(sizes[sizes > 1e-9 * sizes.max()])
        if sizes.size:
            limit = 1.3 * sizes[int(0.6 * len(sizes))]
            np.clip(values, -limit, limit, out=values)
    return ripple


def _correlation_at(ripple: Array, known: BoolArray, lag: int) -> float:
    """Return the correlation of the signal `ripple` with itself `lag` points later.

    `known` marks the points with data. The result is 0 if there are too few of them.
    """
    both = known[:, lag:] & known[:, :-lag]
    later = ripple[:, lag:] * both
    earlier = ripple[:, :-lag] * both
    energy = np.vdot(later, later) + np.vdot(earlier, earlier)
    # The signals are scaled to about one, so less than this is the rounding of a straight line.
    if energy < 1e-16 * both.size or both.sum(axis=1).max() < lag / 2:
        return 0.0
    return float(2 * np.vdot(later, earlier) / energy)


def _autocorrelation(ripple: Array, count: int) -> Array:
    """Return the autocorrelation of the signal `ripple` at the lags 0 to ``count - 1``.

    It is summed over the channels, and scaled to be 1 at lag 0.
    """
    size = fft.next_fast_len(ripple.shape[1] + count, real=True)
    power = (np.abs(fft.rfft(ripple, size)) ** 2).sum(axis=0)
    sums = fft.irfft(power, size)[:count]
    return sums / sums[0]
