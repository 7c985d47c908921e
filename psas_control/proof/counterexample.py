"""Evidence that no limit cycle attracts every run."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.linalg import ROUNDING, surely_decays
from psas_control.base.report import show
from psas_control.cycles.cycle import LimitCycle, largest_multiplier, orbit_of
from psas_control.cycles.search.fate import Fate, Kind, fate_of, long_run
from psas_control.cycles.search.find import (
    QUICK_SWITCHES,
    STARTS,
    enumerated_orbits,
    find_limit_cycles,
)
from psas_control.cycles.search.starts import varied_starts
from psas_control.cycles.shooting import CLOSED
from psas_control.engine.history import Ending, History
from psas_control.model.systems.hybrid import HybridSystem
from psas_control.model.systems.partition import partition_of
from psas_control.model.systems.piecewise import PiecewiseSystem, layout_of
from psas_control.model.systems.system import SwitchingSystem

CLEAR = 1e-9  # A relative margin that rounding does not explain.
DISTINCT = 1e-4  # Cycles nearer than this, relative to their size, may be one, found twice.
ESCAPED = 1e30  # A run whose swings grow by this factor is not on its way to a cycle.


class Finding(NamedTuple):
    """The result of a search for a counterexample.

    `clause` is a phrase that describes the counterexample. If none was found, the phrase describes
    what the search saw. `cycle` is one of the known cycles, a stable one if possible.
    """

    disproves: bool
    clause: str
    cycle: LimitCycle | None


def search(system: PiecewiseSystem, known: LimitCycle | None) -> Finding:
    """Return the first evidence against global stability, or else what the search saw.

    The evidence is a stable equilibrium, a run that escapes, an unstable cycle or a second cycle.
    `known` is a cycle that has been found already.
    """
    cycles = [] if known is None else [known]
    evidence = next(_counterexamples(system, cycles), None)
    first = cycles[0] if cycles else None
    main = next((each for each in cycles if each.is_stable), first)
    if evidence is not None:
        return Finding(True, evidence, main)
    seen = "one cycle" if cycles else "no cycle"
    return Finding(False, f"a search found {seen} and no counterexample", main)


def _counterexamples(system: PiecewiseSystem, cycles: list[LimitCycle]) -> Iterator[str]:
    """Yield a phrase that describes each counterexample to global stability that is found.

    The cheapest checks come first. Cycles that are found on the way are appended to `cycles`.
    """
    yield from _second_cycle(cycles, map(LimitCycle, enumerated_orbits(system)))
    if isinstance(system, SwitchingSystem):
        yield from _stable_equilibria(system)
        yield from _escape_rays(system)
    for start in varied_starts(system, STARTS):
        if isinstance(system, SwitchingSystem) and not partition_of(system).holds(start).any():
            continue
        fate = fate_of(system, start, most_switches=QUICK_SWITCHES)
        if fate.cycle is not None:
            yield from _second_cycle(cycles, [fate.cycle])
        # A hybrid system may never have been meant for a start that is picked at random.
        elif not isinstance(system, HybridSystem):
            end = _sure_end(system, start, fate)
            if end:
                yield f"the run from x = {show(start)} {end}"
    yield from _second_cycle(cycles, find_limit_cycles(system))
    if not cycles:
        return
    largest = largest_multiplier(cycles[0])
    if largest > 1 + DISTINCT:
        yield f"the cycle of period {show(cycles[0].period)} is unstable (multiplier {largest:.6g})"


def _second_cycle(cycles: list[LimitCycle], found: Iterable[LimitCycle]) -> Iterator[str]:
    """Add the new cycles in `found` to `cycles`, and yield a phrase if there are then two or more.

    The phrase reports the second cycle, which disproves global stability.
    """
    for cycle in found:
        if all(_are_distinct(cycle, other) for other in cycles):
            cycles.append(cycle)
    if len(cycles) > 1:
        stable_first = sorted(cycles, key=lambda each: not each.is_stable)
        periods = [each.period for each in stable_first[:4]]
        look_different = len(set(map(show, periods))) == len(periods)
        digits = 6 if look_different else 10
        listed = ", ".join(f"{period:.{digits}g}" for period in periods)
        yield f"there is a second cycle (periods [{listed}])"


def _are_distinct(cycle: LimitCycle, other: LimitCycle) -> bool:
    """Return whether these are really two cycles, and not one cycle that was found twice.

    A cycle with a multiplier near 1 is hard to locate accurately, so it must be farther from the
    other cycle to count.
    """
    distance = orbit_of(other).distance_to(orbit_of(cycle).starts[0])
    gap = np.abs(np.append(cycle.multipliers, other.multipliers) - 1).min(initial=1)
    return bool(distance > DISTINCT and min(distance, 1) * gap > 10 * CLOSED)


def _stable_equilibria(system: SwitchingSystem) -> Iterator[str]:
    """Yield a phrase for each stable mode whose equilibrium is clearly inside its own region.

    The phrase describes the equilibrium. A run that starts there never converges to a cycle.
    """
    for index, (mode, (H, h)) in enumerate(zip(system.modes, system.regions, strict=True)):
        x = mode.equilibrium
        if x is None or not surely_decays(mode.A):
            continue
        if (h - H @ x > CLEAR * (np.abs(H) @ np.abs(x) + np.abs(h))).all():
            yield f"mode {index} has a stable equilibrium in its own region, at x = {show(x)}"


def _escape_rays(system: SwitchingSystem) -> Iterator[str]:
    """Yield a phrase for each direction in which runs escape to infinity without switching.

    Such a direction is an unstable real eigenvector of a mode, and points into that mode's region.
    """
    for index, (mode, (H, _)) in enumerate(zip(system.modes, system.regions, strict=True)):
        poles, vectors = np.linalg.eig(mode.A)
        # Rounding splits a repeated pole, so only one that stands alone is trusted.
        gaps = np.abs(poles - poles[:, None]) + np.diag(np.abs(poles))
        is_clear = gaps.min(axis=1) > 1e-3 * np.abs(poles).max()
        for at in np.flatnonzero(is_clear & (poles.imag == 0) & (poles.real > 0)):
            for ray in (vectors[:, at].real, -vectors[:, at].real):
                if (H @ ray < -DISTINCT * np.abs(H).sum(axis=1)).all():
                    yield (
                        f"runs escape to infinity in mode {index}, along the eigenvector "
                        f"{show(ray)} of its pole at {show(poles[at].real)}"
                    )


def _sure_end(system: PiecewiseSystem, start: Array, fate: Fate) -> str | None:
    """Return a phrase that says why the run from `start` never reaches a limit cycle.

    An example is "escapes to infinity". `fate` is how a shorter run from `start` seemed to end.
    Return None if the run might still reach a limit cycle. A mere trend does not count, since it
    may be a long transient.
    """
    if fate.kind is Kind.CONTINUUM:
        return None if _is_damped(system) else fate.reason
    if fate.kind not in (Kind.SETTLES, Kind.DIVERGES, Kind.STOPS):
        return None
    may_escape = fate.kind is Kind.DIVERGES and not _is_bounded(system)
    if may_escape and _has_escaped(start, fate.state):
        return "escapes to infinity"

    history = long_run(system, start, 16 * QUICK_SWITCHES * len(layout_of(system).parts))
    where = f"x = {show(history.end_state)}"
    if history.ending is Ending.LEFT_REGIONS:
        return f"escapes from every region at {where}"
    if history.ending is Ending.PILED_UP:
        # Beyond the plane, other states may move on while the switches pile up.
        reason = f"settles at an equilibrium near {where}, in switches that pile up"
        return reason if system.nstates <= 2 else None
    has_stopped = history.ending is Ending.FINISHED and not _nears_a_switch(history)
    if fate.kind is Kind.SETTLES and has_stopped:
        return f"settles at an equilibrium near {where}"

    is_gone = history.ending is Ending.DIVERGED or _has_escaped(start, history.end_state)
    is_far = np.abs(history.end_state).max() > 2 * np.abs(start).max()
    drifts = (
        has_stopped and is_far and not surely_decays(history.end_cell.jacobian(history.end_state))
    )
    return "escapes to infinity" if may_escape and (is_gone or drifts) else None


def _is_damped(system: PiecewiseSystem) -> bool:
    """Return whether this is a `SwitchingSystem` whose modes are all stable.

    In such a system, a multiplier that seems to be 1 may really be a slow decay.
    """
    return isinstance(system, SwitchingSystem) and all(surely_decays(m.A) for m in system.modes)


def _is_bounded(system: PiecewiseSystem) -> bool:
    """Return whether all modes share one stable matrix, so that no run can escape.

    The switching is then only a bounded input to a stable linear system.
    """
    return _is_damped(system) and all(np.array_equal(m.A, system.modes[0].A) for m in system.modes)


def _nears_a_switch(history: History) -> bool:
    """Return whether a run ends while it still moves towards a switch, however slowly."""
    cell = history.end_cell
    state = history.end_state
    normals = cell.guards[:, :-1]
    terms = np.abs(normals) @ np.abs(cell.field) @ np.append(np.abs(state), 1)
    # At rest at the origin the velocity is all rounding, so the run must also have moved.
    first, halfway = history.sample(np.array([0, history.end_time / 2])).states
    has_moved = normals @ (state - halfway) > ROUNDING * np.abs(normals) @ np.abs(first)
    return bool((has_moved & (normals @ cell.velocity(state) > ROUNDING * terms)).any())


def _has_escaped(start: Array, end: Array) -> bool:
    """Return whether the state has grown by more than the factor `ESCAPED`."""
    return bool(np.abs(end).max() / ESCAPED > np.abs(start).max())
