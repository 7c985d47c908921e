"""Settle whether a rhythm is the cycle itself, a part of it, or several cycles in one."""

import numpy as np
from scipy import ndimage, stats

from psas_control.base.arrays import Array, IntArray
from psas_control.base.errors import NoLimitCycleError
from psas_control.identification.signal.alignment import align, cut_at
from psas_control.identification.signal.channels import Channels
from psas_control.identification.signal.cycles import Cycles
from psas_control.identification.signal.folding import merged
from psas_control.identification.signal.period import (
    LEAST_CYCLES,
    LEAST_SAMPLES_PER_CYCLE,
    find_period,
)
from psas_control.identification.signal.swing import swinging_marks
from psas_control.identification.signal.warnings import drifts

_LONGEST_PATTERN = 6  # The most unequal repeats that may together make one cycle.
_FEW_CYCLES = 4.5
# These are shares of the mean cycle's peak-to-peak. A misfit is the scatter beyond the noise.
_STEEP_DRIFT = 0.7
_MISFIT_OF_TWO = 0.055
_MISFIT_OF_FEW = 0.2


def find_cycles(time: Array, signals: Array, near: float | None) -> Cycles:
    """Return the recording, cut into its individual cycles.

    `near` is a rough period from the user, or None. If it is None, the search also tries multiples
    and fractions of its first estimate of the period.
    """
    try:
        cycles = _matched_cycles(time, signals, near)
    except NoLimitCycleError:
        if swinging := _swinging_cycles(time, signals, near):
            return swinging
        raise
    is_steady = cycles.measured[3:-3].all() and cycles.spread < 0.03 * cycles.period
    if is_steady:
        return cycles
    swinging = _swinging_cycles(time, signals, near)
    if swinging is None:
        return cycles
    # The spikes within bursts may slow down too, but there the burst is the cycle.
    return swinging if cycles.period < 3 * swinging.period else cycles


def check_few_cycles(cycles: Cycles) -> None:
    """Raise NoLimitCycleError if the recording is too short to trust the cycles found in it.

    For example, the two slow halves of one relaxation cycle can pass for two cycles once the drift
    is removed.
    """
    count = np.ptp(cycles.time) / cycles.period
    if count < 0.95 * LEAST_CYCLES:  # Alignment can stretch a first estimate that had enough.
        raise NoLimitCycleError(f"the recording has under {LEAST_CYCLES} cycles; record for longer")
    if count > _FEW_CYCLES:
        return
    misfit = np.sqrt(np.maximum(cycles.scatter**2 - cycles.noise**2, 0)) / cycles.scales
    allowed = _MISFIT_OF_TWO if _is_one_pair(cycles) else _MISFIT_OF_FEW
    is_steep = drifts(cycles) > _STEEP_DRIFT * cycles.scales
    if (is_steep & (misfit > allowed)).any():
        raise NoLimitCycleError(
            "the few stretches that look like cycles differ too much in level or shape, and may "
            "be parts of one longer cycle; record for longer"
        )


def _swinging_cycles(time: Array, signals: Array, near: float | None) -> Cycles | None:
    """Return the recording cut into cycles if its period varies widely, and otherwise None.

    The result is also None if the user's rough period `near` lies well outside the range of the
    cycles' lengths.
    """
    starts = swinging_marks(time, signals)
    if starts is None:
        return None
    shortest, longest = np.quantile(np.diff(starts), [0.02, 0.98])
    is_near = near is None or 0.75 * shortest < near < 1.25 * longest
    return cut_at(time, signals, starts) if is_near else None


def _matched_cycles(time: Array, signals: Array, near: float | None) -> Cycles:
    """Return the recording cut into cycles of its fundamental period, by template matching."""
    period, channels = find_period(time, signals, near)
    cycles = align(time, signals, channels, period)
    _check_repeats(cycles)
    if near is not None:
        return cycles
    if cycles.lost_share > 0.1:
        bursts = _bursts(cycles, signals, channels)
        if bursts is not None:
            return bursts

    # What was found may be several cycles in one.
    whole = cycles
    parts = _count_equal_parts(whole)
    if parts > 1 and whole.period / parts >= LEAST_SAMPLES_PER_CYCLE * channels.step:
        cycles = align(time, signals, channels, whole.period / parts)

    # Or it may be only a part of the cycle, as after a period doubling.
    pattern_length = _pattern_length(cycles)
    if pattern_length == 1:
        return cycles
    if pattern_length == parts:
        return whole
    return align(time, signals, channels, pattern_length * cycles.period)


