"""What a recording shows before any model: its cycles, in scaled units, and the way back."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from psas_control.base.arrays import EPS, Array, BoolArray
from psas_control.base.checks import frozen
from psas_control.base.errors import NoLimitCycleError
from psas_control.cycles.cycle import LimitCycle
from psas_control.identification.fit import Excerpt, Fit
from psas_control.identification.recording import Recording, distinct, with_samples
from psas_control.identification.signal.cycles import Cycles
from psas_control.identification.signal.folding import MeanCycle, merged
from psas_control.identification.signal.screening import screened_cycles
from psas_control.identification.signal.settling import settled_period
from psas_control.identification.signal.warnings import doubts, drifts
from psas_control.identification.thinning import thinned

LEAST_SAMPLES = 12
_POOR_FIT = 0.07  # The error, over the peak-to-peak, from which a user is warned.
_EXCERPT_CYCLES = 20
_EXCERPT_SAMPLES = 6000


@dataclass(frozen=True, eq=False)
class Measurement:
    """A recording's cycles. A channel is ``offset + scale * signal``.

    `signals` and `cycles` hold only the channels that are `kept`, and `cycles` counts time from the
    first sample in units of `tick`. `omissions` say why the other channels are left out.
    """

    recording: Recording
    kept: BoolArray
    omissions: tuple[str, ...]
    offsets: Array
    scales: Array
    tick: float
    signals: Array
    cycles: Cycles

    @cached_property
    def period(self) -> float:
        return self.tick * settled_period(self.cycles)

    @property
    def labels(self) -> list[str]:
        """The channels' names as python-control allows them."""
        return distinct(label.replace(".", "_") for label in self.recording.labels)

    @property
    def mean(self) -> MeanCycle:
        """The mean cycle of all channels, in their units."""
        fine = self.cycles.fine
        mean = merged(fine, max(self.cycles.bins, min(64, int(fine.counts.sum()) // 4)))
        values = self.offsets[:, None] + self.scales[:, None] * self.widened(mean.values)
        return replace(mean, values=values)

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        return tuple(doubts(self.cycles))

    def widened(self, rows: Array) -> Array:
        """Insert a row of zeros for each channel that is left out."""
        result = np.zeros((len(self.kept), *rows.shape[1:]))
        result[self.kept] = rows
        return result

    def report(self, cycle: LimitCycle, start: float, method: str, transient_fitted: bool) -> Fit:
        """Compare a system's cycle, whose time zero is at the phase `start`, with the data."""
        cycles = self.cycles
        mean = self.mean
        times, order = np.unique((mean.phases - start) % 1 * cycle.period, return_index=True)
        spans = np.where(mean.spans > 0, mean.spans, np.inf) / self.scales
        fit = Fit(
            cycle=cycle,
            mean_cycle=with_samples(self.recording, times, mean.values[:, order]),
            period_spread=self.tick * cycles.spread,
            cycles_used=self._cycles_used(),
            scatter=frozen(self.widened(cycles.scatter) / spans),
            drift=frozen(self.widened(drifts(cycles)) / spans),
            oscillates=frozen(self.kept.copy()),
            transient_fitted=transient_fitted,
            method=method,
            warnings=self.omissions + self.doubts,
            _excerpt=self._excerpt(start),
        )
        if fit.nrmse <= _POOR_FIT:
            return fit
        poor = (
            f"{len(cycle.system.modes)} modes follow the mean cycle only to {fit.nrmse:.0%} of its "
            "peak-to-peak; try more modes, or modes='auto'"
        )
        return replace(fit, warnings=(*fit.warnings, poor))

    def _cycles_used(self) -> int:
        cycles = self.cycles
        inside = np.diff(np.clip(cycles.marks, cycles.time[0], cycles.time[-1])) / cycles.lengths
        return max(round(np.minimum(inside, cycles.coverage)[cycles.used].sum()), 1)

    def _excerpt(self, start: float) -> Excerpt:
        cycles = self.cycles
        settled = cycles.time[np.argmax(cycles.steady)]
        reach = _EXCERPT_CYCLES * cycles.period
        first = max(settled - reach / 2, cycles.time[0])
        rows = np.arange(*np.searchsorted(cycles.time, [first, first + reach]))
        rows = rows[:: len(rows) // _EXCERPT_SAMPLES + 1]
        return Excerpt(
            with_samples(
                self.recording, self.recording.time[rows], self.recording.signals[:, rows]
            ),
            frozen(np.where(cycles.steady[rows], (cycles.phases[rows] - start) % 1, np.nan)),
            frozen(
                self.scales[:, None] * self.widened(cycles.baseline[:, rows] * cycles.steady[rows])
            ),
        )


def measure(recording: Recording, near: float | None) -> Measurement:
    """Scale the channels, and find the cycles of those that show some."""
    recording = thinned(recording, near)
    counts = np.sum(~np.isnan(recording.signals), axis=1)
    if counts.max() < LEAST_SAMPLES:
        raise NoLimitCycleError(
            f"{counts.max()} samples are too few to show a cycle; record {LEAST_SAMPLES} or more"
        )
    offsets, scales = np.transpose([_level_and_size(values) for values in recording.signals])
    varies = scales > 16 * EPS * np.abs(offsets)
    enough = np.clip(counts[varies].max(initial=0) / 4, LEAST_SAMPLES, 4 * LEAST_SAMPLES)
    is_sparse = counts < enough
    if not (usable := varies & ~is_sparse).any():
        raise NoLimitCycleError("the recording is constant; choose a channel that oscillates")
    signals = (recording.signals[usable] - offsets[usable, None]) / scales[usable, None]
    tick = float(np.median(np.diff(recording.time)))
    try:
        cycles, is_clear = screened_cycles(
            (recording.time - recording.time[0]) / tick, signals, near and near / tick
        )
    except NoLimitCycleError as error:
        raise NoLimitCycleError(
            f"{f'near a period of {near:g}, ' if near else ''}{error}"
        ) from None
    kept = usable.copy()
    kept[usable] = is_clear
    reasons = {
        "too few values show": is_sparse,
        "a constant value shows": ~varies & ~is_sparse,
        "no cycle shows": usable & ~kept,
    }
    omissions = tuple(
        f"{reason} in {list(compress(recording.labels, which))}, which the fit leaves out and "
        "holds at one level; choose the others with channels="
        for reason, which in reasons.items()
        if which.any()
    )
    scales = np.where(kept, scales, 1.0)
    signals = signals if is_clear.all() else signals[is_clear]
    return Measurement(recording, kept, omissions, offsets, scales, tick, signals, cycles)


def _level_and_size(values: Array) -> tuple[float, float]:
    """Return the median, and a range that a transient or a few outliers do not set."""
    if not (values := values[~np.isnan(values)]).size:
        return 0.0, 0.0
    low, middle, high = np.quantile(values[len(values) // 3 :], [0.01, 0.5, 0.99])
    return middle, high - low if high > low else np.ptp(values)
