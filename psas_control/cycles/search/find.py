"""The limit cycle that a run reaches, and every cycle of a system that can be found."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_count, as_state
from psas_control.base.errors import NoLimitCycleError
from psas_control.base.linalg import reachable
from psas_control.base.report import show
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.cycles.floquet import is_isolated
from psas_control.cycles.orbit import Orbit
from psas_control.cycles.return_map import ReturnMap, crossing_orbits, has_one_surface
from psas_control.cycles.search.fate import MOST_PAUSES, Kind, fate_of, long_time, patience_of
from psas_control.cycles.search.recurrence import near_returns, orbit_near
from psas_control.cycles.search.relay import symmetric_orbits
from psas_control.cycles.search.starts import edge_inside, varied_starts
from psas_control.engine.run import run
from psas_control.model.systems.network import Network
from psas_control.model.systems.piecewise import PiecewiseSystem, catalogue_of, layout_of
from psas_control.model.systems.system import SwitchingSystem, as_system
from psas_control.simulation.arguments import as_initial_modes

MOST_EDGES = 3  # Cycles whose basins are searched for an edge.
STARTS = 18  # Twice through the scales of `varied_starts`.
QUICK_SWITCHES = 1024  # From each start, in the search for one cycle.
SWITCHES_PER_START = 256  # From each start, in the search for all cycles.


def find_limit_cycle(
    sys: PiecewiseSystem,
    initial_state: ArrayLike | None = None,
    *,
    initial_mode: int | Sequence[int] | None = None,
) -> LimitCycle:
    """Find the limit cycle that a run reaches.

    The system is simulated until the state nearly returns to an earlier value. Newton's method then
    solves for the switch states and dwell times, and exact simulation checks that each arc stays in
    its region.

    Parameters
    ----------
    sys : SwitchingSystem, HybridSystem or Network
        With a clock or a forcing, the cycle is its periodic steady state, perhaps a subharmonic.
    initial_state : array_like, optional
        If this state lies on an unstable cycle, that cycle is returned. By default, several initial
        states are tried, and the first stable cycle is returned. If the system conserves a linear
        function of the states, the initial state sets that function's value on the cycle.
    initial_mode : int, optional
        As in `switching_response`.

    Returns
    -------
    LimitCycle

    Raises
    ------
    NoLimitCycleError
        If no cycle is found. The message says whether the run settles, diverges, is chaotic or lies
        on a continuum of closed orbits.

    See Also
    --------
    find_limit_cycles : Find unstable cycles too.
    certify : Check whether every run reaches the cycle.

    Notes
    -----
    The search gives up after about 350,000 switches, or sooner if the system is a network or its
    sliding needs numerical integration. A cycle may have up to 50,000 arcs. In a network, the limit
    is 400 arcs per oscillator. A closed orbit with a multiplier within about 1e-12 of 1 counts as
    part of a continuum. With a clock or a forcing, time 0 is a tick, and arcs also end at each
    tick. If the switches depend only on time, the steady state is computed directly, without
    waiting for a run to settle.

    References
    ----------
    The manual: ``docs/cycles.md``.

    Examples
    --------
    >>> relay = psas.relay_feedback(ct.tf(1, [1, 3, 3, 1]), hysteresis=0.1)
    >>> cycle = psas.find_limit_cycle(relay)
    >>> round(cycle.period, 3), cycle.is_stable
    (4.788, True)
    """
    system = as_system(sys)
    if initial_state is None:
        if initial_mode is not None:
            raise TypeError("initial_mode needs an initial_state")
        return _from_any_start(system)
    state = as_state(initial_state, "initial_state", system.nstates)
    modes = as_initial_modes(initial_mode, layout_of(system), state)
    fate = fate_of(system, state, modes, in_level=True)
    if fate.cycle is None:
        remedy = fate.remedy or "try another start, or find_limit_cycles"
        remedy = _hint_of_source(system) or remedy
        raise NoLimitCycleError(f"no limit cycle from this start: the run {fate.reason}; {remedy}")
    return fate.cycle


def _from_any_start(system: PiecewiseSystem) -> LimitCycle:
    """Return a stable limit cycle, searching from a variety of initial states.

    If no run reaches a stable cycle, the function searches for fixed points of the return map, or
    for roots of a relay loop's half-period equation. If that search fails too, `NoLimitCycleError`
    says what became of the runs.
    """
    fates = []
    for start in varied_starts(system, STARTS):
        fates.append(fate_of(system, start, most_switches=QUICK_SWITCHES))
        if fates[-1].cycle is not None and fates[-1].cycle.is_stable:
            return fates[-1].cycle
    cycles = [LimitCycle(orbit) for orbit in (*enumerated_orbits(system), *tangent_orbits(system))]
    for cycle in cycles:
        if cycle.is_stable:
            return cycle
    # What looks like chaos or a trend in a short run may be a long transient.
    for kind in (Kind.UNDECIDED, Kind.CHAOTIC, Kind.SETTLES, Kind.DIVERGES):
        alike = [fate for fate in fates if fate.kind is kind]
        if alike:
            longer = fate_of(system, alike[0].state)
            if longer.cycle is not None and longer.cycle.is_stable:
                return longer.cycle
            if kind in (Kind.UNDECIDED, Kind.CHAOTIC):
                fates = [longer if fate.kind is kind else fate for fate in fates]
    # Each kind of fate is told in the words of the first run that met it.
    reasons = {fate.kind: fate.reason for fate in reversed(fates)}
    remedy = "find_limit_cycles gives its unstable cycles" if cycles else "try an initial_state"
    remedy = next((fate.remedy for fate in fates if fate.remedy), remedy)
    raise NoLimitCycleError(
        f"no stable limit cycle from {STARTS} starts: a run "
        + "; another ".join(reversed(reasons.values()))
        + f"; {_hint_of_source(system) or remedy}"
    )


def _hint_of_source(system: PiecewiseSystem) -> str | None:
    """Return advice to use `forced` if some states only generate a sine wave; otherwise None.

    Such states form an undamped oscillator that depends on neither the mode nor the other states.
    """
    if isinstance(system, Network):
        return None
    matrices = np.array([mode.A for mode in system.modes])
    for is_own in reachable(np.abs(matrices).max(axis=0)):
        blocks = matrices[:, is_own][:, :, is_own]
        poles = np.linalg.eigvals(blocks[0])
        is_undamped = (np.abs(poles.real) < 1e-12 * poles.imag).any()
        is_small_subsystem = is_own.sum() <= 3 and not is_own.all()
        if is_undamped and is_small_subsystem and (blocks == blocks[0]).all():
            return (
                f"the states {show(np.array(system.state_labels)[is_own])} are a source of their "
                "own, so leave them out, and use "
                f"forced(sys, amplitude, omega={poles.imag.max():g})"
            )
    return None


def find_limit_cycles(sys: PiecewiseSystem, *, starts: int = 18) -> list[LimitCycle]:
    """Find a system's limit cycles, unstable ones too.

    For two modes in the plane, the return map is scanned along the whole switching line. This scan
    finds every cycle that crosses the line without sliding. For a relay loop of any order, the
    half-period equation gives every symmetric cycle with two switches. All other cycles are sought
    by simulation from many initial states. That search may miss some cycles.

    Parameters
    ----------
    sys : SwitchingSystem, HybridSystem or Network
    starts : int, optional
        How many initial states the search tries.

    Returns
    -------
    list of LimitCycle
        In order of period. Closed orbits that are not isolated are left out.

    See Also
    --------
    find_limit_cycle, find_basins

    Notes
    -----
    The scan of the return map extends six decades beyond the system's own scales. The scan of the
    half period extends four decades beyond them. The grid is refined at the edges of the map's
    domain, beside each root, and wherever the residual dips towards zero. A cycle whose multiplier
    is 1 to within rounding, as at a fold, is not reported.

    References
    ----------
    The manual: ``docs/cycles.md``.

    Examples
    --------
    >>> inner, outer = [[1, -5], [0.377, -1.3]], [[0.038, -0.1], [0.1, 0.038]]
    >>> nested = psas.switching_system([(inner, 0), (outer, 0)], ([1, 0], 1))
    >>> [cycle.is_stable for cycle in psas.find_limit_cycles(nested)]
    [False, True, False]
    """
    system = as_system(sys)
    starts = as_count(starts, "starts")
    cycles: list[LimitCycle] = []
    for orbit in _orbits(system, starts):
        if not any(_is_same(orbit, orbit_of(cycle)) for cycle in cycles):
            cycles.append(LimitCycle(orbit))
    return sorted(cycles, key=lambda cycle: cycle.period)


def enumerated_orbits(system: PiecewiseSystem) -> Iterator[Orbit]:
    """Yield the isolated orbits found by a one-dimensional scan. Duplicates are possible.

    The system must have two modes and one surface. With two states, the scan finds the orbits that
    cross the surface. With any other number of states, it finds the symmetric orbits of a relay
    loop.
    """
    if isinstance(system, SwitchingSystem) and has_one_surface(system):
        orbits = crossing_orbits(system) if system.nstates == 2 else symmetric_orbits(system)
        yield from (orbit for orbit in orbits if is_isolated(orbit.mirror or orbit))


def tangent_orbits(system: PiecewiseSystem) -> Iterator[Orbit]:
    """Yield the stable sliding cycles of a planar system with two modes.

    Sliding always ends where a field is tangent to the switching line, so the search simulates from
    those points.
    """
    if isinstance(system, SwitchingSystem) and _is_enumerable(system):
        return_map = ReturnMap(system)
        for y in return_map.tangencies():
            fate = fate_of(system, return_map.point(y), most_switches=0)
            if fate.cycle is not None and fate.cycle.sliding.any():
                yield orbit_of(fate.cycle)


def _is_enumerable(system: PiecewiseSystem) -> bool:
    """Return whether the system's cycles can be listed without a search from many starts.

    The system must have two states, two modes, one switching surface and no hysteresis.
    """
    return system.nstates == 2 and has_one_surface(system) and not system.hysteresis


def _orbits(system: PiecewiseSystem, count: int) -> Iterator[Orbit]:
    """Yield the periodic orbits found by each search method in turn, perhaps with duplicates.

    `count` is the number of initial states for the search by simulation.
    """
    yield from enumerated_orbits(system)
    yield from tangent_orbits(system)
    if not count or _is_enumerable(system):
        return
    known: list[Orbit] = []
    for start in varied_starts(system, count):
        yield from _orbits_along(system, start, known)
    for orbit in known[:MOST_EDGES]:
        if (start := edge_inside(orbit)) is not None:
            yield from _orbits_along(system, start, known)


def _orbits_along(system: PiecewiseSystem, start: Array, known: list[Orbit]) -> Iterator[Orbit]:
    """Yield the new isolated orbits near a run from `start`, and add them to `known`.

    Guesses come from both the beginning and the end of the run. The beginning may pass close to an
    unstable cycle.
    """
    catalogue = catalogue_of(system)
    nparts = len(layout_of(system).parts)
    patience = patience_of(system)
    # The length of each run, and the switches at which it is searched for a near return.
    runs = ((24, (5, 11, 24)), (SWITCHES_PER_START, (64, SWITCHES_PER_START)))
    for switches, tries in runs:
        history = run(
            catalogue,
            start,
            long_time(system),
            max_switches=switches * nparts,
            max_pauses=MOST_PAUSES / 4,
            patience=patience,
        )
        is_known = False
        for last in tries:
            for guess in near_returns(system, history, last * nparts, within=1.0):
                is_known = any(orbit.distance_to(guess.starts[0]) < 0.02 for orbit in known)
                if is_known:
                    continue
                orbit = orbit_near(guess)
                if orbit and is_isolated(orbit):
                    known.append(orbit)
                    yield orbit
        if is_known or history.curves:
            return


def _is_same(orbit: Orbit, other: Orbit) -> bool:
    """Return whether two orbits are the same cycle.

    The tolerance is wider if a multiplier is near 1, because such a cycle is computed less
    accurately.
    """
    gap = np.abs(LimitCycle(other).multipliers - 1).min(initial=1)
    tolerance = max(1e-7, 1e-12 / gap)
    return other.distance_to(orbit.starts[0]) < tolerance
