"""Samples from many cycles, gathered by phase into one mean cycle."""

from dataclasses import dataclass

import numpy as np

from psas_control.base.arrays import Array, BoolArray, IntArray

MOST_BINS = 4096


@dataclass(frozen=True, eq=False)
class MeanCycle:
    """One period of a waveform, averaged from many recorded cycles.

    `values` has shape (channel, point). Point k lies at ``phases[k]``, and is the mean of
    ``counts[k]`` samples. The phases increase within [0, 1).
    """

    phases: Array
    values: Array
    counts: Array

    def at(self, phases: Array) -> Array:
        """Return the mean cycle's values at `phases` in [0, 1], by linear interpolation.

        The result has the shape (channel, phase).
        """
        knots = np.concatenate([self.phases[-1:] - 1, self.phases, self.phases[:1] + 1])
        wrapped = np.hstack([self.values[:, -1:], self.values, self.values[:, :1]])
        return np.array([np.interp(phases, knots, values) for values in wrapped])

    def slopes(self, phases: Array, width: float) -> Array:
        """Return the mean cycle's derivative with respect to phase, at `phases`.

        It is a central difference between two phases that are `width` apart.
        """
        ahead = self.at((self.phases + width / 2) % 1)
        behind = self.at((self.phases - width / 2) % 1)
        return MeanCycle(self.phases, (ahead - behind) / width, self.counts).at(phases)

    @property
    def spans(self) -> Array:
        """Return each channel's peak-to-peak."""
        return np.ptp(self.values, axis=1)

    @property
    def shares(self) -> Array:
        """Return the fraction of the period that each point of the mean cycle covers."""
        gaps = np.diff(self.phases, append=self.phases[0] + 1)
        return (gaps + np.roll(gaps, 1)) / 2

    @property
    def weights(self) -> Array:
        """Return the weight of each point of the mean cycle in a least-squares fit.

        A point that averages more samples than its neighbours counts for more. But a densely
        sampled part of the cycle does not outweigh a sparsely sampled part of the same duration.
        """
        part = (32 * self.phases).astype(int)
        density = np.bincount(part, self.counts)[part] / np.bincount(part, self.shares)[part]
        return self.counts / density


def fold(phases: Array, values: Array, bins: int) -> MeanCycle:
    """Return the mean cycle: the samples sorted by phase into `bins` bins, and averaged in each.

    `values` has shape (channel, sample), and `phases` gives each sample's phase. NaN values are
    skipped.
    """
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
            # Average the samples that this channel has, and interpolate to the common centres.
            own_counts = np.bincount(index[known], minlength=bins)
            own = own_counts > 0
            own_centres = np.bincount(index[known], phases[known], bins)[own] / own_counts[own]
            own_means = np.bincount(index[known], channel[known], bins)[own] / own_counts[own]
            mean[:] = np.interp(centres, own_centres, own_means, period=1)
    return MeanCycle(centres, means, counts[filled].astype(float))


def median_cycle(phases: Array, values: Array, bins: int) -> MeanCycle:
    """Return the median cycle: the median of the samples in each of `bins` bins of phase.

    `values` has shape (channel, sample), and `phases` gives each sample's phase.
    """
    index = np.minimum((phases * bins).astype(np.intp), bins - 1)
    mean = fold(phases, values, bins)
    for median, channel in zip(mean.values, values, strict=True):
        known = np.flatnonzero(~np.isnan(channel))
        if len(known):
            order = known[np.lexsort((channel[known], index[known]))]
            _, starts, counts = np.unique(index[order], return_index=True, return_counts=True)
            centres = np.add.reduceat(phases[order], starts) / counts
            low = channel[order[starts + (counts - 1) // 2]]
            high = channel[order[starts + counts // 2]]
            median[:] = np.interp(mean.phases, centres, (low + high) / 2, period=1)
    return mean


def best_bins(phases: Array, values: Array, halves: BoolArray, scales: Array) -> int:
    """Return the number of phase bins for the mean cycle, chosen by two-fold cross-validation.

    It is the smallest number whose error is within 2 % of the best. The mask `halves` splits the
    samples into the two sets. Each channel's errors are divided by its entry in `scales`.
    """
    if halves.all() or not halves.any():
        halves = np.arange(len(phases)) % 2 == 0
    first = fold(phases[halves], values.compress(halves, axis=1), MOST_BINS)
    second = fold(phases[~halves], values.compress(~halves, axis=1), MOST_BINS)

    def squared_error(training: MeanCycle, held_out: MeanCycle, bins: int) -> float:
        predicted = merged(training, bins).at(held_out.phases)
        residuals = (predicted - held_out.values) / scales[:, None]
        return np.sum(residuals**2 @ held_out.counts)

    candidates = [16 * 2**power for power in range(9)]  # Up to MOST_BINS.
    errors = {
        bins: squared_error(first, second, bins) + squared_error(second, first, bins)
        for bins in candidates
        if bins <= max(16, len(phases) / 4)
    }
    good_enough = 1.02 * min(errors.values())
    return min(bins for bins, error in errors.items() if error <= good_enough)


def merged(mean: MeanCycle, bins: int) -> MeanCycle:
    """Return the mean cycle at a lower resolution, averaged into `bins` phase bins."""
    index: IntArray = np.unique((mean.phases * bins).astype(int), return_inverse=True)[1]
    counts = np.bincount(index, mean.counts).astype(float)
    phases = np.bincount(index, mean.phases * mean.counts) / counts
    values = [np.bincount(index, channel * mean.counts) / counts for channel in mean.values]
    return MeanCycle(phases, np.array(values), counts)
