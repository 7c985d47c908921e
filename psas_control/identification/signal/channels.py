"""Uneven, gappy samples as a signal that can be read on any even grid."""

import numpy as np
from scipy import ndimage

from psas_control.base.arrays import Array, BoolArray


class Channels:
    """The channels of a recording, scaled alike and ready to be resampled to find the period.

    Attributes
    ----------
    time : array
        The sample times.
    step : float
        Their usual spacing.
    """

    def __init__(self, time: Array, signals: Array, *, despike: bool) -> None:
        self.time = time
        steps = np.diff(time)
        self.step = float(np.mean(steps[steps <= _longest_step(steps)]))
        self._channels = [_Channel(time, values, despike) for values in signals]

    def read(self, times: Array, width: float) -> tuple[Array, BoolArray]:
        """Return the channels resampled at `times`, and a mask of the results that have data.

        Each result is the mean over an interval of length `width`, centred on its time. Both arrays
        have shape (channel, time).
        """
        readings = [channel.read(times, width) for channel in self._channels]
        values, known = zip(*readings, strict=True)
        return np.array(values), np.array(known)


class _Channel:
    """One scaled channel of a recording, which can be averaged over any time interval.

    The averages come from running integrals of the samples.
    """

    def __init__(self, time: Array, values: Array, despike: bool) -> None:
        known = ~np.isnan(values)
        self.time = time[known]
        values = values[known] - np.median(values[known])
        values = _divided(values, np.abs(values).max())
        noise = noise_level(values)
        if despike:
            smooth = ndimage.median_filter(values, 5, mode="mirror")
            is_spike = np.abs(values - smooth) > max(5 * noise, 0.3 * _extent(smooth))
            values = np.where(is_spike, smooth, values)
        # A channel that is mostly noise is given little say.
        self.values = _divided(values, _extent(values) + 10 * noise)
        steps = np.diff(self.time)
        steps[steps > _longest_step(steps)] = 0  # Gaps add nothing to the integrals.
        self.step = np.median(steps)
        self.covered = np.append(0, np.cumsum(steps))
        self.integral = np.append(0, np.cumsum(steps * (self.values[1:] + self.values[:-1]) / 2))

    def read(self, times: Array, width: float) -> tuple[Array, BoolArray]:
        def across(total: Array) -> Array:
            """Return how much the running integral `total` grows in a window around each time.

            The window has the length `width`.
            """
            after = np.interp(times + width / 2, self.time, total)
            before = np.interp(times - width / 2, self.time, total)
            return after - before

        covered = across(self.covered)
        known = covered > 0.3 * width
        if width < self.step:
            return np.interp(times, self.time, self.values), known
        return across(self.integral) / np.where(known, covered, np.inf), known


def noise_level(values: Array) -> float:
    """Return the standard deviation of the white noise on a signal.

    It is estimated from third differences, to which a smooth signal contributes very little.
    """
    # The median of |noise| is 0.6745 deviations, and a third difference has 20 times the variance.
    return float(np.median(np.abs(np.diff(values, 3)))) / (0.6745 * np.sqrt(20))


def without_baseline(values: Array, known: BoolArray, length: int) -> Array:
    """Return evenly sampled signals minus their moving mean, which is `length` points wide.

    `values` has shape (channel, point). The result is 0 where `known` is false. An oscillation with
    a period of `length` points passes unchanged.
    """
    cells = np.arange(values.shape[1], dtype=float)
    share = ndimage.uniform_filter1d(known.astype(float), length, mode="constant")
    sums = ndimage.uniform_filter1d(values * known, length, mode="constant")
    result = np.zeros_like(values)
    for i, weight in enumerate(share):
        whole = np.flatnonzero(weight > 0.97 * weight.max())
        if 4 * len(whole) < known[i].sum() - length:  # Gaps are everywhere.
            whole = np.flatnonzero(weight > 0.5 * weight.max())
        if known[i].any():
            means = sums[i, whole] / weight[whole]
            result[i] = values[i] - extended(cells, whole.astype(float), means, length)
    return result * known


def extended(x: Array, knots: Array, values: Array, reach: int) -> Array:
    """Interpolate linearly like `np.interp`, but also extrapolate a limited way beyond each end.

    The extrapolation follows the mean slope of the nearest `reach` intervals, and then levels off.
    """
    result = np.interp(x, knots, values)
    reach = min(reach, len(knots) - 1)
    if reach > 0:
        for end, inner, beyond in ((0, reach, np.minimum), (-1, -1 - reach, np.maximum)):
            run = knots[end] - knots[inner]
            slope = (values[end] - values[inner]) / run
            distance = np.clip(beyond(x - knots[end], 0), -2 * abs(run), 2 * abs(run))
            result += slope * distance
    return result


def _divided(values: Array, size: float) -> Array:
    """Return the values divided by `size`, or unchanged if it is zero."""
    return values / size if size else values


def _longest_step(steps: Array) -> float:
    """Return the longest interval between two samples that does not count as a gap in the data.

    `steps` are the intervals between all successive samples.
    """
    return 4.5 * float(np.quantile(steps, 0.9, method="lower"))


def _extent(values: Array) -> float:
    """Return the range of the values, without the lowest and the highest 1 %."""
    low, high = np.quantile(values, [0.01, 0.99])
    return float(high - low)
