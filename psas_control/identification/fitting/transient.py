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

_MOST_CYCLES = 40
_MOST_SAMPLES = 1000
_NEAR = 0.25  # of the peak-to-peak


@dataclass(frozen=True, eq=False)
class Transient:
    """The samples up to a little after the oscillation has settled.

    Attributes
    ----------
    time, values
        Time is in periods.
    weights
        What each error is multiplied by; zero for a missing value or an outlier.
    departure, noise
        The weighted sums of squares of the distance from the steady oscillation, and of noise.
    share
        The number of samples over that of the steady ones, at most 1.
    """

    time: Array
    values: Array
    weights: Array
    departure: float
    noise: float
    share: float

    def errors(self, system: SwitchingSystem, state: Array) -> Array:
        """Return the weighted errors of a run from a state."""
        try:
            run = switching_response(
                system, self.time, 0, state, max_switches=8 * _MOST_CYCLES, squeeze=False
            )
        except SimulationError:
            return np.ones(self.values.size)
        return (self.weights * (run.outputs - self.values)).ravel()


def refit_to_transient(target: Target, arcs: Arcs, cycles: Cycles, signals: Array) -> Arcs | None:
    """Refit two arcs to the cycle and the approach to it; None if there is none that they follow.

    A run of the model is fitted to the samples. Where the process is too unlike the model for
    that, the rate at which its amplitude settles still gives the multiplier.
    """
    blur = target.coarser(64)
    allowed = np.hypot(1.1 * blur.error(arcs), 0.005)
    if transient := _find_transient(cycles, signals):
        refit = _following(target, arcs, transient, blur.error(arcs))
        if refit and blur.error(refit) <= allowed:
            return refit
    if multiplier := settling_rate(cycles):
        refit = target.refine(vector_of(arcs), steps=30, multiplier=multiplier)
        if (
            blur.error(refit) <= allowed
            and abs(refit.log_multiplier / np.log(multiplier) - 1) < 0.1
        ):
            return refit
    return None


def _find_transient(cycles: Cycles, signals: Array) -> Transient | None:
    """Return the start of the recording, if it lies clearly off the cycle."""
    time = (cycles.time - cycles.marks[np.argmax(cycles.measured)]) / cycles.period
    rows = np.flatnonzero((time > -_MOST_CYCLES) & (time < 1.5))
    stride = len(rows) // _MOST_SAMPLES + 1
    if len(rows := rows[::stride]) < 16:
        return None
    time = time[rows]
    values = signals[:, rows] - _steady_drift(cycles, cycles.time[rows])
    gaps = np.nan_to_num(values - cycles.mean.at(time % 1))
    lasting = ndimage.median_filter(gaps, (1, 5), mode="mirror")
    scales = cycles.scales[:, None]
    scatter = cycles.scatter[:, None]
    envelope = np.maximum.accumulate(np.abs(lasting / scales).max(axis=0)[::-1])[::-1]
    least = max(0.03, 5 * np.max(scatter / scales), 3 * envelope[np.searchsorted(time, 0.5) - 1])
    if envelope[0] <= least:
        return None
    is_sound = np.abs(gaps - lasting) < 5 * scatter + (0.3 * envelope + 0.05) * scales
    # Far from the cycle two modes are only a rough model, so those samples count for less.
    weights = (is_sound & ~np.isnan(values)) / (1 + envelope / _NEAR) / scales / np.sqrt(len(rows))
    departure, noise = (float(np.sum((weights * x) ** 2)) for x in (gaps, scatter))
    share = min(stride * len(rows) / cycles.steady.sum(), 1.0)
    return Transient(time, np.nan_to_num(values), weights, departure, noise, share)


def _steady_drift(cycles: Cycles, time: Array) -> Array:
    """Continue the steady cycles' drift backwards, as a straight line."""
    some = np.flatnonzero(cycles.steady)[:: cycles.steady.sum() // 1000 + 1]
    start = cycles.time[some[0]]
    slopes, levels = np.polyfit(
        (cycles.time[some] - start) / cycles.period, cycles.baseline[:, some].T, 1
    )
    return levels[:, None] + np.outer(slopes, (time - start) / cycles.period)


def _following(target: Target, arcs: Arcs, transient: Transient, misfit: float) -> Arcs | None:
    """Fit the arcs and an initial state; None if the run then misses much of the transient."""
    vector = np.append(vector_of(arcs), _first_state(arcs, transient))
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
    return refit if missed - misfit**2 < 0.1 * transient.departure + 1.1 * transient.noise else None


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
