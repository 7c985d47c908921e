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
_LAG = 24  # each octave tries lags from this many cells to twice as many
_MOST_CELLS = 1 << 13


class _Repeat(NamedTuple):
    period: float
    correlation: float
    variance: float
    # How many independent values the correlation rests on.
    freedom: float

    @property
    def assured(self) -> float:
        """The correlation that is left after allowing for chance."""
        correlation = np.arctanh(np.clip(self.correlation, 0, 0.9999))
        return float(np.tanh(correlation - 3.5 / np.sqrt(self.freedom)))


def find_period(time: Array, signals: Array, near: float | None) -> tuple[float, Channels]:
    """Return the period, and the view of the signals in which it was seen."""
    smooth = Channels(time, signals, despike=True)
    # A transient can drown a few cycles, so less and less of the start is kept.
    for skipped in (0, 0.25, 0.5):
        repeats = _repeats(smooth, time[int(skipped * len(time))], near)
        if period := _best(repeats, strict=skipped > 0):
            return period, smooth
    # What looked like outliers may be the signal.
    raw = Channels(time, signals, despike=False)
    if period := _best(_repeats(raw, time[0], near), strict=True):
        return period, raw
    # Counts vary by factors, and their few highest peaks would drown the rest.
    ranks = Channels(time, stats.rankdata(signals, axis=1, nan_policy="omit"), despike=False)
    repeats = [r for r in _repeats(ranks, time[0], near) if r.assured > 0.05]
    if repeats:
        return max(repeats, key=lambda repeat: repeat.assured).period, ranks
    # Chaos that swings about two centres in turn keeps its rhythm but not its sign.
    swings = np.abs(signals - np.nanmean(signals, axis=1, keepdims=True))
    repeats = [] if near else _repeats(Channels(time, swings, despike=True), time[0], None)
    if period := _best(
        [repeat for repeat in repeats if repeat.assured > 0.2 and repeat.freedom > 20], strict=True
    ):
        return period, smooth
    raise NoLimitCycleError(
        "the recording does not repeat: it is "
        f"noise or drift, or has under {LEAST_CYCLES} cycles or under {LEAST_SAMPLES_PER_CYCLE} "
        "samples a cycle; record for longer or faster, or choose other channels"
    )


def evidence(time: Array, values: Array, near: float | None) -> float:
    """Return how surely one channel repeats: its best correlation, less what chance explains."""
    repeats = _repeats(Channels(time, values[None], despike=True), time[0], near)
    return max((repeat.assured for repeat in repeats), default=-1.0)


def _best(repeats: list[_Repeat], *, strict: bool = False) -> float | None:
    def strength(repeat: _Repeat) -> float:
        # Two or three cycles are never beyond chance, so a close match must do.
        close = repeat.correlation > 0.93
        return repeat.variance * max(repeat.assured, 0.5 if close else 0)

    sure = [r for r in repeats if r.assured > 0.12 or r.correlation > 0.93]
    if not sure and not strict:
        sure = [r for r in repeats if r.correlation > 0.78]
    if not sure:
        return None
    best = max(sure, key=lambda repeat: (strength(repeat), repeat.correlation))
    explained = 0.85 * best.variance * best.correlation
    return min(r.period for r in sure if r.variance * r.correlation >= explained)


def _repeats(channels: Channels, start: float, near: float | None) -> list[_Repeat]:
    found = []
    for width, lags in _octaves(channels.step, channels.time[-1] - start, near):
        count = min(int((channels.time[-1] - start) / width) + 1, _MOST_CELLS)
        # Of a long recording take the later middle, past any transient.
        middle = channels.time[int(0.6 * len(channels.time))]
        first = max(start, min(middle - count * width / 2, channels.time[-1] - (count - 1) * width))
        values, known = channels.read(first + width * np.arange(count), width)
        values = _smoothed(values, known)
        found += [r._replace(period=r.period * width) for r in _peaks(values, known, lags)]
    return found


def _octaves(step: float, span: float, near: float | None) -> Iterator[tuple[float, range]]:
    if near is not None:
        if LEAST_SAMPLES_PER_CYCLE * step <= 1.3 * near and near < span:
            yield near / 32, range(24, 44)
        return
    width = 0.95 * LEAST_SAMPLES_PER_CYCLE * step / _LAG
    while width * _LAG * LEAST_CYCLES < span:
        yield width, range(_LAG - 1, 2 * _LAG + 2)
        width *= 2


def _smoothed(values: Array, known: BoolArray) -> Array:
    sums, weights = (ndimage.convolve1d(x, [1, 2, 1]) for x in (values * known, 1.0 * known))
    return sums / np.maximum(weights, 1)


def _peaks(values: Array, known: BoolArray, lags: range) -> Iterator[_Repeat]:
    """Yield the lags, in cells, at which the match is better than at their neighbours."""
    lags = range(lags.start, min(lags.stop, int(values.shape[1] / LEAST_CYCLES) + 2))
    ripples = [_limited(without_baseline(values, known, lag), lag) for lag in lags]
    matches = [_match(ripple, known, lag) for ripple, lag in zip(ripples, lags, strict=True)]
    for i in range(1, len(lags) - 1):
        before, peak, after = matches[i - 1 : i + 2]
        if peak < 0.12 or not before < peak >= after:
            continue
        correlations = _autocorrelation(ripples[i], lags[i])
        # What repeats must also differ in between; a slow curve is like itself at every lag.
        if correlations.mean() > 0.25 or correlations.min() > 0:
            continue
        shift = (after - before) / (2 * (2 * peak - before - after))
        height = min(peak + (after - before) * shift / 4, 1.0)
        pairs = (known[:, lags[i] :] & known[:, : -lags[i]]).sum(axis=1).max()
        freedom = pairs / (2 * np.sum(correlations[: lags[i] // 2] ** 2) - 1)
        variance = np.sum(ripples[i] ** 2) / known.sum()
        yield _Repeat(lags[i] + shift, height, variance, freedom)


def _limited(ripple: Array, lag: int) -> Array:
    """Clip to the size that most cycles reach, so that a transient or a glitch cannot dominate."""
    reach = np.maximum.reduceat(np.abs(ripple), np.arange(0, ripple.shape[1], lag), axis=1)
    for values, sizes in zip(ripple, reach, strict=True):
        if (sizes := np.sort(sizes[sizes > 1e-9 * sizes.max()])).size:
            limit = 1.3 * sizes[int(0.6 * len(sizes))]
            np.clip(values, -limit, limit, out=values)
    return ripple


def _match(ripple: Array, known: BoolArray, lag: int) -> float:
    both = known[:, lag:] & known[:, :-lag]
    later = ripple[:, lag:] * both
    earlier = ripple[:, :-lag] * both
    energy = np.vdot(later, later) + np.vdot(earlier, earlier)
    # The signals are scaled to about one, so less than this is the rounding of a straight line.
    if energy < 1e-16 * both.size or both.sum(axis=1).max() < lag / 2:
        return 0.0
    return float(2 * np.vdot(later, earlier) / energy)


def _autocorrelation(ripple: Array, count: int) -> Array:
    size = fft.next_fast_len(ripple.shape[1] + count, real=True)
    sums = fft.irfft((np.abs(fft.rfft(ripple, size)) ** 2).sum(axis=0), size)[:count]
    return sums / sums[0]
