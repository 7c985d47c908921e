"""Stretches of a run that nearly close, as guesses for periodic orbits."""

from collections.abc import Iterator

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.cycles.orbit import INSTANT, Orbit, state_scales
from psas_control.cycles.shooting import confirmed, lap_from_longest_arc, solve_orbit
from psas_control.cycles.solver import Failure
from psas_control.engine.history import History
from psas_control.model.systems.piecewise import PiecewiseSystem

MOST_ARCS = 400  # In one period, for each part.
MOST_GUESSES = 3


def near_returns(
    system: PiecewiseSystem, history: History, last: int, within: float
) -> Iterator[Orbit]:
    """Yield stretches that end near switch number `last` and began at about the same state.

    The shortest comes first, and a longer one only if it closes far better.
    """
    switches, arcs = history.switch_arcs, history.arcs
    nparts = len(history.first_slots)
    switches = switches[: last + 1][-MOST_ARCS * nparts :]
    if len(switches) < 3:
        return
    if nparts > 1:  # Cut before a long arc, where no near-simultaneous switch can change sides.
        recent = np.diff(arcs.time[switches[-nparts - 1 :]])
        switches = switches[: len(switches) - len(recent) + recent.argmax()]
    slots = history.slots_during(switches)
    alike = np.flatnonzero((slots[:, :-1] == slots[:, -1:]).all(axis=0))[::-1]
    if not len(alike):
        return
    scales = run_scales(history, arcs.time[switches[alike[0]]], arcs.time[switches[-1]])
    gaps = np.abs((arcs.state[switches[alike]] - arcs.state[switches[-1]]) / scales).max(axis=1)
    for _ in range(MOST_GUESSES):
        closer = np.flatnonzero(gaps < within)
        if not len(closer):
            return
        within = gaps[closer[0]] / 4 if gaps[closer[0]] > 1e-12 else 0.0
        yield chain(system, history, switches[alike[closer[0]] :])


def chain(system: PiecewiseSystem, history: History, switches: IntArray) -> Orbit:
    """Return the arcs between consecutive switches of a run."""
    arcs, catalogue = history.arcs, history.catalogue
    exits = np.array([catalogue.guard(row) for row in arcs.guard[switches[1:] - 1]])
    dwells = np.add.reduceat(arcs.dwell[: switches[-1]], switches[:-1])
    codes = tuple(history.codes_during(switches[:-1]))
    return Orbit(system, codes, exits, arcs.state[switches[:-1]], dwells)


def run_extent(history: History, start: float, end: float) -> Array:
    """Return roughly how far each state travels between two times."""
    # Irregular spacing, because even spacing can keep step with a periodic run.
    times = start + (end - start) * np.linspace(0, 1, 48) ** 1.3
    first, last = np.searchsorted(history.arcs.time, [start, end])
    states = np.vstack([history.sample(times).states, history.arcs.state[first:last]])
    return np.ptp(states, axis=0)


def run_scales(history: History, start: float, end: float) -> Array:
    """Return a positive size for each state, from its motion between two times."""
    cell = history.end_cell
    return state_scales(run_extent(history, start, end), [cell])


def orbit_near(guess: Orbit) -> Orbit | Failure:
    """Solve for the orbit, also where nearly simultaneous switches change their order."""
    for _ in range(4 if len(guess.codes[0]) > 1 else 0):
        if not (solved := solve_orbit(guess)):
            return solved
        if solved.dwells.min() >= -INSTANT * solved.period:
            return confirmed(solved)
        if (retraced := _retraced(solved)) is None:
            return Failure.LEAVES_REGIONS
        guess = retraced
    return confirmed(guess)


def _retraced(orbit: Orbit) -> Orbit | None:
    """Run one period, to learn the true order of switches."""
    lap = lap_from_longest_arc(orbit)
    is_whole = len(lap.switch_arcs) > len(orbit.dwells)
    return chain(orbit.system, lap, lap.switch_arcs) if is_whole else None
