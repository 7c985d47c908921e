"""Runs from rest, for the loops that no formula covers: trims, and nonlinear plants."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import NoLimitCycleError, SimulationError
from psas_control.evaluation.methods.steady_samples import FINE, SteadySamples, sampled_metrics
from psas_control.evaluation.specification import Specification, allowed_error
from psas_control.model.nonlinear_plant import AnyPlant, NotFiniteError
from psas_control.model.plant import Plant
from psas_control.simulation.digital.sampled import sampled_response
from psas_control.simulation.response import SwitchingResponse

# A run is measured over so many periods, and has so long to settle.
LAP = 5
MOST_PERIODS = 45
# The errors with which a regulated loop passes a trial.
HOLDS = 0.007
HOLDS_PERIOD = 0.004
STEADY = 0.003  # The change over two laps, in amplitudes, at which a run counts as settled.
RUNAWAY = 30  # Times the wanted amplitude.


def laps(
    plant: AnyPlant, controller: Any, wanted: Specification, dt: float, start: Array, **options: Any
) -> Iterator[SwitchingResponse]:
    """Yield stretches of one run, up to `MOST_PERIODS`. A linear plant goes straight to the last.

    Raises `NoLimitCycleError` if the run diverges.
    """
    count = math.ceil(LAP * wanted.period / dt)
    # A new stretch would forget the inputs that are on their way.
    is_single = isinstance(plant, Plant) or options.get("delay")
    skipped = count * (MOST_PERIODS // LAP - 1) if is_single else 0
    times = dt * np.append(0, skipped + np.arange(1, count + 1, math.ceil(count / (20 * FINE))))
    mode = None
    for _ in range(1 if is_single else MOST_PERIODS // LAP):
        try:
            lap = sampled_response(
                plant, controller, times, start, dt=dt, initial_mode=mode, **options
            )
        except SimulationError:
            raise NoLimitCycleError("the run diverges") from None
        except NotFiniteError as error:
            raise NoLimitCycleError(str(error)) from None
        if not np.ptp(lap.y[wanted.output, 1:]) < 2 * RUNAWAY * wanted.amplitude:
            raise NoLimitCycleError("the run diverges")
        yield lap
        if not len(lap.switch_times):  # It has stalled, and nothing will start it again.
            return
        start = lap.x[:, -1]
        mode = int(lap.modes[-2])


def settled_lap(run: Iterator[SwitchingResponse], output: int) -> SwitchingResponse:
    """Return the first lap whose cycles all repeat those of the lap before, or else the last."""
    before = np.zeros((0, 2))
    for lap in run:
        both = np.vstack([before, extents := cycle_extents(lap, output)])
        if len(before) and np.ptp(both, axis=0).max() <= STEADY * np.ptp(both) / 2:
            break
        before = extents
    return lap


def simulated_samples(
    plant: AnyPlant, controller: Any, wanted: Specification, dt: float, start: Array
) -> SteadySamples:
    """Measure the oscillation that a run settles on."""
    lap = settled_lap(laps(plant, controller, wanted, dt, start), wanted.output)
    times = np.linspace(
        0, 1.05 * wanted.period, 2 * FINE if isinstance(plant, Plant) else FINE // 3
    )
    between = sampled_response(
        plant, controller, times, lap.x[:, -1], dt=dt, initial_mode=int(lap.modes[-2])
    )
    amplitude = float(np.ptp(between.y[wanted.output]) / 2)
    return SteadySamples((sampled_metrics(lap, wanted),), None, lap.x[:, -1], amplitude, False)


def failure_to_hold(
    run: Iterator[SwitchingResponse], wanted: Specification, dt: float
) -> str | None:
    """Say how a regulated run fails to reach its setpoints and stay there, if it does."""
    held = 0
    failure = None
    try:
        for lap in run:
            failure = _miss(lap, wanted, dt)
            if (held := 0 if failure else held + 1) == 2:
                break
    except NoLimitCycleError as error:
        return str(error)
    return failure


def cycle_extents(lap: SwitchingResponse, output: int) -> Array:
    """Return the least and the greatest output in each whole cycle, (cycle, 2)."""
    entries = np.flatnonzero(np.diff(lap.modes[1:]) < 0) + 2
    y = lap.y[output]
    return np.column_stack([each.reduceat(y, entries)[:-1] for each in (np.minimum, np.maximum)])


def _miss(lap: SwitchingResponse, wanted: Specification, dt: float) -> str | None:
    try:
        metrics = sampled_metrics(lap, wanted)
    except NoLimitCycleError as error:
        return str(error)
    angle = dt * wanted.omega  # Samples fall beside the peaks, and beside the switches.
    allowed = dict.fromkeys(("amplitude", "offset"), HOLDS + angle**2 / 8)
    allowed["period"] = HOLDS_PERIOD + dt / wanted.period / (LAP - 2)
    allowed |= {"lag": HOLDS_PERIOD, "waveform": allowed_error(wanted, "waveform")}
    cycles = [replace(metrics, ranges=each[None]) for each in cycle_extents(lap, wanted.output)]
    if not cycles:
        return "the sampled loop stops switching"
    for name, limit in allowed.items():
        if not (miss := max(cycle.errors(wanted).get(name, 0) for cycle in cycles)) <= limit:
            return f"the {name} is still off by {100 * miss:.3g} % when the run ends"
    return None
