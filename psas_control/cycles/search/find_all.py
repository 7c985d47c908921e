"""Every limit cycle of a system that can be found, stable or not."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_count
from psas_control.cycles.cycle import LimitCycle
from psas_control.cycles.floquet import is_isolated
from psas_control.cycles.orbit import Orbit
from psas_control.cycles.return_map import ReturnMap, crossing_orbits, has_one_surface
from psas_control.cycles.search.fate import MOST_PAUSES, fate_of, long_time
from psas_control.cycles.search.recurrence import near_returns, orbit_near
from psas_control.cycles.search.relay import symmetric_orbits
from psas_control.cycles.search.starts import varied_starts
from psas_control.engine.run import run
from psas_control.model.systems.piecewise import PiecewiseSystem
from psas_control.model.systems.system import SwitchingSystem, as_system

SWITCHES_PER_START = 256


def find_limit_cycles(sys: PiecewiseSystem, *, starts: int = 18) -> list[LimitCycle]:
    """Find a system's limit cycles, unstable ones too.

    For two modes in the plane, the return map is scanned along the whole switching line, which
    gives every crossing cycle. For a relay loop of any order, the half-period equation gives
    every symmetric cycle with two switches. Everything else is a search from many starts, and
    a cycle that it does not report may still exist.

    Parameters
    ----------
    sys : SwitchingSystem or Network
    starts : int, optional
        How many starts the search tries.

    Returns
    -------
    list of LimitCycle
        In order of period. Closed orbits that are not isolated are left out.
    """
    system, starts = as_system(sys), as_count(starts, "starts")
    cycles: list[LimitCycle] = []
    for orbit in _orbits(system, starts):
        if not any(_is_same(orbit, cycle._orbit) for cycle in cycles):
            cycles.append(LimitCycle(orbit))
    return sorted(cycles, key=lambda cycle: cycle.period)


def enumerated_orbits(system: PiecewiseSystem) -> Iterator[Orbit]:
    """Yield the isolated orbits of the kinds that need no search, perhaps more than once."""
    if isinstance(system, SwitchingSystem) and has_one_surface(system):
        orbits = crossing_orbits(system) if system.nstates == 2 else symmetric_orbits(system)
        yield from (orbit for orbit in orbits if is_isolated(orbit.mirror or orbit))


def tangent_orbits(system: PiecewiseSystem) -> Iterator[Orbit]:
    """Yield the stable sliding cycles of two modes in the plane: each slide ends at a tangency."""
    if isinstance(system, SwitchingSystem) and _is_enumerable(system):
        return_map = ReturnMap(system)
        for y in return_map.tangencies():
            fate = fate_of(system, return_map.point(y), most_switches=0)
            if fate.cycle is not None and fate.cycle.sliding.any():
                yield fate.cycle._orbit


def _is_enumerable(system: PiecewiseSystem) -> bool:
    return system.nstates == 2 and has_one_surface(system) and not system.hysteresis


def _orbits(system: PiecewiseSystem, count: int) -> Iterator[Orbit]:
    yield from enumerated_orbits(system)
    yield from tangent_orbits(system)
    known: list[Orbit] = []
    for start in varied_starts(system, count) if count and not _is_enumerable(system) else []:
        yield from _orbits_along(system, start, known)


def _orbits_along(system: PiecewiseSystem, start: Array, known: list[Orbit]) -> Iterator[Orbit]:
    """Try to close a run early, where it may pass an unstable cycle, and again at its end."""
    catalogue, nparts = system._catalogue, len(system._catalogue.layout.parts)
    for switches, tries in ((24, (5, 11, 24)), (SWITCHES_PER_START, (64, SWITCHES_PER_START))):
        history = run(
            catalogue,
            start,
            long_time(system),
            max_switches=switches * nparts,
            max_pauses=MOST_PAUSES / 4,
        )
        is_known = False
        for last in tries:
            for guess in near_returns(system, history, last * nparts, within=1.0):
                is_known = any(orbit.distance_to(guess.starts[0]) < 0.02 for orbit in known)
                if not is_known and (orbit := orbit_near(guess)) and is_isolated(orbit):
                    known.append(orbit)
                    yield orbit
        if is_known or history.curves:
            return


def _is_same(orbit: Orbit, other: Orbit) -> bool:
    """A nearly neutral cycle is located only roughly, so it is compared roughly."""
    gap = np.abs(LimitCycle(other).multipliers - 1).min(initial=1)
    tolerance = max(1e-7, 1e-12 / gap)
    return other.distance_to(orbit.starts[0]) < tolerance
