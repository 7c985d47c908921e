"""Decide whether every run converges to one limit cycle."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psas_control.base.stand_in import LeftOut, left_out_of
from psas_control.cycles.cycle import LimitCycle
from psas_control.cycles.return_map import has_one_surface
from psas_control.cycles.search.fate import fate_of
from psas_control.model.systems.piecewise import PiecewiseSystem, has_dynamics_of
from psas_control.model.systems.system import SwitchingSystem, as_system
from psas_control.proof import conditions as check
from psas_control.proof import counterexample
from psas_control.proof.cascade import Cascade, cascade_of
from psas_control.proof.certificate import BY_SIMULATION, Certificate, Condition, without_sampling
from psas_control.proof.switching_signal import (
    SignalEquation,
    TwoModes,
    fitted_equation,
    planar_equation,
)

QUICK_SWITCHES = 4096  # The most switches in the run that looks for the cycle.
OUT_OF_RANGE = (ArithmeticError, np.linalg.LinAlgError)
OVERFLOWS = "leaves the range of floating point, so choose units in which the states are nearer 1"


class _Attempt(NamedTuple):
    """The outcome of an attempt to prove or disprove global stability.

    If `verdict` is None, `reason` says why the theorems could not decide.
    """

    verdict: bool | None
    reason: str
    conditions: list[Condition]
    equation: SignalEquation | None = None
    cycle: LimitCycle | None = None
    theorem: str | None = None
    rigorous: bool = False


def certify(
    sys: PiecewiseSystem,
    *,
    cycle: LimitCycle | None = None,
    search: bool = True,
    rigorous: bool = False,
) -> Certificate:
    """Prove or disprove that every run converges to one limit cycle.

    There are three proofs. The first two cover two stable modes on either side of a surface, with
    or without hysteresis. The first proof takes milliseconds. It applies if the switching signal
    obeys a differential equation of order one or two, as in the designs of `synthesize`. The second
    proof covers other loops, such as those designs on a perturbed plant. It searches for a Lyapunov
    function for up to 30 s, and verifies the function in ball (interval) arithmetic. The third
    proof covers the designs of `synthesize_waveform`. In those designs, a two-state subsystem
    decides the switching among many modes.

    Where no proof is found, a search looks for a counterexample. No simulation ever makes the
    verdict True.

    Parameters
    ----------
    sys : SwitchingSystem, Network, or a result that has one as ``.system``
        Its inputs are taken to be zero. For a design with ``dt``, the verdict ignores the sampling,
        and a warning says so. A design is undecided if its plant is nonlinear, or if it has trims
        (corrections to its gains as it runs).
    cycle : LimitCycle, optional
        A cycle of this system, if you have one, to save finding it.
    search : bool, optional
        False skips the search for a counterexample, which can take seconds.
    rigorous : bool, optional
        True accepts only a proof in which every rounding error is bounded.

    Returns
    -------
    Certificate
        ``.globally_stable`` is True (proved), False (disproved) or None (undecided).

    See Also
    --------
    robustness : Try the proof on other plants.
    find_limit_cycles : Look for other cycles.

    Notes
    -----
    Each condition has a margin between −1 and 1. The margin is positive if the condition holds. It
    measures how clearly the condition holds, and is not a robustness margin. Conditions with
    ``required=False`` come from Hanke and Stursberg's Theorem 1, and the proof does not need them.

    A margin within rounding of zero proves nothing, with one exception. Without hysteresis, the
    first proof needs a segment of the surface that repels runs. If that condition's margin is
    within rounding of zero and below 1e-9 times the damping ratio, the segment counts as empty. The
    verdict is then False. Any cycle that rounding could hide there would be tiny.

    With `rigorous`, the conditions of the first proof are tested in rational arithmetic. A
    design whose structure holds only up to rounding gets the Lyapunov proof instead. The 30 s limit
    starts once the cycle is found. The solver may overrun the limit to finish its current step.

    The search for a counterexample tries 18 initial states. A run escapes if it grows by a factor
    of 1e30, drifts off in a mode that is not stable, or leaves every region. A run has come to rest
    if it stops switching for 1e10 times the slowest time constant. What the search finds can depend
    on the coordinates.

    References
    ----------
    The manual: ``docs/guarantees.md`` and ``docs/theory.md``.

    Hanke and Stursberg, "On the Design of Limit Cycles of Planar Switching Affine Systems",
    arXiv:2303.16505.

    Examples
    --------
    >>> loop = psas.relay_feedback(ct.tf(1, [1, 3, 3, 1]), hysteresis=0.1)
    >>> certificate = psas.certify(loop)
    >>> certificate.globally_stable, certificate.theorem, certificate.rigorous
    (True, 'Lyapunov', True)
    """
    if left_out := left_out_of(sys):
        if left_out != [LeftOut.SAMPLING]:
            return BY_SIMULATION
        unsampled = certify(as_system(sys), cycle=cycle, search=search, rigorous=rigorous)
        return without_sampling(unsampled)
    system = as_system(sys)
    _check_cycle(system, cycle)
    try:
        with np.errstate(over="raise", invalid="raise"):
            attempt = _by_any_theorem(system, cycle, rigorous)
    except OUT_OF_RANGE:
        attempt = _Attempt(None, f"the proof {OVERFLOWS}", [])
    return _certificate(system, attempt, cycle, search)


def _by_any_theorem(system: PiecewiseSystem, cycle: LimitCycle | None, rigorous: bool) -> _Attempt:
    """Return the outcome of trying each global-stability theorem that suits the system."""
    if isinstance(system, SwitchingSystem) and has_one_surface(system):
        attempt = _by_structure(system, cycle)
        if rigorous:
            attempt = _without_rounding(system, attempt)
        if attempt.verdict is None:
            attempt = _by_lyapunov(system, attempt, cycle or attempt.cycle)
        return attempt
    cascade = cascade_of(system) if isinstance(system, SwitchingSystem) else None
    if cascade is None:
        return _Attempt(None, "the proof is for two modes either side of one surface", [])
    return _by_cascade(cascade, rigorous)


def quick_certificate(system: SwitchingSystem, cycle: LimitCycle | None) -> Certificate:
    """Return a certificate of global stability that uses only the fast theorems.

    These are Theorems A and B of docs/theory.md. They cover a loop with one switching surface. The
    switching signal must obey a differential equation of order 1 or 2. There is no search for a
    Lyapunov function or for a counterexample.
    """
    return _certificate(system, _by_structure(system, cycle), cycle, search=False)


def _certificate(
    system: PiecewiseSystem, attempt: _Attempt, cycle: LimitCycle | None, search: bool
) -> Certificate:
    """Return the certificate for an attempt at a proof.

    If the attempt is undecided and `search` is true, a counterexample is looked for first.
    """
    verdict = attempt.verdict
    reason = attempt.reason
    cycle = cycle or attempt.cycle
    if verdict is None and not search:
        reason = f"undecided: {reason}"
    elif verdict is None:
        finding = _search(system, cycle)
        cycle = finding.cycle
        if finding.disproves:
            verdict = False
            reason = f"disproved: {finding.clause}"
        else:
            reason = f"undecided: {reason}; {finding.clause}"

    conditions = attempt.conditions
    equation = attempt.equation
    if equation is not None and equation.order == 2 and not system.hysteresis:
        conditions = conditions + check.paper_conditions(equation, cycle)
    return Certificate(verdict, reason, tuple(conditions), attempt.theorem, attempt.rigorous)


def _search(system: PiecewiseSystem, cycle: LimitCycle | None) -> counterexample.Finding:
    """Return the result of a search for a counterexample to global stability.

    A search that overflows counts as having found none.
    """
    try:
        with np.errstate(over="raise", invalid="raise"):
            return counterexample.search(system, cycle)
    except OUT_OF_RANGE:
        return counterexample.Finding(False, f"a search {OVERFLOWS}", cycle)


def _check_cycle(system: PiecewiseSystem, cycle: LimitCycle | None) -> None:
    """Raise TypeError or ValueError unless `cycle` is None or a limit cycle of this system."""
    if cycle is None:
        return
    if not isinstance(cycle, LimitCycle):
        raise TypeError(
            f"cycle must be a LimitCycle, received {type(cycle).__name__}; "
            "find_limit_cycle gives one"
        )
    if not has_dynamics_of(cycle.system, system):
        raise ValueError("cycle belongs to another system; pass this system's, or leave it out")


def _by_structure(system: SwitchingSystem, cycle: LimitCycle | None) -> _Attempt:
    """Return the outcome of trying Theorems A and B of docs/theory.md on a two-mode system.

    They decide global stability if the switching signal obeys a differential equation of first or
    second order.
    """
    modes = TwoModes.of(system)
    conditions, equation = _premises(modes)
    if equation is None:
        return _Attempt(None, _obstacle(conditions), conditions)
    drive, has_no_drive = _drive_condition(modes, equation)
    is_applicable = _all_hold(conditions)
    conditions = [*conditions, drive]
    if is_applicable and has_no_drive:
        attempt = _Attempt(None, "", conditions, equation)
        return _decided(attempt, False, system, equation.order)
    if _all_hold(conditions):
        cycle = cycle or _cycle_of(system)
        # Switching between two different stable matrices can make the other states unstable.
        if system.nstates > equation.order and not modes.shares_matrix:
            conditions.append(check.stable_multipliers(cycle))
    if _all_hold(conditions):
        attempt = _Attempt(None, "", conditions, equation, cycle)
        return _decided(attempt, True, system, equation.order)
    return _Attempt(None, _obstacle(conditions), conditions, equation, cycle)


def _without_rounding(system: SwitchingSystem, attempt: _Attempt) -> _Attempt:
    """Return `attempt`, a floating-point proof, with its verdict redone in exact arithmetic.

    If exact arithmetic gives no verdict, the returned attempt is undecided.
    """
    from psas_control.proof.rational import exact_verdict  # python-flint loads only when needed.

    exact = exact_verdict(TwoModes.of(system))
    if exact is not None:
        conditions = attempt.conditions
        if exact.has_cycle:
            conditions = [replace(each, verdict=True) for each in conditions]
        attempt = attempt._replace(conditions=conditions, rigorous=True)
        return _decided(attempt, exact.has_cycle, system, exact.order)
    if attempt.verdict is None:
        return attempt
    reason = f"the {attempt.theorem} theorem applies only up to rounding"
    return attempt._replace(verdict=None, reason=reason, theorem=None)


def _by_lyapunov(system: SwitchingSystem, failed: _Attempt, cycle: LimitCycle | None) -> _Attempt:
    """Return a proof of global stability by a Lyapunov function, if one is found.

    Otherwise return `failed`, the earlier attempt at a proof, with any new obstacle added to its
    reason.
    """

    def premises_of(modes: TwoModes) -> list[Condition]:
        return check.stable_modes(modes) + check.virtual_equilibria(modes)

    modes = TwoModes.of(system)
    if system.nstates == 1 or any(each.verdict is False for each in premises_of(modes)):
        return failed
    cycle = cycle or _cycle_of(system)
    steps = [check.stable_crossing_cycle(cycle)]
    if cycle is not None and _all_hold(steps):
        # A premise that was unclear in balanced units may be clear in the cycle's own units.
        modes = modes.around(cycle)
        premises = premises_of(modes)
        if not _all_hold(premises):
            return failed
        from psas_control.proof.lyapunov.theorem import lyapunov_conditions

        steps += lyapunov_conditions(modes, cycle)
        if _all_hold(steps):
            reason = "proved: a Lyapunov function falls at each switch, so every run converges"
            conditions = premises + steps
            return _Attempt(
                True, reason, conditions, failed.equation, cycle, theorem="Lyapunov", rigorous=True
            )
    reason = f"{failed.reason}; {_obstacle(steps, 'Lyapunov proof')}"
    return failed._replace(reason=reason, conditions=failed.conditions + steps, cycle=cycle)


def _by_cascade(cascade: Cascade, rigorous: bool) -> _Attempt:
    """Return the outcome of trying to prove global stability by the cascade theorem.

    This is Theorem D of docs/theory.md. It covers a many-mode system in which a two-state subsystem
    decides all the switching.
    """
    planar = _by_structure(cascade.core, None)
    if rigorous:
        planar = _without_rounding(cascade.core, planar)
    conditions = [replace(each, name=f"in the core, {each.name}") for each in planar.conditions]
    if _all_hold(cascade.conditions) and cascade.residual:
        conditions = [check.beyond_residual(each, cascade.residual) for each in conditions]
    conditions += cascade.conditions
    if not _all_hold(conditions):
        return _Attempt(None, _obstacle(conditions), conditions)
    if rigorous:
        from psas_control.proof.rational import is_surely_stable

        if not (planar.verdict and cascade.is_exact and is_surely_stable(cascade.follower)):
            return _Attempt(None, "the cascade theorem applies only up to rounding", conditions)
    reason = "proved: a planar core has a globally stable cycle, and the other states follow it"
    return _Attempt(True, reason, conditions, theorem="cascade", rigorous=rigorous)


def _premises(modes: TwoModes) -> tuple[list[Condition], SignalEquation | None]:
    """Test whether Theorem A or B of docs/theory.md applies, and return the conditions tested.

    Also return the switching signal's differential equation, or None if none was found.
    """
    nstates = len(modes.normal)
    if nstates == 1:
        return check.one_state(modes), SignalEquation(-modes.A[:, 0])
    stability = check.stable_modes(modes)
    geometry = check.virtual_equilibria(modes)
    # The fit beyond the plane needs stable modes, with equilibria either side of the surface.
    if nstates > 2 and not _all_hold(stability + geometry):
        return stability + geometry, None
    equation = planar_equation(modes) if nstates == 2 else fitted_equation(modes)
    structure = [check.low_order(equation)] if nstates > equation.order else []
    if not _all_hold(structure):
        return stability + geometry + structure, None
    if equation.order == 2:
        geometry.append(check.same_turn(equation))
    geometry = [check.beyond_residual(each, equation.residual) for each in geometry]
    return stability + structure + geometry, equation


def _all_hold(conditions: list[Condition]) -> bool:
    return all(each.verdict for each in conditions)


def _drive_condition(modes: TwoModes, equation: SignalEquation) -> tuple[Condition, bool]:
    """Return the condition that something keeps the oscillation from dying out.

    That takes hysteresis, or a stretch of the switching line that repels runs. Also return whether
    the condition certainly fails.
    """
    if modes.hysteresis or equation.order == 1:
        return check.has_hysteresis(modes), not modes.hysteresis
    return check.repelling_segment(modes, equation)


def _cycle_of(system: SwitchingSystem) -> LimitCycle | None:
    """Return the limit cycle that one trial run reaches, or None.

    The run starts at mode 0's equilibrium, or at the origin if that mode has no equilibrium.
    """
    start = system.modes[0].equilibrium
    if start is None:
        start = np.zeros(system.nstates)
    return fate_of(system, start, most_switches=QUICK_SWITCHES).cycle


def _obstacle(conditions: list[Condition], proof: str = "proof") -> str:
    """Return a clause that names the first condition that fails or is unclear."""
    first = next(each for each in conditions if not each.verdict)
    detail = f" ({first.detail})" if first.detail else ""
    outcome = "fails" if first.verdict is False else "is not clear"
    return f"the {proof} needs that {first.name}, which {outcome}{detail}"


def _decided(attempt: _Attempt, has_cycle: bool, system: SwitchingSystem, order: int) -> _Attempt:
    """Return `attempt` with its verdict set to `has_cycle`, and its reason and theorem filled in.

    `order` is the order of the switching signal's differential equation.
    """
    if not has_cycle:
        reason = "disproved: there is no limit cycle, since nothing makes up for the damping"
    elif system.nstates == order:
        reason = "proved: the return map is a contraction, so one cycle attracts every run"
    else:
        reason = (
            f"proved: the switching signal is of order {order}, its return map is a "
            "contraction, and the other states follow"
        )
    theorem = "planar" if system.nstates == order else "structural"
    return attempt._replace(verdict=has_cycle, reason=reason, theorem=theorem)
