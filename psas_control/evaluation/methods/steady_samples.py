"""What a controller achieves through a zero-order hold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import NoLimitCycleError, SimulationError
from psas_control.base.exponential import Hold
from psas_control.base.linalg import affine_map, balancing, rescaled
from psas_control.controllers.controller import SwitchingController, settled_loop_state
from psas_control.evaluation.methods.locked_cycles import locks_near
from psas_control.evaluation.metrics import Metrics, Steady
from psas_control.evaluation.specification import Specification
from psas_control.model.plant import Plant, fed_back, plants_by_mode
from psas_control.simulation.digital.sampled import sampled_response
from psas_control.simulation.response import SwitchingResponse

# Along the line through the two equilibria. Unlike distances arrive in unlike phases.
START_SHARES = (0.49, 0.0, 1.3, -2.1, 7.0, -19.0, 53.0, -170.0)
FINE = 2000  # With more samples than this in a period, fewer and shorter runs will do.
# After either, a run counts as steady.
TIME_CONSTANTS = 20
MOST_SETTLING_SAMPLES = 1e6


@dataclass(frozen=True, eq=False)
class SteadySamples:
    """The steady oscillations reached from several starts, as seen at the samples.

    Attributes
    ----------
    runs
        The first starts on the locked cycle that is nearest to the specification.
    rival
        The run that is furthest from the specification, if it is another oscillation that fails it.
    state
        Where the first run ends.
    amplitude_between
        The first run's amplitude when the output between the samples is counted too.
    is_bounded
        Whether it is proved that no run diverges: with one gain for both modes the loop is a
        stable linear system, and the switching only picks between two bounded inputs.
    """

    runs: tuple[Metrics, ...]
    rival: Metrics | None
    state: Array
    amplitude_between: float
    is_bounded: bool


def steady_samples(
    plant: Plant | Sequence[Plant], controller: Any, wanted: Specification
) -> SteadySamples:
    """Run the digital loop until it is steady, and measure it."""
    assert wanted.dt is not None
    modes = zip(plants_by_mode(plant, 2), controller.K, controller.d, strict=True)
    maps = np.array([fed_back(*Hold(p.A, p.B).matrices(wanted.dt), K, d) for p, K, d in modes])
    radius = np.abs(np.linalg.eigvals(maps[..., :-1])).max()
    if not radius < 1:
        raise NoLimitCycleError(f"sampled at dt = {wanted.dt:g}, these gains are unstable")
    times, has_settled = steady_times(wanted.period, wanted.dt, radius)
    locked, distant = _starts(maps, controller, wanted)
    # A run that has not settled would pass for a rival.
    starts = locked if locked and not has_settled else locked + distant
    one_period = np.append(0, times[1] + np.linspace(0, wanted.period * 1.05, 2 * FINE))
    try:
        responses = [sampled_response(plant, controller, times, x, dt=wanted.dt) for x in starts]
        between = sampled_response(plant, controller, one_period, starts[0], dt=wanted.dt)
    except SimulationError as error:
        raise NoLimitCycleError(f"in the sampled loop, {error}") from None
    runs = [sampled_metrics(response, wanted) for response in responses]
    rivals = [run for run in runs if run.misses(wanted) and not runs[0].misses(wanted)]
    rival = max(rivals, key=lambda run: max(run.errors(wanted).values()), default=None)
    is_bounded = isinstance(controller, SwitchingController) and np.array_equal(*maps[..., :-1])
    amplitude = float(np.ptp(between.y[wanted.output, 1:]) / 2)
    return SteadySamples(tuple(runs), rival, responses[0].x[:, -1], amplitude, is_bounded)


def steady_times(
    period: float, dt: float, radius: float, most_periods: float = np.inf
) -> tuple[Array, bool]:
    """Return time 0 and then the samples of some steady periods, and whether they are steady.

    `radius` is the factor by which an error shrinks in a sample.
    """
    samples = period / dt
    settling = TIME_CONSTANTS / -math.log(max(radius, 1e-9)) if radius < 1 else np.inf
    patience = min(max(MOST_SETTLING_SAMPLES, 20 * samples), most_periods * samples)
    first = math.ceil(min(settling, patience) + (10 if samples < FINE else 1) * samples)
    window = np.clip(2 * FINE, 3 * samples, 40 * samples)
    late = np.arange(first, first + window, math.ceil(samples / (10 * FINE)))
    return dt * np.append(0, late), settling <= patience


def _starts(maps: Array, controller: Any, wanted: Specification) -> tuple[list[Array], list[Array]]:
    """Return a state on each locked cycle, whose basin may be small, and some far from any."""
    maps = affine_map(maps)
    units = balancing(np.abs(maps).max(axis=0))
    locks = locks_near(rescaled(maps, units), np.array(wanted.sample_counts))
    scales = units[:-1] / units[-1]
    normal, level = controller.surface
    is_locked = locks.clearances(normal * scales, level, controller.hysteresis) > 0
    locked = scales * locks.after[is_locked, 0]
    ends = np.linalg.solve(np.eye(len(scales)) - maps[:, :-1, :-1], maps[:, :-1, -1:])[..., 0]
    shares = START_SHARES if sum(wanted.sample_counts) < FINE else START_SHARES[:1]
    distant = ends[0] + np.outer(shares, ends[1] - ends[0])
    return [*settled_loop_state(controller, locked)], [*settled_loop_state(controller, distant)]


def sampled_metrics(response: SwitchingResponse, wanted: Specification) -> Metrics:
    """Measure over the whole periods that lie after the second output time."""
    is_late = response.switch_times >= response.t[1]
    times = response.switch_times[is_late]
    modes = response.switch_modes[is_late]
    entries = np.flatnonzero(modes == 0)
    if len(entries) < 2:
        raise NoLimitCycleError("the sampled loop stops switching")
    times = times[entries[0] : entries[-1] + 1]
    span = times[-1] - times[0]
    period = span / (len(entries) - 1)
    duty = np.diff(times)[::2].sum() / span
    half_step = (response.t[2] - response.t[1]) / 2
    inside = (response.t > times[0] - half_step) & (response.t < times[-1] - half_step)
    outputs = response.y[wanted.outputs][:, inside]
    phases = response.t[inside] / period
    steady = Steady(outputs, phases, np.full(len(phases), 1 / len(phases)))
    ranges = ranges_of(outputs), ranges_of(response.controls[:, inside])
    return steady.metrics(float(period), float(duty), *ranges, wanted)


def ranges_of(signals: Array) -> Array:
    """Return the least and the greatest value of each row, (signal, 2)."""
    return np.column_stack([signals.min(axis=1), signals.max(axis=1)])
