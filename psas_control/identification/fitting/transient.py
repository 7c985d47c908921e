"""Use the approach to the cycle to fix the poles, of which the cycle alone says little."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from psas_control.base.arrays import Array
from psas_control.base.errors import SimulationError
from psas_control.identification.fitting.arc_fit import Target, bounds, minimise
from psas_control.identification.fitting.arc_search import vector_of
from psas_control.identification.fitting.curve import Arcs
from psas_control.identification.fitting.oscillator import hidden_pair
from psas_control.identification.signal.cycles import Cycles
from psas_control.identification.signal.settling import settling_rate
from psas_control.model.systems.system import SwitchingSystem
from psas_control.simulation.exact import switching_response

_MOST_CYCLES = 40  # Of the transient, counted back from where it ends.
_MOST_SAMPLES = 1000  # The transient is thinned to this many.
_NEAR = 0.25  # At this distance from the cycle, in peak-to-peaks, an error's weight is halved.


@dataclass(frozen=True, eq=False)
class Transient:
    """The start of a recording, until a little after the oscillation has settled.

    Attributes
    ----------
    time, values
        The samples, with time counted in periods.
    weights
        The weight of each sample's error; zero for a missing value or an outlier.
    departure, noise
        `departure` is the weighted sum of the squared distances from the samples to the steady
        oscillation. `noise` is the value that this sum would have from noise alone.
    share
        The number of samples here divided by the number in the steady cycles, capped at 1.
    """

    time: Array
    values: Array
    weights: Array
    departure: float
    noise: float
    share: float

    def errors(self, system: SwitchingSystem, state: Array) -> Array:
        """Return the weighted differences between the system's run from `state` and the samples.

        If the simulation fails, every entry is 1.
        """
        try:
            run = switching_response(
                system, self.time, 0, state, max_switches=8 * _MOST_CYCLES, squeeze=False
            )
        except SimulationError:
            return np.ones(self.values.size)
        return (self.weights * (run.outputs - self.values)).ravel()


def refit_to_transient(target: Target, arcs: Arcs, cycles: Cycles, signals: Array) -> Arcs | None:
    """Return the two arcs refitted to both the mean cycle and the transient, or None on failure.

    First a simulated run of the model is fitted to the transient's samples. If that fit fails, the
    model's Floquet multiplier is instead matched to the settling rate of the measured amplitude.
    """
    coarse = target.coarser(64)
    allowed = np.hypot(1.1 * coarse.error(arcs), 0.005)
    if transient := _find_transient(cycles, signals):
        refit = _fit_to_run(target, arcs, transient, coarse.error(arcs))
        if refit and coarse.error(refit) <= allowed:
            return refit
    if multiplier := settling_rate(cycles):
        refit = target.refine(vector_of(arcs), steps=30, multiplier=multiplier)
        is_close = coarse.error(refit) <= allowed
        if is_close and abs(refit.log_multiplier / np.log(multiplier) - 1) < 0.1:
            return refit
    return None


def _find_transient(cycles: Cycles, signals: Array) -> Transient | None:
    """Return the recording's initial transient, or None if there is no clear one."""
    # Time is counted in periods from the start of the first steady cycle.
    time = (cycles.time - cycles.marks[np.argmax(cycles.measured)]) / cycles.period
    rows = np.flatnonzero((time > -_MOST_CYCLES) & (time < 1.5))
    stride = len(rows) // _MOST_SAMPLES + 1
    rows = rows[::stride]
    if len(rows) < 16:
        return None
    time = time[rows]
    values = signals[:, rows] - _steady_drift(cycles, cycles.time[rows])
    gaps = np.nan_to_num(values - cycles.mean.at(time % 1))
    lasting = ndimage.median_filter(gaps, (1, 5), mode="mirror")  # Without outliers.
    scales = cycles.scales[:, None]
    scatter = cycles.scatter[:, None]
    distances = np.abs(lasting / scales).max(axis=0)
    envelope = np.maximum.accumulate(distances[::-1])[::-1]  # The greatest distance still to come.
    settled = envelope[np.searchsorted(time, 0.5) - 1]
    if envelope[0] <= max(0.03, 5 * np.max(scatter / scales), 3 * settled):
        return None
    is_sound = np.abs(gaps - lasting) < 5 * scatter + (0.3 * envelope + 0.05) * scales
    # Far from the cycle two modes are only a rough model, so those samples count for less.
    weights = (is_sound & ~np.isnan(values)) / (1 + envelope / _NEAR) / scales / np.sqrt(len(rows))
    departure = float(np.sum((weights * gaps) ** 2))
    noise = float(np.sum((weights * scatter) ** 2))
    share = min(stride * len(rows) / cycles.steady.sum(), 1.0)
    return Transient(time, np.nan_to_num(values), weights, departure, noise, share)


def _steady_drift(cycles: Cycles, time: Array) -> Array:
    """Return each channel's baseline drift, extrapolated linearly from the steady cycles."""
    stride = cycles.steady.sum() // 1000 + 1
    rows = np.flatnonzero(cycles.steady)[::stride]
    start = cycles.time[rows[0]]
    periods = (cycles.time[rows] - start) / cycles.period
    slopes, levels = np.polyfit(periods, cycles.baseline[:, rows].T, 1)
    return levels[:, None] + np.outer(slopes, (time - start) / cycles.period)


def _fit_to_run(target: Target, arcs: Arcs, transient: Transient, misfit: float) -> Arcs | None:
    """Return the arcs refitted so that their model also reproduces the recorded transient.

    The result is None if the simulated transient still differs much from the recorded one.
    `misfit`, the arcs' error on the steady cycle, is not held against them.
    """
    # The first six unknowns describe the arcs, and the last two are the initial state.
    vector = np.append(vector_of(arcs), _initial_state(arcs, transient))
    lower, upper = bounds(2)
    limits = np.append(lower, [-1e6, -1e6]), np.append(upper, [1e6, 1e6])
    coarse = target.coarser(512)

    def residuals(vector: Array) -> Array:
        arcs, errors = coarse.solve(vector[:6])
        run = transient.errors(hidden_pair(arcs).system(1.0), vector[6:])
        return np.concatenate([errors, np.sqrt(transient.share) * run])

    vector = minimise(residuals, vector, limits, steps=15)
    refit = target.solve(vector[:6])[0]
    missed = np.sum(transient.errors(hidden_pair(refit).system(1.0), vector[6:]) ** 2)
    allowed = 0.1 * transient.departure + 1.1 * transient.noise
    return refit if missed - misfit**2 < allowed else None


def _initial_state(arcs: Arcs, transient: Transient) -> Array:
    """Return a first guess of the model's state at the start of the recorded transient.

    Several states are tried, and the one whose run follows the transient best wins. The trials
    include states inside and outside the cycle, and states whose outputs match the first sample.
    """
    oscillator = hidden_pair(arcs)
    system = oscillator.system(1.0)
    phases = transient.time[0] + np.array([0, 0.12, -0.12, 0.3, -0.3, 0.5])
    around = oscillator.states.at(phases).T
    states = [size * state for size in (0.1, 0.5, 1.7, 5) for state in around]
    for mode in system.modes:
        seen = transient.values[:, 0] - mode.c
        states += [
            near + np.linalg.pinv(mode.C, 1e-3) @ (seen - mode.C @ near) for near in around[:3]
        ]
    return min(states, key=lambda state: np.linalg.norm(transient.errors(system, state)))
