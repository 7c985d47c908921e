"""A recording cut into cycles, and what follows from the cut."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.identification.signal.channels import extended
from psas_control.identification.signal.folding import MOST_BINS, MeanCycle, fold, merged

# The fields on which each costly cached property depends.
_DEPENDS_ON = {
    "index": {"marks"},
    "phases": {"marks"},
    "coverage": {"marks"},
    "baseline": {"marks", "levels"},
    "values": {"marks", "levels", "signals"},
    "fine": {"marks", "levels", "signals", "used"},
}


@dataclass(frozen=True, eq=False)
class Cycles:
    """A recording that has been cut into individual cycles.

    Attributes
    ----------
    time, signals
        The samples. Outliers are NaN.
    marks
        The times of the boundaries between cycles. Cycle k runs from ``marks[k]`` to
        ``marks[k + 1]``, and its phase increases linearly from 0 to 1. The marks enclose all
        samples.
    seen
        For each boundary, whether it was found in the signal. The others were filled in.
    used
        For each cycle, whether it belongs to the steady oscillation.
    levels
        Each cycle's baseline, with shape (channel, cycle); NaN where it is not known.
    bins
        The number of phase bins in the mean cycle: as many as the samples support.
    spread
        The standard deviation of the cycles' measured lengths; NaN if unknown.
    """

    time: Array
    signals: Array
    marks: Array
    seen: BoolArray
    used: BoolArray
    levels: Array
    bins: int
    spread: float = np.nan

    def updated(self, **changes: Any) -> Cycles:
        """Return a copy with these fields changed, keeping any cached results that remain valid."""
        other = replace(self, **changes)
        for name, needs in _DEPENDS_ON.items():
            if name in vars(self) and needs.isdisjoint(changes):
                vars(other)[name] = vars(self)[name]
        return other

    def of_steady(self, values: Array) -> Array:
        """Return only those samples of `values` that lie in cycles of the steady oscillation.

        `values` has shape (channel, sample).
        """
        return values.compress(self.steady, axis=1)

    @cached_property
    def index(self) -> IntArray:
        """Return the number of the cycle in which each sample lies."""
        first_samples = np.searchsorted(self.time, self.marks[1:-1])
        counts = np.diff(first_samples, prepend=0, append=len(self.time))
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.marks)

    @cached_property
    def phases(self) -> Array:
        """Return each sample's phase in its cycle, in [0, 1)."""
        elapsed = self.time - self.marks[self.index]
        return np.clip(elapsed / self.lengths[self.index], 0, 1 - 1e-12)

    @cached_property
    def steady(self) -> BoolArray:
        """Return a mask of the samples that lie in cycles of the steady oscillation."""
        return self.used[self.index]

    @cached_property
    def coverage(self) -> Array:
        """Return, for each cycle, the fraction of its duration that is covered by samples.

        Each cycle is cut into eight equal parts (four if samples are sparse). A part counts as
        covered if it contains a sample.
        """
        parts = 8 if len(self.time) > 16 * len(self.used) else 4
        cells = parts * self.index + (parts * self.phases).astype(int)
        has_samples = np.bincount(cells, minlength=parts * len(self.used)) > 0
        return has_samples.reshape(-1, parts).mean(axis=1)

    @cached_property
    def baseline(self) -> Array:
        """Return the drift at each sample, interpolated between the cycles' baseline levels."""
        middles = (self.marks[1:] + self.marks[:-1]) / 2
        drift = np.zeros_like(self.signals)
        for row, levels in zip(drift, self.levels, strict=True):
            known = ~np.isnan(levels)
            if known.any():
                row[:] = extended(self.time, middles[known], levels[known], 1)
        return drift

    @cached_property
    def values(self) -> Array:
        """Return the signals without their drift."""
        return self.signals - self.baseline

    @cached_property
    def fine(self) -> MeanCycle:
        """Return the mean of the steady cycles at the finest resolution in phase.

        Each phase bin then averages few samples, so this mean is still noisy.
        """
        return fold(self.phases[self.steady], self.of_steady(self.values), MOST_BINS)

    @cached_property
    def mean(self) -> MeanCycle:
        """Return the mean of the steady cycles, in as many phase bins as the samples support."""
        return merged(self.fine, self.bins)

    @cached_property
    def residuals(self) -> Array:
        """Return each sample minus the drift, and minus the mean cycle at the sample's phase."""
        return self.values - self.mean.at(self.phases)

    @cached_property
    def scatter(self) -> Array:
        """Return, for each channel, the RMS distance of the steady samples from the mean cycle."""
        squares = self.of_steady(self.residuals) ** 2
        count = np.sum(~np.isnan(squares), axis=1)
        # The mean was fitted to these very samples.
        freedom = np.maximum(count - len(self.mean.phases), count / 2 + 1)
        return np.sqrt(np.nansum(squares, axis=1) / freedom)

    @cached_property
    def noise(self) -> Array:
        """Return the standard deviation of each channel's white noise.

        The estimate uses the differences between successive residuals. A residual is a sample's
        deviation from the mean cycle.
        """
        return robust_deviations(np.diff(self.of_steady(self.residuals))) / np.sqrt(2)

    @cached_property
    def oscillates(self) -> BoolArray:
        """Return a mask of the channels whose mean cycle stands out from the samples' scatter.

        The channel in which the cycle is clearest is always included.
        """
        coarse = merged(self.fine, 32)
        centred = coarse.values - (coarse.values @ coarse.shares)[:, None]
        chance = self.scatter**2 * len(coarse.counts) / coarse.counts.sum()
        # The signals span about one, so the last term is rounding.
        ratio = (centred**2 @ coarse.shares) / (2 * chance + 0.03 * self.scatter**2 + 1e-20)
        return (ratio > 1) | (ratio == ratio.max())

    @cached_property
    def scales(self) -> Array:
        """Return, for each channel, the scale by which its errors are divided.

        It is the mean cycle's peak-to-peak, or a huge number if the channel does not oscillate.
        """
        return np.where(self.oscillates & (self.mean.spans > 0), self.mean.spans, 1e6)

    @cached_property
    def measured(self) -> BoolArray:
        """Return a mask of the cycles that are used to measure the period.

        Where possible, these are steady cycles whose start and end were detected rather than
        guessed.
        """
        both_ends_seen = self.seen[1:] & self.seen[:-1]
        if (both_ends_seen & self.used).any():
            return both_ends_seen & self.used
        return next(choice for choice in (both_ends_seen, self.used) if choice.any())

    @property
    def period(self) -> float:
        return float(self.lengths[self.measured].mean())

    @property
    def lost_share(self) -> float:
        """Return the fraction of samples that were discarded after the oscillation had settled."""
        return float(1 - self.steady[np.argmax(self.steady) :].mean())

    @cached_property
    def sampling_error(self) -> float:
        """Return how much identical cycles can seem to differ merely because they are sampled.

        The result is a fraction of the peak-to-peak. The difference arises when a steep edge falls
        before a sample in one cycle, and after it in another.
        """
        share = float(np.median(np.diff(self.time))) / self.period
        steps = self.mean.slopes(self.mean.phases, share) * share / self.scales[:, None]
        return 1.5 * share * float(np.abs(steps).max())

    @cached_property
    def relative_amplitudes(self) -> Array:
        """Return each cycle's amplitude divided by the mean cycle's amplitude."""
        scales = self.scales[:, None]
        level = self.mean.values @ self.mean.shares
        shape = (self.values - self.residuals - level[:, None]) / scales
        # Regress each cycle's residuals on the shape of the mean cycle.
        products = self.sum_by_cycle(shape * self.residuals / scales)[0].sum(axis=(0, 2))
        squares = self.sum_by_cycle(shape**2)[0].sum(axis=(0, 2))
        return 1 + products / np.where(squares > 0, squares, np.inf)

    def sum_by_cycle(self, values: Array, parts: int = 1) -> tuple[Array, Array]:
        """Return the sum of `values`, and the number of samples, in each part of each cycle.

        `values` has shape (channel, sample). Each cycle is cut into `parts` equal parts. Both
        results have shape (channel, cycle, part).
        """
        cells = parts * self.index + (parts * self.phases).astype(int)
        size = parts * len(self.used)
        shape = (len(values), -1, parts)
        sums = [np.bincount(cells, np.nan_to_num(row), size) for row in values]
        counts = [np.bincount(cells, ~np.isnan(row), size) for row in values]
        return np.reshape(sums, shape), np.reshape(counts, shape)

    def mean_residuals(self, parts: int) -> tuple[Array, Array]:
        """Return the mean residual in each part of each cycle, and the number of samples there.

        Each cycle is cut into `parts` equal parts. A residual is a sample's difference from the
        mean cycle, divided by the peak-to-peak. Both results have shape (channel, cycle, part).
        """
        sums, counts = self.sum_by_cycle(self.residuals / self.scales[:, None], parts)
        return sums / np.maximum(counts, 1), counts


def robust_deviations(values: Array) -> Array:
    """Return a robust estimate of each row's standard deviation about zero, ignoring NaN."""
    stride = values.shape[1] // 50_000 | 1  # Odd, and at least 1.
    rows = (np.abs(row[~np.isnan(row)]) for row in values[:, ::stride])
    # A Gaussian's standard deviation is 1.48 times its median size.
    return np.array([1.48 * np.median(row) if row.size else 0.0 for row in rows])
