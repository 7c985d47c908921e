"""What a controller achieves through a zero-order hold."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from psas_control.engine.arrays import Array
from psas_control.model.controller import SwitchingController
from psas_control.model.errors import NoLimitCycleError, SimulationError
from psas_control.model.hold import Hold
from psas_control.model.loop import closed_loop
from psas_control.model.plant import Plant
from psas_control.simulation.response import SwitchingResponse
from psas_control.simulation.sampled import sampled_response
from psas_control.synthesis.figures import Figures, distortion
from psas_control.synthesis.specification import Specification

# Along the line through the two equilibria. Unlike distances arrive in unlike phases.
START_SHARES = (0.49, 0.0, 1.3, -2.1, 7.0, -19.0, 53.0, -170.0)
# With this many samples in a period, it does not matter to which count the loop locks.
FINE = 2000
TIME_CONSTANTS, MOST_PERIODS = 20, 5000


@dataclass(frozen=True, eq=False)
class SampledLoop:
    """The steady oscillations reached from several starts, as seen at the samples.

    `is_bounded` says whether it is proved that no run diverges: with one gain for both modes
    the loop is a stable linear system, and the switching only picks between two bounded inputs.
    """

    runs: tuple[Figures, ...]
    is_bounded: bool

    @property
    def has_one_period(self) -> bool:
        periods = [run.period for run in self.runs]
        return max(periods) <= min(periods) * (1 + 1e-4)

    @property
    def peak_input(self) -> Array:
        return np.max([run.peak_input for run in self.runs], axis=0)


def sampled_loop(plant: Plant, controller: Any, wanted: Specification) -> SampledLoop:
    """Run the digital loop until it is steady, and measure it."""
    assert wanted.dt is not None
    samples = wanted.period / wanted.dt
    flow, push = Hold(plant.A, plant.B).matrices(wanted.dt)
    radius = np.abs(np.linalg.eigvals(flow + push @ controller.K)).max()
    if not radius < 1:
        raise NoLimitCycleError(f"sampled at dt = {wanted.dt:g}, these gains are unstable")
    settling = min(TIME_CONSTANTS / -math.log(max(radius, 1e-9)), MOST_PERIODS * samples)
    window = samples * np.clip(FINE / samples * 4, 3, 120)
    first = math.ceil(settling + (10 if samples < FINE else 1) * samples)
    stride = math.ceil(samples / (10 * FINE))
    times = wanted.dt * np.append(0, np.arange(first, first + window, stride))
    ends = [mode.equilibrium for mode in closed_loop(plant, controller).modes]
    if ends[0] is None or ends[1] is None:
        raise NoLimitCycleError("a mode of this loop has no equilibrium to drive it")
    runs = []
    for share in START_SHARES if samples < FINE else START_SHARES[:1]:
        start = ends[0] + share * (ends[1] - ends[0])
        try:
            response = sampled_response(plant, controller, times, start, dt=wanted.dt)
        except SimulationError as error:
            raise NoLimitCycleError(f"in the sampled loop, {error}") from None
        runs.append(_measured(response, wanted.output))
    is_bounded = isinstance(controller, SwitchingController) and np.array_equal(*controller.K)
    return SampledLoop(tuple(runs), is_bounded)


def _measured(response: SwitchingResponse, output: int) -> Figures:
    """Measure over the whole periods that lie after the second output time."""
    is_late = response.switch_times >= response.t[1]
    times, modes = response.switch_times[is_late], response.switch_modes[is_late]
    entries = np.flatnonzero(modes == 0)
    if len(entries) < 2:
        raise NoLimitCycleError("the sampled loop stops switching")
    times = times[entries[0] : entries[-1] + 1]
    span = times[-1] - times[0]
    period, duty = span / (len(entries) - 1), np.diff(times)[::2].sum() / span
    half_step = (response.t[2] - response.t[1]) / 2
    inside = (response.t > times[0] - half_step) & (response.t < times[-1] - half_step)
    signals = np.vstack([response.y[output], response.controls])[:, inside]
    ranges = np.column_stack([signals.min(axis=1), signals.max(axis=1)])
    phases = 2 * np.pi * response.t[inside] / period
    harmonics = distortion(signals[0], phases, np.full(len(phases), 1 / len(phases)))
    return Figures(float(period), float(duty), ranges, harmonics)
