"""A recording cut into cycles, and what follows from the cut."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.identification.signal.channels import extended
from psas_control.identification.signal.folding import MOST_BINS, MeanCycle, fold, merged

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
    """Samples, the marks that cut them into cycles, and which cycles count.

    Attributes
    ----------
    time, signals
        The samples. Outliers are NaN.
    marks
        Cycle k runs from ``marks[k]`` to ``marks[k + 1]``, and its phase rises evenly from 0 to 1.
        The marks enclose all samples.
    seen
        The marks that the signal shows; the others are filled in.
    used
        The cycles that belong to the steady oscillation.
    levels
        Each cycle's baseline, as (channel, cycle); NaN where it is not known.
    bins
        The resolution in phase that the samples support.
    spread
        The standard deviation of the measured lengths; NaN if unknown.
    """

    time: Array
    signals: Array
    marks: Array
    seen: BoolArray
    used: BoolArray
    levels: Array
    bins: int
    spread: float = np.nan

    def but(self, **changes: Any) -> Cycles:
        """Return a changed copy, which keeps what has been computed and still holds."""
        other = replace(self, **changes)
        for name, needs in _DEPENDS_ON.items():
            if name in vars(self) and needs.isdisjoint(changes):
                vars(other)[name] = vars(self)[name]
        return other

    def of_steady(self, values: Array) -> Array:
        """Return the columns of (channel, sample) values that lie in used cycles."""
        return values.compress(self.steady, axis=1)

    @cached_property
    def index(self) -> IntArray:
        """The cycle of each sample."""
        counts = np.diff(
            np.searchsorted(self.time, self.marks[1:-1]), prepend=0, append=len(self.time)
        )
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.marks)

    @cached_property
    def phases(self) -> Array:
        return np.clip(
            (self.time - self.marks[self.index]) / self.lengths[self.index], 0, 1 - 1e-12
        )

    @cached_property
    def steady(self) -> BoolArray:
        """The samples of the cycles that are used."""
        return self.used[self.index]

    @cached_property
    def coverage(self) -> Array:
        """The share of each cycle, in eighths, that has samples."""
        parts = 8 if len(self.time) > 16 * len(self.used) else 4
        cells = parts * self.index + (parts * self.phases).astype(int)
        return (np.bincount(cells, minlength=parts * len(self.used)) > 0).reshape(-1, parts).mean(1)

    @cached_property
    def baseline(self) -> Array:
        """The drift at each sample."""
        middles = (self.marks[1:] + self.marks[:-1]) / 2
        drift = np.zeros_like(self.signals)
        for row, levels in zip(drift, self.levels, strict=True):
            if (known := ~np.isnan(levels)).any():
                row[:] = extended(self.time, middles[known], levels[known], 1)
        return drift

    @cached_property
    def values(self) -> Array:
        """The signals without their drift."""
        return self.signals - self.baseline

    @cached_property
    def fine(self) -> MeanCycle:
        """The used cycles at full resolution, noise included."""
        return fold(self.phases[self.steady], self.of_steady(self.values), MOST_BINS)

    @cached_property
    def mean(self) -> MeanCycle:
        return merged(self.fine, self.bins)

    @cached_property
    def residuals(self) -> Array:
        """Each sample's distance from the mean cycle."""
        return self.values - self.mean.at(self.phases)

    @cached_property
    def scatter(self) -> Array:
        """Each channel's RMS residual in the used cycles."""
        squares = self.of_steady(self.residuals) ** 2
        count = np.sum(~np.isnan(squares), axis=1)
        # The mean was fitted to these very samples.
        freedom = np.maximum(count - len(self.mean.phases), count / 2 + 1)
        return np.sqrt(np.nansum(squares, axis=1) / freedom)

    @cached_property
    def noise(self) -> Array:
        """The part of the scatter that changes from each sample to the next."""
        return robust_sizes(np.diff(self.of_steady(self.residuals))) / np.sqrt(2)

    @cached_property
    def oscillates(self) -> BoolArray:
        """The channels in which the cycle stands out from the rest of the variation."""
        coarse = merged(self.fine, 32)
        centred = coarse.values - (coarse.values @ coarse.shares)[:, None]
        chance = self.scatter**2 * len(coarse.counts) / coarse.counts.sum()
        # The signals span about one, so the last term is rounding.
        ratio = (centred**2 @ coarse.shares) / (2 * chance + 0.03 * self.scatter**2 + 1e-20)
        return (ratio > 1) | (ratio == ratio.max())

    @cached_property
    def scales(self) -> Array:
        """What a channel's errors are divided by; huge for one that does not oscillate."""
        return np.where(self.oscillates & (self.mean.spans > 0), self.mean.spans, 1e6)

    @cached_property
    def measured(self) -> BoolArray:
        """The cycles whose length is known: used, and seen to start and to end."""
        both = self.seen[1:] & self.seen[:-1]
        return next(choice for choice in (both & self.used, both, self.used) if choice.any())

    @property
    def period(self) -> float:
        return float(self.lengths[self.measured].mean())

    @property
    def lost_share(self) -> float:
        """The share of the samples after the transient that lie in no used cycle."""
        return float(1 - self.steady[np.argmax(self.steady) :].mean())

    @cached_property
    def graininess(self) -> float:
        """How much a cycle's course can seem to change as an edge passes from sample to sample."""
        share = float(np.median(np.diff(self.time))) / self.period
        steps = self.mean.slopes(self.mean.phases, share) * share / self.scales[:, None]
        return 1.5 * share * float(np.abs(steps).max())

    @cached_property
    def gains(self) -> Array:
        """Each cycle's amplitude over the mean cycle's."""
        level = self.mean.values @ self.mean.shares
        shape = (self.values - self.residuals - level[:, None]) / self.scales[:, None]
        products = self.sum_by_cycle(shape * self.residuals / self.scales[:, None])[0].sum(
            axis=(0, 2)
        )
        squares = self.sum_by_cycle(shape**2)[0].sum(axis=(0, 2))
        return 1 + products / np.where(squares > 0, squares, np.inf)

    def sum_by_cycle(self, values: Array, parts: int = 1) -> tuple[Array, Array]:
        """Return sums and counts of (channel, sample) values, as (channel, cycle, part)."""
        cells = parts * self.index + (parts * self.phases).astype(int)
        size = parts * len(self.used)
        shape = (len(values), -1, parts)
        sums = [np.bincount(cells, np.nan_to_num(row), size) for row in values]
        counts = [np.bincount(cells, ~np.isnan(row), size) for row in values]
        return np.reshape(sums, shape), np.reshape(counts, shape)

    def departures(self, parts: int) -> tuple[Array, Array]:
        """Return mean residuals over peak-to-peak, as (channel, cycle, part), and their counts."""
        sums, counts = self.sum_by_cycle(self.residuals / self.scales[:, None], parts)
        return sums / np.maximum(counts, 1), counts


def robust_sizes(values: Array) -> Array:
    """Estimate each row's standard deviation about zero, unmoved by outliers and NaN."""
    rows = (np.abs(row[~np.isnan(row)]) for row in values[:, :: values.shape[1] // 50_000 | 1])
    return np.array([1.48 * np.median(row) if row.size else 0.0 for row in rows])
