"""The figures of a sampled run. Its first output time is its start, and the others are measured."""

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import frozen
from psas_control.controllers.controller import Controller
from psas_control.evaluation.metrics import Steady, ranges_of
from psas_control.evaluation.outcome import Outcome, SampledCycle, Status
from psas_control.evaluation.scenario import Scenario
from psas_control.evaluation.specification import Specification
from psas_control.simulation.response import SwitchingResponse

FINE = 2000  # With more samples than this in a period, fewer and shorter runs will do.


def measured(
    run: SwitchingResponse, controller: Controller, specification: Specification
) -> Outcome:
    """Return an `Outcome` that holds the oscillation measured in a simulated `run`.

    The metrics are taken over the run's whole periods. No multipliers are computed.
    """
    is_late = run.switch_times >= run.t[1]
    entries = np.flatnonzero(run.switch_modes[is_late] == 0)
    if len(entries) < 2:
        return Outcome(Status.STOPS)
    switch_times = run.switch_times[is_late][entries[0] : entries[-1] + 1]
    span = switch_times[-1] - switch_times[0]
    period = float(span / (len(entries) - 1))
    duty = float(np.diff(switch_times)[::2].sum() / span)
    half_step = (run.t[2] - run.t[1]) / 2
    has_generator = getattr(controller, "rhythm", None) == "controller"
    if has_generator:
        # A generator's phase advances evenly. Its modes tell the time only to within a sample.
        duty = 0.5
        if abs(period - specification.period) * (len(entries) - 1) < 3 * half_step:
            period = specification.period

    inside = (run.t > switch_times[0] - half_step) & (run.t < switch_times[-1] - half_step)
    outputs = run.y[specification.outputs][:, inside]
    phases = run.t[inside] / period
    steady = Steady(outputs, phases, np.full(len(phases), 1 / len(phases)))
    input_ranges = ranges_of(run.controls[:, inside])
    output_ranges = ranges_of(outputs)
    all_ranges = ranges_of(run.y[:, 1:])
    if has_generator and specification.waveform is None:
        output_ranges = _sine_ranges(
            run.y[specification.outputs, 1:], 4 * np.pi * half_step / period
        )
        all_ranges[specification.outputs] = output_ranges
    metrics = steady.metrics(period, duty, output_ranges, input_ranges, specification)

    cycle = SampledCycle(
        period,
        multipliers=frozen(np.array([np.nan])),
        output_range=frozen(all_ranges),
        control_range=frozen(ranges_of(run.controls[:, 1:])),
    )
    return Outcome(Status.PASSES, cycle, sampled=metrics, state=run.x[:, -1], mode=end_mode(run))


def _sine_ranges(samples: Array, angle: float) -> Array:
    """Return the least and the greatest value of each nearly sinusoidal row of `samples`.

    A peak may lie between samples, so its height is estimated by fitting a sine to the three
    nearest samples. The sine's phase advances by `angle` radians per sample.
    """
    peaks = []
    for signals in (-samples, samples):
        top = signals[:, 1:-1].argmax(axis=1)[:, None] + np.arange(3)
        before, middle, after = np.take_along_axis(signals, top, axis=1).T
        cosine = (2 * middle - before - after) / (2 - 2 * np.cos(angle))
        sine = (before - after) / (2 * np.sin(angle))
        # A peak lies within half a sample, which bounds what noise or a trend can add.
        rise = np.minimum(
            np.hypot(cosine, sine) - cosine,
            np.ptp(signals, axis=1) / 2 * (1 / np.cos(angle / 2) - 1),
        )
        peaks.append(middle + rise)
    return np.transpose(peaks) * [-1, 1]


def end_mode(run: SwitchingResponse) -> int:
    """Return the mode in which to resume `run`.

    The resumed run repeats the last sample, so this is the mode just before that sample.
    """
    return int(run.modes[-2])


def cycle_ranges(run: SwitchingResponse, output: int) -> Array:
    """Return the least and the greatest value of an output in each whole cycle.

    The result has shape (cycle, 2).
    """
    entries = np.flatnonzero(np.diff(run.modes[1:]) < 0) + 2
    y = run.y[output]
    return np.column_stack([each.reduceat(y, entries)[:-1] for each in (np.minimum, np.maximum)])


def amplitude_between_samples(
    controller: Controller, scenario: Scenario, outcome: Outcome
) -> float:
    """Return a sampled oscillation's amplitude, including any peaks between the samples."""
    count = 2 * FINE if scenario.is_linear else FINE // 3
    times = np.linspace(0, 1.05 * scenario.specification.period, count)
    run = scenario.run(controller, times, outcome.state, outcome.mode)
    return float(np.ptp(run.y[scenario.specification.output]) / 2)
