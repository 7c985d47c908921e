"""Decide whether every run converges to one limit cycle."""

from typing import NamedTuple

import numpy as np

from psas_control.cycles.cycle import LimitCycle
from psas_control.cycles.return_map import has_one_surface
from psas_control.cycles.search.fate import fate_of
from psas_control.model.systems.piecewise import PiecewiseSystem, has_dynamics_of
from psas_control.model.systems.system import SwitchingSystem, as_system
from psas_control.proof import conditions as check
from psas_control.proof import counterexample
from psas_control.proof.certificate import BY_SIMULATION, Certificate, Condition, stands_in
from psas_control.proof.switching_signal import (
    SignalEquation,
    TwoModes,
    fitted_equation,
    planar_equation,
)

QUICK_SWITCHES = 4096


class _Attempt(NamedTuple):
    """How far the theorems get. If `verdict` is None, `reason` says what stopped them."""

    verdict: bool | None
    reason: str
    conditions: list[Condition]
    equation: SignalEquation | None = None
    cycle: LimitCycle | None = None


def certify(
    sys: PiecewiseSystem, *, cycle: LimitCycle | None = None, search: bool = True
) -> Certificate:
    """Prove or disprove that every run converges to one limit cycle.

    The proof covers two stable modes either side of a surface, with or without hysteresis,
    whose switching signal is of order one or two. That includes the designs of `synthesize`
    and their observer loops, in any coordinates: the structure is found from the matrices.
    Where the proof does not apply, a search looks for a counterexample. No simulation ever
    makes the verdict True.

    Parameters
    ----------
    sys : SwitchingSystem, Network, or a result that has one as ``.system``
        Its inputs are taken to be zero.
    cycle : LimitCycle, optional
        A cycle of this system, if you have one, to save finding it.
    search : bool, optional
        False skips the search for a counterexample, which can take seconds.

    Returns
    -------
    Certificate
        ``.globally_stable`` is True (proved), False (disproved) or None (undecided).
    """
    system = as_system(sys)
    _check_cycle(system, cycle)
    if stands_in(sys):
        return BY_SIMULATION
    if isinstance(system, SwitchingSystem) and has_one_surface(system):
        attempt = _prove(system, cycle)
    else:
        attempt = _Attempt(None, "the proof is for two modes either side of one surface", [])
    verdict, reason, conditions, equation, found = attempt
    cycle = cycle or found
    if verdict is None and not search:
        reason = f"undecided: {reason}"
    elif verdict is None:
        disproves, finding, cycle = counterexample.search(system, cycle)
        verdict = False if disproves else None
        reason = f"disproved: {finding}" if disproves else f"undecided: {reason}; {finding}"
    if equation is not None and equation.order == 2 and not system.hysteresis:
        conditions = conditions + check.paper_conditions(equation, cycle)
    return Certificate(verdict, reason, tuple(conditions))


def _check_cycle(system: PiecewiseSystem, cycle: LimitCycle | None) -> None:
    if cycle is None:
        return
    if not isinstance(cycle, LimitCycle):
        raise TypeError(
            f"cycle must be a LimitCycle, received {type(cycle).__name__}; "
            "find_limit_cycle gives one"
        )
    if not has_dynamics_of(cycle.system, system):
        raise ValueError("cycle belongs to another system; pass this system's, or leave it out")


def _prove(system: SwitchingSystem, cycle: LimitCycle | None) -> _Attempt:
    modes = TwoModes.of(system)
    conditions, equation = _premises(modes)
    if equation is None:
        return _Attempt(None, _obstacle(conditions), conditions)
    drive, has_no_drive = _drive(modes, equation)
    is_applicable, conditions = _all_hold(conditions), [*conditions, drive]
    if is_applicable and has_no_drive:
        reason = "disproved: there is no limit cycle, since nothing makes up for the damping"
        return _Attempt(False, reason, conditions, equation)
    if _all_hold(conditions):
        cycle = cycle or _cycle_of(system)
        if system.nstates > equation.order and not modes.shares_matrix:
            conditions.append(check.stable_multipliers(cycle))
    if _all_hold(conditions):
        return _Attempt(True, _proof(system, equation), conditions, equation, cycle)
    return _Attempt(None, _obstacle(conditions), conditions, equation, cycle)


def _premises(modes: TwoModes) -> tuple[list[Condition], SignalEquation | None]:
    """Return what proof and disproof both need, and the signal's equation if it has one."""
    nstates = len(modes.normal)
    if nstates == 1:
        return check.one_state(modes), SignalEquation(-modes.A[:, 0])
    stability, placing = check.stable_modes(modes), check.virtual_equilibria(modes)
    if nstates > 2 and not _all_hold(stability + placing):
        return stability + placing, None
    equation = planar_equation(modes) if nstates == 2 else fitted_equation(modes)
    structure = [check.low_order(equation)] if nstates > equation.order else []
    if not _all_hold(structure):
        return stability + placing + structure, None
    if equation.order == 2:
        placing.append(check.same_turn(equation))
    placing = [check.beyond_residual(each, equation) for each in placing]
    return stability + structure + placing, equation


def _all_hold(conditions: list[Condition]) -> bool:
    return all(each.verdict for each in conditions)


def _drive(modes: TwoModes, equation: SignalEquation) -> tuple[Condition, bool]:
    """Return the condition that makes up for the damping, and whether it surely fails."""
    if modes.hysteresis or equation.order == 1:
        return check.has_hysteresis(modes), not modes.hysteresis
    return check.repelling_segment(modes, equation)


def _cycle_of(system: SwitchingSystem) -> LimitCycle | None:
    start = system.modes[0].equilibrium
    start = np.zeros(system.nstates) if start is None else start
    return fate_of(system, start, most_switches=QUICK_SWITCHES).cycle


def _obstacle(conditions: list[Condition]) -> str:
    first = next(each for each in conditions if not each.verdict)
    detail = f" ({first.detail})" if first.detail else ""
    outcome = "fails" if first.verdict is False else "is not clear"
    return f"the proof needs that {first.name}, which {outcome}{detail}"


def _proof(system: SwitchingSystem, equation: SignalEquation) -> str:
    if system.nstates == equation.order:
        return "proved: the return map is a contraction, so one cycle attracts every run"
    return (
        f"proved: the switching signal is of order {equation.order}, its return map is a "
        "contraction, and the other states follow"
    )
