"""Cycles and runs as points to draw, close enough to show fast arcs and with exact corners."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.stand_in import cycle_in
from psas_control.cycles.cycle import LimitCycle, largest_multiplier, orbit_of
from psas_control.cycles.search.fate import long_time
from psas_control.cycles.search.find import find_limit_cycles
from psas_control.engine.run import run
from psas_control.model.systems.hybrid import HybridSystem
from psas_control.model.systems.piecewise import PiecewiseSystem, catalogue_of
from psas_control.model.systems.system import SwitchingSystem, as_system

INSIDE = 0.25  # The inner run starts on the cycle, shrunk by this factor.
OUTSIDE = 1.6  # The outer run starts on the cycle, enlarged by this factor.
MOST_SWITCHES = 400
MOST_PAUSES = 4
TEN_TIME_CONSTANTS = 1e-9  # Of the slowest pole, as a share of `long_time`.
# Where an arc is sampled, as shares of its dwell time. It is fastest just after its switch.
AGES = np.linspace(0, 1, 100) ** 2


class Subject(NamedTuple):
    """The system that a plot shows, and those of its cycles that are drawn."""

    system: PiecewiseSystem
    cycles: list[LimitCycle]


def as_subject(subject: Any) -> Subject:
    """Return the system and the cycles that a plot should draw for `subject`.

    `subject` is a system, a cycle, a list of cycles, a design or a fit. Given a switching or hybrid
    system, this searches for its cycles.
    """
    if isinstance(subject, SwitchingSystem | HybridSystem):
        return Subject(subject, find_limit_cycles(subject))
    given = subject if isinstance(subject, list | tuple) else [subject]
    cycles: list[Any] = list(map(cycle_in, given))
    if not cycles:
        raise ValueError("the list of cycles is empty; give the system instead")
    if not all(isinstance(cycle, LimitCycle) for cycle in cycles):
        return Subject(as_system(subject, "what is drawn, unless it is a cycle or a design,"), [])
    if len({cycle.system.nstates for cycle in cycles}) > 1:
        raise ValueError("the cycles differ in their numbers of states; draw them one by one")
    return Subject(cycles[0].system, cycles)


def arc_times(cycle: LimitCycle) -> list[Array]:
    """Return, for each arc of a cycle, sample times dense enough to draw it, ends included."""
    orbit = orbit_of(cycle)
    return [start + orbit.resolving_ages(arc, 257) for arc, start in enumerate(cycle.switch_times)]


def cycle_arcs(cycle: LimitCycle) -> list[Array]:
    """Return an array of states for each arc of a cycle. Each has shape (point, state)."""
    orbit = orbit_of(cycle)
    arcs = (orbit.sample(arc, orbit.resolving_ages(arc, 257)) for arc in range(len(orbit.dwells)))
    return [arc.states[:, orbit.shown] for arc in arcs]


def without_wraps(x: Array, y: Array, period: float) -> tuple[Array, Array]:
    """Return x and y with NaN inserted wherever y wraps around, so that the plotted line breaks.

    y is a cyclic quantity, such as a phase, with the given `period`.
    """
    wraps = np.flatnonzero(np.abs(np.diff(y)) > period / 2) + 1
    return np.insert(x, wraps, np.nan), np.insert(y, wraps, np.nan)


def even_points(cycle: LimitCycle, count: int = 256) -> Array:
    """Return a cycle's states at `count` evenly spaced times, with one state in each row."""
    return cycle.states(np.arange(count) * cycle.period / count).T


def scaled_start(cycle: LimitCycle, factor: float, arc: int = 0) -> Array:
    """Return an initial state inside the cycle (`factor` < 1) or outside it (`factor` > 1).

    A factor of 0 gives the cycle's centre, and 1 gives the midpoint in time of arc number `arc`.
    """
    arcs = cycle_arcs(cycle)
    points = np.vstack(arcs)
    # Weighing by length, not by time, keeps the centre well inside a relaxation cycle.
    scales = orbit_of(cycle).scales[: points.shape[1]]
    steps = np.linalg.norm(np.diff(points, axis=0) / scales, axis=1)
    center = np.average(points[1:], axis=0, weights=steps)
    middle = cycle.states(cycle.switch_times[arc] + cycle.dwell_times[arc] / 2)[:, 0]
    return center + factor * (middle - center)


def starts_around(cycles: list[LimitCycle]) -> Array:
    """Return initial states for runs around nested cycles, one in each row.

    They lie inside the smallest cycle, between neighbouring cycles, and outside the largest.
    """
    units = orbit_of(cycles[0]).scales
    shown = orbit_of(cycles[0]).shown

    def size(cycle: LimitCycle) -> Any:
        return np.linalg.norm(orbit_of(cycle).extent[shown] / units[shown])

    nested = sorted(cycles, key=size)
    between = [
        (scaled_start(small, 1) + scaled_start(large, 1)) / 2
        for small, large in itertools.pairwise(nested[:6])
    ]
    largest = nested[-1]
    arcs = {len(largest.dwell_times) // 2}
    # A run that converges within one period shows only one side, so such a cycle gets two runs.
    if np.abs(largest.multipliers).max() < 0.01:
        arcs.add(0)
    outside = [scaled_start(largest, OUTSIDE, arc) for arc in sorted(arcs)]
    return np.array([scaled_start(nested[0], INSIDE), *between, *outside])


def settling_time(cycles: list[LimitCycle]) -> float:
    """Return a run length of two to five periods, enough to show where the run converges."""
    multipliers = [largest_multiplier(each) for each in cycles if each.is_stable]
    contraction = np.clip(max(multipliers, default=0.3), 0.1, 0.4)
    periods = np.log(0.01) / np.log(contraction)  # Until 1 % of the distance is left.
    return float(periods * max(cycle.period for cycle in cycles))


def runs(
    system: PiecewiseSystem, cycles: list[LimitCycle], starts: Array, duration: float | None
) -> list[Array]:
    """Return the simulated trajectory from each of `starts`. Each has shape (point, state).

    A trajectory is cut short if its simulation stops early. The default `duration` is two to five
    periods of the cycles. Without cycles, it is ten time constants of the system.
    """
    if duration is None:
        duration = settling_time(cycles) if cycles else TEN_TIME_CONSTANTS * long_time(system)
    return [_run_points(system, start, duration) for start in starts]


def _run_points(system: PiecewiseSystem, start: Array, duration: float) -> Array:
    """Return the states of a run, sampled at evenly spaced times and densely after each switch."""
    catalogue = catalogue_of(system)
    history = run(catalogue, start, duration, max_switches=MOST_SWITCHES, max_pauses=MOST_PAUSES)
    arcs = history.arcs
    times = (arcs.time[:, None] + arcs.dwell[:, None] * AGES).ravel()
    times = np.union1d(times, np.linspace(0, times[-1], 2000))
    return history.sample(times).states[:, : system.nstates]
