"""Samples from many cycles, gathered by phase into one mean cycle."""

from dataclasses import dataclass

import numpy as np

from psas_control.base.arrays import Array, BoolArray, IntArray

MOST_BINS = 4096


@dataclass(frozen=True, eq=False)
class MeanCycle:
    """Mean `values`, as (channel, point), at rising `phases` in [0, 1), from `counts` samples."""

    phases: Array
    values: Array
    counts: Array

    def at(self, phases: Array) -> Array:
        """Interpolate linearly, at phases in [0, 1]."""
        knots = np.concatenate([self.phases[-1:] - 1, self.phases, self.phases[:1] + 1])
        wrapped = np.hstack([self.values[:, -1:], self.values, self.values[:, :1]])
        return np.array([np.interp(phases, knots, values) for values in wrapped])

    def slopes(self, phases: Array, width: float) -> Array:
        ahead, behind = (self.at((self.phases + side * width / 2) % 1) for side in (1, -1))
        return MeanCycle(self.phases, (ahead - behind) / width, self.counts).at(phases)

    @property
    def spans(self) -> Array:
        """Each channel's peak-to-peak."""
        return np.ptp(self.values, axis=1)

    @property
    def shares(self) -> Array:
        """The share of the period that each point stands for."""
        gaps = np.diff(self.phases, append=self.phases[0] + 1)
        return (gaps + np.roll(gaps, 1)) / 2

    @property
    def weights(self) -> Array:
        """Weights that count every part of the period alike, and nearby samples alike."""
        part = (32 * self.phases).astype(int)
        density = np.bincount(part, self.counts)[part] / np.bincount(part, self.shares)[part]
        return self.counts / density


def fold(phases: Array, values: Array, bins: int) -> MeanCycle:
    """Average (channel, sample) values, of which some may be NaN, in bins of phase."""
    index = np.minimum((phases * bins).astype(np.intp), bins - 1)
    counts = np.bincount(index, minlength=bins)
    filled = counts > 0
    centres = np.bincount(index, phases, bins)[filled] / counts[filled]
    means = np.zeros((len(values), len(centres)))
    for mean, channel in zip(means, values, strict=True):
        known = ~np.isnan(channel)
        if known.all():
            mean[:] = np.bincount(index, channel, bins)[filled] / counts[filled]
        elif known.any():
            own = np.bincount(index[known], minlength=bins)
            at, level = (
                np.bincount(index[known], x[known], bins)[own > 0] for x in (phases, channel)
            )
            mean[:] = np.interp(centres, at / own[own > 0], level / own[own > 0], period=1)
    return MeanCycle(centres, means, counts[filled].astype(float))


def median_cycle(phases: Array, values: Array, bins: int) -> MeanCycle:
    """Like `fold`, but proof against outliers."""
    index = np.minimum((phases * bins).astype(np.intp), bins - 1)
    mean = fold(phases, values, bins)
    for median, channel in zip(mean.values, values, strict=True):
        known = np.flatnonzero(~np.isnan(channel))
        if len(known):
            order = known[np.lexsort((channel[known], index[known]))]
            _, starts, counts = np.unique(index[order], return_index=True, return_counts=True)
            centres = np.add.reduceat(phases[order], starts) / counts
            low, high = (channel[order[starts + (counts - k) // 2]] for k in (1, 0))
            median[:] = np.interp(mean.phases, centres, (low + high) / 2, period=1)
    return mean


def best_bins(phases: Array, values: Array, halves: BoolArray, scales: Array) -> int:
    """Return the number of bins with which each half of the samples best predicts the other."""
    if halves.all() or not halves.any():
        halves = np.arange(len(phases)) % 2 == 0
    fine = [
        fold(phases[half], values.compress(half, axis=1), MOST_BINS) for half in (halves, ~halves)
    ]

    def miss(bins: int) -> float:
        return sum(
            np.sum(
                ((merged(one, bins).at(other.phases) - other.values) / scales[:, None]) ** 2
                @ other.counts
            )
            for one, other in (fine, fine[::-1])
        )

    misses = {bins: miss(bins) for bins in 16 << np.arange(9) if bins <= max(16, len(phases) / 4)}
    return int(min(bins for bins, size in misses.items() if size <= 1.02 * min(misses.values())))


def merged(mean: MeanCycle, bins: int) -> MeanCycle:
    """Return the same cycle in fewer bins."""
    index: IntArray = np.unique((mean.phases * bins).astype(int), return_inverse=True)[1]
    counts = np.bincount(index, mean.counts).astype(float)
    phases, *values = (
        np.bincount(index, x * mean.counts) / counts for x in (mean.phases, *mean.values)
    )
    return MeanCycle(phases, np.array(values), counts)
