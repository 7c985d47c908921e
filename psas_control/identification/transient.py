"""Use the approach to the cycle to fix the poles, of which the cycle alone says little."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from psas_control.engine.arrays import Array
from psas_control.identification.arc_fit import Target, bounds, minimise
from psas_control.identification.arcs import Arcs
from psas_control.identification.cycles import Cycles
from psas_control.identification.oscillator import hidden_pair
from psas_control.identification.search import vector_of
from psas_control.model.errors import SimulationError
from psas_control.model.system import SwitchingSystem
from psas_control.simulation.exact import switching_response

_MOST_CYCLES = 40
_MOST_SAMPLES = 1500


@dataclass(frozen=True, eq=False)
class Transient:
    """The samples up to a little after the oscillation has settled; time is in periods.

    `weights` scale each error, and are zero where a value is missing. `departure` is the
    weighted distance from the steady oscillation, and `share` the count of samples over the count
    of steady ones.
    """

    time: Array
    values: Array
    weights: Array
    departure: float
    share: float

    def errors(self, system: SwitchingSystem, state: Array) -> Array:
        try:
            run = switching_response(
                system, self.time, 0, state, max_switches=8 * _MOST_CYCLES, squeeze=False
            )
        except SimulationError:
            return np.ones(self.values.size)
        return (self.weights * (run.outputs - self.values)).ravel()


def find_transient(cycles: Cycles, signals: Array) -> Transient | None:
    """Return the start of the recording, if it lies clearly off the cycle."""
    first, period = int(np.argmax(cycles.measured)), cycles.period
    time = (cycles.time - cycles.marks[first]) / period
    rows = np.flatnonzero((time > -_MOST_CYCLES) & (time < 1.5))
    share, rows = len(rows) / cycles.steady.sum(), rows[:: len(rows) // _MOST_SAMPLES + 1]
    if len(rows) < 16:
        return None
    time, values = time[rows], signals[:, rows] - _steady_drift(cycles, cycles.time[rows])
    gaps = np.nan_to_num(values - cycles.mean.at(time % 1)) / cycles.scales[:, None]
    lasting = ndimage.median_filter(gaps, (1, 5), mode="mirror")
    envelope = np.maximum.accumulate(np.abs(lasting).max(axis=0)[::-1])[::-1]
    noise = float(np.max(cycles.scatter / cycles.scales))
    if envelope[0] < max(0.03, 5 * noise, 3 * envelope[np.searchsorted(time, 0.5) - 1]):
        return None
    is_sound = ~np.isnan(values) & (np.abs(gaps - lasting) < 5 * noise + 0.3 * envelope + 0.05)
    # Far from the cycle a model with two modes is only rough, so those samples count for less.
    weights = is_sound / (1 + envelope / 0.2) / cycles.scales[:, None] / np.sqrt(len(rows))
    departure = float(np.linalg.norm(weights * gaps * cycles.scales[:, None]))
    return Transient(time, np.nan_to_num(values), weights, departure, min(share, 1.0))


def _steady_drift(cycles: Cycles, time: Array) -> Array:
    """Continue the steady cycles' drift backwards, as a straight line."""
    some = np.flatnonzero(cycles.steady)[:: cycles.steady.sum() // 1000 + 1]
    start = cycles.time[some[0]]
    slopes, levels = np.polyfit(
        (cycles.time[some] - start) / cycles.period, cycles.baseline[:, some].T, 1
    )
    return levels[:, None] + np.outer(slopes, (time - start) / cycles.period)


def with_transient(target: Target, arcs: Arcs, transient: Transient) -> Arcs | None:
    """Refit two arcs to the cycle and to a run of their system from a fitted initial state.

    Returns None if no such run follows the transient without spoiling the cycle.
    """
    vector = np.append(vector_of(arcs), _first_state(arcs, transient))
    lower, upper = bounds(2)
    limits = np.append(lower, [-1e6, -1e6]), np.append(upper, [1e6, 1e6])
    noise = target.error(arcs)
    blur = target.coarser(64)
    allowed = np.hypot(1.15 * blur.error(arcs), 0.004)

    def residuals(vector: Array, weight: float) -> Array:
        arcs, errors = target.solve(vector[:6])
        run = transient.errors(hidden_pair(arcs).system(1.0), vector[6:])
        return np.concatenate([errors, weight * run])

    for weight in np.sqrt(transient.share) * np.array([1, 0.25]):
        vector = minimise(lambda v, w=weight: residuals(v, w), vector, limits, steps=20)  # type: ignore[misc]
        refit, errors = target.solve(vector[:6])
        missed = np.sum(residuals(vector, 1)[len(errors) :] ** 2)
        if missed - noise**2 > 0.25 * transient.departure**2:
            return None
        if blur.error(refit) <= allowed:
            return refit
    return None


def _first_state(arcs: Arcs, transient: Transient) -> Array:
    """Try states around the cycle, and those that the first sample suggests."""
    oscillator = hidden_pair(arcs)
    system = oscillator.system(1.0)
    around = oscillator.states.at(transient.time[0] + np.array([0, 0.12, -0.12, 0.3, -0.3, 0.5])).T
    states = [size * state for size in (0.1, 0.5, 1.7, 5) for state in around]
    for mode in system.modes:
        seen = transient.values[:, 0] - mode.c
        states += [
            near + np.linalg.pinv(mode.C, 1e-3) @ (seen - mode.C @ near) for near in around[:3]
        ]
    return min(states, key=lambda state: np.linalg.norm(transient.errors(system, state)))
