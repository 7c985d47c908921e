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


def measured(run: SwitchingResponse, specification: Specification) -> Outcome:
    """Return a run's oscillation, with metrics over its whole periods and no multipliers."""
    is_late = run.switch_times >= run.t[1]
    entries = np.flatnonzero(run.switch_modes[is_late] == 0)
    if len(entries) < 2:
        return Outcome(Status.STOPS)
    switch_times = run.switch_times[is_late][entries[0] : entries[-1] + 1]
    span = switch_times[-1] - switch_times[0]
    period = float(span / (len(entries) - 1))
    duty = float(np.diff(switch_times)[::2].sum() / span)

    half_step = (run.t[2] - run.t[1]) / 2
    inside = (run.t > switch_times[0] - half_step) & (run.t < switch_times[-1] - half_step)
    outputs = run.y[specification.outputs][:, inside]
    phases = run.t[inside] / period
    steady = Steady(outputs, phases, np.full(len(phases), 1 / len(phases)))
    input_ranges = ranges_of(run.controls[:, inside])
    metrics = steady.metrics(period, duty, ranges_of(outputs), input_ranges, specification)

    cycle = SampledCycle(
        period,
        multipliers=frozen(np.array([np.nan])),
        output_range=frozen(ranges_of(run.y[:, 1:])),
        control_range=frozen(ranges_of(run.controls[:, 1:])),
    )
    return Outcome(Status.PASSES, cycle, sampled=metrics, state=run.x[:, -1], mode=end_mode(run))


def end_mode(run: SwitchingResponse) -> int:
    """Return the mode just before a run's last sample, which is the first of a run that goes on."""
    return int(run.modes[-2])


def cycle_ranges(run: SwitchingResponse, output: int) -> Array:
    """Return the least and the greatest value of an output in each whole cycle, (cycle, 2)."""
    entries = np.flatnonzero(np.diff(run.modes[1:]) < 0) + 2
    y = run.y[output]
    return np.column_stack([each.reduceat(y, entries)[:-1] for each in (np.minimum, np.maximum)])


def amplitude_between_samples(
    controller: Controller, scenario: Scenario, outcome: Outcome
) -> float:
    """Return a sampled oscillation's amplitude, counting the output between the samples too."""
    count = 2 * FINE if scenario.is_linear else FINE // 3
    times = np.linspace(0, 1.05 * scenario.specification.period, count)
    run = scenario.run(controller, times, outcome.state, outcome.mode)
    return float(np.ptp(run.y[scenario.specification.output]) / 2)
