"""Stretches of a run that nearly close, as guesses for periodic orbits."""

from collections.abc import Iterator

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.orbit import INSTANT, Orbit, chain, state_scales
from psas_control.cycles.shooting import confirmed, run_one_period, solve_orbit
from psas_control.cycles.solver import Failure
from psas_control.engine.history import History
from psas_control.model.systems.piecewise import PiecewiseSystem

MOST_ARCS = 400  # In one period, for each part.
MOST_TICKS = 25  # Times as many with two clocks, as under a modulated carrier.
MOST_GUESSES = 3  # For one end of a stretch.


def near_returns(
    system: PiecewiseSystem, history: History, last: int, within: float
) -> Iterator[Orbit]:
    """Yield stretches of a run that end near switch number `last` and nearly close, as guesses.

    The gap between a stretch's ends is below `within`, relative to the size of the motion. The
    shortest stretch comes first, and a longer one only if it closes far better.
    """
    switches = history.landings
    arcs = history.arcs
    nparts = len(history.first_slots)
    most = MOST_ARCS * (nparts if len(history.catalogue.layout.clocks) < 2 else MOST_TICKS)
    switches = switches[: last + 1][-most:]
    if len(switches) < 3:
        return
    if nparts > 1:  # Cut before a long arc, where no near-simultaneous switch can change sides.
        recent = np.diff(arcs.time[switches[-nparts - 1 :]])
        switches = switches[: len(switches) - len(recent) + recent.argmax()]
    slots = history.slots_during(switches)
    # The earlier switches into the same regimes as the last one, latest first.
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
    """Return the periodic orbit near a guess, or why there is none.

    In a network, nearly simultaneous switches may come in another order than in the guess.
    """
    if len(guess.codes[0]) <= 1:  # Only in a network can switches change their order.
        return confirmed(guess)
    for _ in range(4):
        if not (solved := solve_orbit(guess)):
            return solved
        if solved.dwells.min() >= -INSTANT * solved.period:
            return confirmed(solved)
        if (reordered := _in_true_order(solved)) is None:
            return Failure.LEAVES_REGIONS
        guess = reordered
    return confirmed(guess)


def _in_true_order(orbit: Orbit) -> Orbit | None:
    """Return the arcs in the order in which a run takes them; None if it switches too seldom."""
    history = run_one_period(orbit)
    is_whole = len(history.switch_arcs) > len(orbit.dwells)
    return chain(orbit.system, history, history.switch_arcs) if is_whole else None
