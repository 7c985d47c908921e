"""The cycles that a recording shows before any model is fitted, and the scaling of its channels."""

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
from psas_control.identification.signal.fundamental import check_few_cycles
from psas_control.identification.signal.screening import screened_cycles
from psas_control.identification.signal.settling import settled_period
from psas_control.identification.signal.warnings import cycle_warnings, drifts
from psas_control.identification.thinning import thinned

LEAST_SAMPLES = 12
_POOR_FIT = 0.07  # The error, over the peak-to-peak, from which a user is warned.
_EXCERPT_CYCLES = 20
_EXCERPT_SAMPLES = 6000


@dataclass(frozen=True, eq=False)
class Measurement:
    """A recording with its channels scaled and cut into cycles, ready for a model to be fitted.

    `signals` holds the scaled channels, and a recorded value is ``offset + scale * signal``.
    `signals` and `cycles` contain only the channels in the mask `kept`. `omissions` says why the
    other channels are left out. `cycles` counts time from the first sample, in units of
    `time_step`.
    """

    recording: Recording
    kept: BoolArray
    omissions: tuple[str, ...]
    offsets: Array
    scales: Array
    time_step: float
    signals: Array
    cycles: Cycles

    @cached_property
    def period(self) -> float:
        return self.time_step * settled_period(self.cycles)

    @property
    def labels(self) -> list[str]:
        """Return the channels' names, changed where python-control would refuse them."""
        return distinct(label.replace(".", "_") for label in self.recording.labels)

    @property
    def mean(self) -> MeanCycle:
        """Return the mean cycle of all channels, in the recording's units."""
        fine = self.cycles.fine
        least_bins = min(64, int(fine.counts.sum()) // 4)
        mean = merged(fine, max(self.cycles.bins, least_bins))
        values = self.offsets[:, None] + self.scales[:, None] * self.with_all_channels(mean.values)
        return replace(mean, values=values)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Return a message for each way in which the cycles depart from a steady oscillation."""
        return tuple(cycle_warnings(self.cycles))

    def with_all_channels(self, rows: Array) -> Array:
        """Return the array `rows`, expanded to have one row for every recorded channel.

        `rows` has a row only for each channel that the fit uses. The other channels get zeros.
        """
        result = np.zeros((len(self.kept), *rows.shape[1:]))
        result[self.kept] = rows
        return result

    def report(self, cycle: LimitCycle, start: float, method: str, transient_fitted: bool) -> Fit:
        """Return the `Fit` that compares a model's limit cycle with the recording.

        `start` is the phase of the measured cycles at which the model's cycle has time zero.
        """
        cycles = self.cycles
        mean = self.mean
        model_phases = (mean.phases - start) % 1
        times, order = np.unique(model_phases * cycle.period, return_index=True)
        spans = np.where(mean.spans > 0, mean.spans, np.inf) / self.scales
        fit = Fit(
            cycle=cycle,
            mean_cycle=with_samples(self.recording, times, mean.values[:, order]),
            period_spread=self.time_step * cycles.spread,
            cycles_used=self._cycles_used(),
            scatter=frozen(self.with_all_channels(cycles.scatter) / spans),
            drift=frozen(self.with_all_channels(drifts(cycles)) / spans),
            oscillates=frozen(self.kept.copy()),
            transient_fitted=transient_fitted,
            method=method,
            warnings=self.omissions + self.warnings,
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
        """Return the number of cycles that the fit used, rounded to a whole number.

        A cycle that is only partly recorded counts as the fraction that was recorded.
        """
        cycles = self.cycles
        recorded_marks = np.clip(cycles.marks, cycles.time[0], cycles.time[-1])
        shares = np.minimum(np.diff(recorded_marks) / cycles.lengths, cycles.coverage)
        return max(round(shares[cycles.used].sum()), 1)

    def _excerpt(self, start: float) -> Excerpt:
        """Return the samples around the end of the transient, thinned out for plots.

        `start` is the phase of the measured cycles at which the model's cycle has time zero.
        """
        cycles = self.cycles
        settled = cycles.time[np.argmax(cycles.steady)]
        duration = _EXCERPT_CYCLES * cycles.period
        first = max(settled - duration / 2, cycles.time[0])
        rows = np.arange(*np.searchsorted(cycles.time, [first, first + duration]))
        stride = len(rows) // _EXCERPT_SAMPLES + 1
        rows = rows[::stride]

        whole = self.recording
        recording = with_samples(whole, whole.time[rows], whole.signals[:, rows])
        is_steady = cycles.steady[rows]
        phases = np.where(is_steady, (cycles.phases[rows] - start) % 1, np.nan)
        drift = self.with_all_channels(cycles.baseline[:, rows] * is_steady)
        baseline = self.scales[:, None] * drift
        return Excerpt(recording, frozen(phases), frozen(baseline))


def measure(recording: Recording, near: float | None) -> Measurement:
    """Return the recording, scaled and cut into cycles, using only the channels that oscillate.

    `near` is a rough period that selects one oscillation if there are several, or None.
    """
    recording = thinned(recording, near)
    counts = np.sum(~np.isnan(recording.signals), axis=1)
    if counts.max() < LEAST_SAMPLES:
        raise NoLimitCycleError(
            f"{counts.max()} samples are too few to show a cycle; record {LEAST_SAMPLES} or more"
        )
    offsets, scales = np.transpose([_offset_and_scale(values) for values in recording.signals])
    varies = scales > 16 * EPS * np.abs(offsets)
    enough = np.clip(counts[varies].max(initial=0) / 4, LEAST_SAMPLES, 4 * LEAST_SAMPLES)
    is_sparse = counts < enough
    usable = varies & ~is_sparse
    if not usable.any():
        raise NoLimitCycleError("the recording is constant; choose a channel that oscillates")
    signals = (recording.signals[usable] - offsets[usable, None]) / scales[usable, None]
    time_step = float(np.median(np.diff(recording.time)))
    time = (recording.time - recording.time[0]) / time_step
    near_in_steps = None if near is None else near / time_step
    try:
        cycles, is_clear = screened_cycles(time, signals, near_in_steps)
        check_few_cycles(cycles)
    except NoLimitCycleError as error:
        context = f"near a period of {near:g}, " if near else ""
        raise NoLimitCycleError(f"{context}{error}") from None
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
    return Measurement(recording, kept, omissions, offsets, scales, time_step, signals, cycles)


def _offset_and_scale(values: Array) -> tuple[float, float]:
    """Return a channel's median and range, ignoring its transient and a few outliers."""
    values = values[~np.isnan(values)]
    if not values.size:
        return 0.0, 0.0
    later = values[len(values) // 3 :]
    low, median, high = np.quantile(later, [0.01, 0.5, 0.99])
    scale = high - low if high > low else np.ptp(values)
    return median, scale
