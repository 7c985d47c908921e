"""Stretches of a run that nearly close, as guesses for periodic orbits."""

from collections.abc import Iterator

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.cycles.orbit import INSTANT, Orbit, chain, state_scales
from psas_control.cycles.search.timed import timed_orbit
from psas_control.cycles.shooting import confirmed, run_one_period, solve_orbit
from psas_control.cycles.solver import Failure
from psas_control.engine.history import History
from psas_control.model.systems.piecewise import PiecewiseSystem

MOST_ARCS = 400  # In a stretch that closes only roughly, for each part.
MOST_TICKS = 25  # Times as many with two clocks, as under a modulated carrier.
LONGEST_CYCLE = 50_000  # The arcs in a stretch that is sure to be worth solving.
REPEATED = 1e-9  # A stretch whose ends are this near, relative to its size, is such a one.
TOGETHER = 1e-6  # Ticks this near each other, as a share of the shortest period, may be one.
MOST_GUESSES = 3  # For one end of a stretch.


def near_returns(
    system: PiecewiseSystem, history: History, last: int, within: float
) -> Iterator[Orbit]:
    """Yield guessed orbits: stretches of a run that nearly return to their starting state.

    Each stretch ends near switch number `last`. The gap between its two ends is below `within`,
    relative to the size of the motion. The shortest stretch comes first. A longer stretch is
    yielded only if its gap is much smaller.
    """
    arcs = history.arcs
    nparts = len(history.first_slots)
    switches = history.landings[: last + 1][-_most_arcs(history) :]
    if len(switches) < 3:
        return
    if nparts > 1:  # Cut before a long arc, where no near-simultaneous switch can change sides.
        recent = np.diff(arcs.time[switches[-nparts - 1 :]])
        switches = switches[: len(switches) - len(recent) + recent.argmax()]
    alike = _alike(history, switches)
    if not len(alike):
        return
    scales = run_scales(history, arcs.time[switches[alike[0]]], arcs.time[switches[-1]])
    alike = _in_step(history, switches, alike)
    gaps = np.abs((arcs.state[switches[alike]] - arcs.state[switches[-1]]) / scales).max(axis=1)
    for _ in range(MOST_GUESSES):
        closer = np.flatnonzero(gaps < within)
        if not len(closer):
            return
        within = gaps[closer[0]] / 4 if gaps[closer[0]] > 1e-12 else 0.0
        yield chain(system, history, switches[alike[closer[0]] :])


def long_return(system: PiecewiseSystem, history: History) -> Iterator[Orbit]:
    """Yield the end of a run as a guessed orbit, if it repeats with a very long period.

    This function finds the orbits that have too many arcs for `near_returns`.
    """
    if len(history.first_slots) == 1 and len(history.landings) > _most_arcs(history):
        switches = _last_repeat(history, slice(None), REPEATED)
        if len(switches) > _most_arcs(history):
            yield chain(system, history, switches)


def clock_return(system: PiecewiseSystem, history: History) -> Iterator[Orbit]:
    """Yield the run's last full period of modes and clocks, as a guessed orbit.

    The plant's state need not repeat yet. This helps with a converter whose transient lasts
    millions of clock ticks.
    """
    layout = history.catalogue.layout
    # Where a state decides a switch, the time of that switch drifts with the state.
    within = REPEATED if layout.is_timed else np.inf
    switches = _last_repeat(history, slice(layout.nshown, None), within)
    if len(switches):
        yield chain(system, history, switches)


def _last_repeat(history: History, compared: slice, within: float) -> IntArray:
    """Return the switches in the last period of a run.

    The last period is the shortest final stretch that ends in its own starting state. Only the
    states in the slice `compared` are checked. `within` is the tolerance, relative to the size of
    the motion. The result is empty if there is no such stretch.
    """
    arcs = history.arcs
    switches = history.landings[-LONGEST_CYCLE - 1 :]
    if len(switches) < 2:
        return switches[:0]
    alike = _in_step(history, switches, _alike(history, switches))
    scales = run_scales(history, arcs.time[switches[0]], arcs.time[switches[-1]])
    gaps = np.abs(arcs.state[switches[alike]] - arcs.state[switches[-1]]) / scales
    closing = alike[(gaps[:, compared] < within).all(axis=1)]
    return switches[closing[0] :] if len(closing) else switches[:0]


def _most_arcs(history: History) -> int:
    """Return how many switches to look back when searching a run for a repetition."""
    has_two_clocks = len(history.catalogue.layout.clocks) > 1
    return MOST_ARCS * (MOST_TICKS if has_two_clocks else len(history.first_slots))


def _alike(history: History, switches: IntArray) -> IntArray:
    """Find the earlier switches that enter the same modes as the last switch.

    The result gives their positions in `switches`, with the latest first.
    """
    slots = history.slots_during(switches)
    return np.flatnonzero((slots[:, :-1] == slots[:, -1:]).all(axis=0))[::-1]


def _in_step(history: History, switches: IntArray, positions: IntArray) -> IntArray:
    """Keep the switches that precede the last switch by about a whole number of clock periods.

    The candidates and the result are `positions` in `switches`. Without clocks, all are kept.
    """
    periods = np.array([clock.period for clock in history.catalogue.layout.clocks])
    if not len(periods):
        return positions
    times = history.arcs.time[switches]
    whole = np.rint((times[-1] - times[positions, None]) / periods) * periods
    return positions[whole.all(axis=1) & (np.ptp(whole, axis=1) <= TOGETHER * periods.min())]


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
    """Return the periodic orbit near a guess, or a `Failure` that says why there is none.

    In a network, nearly simultaneous switches may come in another order than in the guess.
    """
    if guess.catalogue.layout.is_timed and (orbit := timed_orbit(guess)):
        return orbit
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
    """Simulate one period of the orbit, and return the arcs in the order in which they occur.

    The result is None if the simulation makes too few switches.
    """
    history = run_one_period(orbit)
    is_whole = len(history.switch_arcs) > len(orbit.dwells)
    return chain(orbit.system, history, history.switch_arcs) if is_whole else None
