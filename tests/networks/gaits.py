"""Gaits, and how far a simulated pattern is from one."""

import numpy as np

import psas_control as psas
from psas_control.networks.patterns.pattern import design_pattern
from psas_control.phase.on_cycle import wrapped

GAITS = {"walk": [0, 0.5, 0.75, 0.25], "trot": [0, 0.5, 0.5, 0], "bound": [0, 0, 0.5, 0.5]}
STRIDES = 40


def output_timing(network, start, period):
    """Return the lags and periods of the outputs' last upward zero crossings, not of switches."""
    times = period * np.append(0, np.linspace(STRIDES - 3, STRIDES, 3001))
    outputs = psas.switching_response(network, times, initial_state=start).outputs
    lags, periods = [], []
    for y in np.array(outputs)[:: len(outputs) // len(network.systems)]:
        k = np.flatnonzero((y[:-1] < 0) & (y[1:] >= 0))[-2:]
        before, last = times[k] - y[k] * (times[k + 1] - times[k]) / (y[k + 1] - y[k])
        lags.append(last / period)
        periods.append(last - before)
    return np.array(lags) - lags[0], np.array(periods)


def gait_errors(leg, lags, count, size, seed=0):
    """Return each random start's worst error in a lag, in cycles, and in a relative period."""
    network = design_pattern(leg, lags).system
    swings = np.abs(leg.cycle.states(np.linspace(0, leg.period, 200))).max(axis=1)
    box = size * np.tile(swings, len(lags))
    errors = []
    for start in np.random.default_rng(seed).uniform(-box, box, (count, len(box))):
        found, periods = output_timing(network, start, leg.period)
        errors.append([np.abs(wrapped(found - lags)).max(), np.abs(periods / leg.period - 1).max()])
    return np.array(errors).T
