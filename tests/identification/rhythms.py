"""Recordings that are hard to fit: ragged rhythms, swinging periods and useless channels."""

import numpy as np
from scipy.signal import lfilter


def wandering(rng, count, memory):
    """Return noise of unit variance that forgets itself over `memory` samples."""
    rate = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - rate**2)], [1, -rate], rng.normal(size=count + 200))[200:]


def populations(seed, days=360):
    """Return daily counts of prey and predators, and the mean period, of about six days."""
    rng = np.random.default_rng(seed)
    time = np.arange(days) + rng.uniform(-0.12, 0.12, days)
    phase = time / rng.uniform(6, 7.5) + np.cumsum(rng.normal(0, 0.035, days))
    size = 0.45 * np.exp(0.5 * wandering(rng, days, 25))
    counts = [
        level * np.exp(size * np.cos(2 * np.pi * (phase - lag)) + 0.25 * wandering(rng, days, 20))
        * rng.lognormal(0, noise, days)
        for level, lag, noise in [(1, 0, 0.4), (20, 0.25, 0.25)]
    ]  # fmt: skip
    return time, np.array(counts), np.ptp(time) / (phase[-1] - phase[0])


def converter(kind, shortest=6.7e-6, longest=19.7e-6, cycles=2000, swings=2.0, step=2e-7):
    """Return times, a converter's signal whose period follows the mains, and each period."""
    mains = np.abs(np.sin(np.pi * swings * (np.arange(cycles) + 0.5) / cycles))
    lengths = shortest / (1 - (1 - shortest / longest) * mains**2)
    duty = shortest / lengths * 0.7 if kind == "boost" else 0.5 + 0.3 * mains
    starts = np.cumsum(lengths) - lengths
    corners = np.append(np.column_stack([starts, starts + duty * lengths]), lengths.sum())
    peaks = 0.1 + mains if kind == "boost" else np.ones(cycles)
    time = np.arange(0, lengths.sum(), step)
    current = np.interp(time, corners, np.append(np.column_stack([0 * peaks, peaks]), 0))
    if kind == "gate":
        return time, 12.0 * (np.gradient(current) > 0), lengths
    return time, current + (kind == "inverter") * 4 * np.interp(time, starts, mains), lengths


def useless_channel(kind, time, rng):
    count = len(time)
    if kind == "noise":
        return rng.normal(size=count)
    if kind == "walk":
        return np.cumsum(rng.normal(size=count))
    if kind == "slow noise":
        return wandering(rng, count, count / 40)
    if kind == "spikes":
        return 1e3 * (rng.random(count) < 0.01)
    if kind == "step":
        return 1.0 * (time > time[count // 2])
    if kind == "constant":
        return np.full(count, 3.3)
    kept = {"sparse": 30, "nearly empty": 3, "empty": 0}[kind]
    values = np.full(count, np.nan)
    values[rng.choice(count, kept, replace=False)] = rng.normal(size=kept)
    return values


USELESS = [
    "noise",
    "walk",
    "slow noise",
    "spikes",
    "step",
    "constant",
    "sparse",
    "nearly empty",
    "empty",
]