def _check_repeats(cycles: Cycles) -> None:
    """Raise NoLimitCycleError if the supposed cycles are no more alike than stretches of noise."""
    mean = merged(cycles.fine, 16)
    centred = mean.values - (mean.values @ mean.shares)[:, None]
    variance = centred**2 @ mean.shares
    is_unlike = _is_one_pair(cycles) & (cycles.scatter**2 - cycles.noise**2 >= 0.3 * variance)
    is_chance = variance < cycles.scatter**2 * min(5 * len(mean.counts) / mean.counts.sum(), 1)
    if (is_unlike | is_chance).all():
        raise NoLimitCycleError(
            "no two stretches of the recording are more alike than noise is; record for longer"
        )


def _is_one_pair(cycles: Cycles) -> bool:
    """Return whether the steady part of the recording covers at most about two cycles."""
    return bool(cycles.coverage[cycles.used].sum() <= 2.2)


def _bursts(spikes: Cycles, signals: Array, channels: Channels) -> Cycles | None:
    """Return the recording cut into one cycle for each burst of spikes, or None.

    `spikes` is the same recording, cut into one cycle for each spike. The result is None unless the
    spikes come in repeating bursts.
    """
    try:
        period, _ = find_period(spikes.time, spikes.steady[None].astype(float), None)
        bursts = align(spikes.time, signals, channels, period)
    except NoLimitCycleError:
        return None
    is_alike = np.max(bursts.scatter / bursts.scales) < 0.12
    return bursts if is_alike and bursts.lost_share < spikes.lost_share / 2 else None


def _count_equal_parts(cycles: Cycles) -> int:
    """Return the number of nearly identical repeats that make up the mean cycle.

    A result above 1 suggests that the true period is that many times shorter.
    """
    shape = cycles.mean.at(np.arange(720) / 720) / cycles.scales[:, None]
    power = np.sum(np.abs(np.fft.rfft(shape)[:, 1:]) ** 2, axis=0)
    # A cycle of n equal parts has all its power in every n-th harmonic.
    return max(n for n in range(1, 13) if power[n - 1 :: n].sum() >= 0.95 * power.sum())


def _pattern_length(cycles: Cycles) -> int:
    """Return n if the cycles vary in a pattern that repeats every n cycles, and otherwise 1.

    After a period doubling, for example, n is 2. The test is an analysis of variance on the cycles'
    shapes and lengths.
    """
    numbers = np.flatnonzero(cycles.used & cycles.measured & (cycles.coverage > 0.8))
    if len(numbers) < 4:
        return 1
    offsets = np.nan_to_num(cycles.levels) / cycles.scales[:, None]
    shapes = (cycles.mean_residuals(8)[0] + offsets[..., None])[cycles.oscillates]
    features = np.hstack([*shapes, cycles.lengths[:, None] / cycles.period])[numbers]
    least_size = max(0.007, cycles.sampling_error)
    significance = 1e-4
    length = 1
    for count in range(2, min(_LONGEST_PATTERN, len(numbers) // 2) + 1):
        size, p_value = _pattern(features, numbers % count, count)
        if size > least_size and p_value < significance:
            significance = p_value / 100  # A longer pattern must be far more significant.
            length = count
    return length


def _pattern(features: Array, groups: IntArray, count: int) -> tuple[float, float]:
    """Return how much groups of cycles differ (RMS), and the p-value of that difference.

    For example, a period doubling makes the even cycles differ from the odd ones. Each row of
    `features` describes one cycle, and `groups` assigns it to one of `count` groups.
    """
    if len(features) >= 8 * count:
        trend = ndimage.uniform_filter1d(features, 4 * count, axis=0, mode="reflect")
    else:
        trend = features.mean(axis=0)
    varying = features - trend
    members = groups[:, None] == np.arange(count)
    group_means = members.T @ varying / np.maximum(members.sum(axis=0), 1)[:, None]
    pattern = members @ group_means
    between = np.mean(pattern**2)
    within = np.mean((varying - pattern) ** 2)
    if between < within:
        return 0.0, 1.0
    # The features move together; take them for two independent ones.
    dof_between = 2 * (count - 1)
    dof_within = 2 * (len(features) - count)
    ratio = between / dof_between / max(within / dof_within, 1e-6 * between / dof_within)
    return float(np.sqrt(between)), float(stats.f.sf(ratio, dof_between, dof_within))
