"""Sampled runs from rest, for what no formula covers: regulators, nonlinear plants and noise."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import wraps

import numpy as np

from psas_control import policy
from psas_control.base.errors import SimulationError
from psas_control.controllers.controller import Controller, sensors_of, surface_of
from psas_control.evaluation.methods.measurement import FINE, cycle_ranges, end_mode, measured
from psas_control.evaluation.outcome import Outcome, Status
from psas_control.evaluation.scenario import Scenario
from psas_control.evaluation.specification import allowed_error, with_limits
from psas_control.model.nonlinear_plant import NotFiniteError
from psas_control.simulation.response import SwitchingResponse

STEADY = 0.003  # The change over two windows, in amplitudes, at which a run counts as settled.
RESOLUTION = 1e-5  # Of a sensor, as a share of its swing: far above rounding, and harmless.

Method = Callable[[Controller, Scenario], Outcome]


class _RunawayError(Exception):
    """Raised when a simulated output grows far beyond its specified amplitude."""


def _reporting_failures(method: Method) -> Method:
    """Wrap `method` so that a failed simulation returns a failing `Outcome` and does not raise."""

    @wraps(method)
    def reporting(controller: Controller, scenario: Scenario) -> Outcome:
        try:
            return method(controller, scenario)
        except (SimulationError, _RunawayError):
            return Outcome(Status.DIVERGES)
        except NotFiniteError as error:
            return Outcome(Status.NO_CYCLE, detail=str(error))

    return reporting


@_reporting_failures
def settled(controller: Controller, scenario: Scenario) -> Outcome:
    """Simulate the loop from rest until it is steady, and return the measured oscillation.

    The run proceeds in windows of a few periods. It stops when two consecutive windows have the
    same output range, or when the time allowed for settling is up. The last window is measured.
    """
    before = np.zeros((0, 2))
    for window in _windows(controller, scenario):
        ranges = cycle_ranges(window, scenario.specification.output)
        both = np.vstack([before, ranges])
        if len(before) and np.ptp(both, axis=0).max() <= STEADY * np.ptp(both) / 2:
            break
        before = ranges
    if scenario.specification.regulate:
        return _against_setpoints(window, controller, scenario)
    return measured(window, controller, scenario.specification)


@_reporting_failures
def held(controller: Controller, scenario: Scenario) -> Outcome:
    """Return an outcome that passes if a regulated loop, run from rest, holds its setpoints.

    The simulation proceeds in windows of a few periods, and stops once two windows in a row meet
    the setpoints. The outcome describes the last window.
    """
    has_held = False
    for window in _windows(controller, scenario):
        outcome = _against_setpoints(window, controller, scenario)
        if has_held and outcome:
            break
        has_held = bool(outcome)
    return outcome


@_reporting_failures
def held_for_long(controller: Controller, scenario: Scenario) -> Outcome:
    """Test whether the loop meets its setpoints for many cycles in a row.

    The plant must be linear. If it is far from nominal, the cycles vary chaotically, and a short
    test could pass by chance. The measurements are finely quantized, so that rounding errors cannot
    decide the result.
    """
    system = scenario.closed_loop(controller)
    first, second = system.modes
    shifted = 1j * scenario.specification.omega * np.eye(system.nstates) - first.A
    swings = np.linalg.solve(shifted, first.b - second.b)
    # Where the terms of the switching signal nearly cancel, the sensors must be that much finer.
    terms = swings[-scenario.plant.nstates :] * surface_of(controller).normal
    resolution = RESOLUTION * abs(terms.sum()) / np.abs(terms).sum()
    C, _, _ = sensors_of(controller, scenario.plant)
    scenario = replace(scenario, quantization=resolution * np.abs(C @ swings[: C.shape[1]]))
    (window,) = _windows(controller, scenario, policy.MARGIN_WINDOWS)
    return _against_setpoints(window, controller, scenario, is_trial=False)


@_reporting_failures
def under_noise(controller: Controller, scenario: Scenario) -> Outcome:
    """Simulate the loop with measurement noise, and return the outcome.

    The outcome passes if the average cycle meets the specification and the switching never
    chatters.
    """
    specification = scenario.specification
    dt = scenario.dt or specification.period / policy.NOISY_SAMPLES
    samples = round(specification.period / dt)
    first = 2 * policy.NOISY_PERIODS // 3 * samples
    times = dt * np.append(0, np.arange(first, policy.NOISY_PERIODS * samples, 1 + samples // FINE))
    run = replace(scenario, dt=dt).run(controller, times)
    outcome = measured(run, controller, specification)
    if not outcome:
        return outcome

    dwell_times = np.diff(run.switch_times[run.switch_times > times[1]])
    shorter_dwell = min(specification.duty, 1 - specification.duty) * specification.period
    if dwell_times.min() < policy.CHATTER_SHARE * shorter_dwell:
        return replace(outcome, status=Status.CHATTERS)

    mean_range = cycle_ranges(run, specification.output).mean(axis=0)
    metrics = replace(outcome.metrics, ranges=mean_range[None])
    # Noise on the input is no part of max_input, and any sampled run has the wider tolerance.
    miss = metrics.worst_miss(replace(with_limits(specification, None), dt=dt))
    return replace(outcome, status=Status.MISSES, detail=miss) if miss else outcome


def _windows(
    controller: Controller, scenario: Scenario, length: int = 1
) -> Iterator[SwitchingResponse]:
    """Simulate the loop from rest, and yield the run a few periods at a time.

    The caller can then stop a slow nonlinear simulation early. With a linear plant or a delay, only
    the end of the run is yielded, as one piece `length` times as long as usual.
    """
    specification = scenario.specification
    samples = math.ceil(policy.MEASURED_PERIODS * specification.period / scenario.step)
    count = policy.SETTLING_PERIODS // policy.MEASURED_PERIODS
    skipped = 0
    # A run that is begun again would forget the inputs that a delay has on their way.
    if scenario.plant.linear_parts or scenario.delay:
        skipped = samples * (count - 1)
        count = 1
    stride = math.ceil(samples / (20 * FINE))
    times = scenario.step * np.append(0, skipped + np.arange(1, length * samples + 1, stride))

    window = scenario.run(controller, times)
    for left in reversed(range(count)):
        swing = np.ptp(window.y[specification.output, 1:]) / 2
        if not swing < policy.RUNAWAY * specification.amplitude:
            raise _RunawayError
        yield window
        has_stalled = not len(window.switch_times)
        if has_stalled or not left:
            return
        window = scenario.run(controller, times, window.x[:, -1], end_mode(window))


def _against_setpoints(
    window: SwitchingResponse, controller: Controller, scenario: Scenario, is_trial: bool = True
) -> Outcome:
    """Return an outcome that passes if every cycle in `window` meets the setpoints.

    `window` is a part of a simulated run. If `is_trial` is true, the tolerances are tighter than
    those promised to the user. This leaves a safety margin for plants that were not tested.
    """
    specification = scenario.specification
    outcome = measured(window, controller, specification)
    ranges = cycle_ranges(window, specification.output)
    if not (outcome and len(ranges)):
        return Outcome(Status.STOPS)

    # Samples fall beside the peaks, and beside the switches.
    beside_peaks = (scenario.step * specification.omega) ** 2 / 8
    beside_switches = scenario.step / specification.period / (policy.MEASURED_PERIODS - 2)
    size_error, time_error = policy.TRIAL_ERRORS if is_trial else policy.PROMISED_ERRORS
    allowed = {
        "amplitude": size_error + beside_peaks,
        "offset": size_error + beside_peaks,
        "period": time_error + beside_switches,
        "lag": time_error,
        "waveform": allowed_error(specification, "waveform"),
    }
    cycles = [replace(outcome.metrics, ranges=each[None]) for each in ranges]
    figures = [each for cycle in cycles for each in cycle.comparisons(specification)]
    for name, limit in allowed.items():
        misses = [each for each in figures if each.name == name and not each.error <= limit]
        if misses:
            worst = max(misses, key=lambda miss: miss.error)
            return replace(outcome, status=Status.OFF_SETPOINT, detail=worst)
    return outcome
