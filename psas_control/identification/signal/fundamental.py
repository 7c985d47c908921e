"""Settle whether a rhythm is the cycle itself, a part of it, or several cycles in one."""

import numpy as np
from scipy import ndimage, stats

from psas_control.base.arrays import Array, IntArray
from psas_control.base.errors import NoLimitCycleError
from psas_control.identification.signal.alignment import align, cut_at
from psas_control.identification.signal.channels import Channels
from psas_control.identification.signal.cycles import Cycles
from psas_control.identification.signal.folding import merged
from psas_control.identification.signal.period import LEAST_SAMPLES_PER_CYCLE, find_period
from psas_control.identification.signal.swing import swinging_marks

_MOST_BUMPS = 6


def find_cycles(time: Array, signals: Array, near: float | None) -> Cycles:
    """Return the recording's cycles. A period that the user gives is not second-guessed."""
    try:
        cycles = _like_cycles(time, signals, near)
    except NoLimitCycleError:
        if swinging := _swinging_cycles(time, signals, near):
            return swinging
        raise
    is_steady = cycles.measured[3:-3].all() and cycles.spread < 0.03 * cycles.period
    if is_steady or not (swinging := _swinging_cycles(time, signals, near)):
        return cycles
    # The spikes within bursts may slow down too, but there the burst is the cycle.
    return swinging if cycles.period < 3 * swinging.period else cycles


def _swinging_cycles(time: Array, signals: Array, near: float | None) -> Cycles | None:
    if (starts := swinging_marks(time, signals)) is None:
        return None
    shortest, longest = np.quantile(np.diff(starts), [0.02, 0.98])
    is_wanted = near is None or 0.75 * shortest < near < 1.25 * longest
    return cut_at(time, signals, starts) if is_wanted else None


def _like_cycles(time: Array, signals: Array, near: float | None) -> Cycles:
    period, channels = find_period(time, signals, near)
    cycles = whole = align(time, signals, channels, period)
    _check_repeats(cycles)
    if near is not None:
        return cycles
    if cycles.lost_share > 0.1 and (bursts := _bursts(cycles, signals, channels)):
        return bursts
    parts = _like_parts(whole)
    if parts > 1 and whole.period / parts >= LEAST_SAMPLES_PER_CYCLE * channels.step:
        cycles = align(time, signals, channels, whole.period / parts)
    bumps = _pattern_length(cycles)
    if bumps == 1:
        return cycles
    return whole if bumps == parts else align(time, signals, channels, bumps * cycles.period)


def _check_repeats(cycles: Cycles) -> None:
    """Refuse what passed for cycles only by being detrended, or by being aligned to fit."""
    mean = merged(cycles.fine, 16)
    variance = (mean.values - (mean.values @ mean.shares)[:, None]) ** 2 @ mean.shares
    is_few = cycles.coverage[cycles.used].sum() <= 2.2
    is_unlike = is_few & (cycles.scatter**2 - cycles.noise**2 >= 0.3 * variance)
    is_chance = variance < cycles.scatter**2 * min(5 * len(mean.counts) / mean.counts.sum(), 1)
    if (is_unlike | is_chance).all():
        raise NoLimitCycleError(
            "no two stretches of the recording are more alike than noise is; record for longer"
        )


def _bursts(spikes: Cycles, signals: Array, channels: Channels) -> Cycles | None:
    """Return the cycles of the bursts, if the spikes come in bursts that repeat."""
    try:
        period, _ = find_period(spikes.time, spikes.steady[None].astype(float), None)
        bursts = align(spikes.time, signals, channels, period)
    except NoLimitCycleError:
        return None
    is_alike = np.max(bursts.scatter / bursts.scales) < 0.12
    return bursts if is_alike and bursts.lost_share < spikes.lost_share / 2 else None


def _like_parts(cycles: Cycles) -> int:
    """Return into how many nearly equal parts the mean cycle falls."""
    shape = cycles.mean.at(np.arange(720) / 720) / cycles.scales[:, None]
    power = np.sum(np.abs(np.fft.rfft(shape)[:, 1:]) ** 2, axis=0)
    return max(n for n in range(1, 13) if power[n - 1 :: n].sum() >= 0.95 * power.sum())


def _pattern_length(cycles: Cycles) -> int:
    """Return after how many cycles their differences repeat, by an analysis of variance."""
    numbers = np.flatnonzero(cycles.used & cycles.measured & (cycles.coverage > 0.8))
    if len(numbers) < 4:
        return 1
    offsets = np.nan_to_num(cycles.levels) / cycles.scales[:, None]
    shapes = (cycles.departures(8)[0] + offsets[..., None])[cycles.oscillates]
    traits = np.hstack([*shapes, cycles.lengths[:, None] / cycles.period])[numbers]
    least = max(0.007, cycles.graininess)
    best = 1e-4
    length = 1
    for count in range(2, min(_MOST_BUMPS, len(numbers) // 2) + 1):
        size, chance = _pattern(traits, numbers % count, count)
        if size > least and chance < best:
            best = chance / 100
            length = count
    return length


def _pattern(traits: Array, turns: IntArray, count: int) -> tuple[float, float]:
    """Return the RMS difference between cycles that take turns, and the chance of one so large."""
    slow = ndimage.uniform_filter1d(traits, 4 * count, axis=0, mode="reflect")
    varying = traits - (slow if len(traits) >= 8 * count else traits.mean(axis=0))
    members = turns[:, None] == np.arange(count)
    pattern = members @ (members.T @ varying / np.maximum(members.sum(axis=0), 1)[:, None])
    between = np.mean(pattern**2)
    within = np.mean((varying - pattern) ** 2)
    if between < within:
        return 0.0, 1.0
    # The traits move together; take them for two independent ones.
    freedom = 2 * (count - 1), 2 * (len(traits) - count)
    ratio = between / freedom[0] / max(within / freedom[1], 1e-6 * between / freedom[1])
    return float(np.sqrt(between)), float(stats.f.sf(ratio, *freedom))
