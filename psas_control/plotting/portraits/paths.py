"""Cycles and runs as points to draw, close enough to show fast arcs and with exact corners."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.cycle import LimitCycle, largest_multiplier, orbit_of
from psas_control.cycles.search.fate import long_time
from psas_control.cycles.search.find import find_limit_cycles
from psas_control.engine.run import run
from psas_control.model.systems.hybrid import HybridSystem
from psas_control.model.systems.piecewise import PiecewiseSystem, catalogue_of
from psas_control.model.systems.system import SwitchingSystem, as_system

# Runs start on the cycle scaled by these factors.
INSIDE = 0.25
OUTSIDE = 1.6
MOST_SWITCHES = 400
MOST_PAUSES = 4
TEN_TIME_CONSTANTS = 1e-9  # Of the slowest pole, as a share of `long_time`.
AGES = np.linspace(0, 1, 100) ** 2  # An arc is fastest just after its switch.


class Subject(NamedTuple):
    system: PiecewiseSystem
    cycles: list[LimitCycle]


def as_subject(subject: Any) -> Subject:
    """Accept a system, a cycle, a list of cycles, or a result with a `cycle`."""
    if isinstance(subject, SwitchingSystem | HybridSystem):
        return Subject(subject, find_limit_cycles(subject))
    given = subject if isinstance(subject, list | tuple) else [subject]
    cycles: list[Any] = [getattr(each, "cycle", each) for each in given]
    if not cycles:
        raise ValueError("the list of cycles is empty; give the system instead")
    if not all(isinstance(cycle, LimitCycle) for cycle in cycles):
        return Subject(as_system(subject, "what is drawn, unless it is a cycle or a design,"), [])
    if len({cycle.system.nstates for cycle in cycles}) > 1:
        raise ValueError("the cycles differ in their numbers of states; draw them one by one")
    return Subject(cycles[0].system, cycles)


def arc_times(cycle: LimitCycle) -> list[Array]:
    """Return times across each arc, both of its ends included."""
    starts = enumerate(cycle.switch_times)
    return [start + orbit_of(cycle).resolving_ages(arc, 257) for arc, start in starts]


def cycle_arcs(cycle: LimitCycle) -> list[Array]:
    """Return the (point, state) of each arc."""
    orbit = orbit_of(cycle)
    arcs = (orbit.sample(arc, orbit.resolving_ages(arc, 257)) for arc in range(len(orbit.dwells)))
    return [arc.states[:, orbit.shown] for arc in arcs]


def without_wraps(x: Array, y: Array, period: float) -> tuple[Array, Array]:
    """Break a line where its values wrap round."""
    wraps = np.flatnonzero(np.abs(np.diff(y)) > period / 2) + 1
    return np.insert(x, wraps, np.nan), np.insert(y, wraps, np.nan)


def even_points(cycle: LimitCycle, count: int = 256) -> Array:
    """Return (point, state) at even steps of time."""
    return cycle.states(np.arange(count) * cycle.period / count).T


def scaled_start(cycle: LimitCycle, factor: float, arc: int = 0) -> Array:
    """Return the middle of an arc, on a copy of the cycle that is scaled about its centre."""
    arcs = cycle_arcs(cycle)
    points = np.vstack(arcs)
    # Weighing by length, not by time, keeps the centre well inside a relaxation cycle.
    steps = np.linalg.norm(
        np.diff(points, axis=0) / orbit_of(cycle).scales[: points.shape[1]], axis=1
    )
    center = np.average(points[1:], axis=0, weights=steps)
    middle = cycle.states(cycle.switch_times[arc] + cycle.dwell_times[arc] / 2)[:, 0]
    return center + factor * (middle - center)


def starts_around(cycles: list[LimitCycle]) -> Array:
    """Return starts inside the smallest cycle, between each two, and outside the largest."""
    units = orbit_of(cycles[0]).scales
    shown = orbit_of(cycles[0]).shown
    nested = sorted(cycles, key=lambda c: np.linalg.norm(orbit_of(c).extent[shown] / units[shown]))
    between = [
        (scaled_start(small, 1) + scaled_start(large, 1)) / 2
        for small, large in itertools.pairwise(nested[:6])
    ]
    # A run that arrives within one round shows only one side, so such a cycle gets two.
    is_quick = np.abs(nested[-1].multipliers).max() < 0.01
    arcs = {len(nested[-1].dwell_times) // 2} | ({0} if is_quick else set())
    outside = [scaled_start(nested[-1], OUTSIDE, arc) for arc in sorted(arcs)]
    return np.array([scaled_start(nested[0], INSIDE), *between, *outside])


def settling_time(cycles: list[LimitCycle]) -> float:
    """Return a time, of two to five periods, in which a run shows where it is going."""
    stable = [largest_multiplier(each) for each in cycles if each.is_stable]
    rounds = np.log(0.01) / np.log(np.clip(max(stable, default=0.3), 0.1, 0.4))
    return float(rounds * max(cycle.period for cycle in cycles))


def runs(
    system: PiecewiseSystem, cycles: list[LimitCycle], starts: Array, duration: float | None
) -> list[Array]:
    """Return the (point, state) of each run, as far as it goes."""
    if duration is None:
        duration = settling_time(cycles) if cycles else TEN_TIME_CONSTANTS * long_time(system)
    return [_run_points(system, start, duration) for start in starts]


def _run_points(system: PiecewiseSystem, start: Array, duration: float) -> Array:
    catalogue = catalogue_of(system)
    history = run(catalogue, start, duration, max_switches=MOST_SWITCHES, max_pauses=MOST_PAUSES)
    arcs = history.arcs
    times = (arcs.time[:, None] + arcs.dwell[:, None] * AGES).ravel()
    times = np.union1d(times, np.linspace(0, times[-1], 2000))
    return history.sample(times).states[:, : system.nstates]
