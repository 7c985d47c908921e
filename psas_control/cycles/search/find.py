"""The limit cycle that a run reaches."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from psas_control.base.checks import as_vector
from psas_control.base.errors import NoLimitCycleError
from psas_control.cycles.cycle import LimitCycle
from psas_control.cycles.search.fate import Kind, fate_of
from psas_control.cycles.search.find_all import enumerated_orbits, tangent_orbits
from psas_control.cycles.search.starts import varied_starts
from psas_control.model.systems.piecewise import PiecewiseSystem
from psas_control.model.systems.system import as_system
from psas_control.simulation.arguments import as_initial_modes

STARTS, QUICK_SWITCHES = 18, 1024


def find_limit_cycle(
    sys: PiecewiseSystem,
    initial_state: ArrayLike | None = None,
    *,
    initial_mode: int | Sequence[int] | None = None,
) -> LimitCycle:
    """Find the limit cycle that a run reaches.

    The system is simulated until a stretch nearly closes. Newton's method then solves for the
    switch states and dwell times, and exact simulation checks that each arc stays in its region.

    Parameters
    ----------
    sys : SwitchingSystem or Network
    initial_state : array_like, optional
        A start on an unstable cycle gives that cycle. Without a start, several are tried, and
        the first stable cycle is returned.
    initial_mode : int, optional
        As in `switching_response`.

    Returns
    -------
    LimitCycle

    Raises
    ------
    NoLimitCycleError
        Which says whether the run settles, diverges, is chaotic or lies on a continuum of
        closed orbits.
    """
    system = as_system(sys)
    if initial_state is None:
        if initial_mode is not None:
            raise TypeError("initial_mode needs an initial_state")
        return _from_any_start(system)
    state = as_vector(initial_state, "initial_state", system.nstates, fill=True)
    fate = fate_of(system, state, as_initial_modes(initial_mode, system._catalogue.layout, state))
    if fate.cycle is None:
        raise NoLimitCycleError(
            f"no limit cycle from this start: the run {fate.reason}; "
            "try another start, or find_limit_cycles"
        )
    return fate.cycle


def _from_any_start(system: PiecewiseSystem) -> LimitCycle:
    fates = []
    for start in varied_starts(system, STARTS):
        fates.append(fate_of(system, start, most_switches=QUICK_SWITCHES))
        if fates[-1].cycle is not None:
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
            if longer.cycle is not None:
                return longer.cycle
            if kind in (Kind.UNDECIDED, Kind.CHAOTIC):
                fates = [longer if fate.kind is kind else fate for fate in fates]
    reasons = {fate.kind: fate.reason for fate in reversed(fates)}
    remedy = "find_limit_cycles gives its unstable cycles" if cycles else "try an initial_state"
    raise NoLimitCycleError(
        f"no stable limit cycle from {STARTS} starts: a run "
        + "; another ".join(reversed(reasons.values()))
        + f"; {remedy}"
    )
