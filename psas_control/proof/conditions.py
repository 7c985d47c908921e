"""The hypotheses of the proof in docs/theory.md, and those of the paper's Theorem 1."""

import math
from dataclasses import replace

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.linalg import (
    ROUNDING,
    absolute_radius,
    entrywise_condition,
    poles_of,
    surely_decays,
)
from psas_control.base.report import show
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.cycles.orbit import return_matrix
from psas_control.model.systems.partition import partition_of
from psas_control.proof.certificate import Condition, positive
from psas_control.proof.switching_signal import SignalEquation, TwoModes

SIDES = (1, -1)  # The direction in which each mode must move the switching signal.
AMPLIFICATION = 100  # A margin must exceed the residual of the structure this many times.
NEAR_ONE = 1e-3  # A multiplier this near the unit circle is checked for its sensitivity too.
EMPTY = 1e-9  # The largest ratio of the segment's margin to the damping that counts as zero.


def stable_modes(modes: TwoModes) -> list[Condition]:
    """Return, for each mode, the condition that its poles lie in the open left half-plane."""
    first = stable_matrix("mode 0 is stable", modes.A[0])
    name = "mode 1 is stable"
    second = replace(first, name=name) if modes.shares_matrix else stable_matrix(name, modes.A[1])
    return [first, second]


def stable_matrix(name: str, A: Array) -> Condition:
    """Return the condition that the poles of `A` lie in the open left half-plane."""
    poles = poles_of(A)
    rightmost = complex(poles[poles.real.argmax()])
    is_clear = surely_decays(A) if rightmost.real < 0 else _is_off_axis(A, rightmost)
    noise = 0.0 if is_clear else np.inf
    detail = f"rightmost pole {show(rightmost)}"
    return positive(name, -rightmost.real, np.abs(poles).max(), noise, detail=detail)


def _is_off_axis(A: Array, pole: complex) -> bool:
    """Return whether rounding the entries of `A` cannot move this pole onto the imaginary axis."""
    return bool(ROUNDING * entrywise_condition(A, np.array([1j * pole.imag])).item() < 1)


def virtual_equilibria(modes: TwoModes) -> list[Condition]:
    """Return, for each mode, the condition that it switches before it reaches its equilibrium."""
    signals = modes.equilibrium_signals
    scale = np.nansum([abs(signal.value) for signal in signals]) + modes.hysteresis
    conditions = []
    for mode, signal in enumerate(signals):
        name = f"mode {mode}'s equilibrium lies beyond its switch"
        overshoot = SIDES[mode] * signal.value - modes.hysteresis
        conditions.append(positive(name, overshoot, scale, signal.noise))
    return conditions


def one_state(modes: TwoModes) -> list[Condition]:
    """Return the conditions that a global-stability proof puts on the modes of a one-state system.

    A thermostat is such a system. Each mode must reach the switching threshold, and the mode's pole
    must not be positive. A pole at zero is allowed.
    """
    conditions = []
    for mode, side in enumerate(SIDES):
        pole = modes.A[mode].item()
        name = f"mode {mode}'s pole is not positive"
        margin = -float(np.sign(pole)) + 0.0  # Adding zero turns -0.0 into 0.0.
        conditions.append(Condition(name, pole <= 0, margin))

        at_switch = modes.speed(mode, (modes.offset + side * modes.hysteresis) / modes.normal)
        at_entry = modes.speed(mode, (modes.offset - side * modes.hysteresis) / modes.normal)
        name = f"mode {mode} reaches its switch"
        scale = max(abs(at_switch.value), abs(at_entry.value))
        conditions.append(positive(name, side * at_switch.value, scale, at_switch.noise))
    return conditions


def low_order(equation: SignalEquation) -> Condition:
    """Return the condition that the switching signal obeys `equation`, up to rounding."""
    residual = equation.residual
    tolerance = equation.tolerance
    detail = f"residual {residual:.2g}, tolerance {tolerance:.2g}"
    return Condition(
        f"the switching signal is of order {equation.order}",
        bool(residual <= tolerance),
        float(2 * tolerance / (tolerance + residual) - 1),
        detail=detail if math.isfinite(residual) else "no stable equation of that order fits",
    )


def same_turn(equation: SignalEquation) -> Condition:
    """Return the condition that both modes' vector fields turn the same way along the surface.

    That is, as a point moves along the switching line, the switching signal's rate of change rises
    in both modes or falls in both. In docs/theory.md this is ρ > 0.
    """
    first, second = equation.turns
    is_clear = all(abs(turn.value) > turn.noise for turn in equation.turns)
    size = math.hypot(first.value, second.value) or 1.0
    product = 2 * (first.value / size) * (second.value / size)
    return positive("both fields turn the same way", product, 1.0, 0.0 if is_clear else np.inf)


def repelling_segment(modes: TwoModes, equation: SignalEquation) -> tuple[Condition, bool]:
    """Return the condition that runs move away from the sliding segment.

    That segment is the part of the switching line where the two modes push in opposite directions.
    In docs/theory.md the condition is δ > 0.

    Also return whether the segment certainly attracts runs or is empty.
    """
    name = "the segment between the tangencies repels"
    jump = equation.jump
    if not same_turn(equation).verdict:
        return Condition(name, None, math.nan), False
    # A mode's typical speed is its natural frequency times the distance to its equilibrium.
    speeds = [
        math.sqrt(abs(k)) * abs(np.nan_to_num(modes.equilibrium_signals[mode].value))
        for mode, (_, k) in enumerate(equation.coefficients)
    ]
    ratio = equation.turns[1].value / equation.turns[0].value
    scale = abs(jump.value) + ratio * speeds[0] + speeds[1]
    segment = beyond_residual(positive(name, jump.value, scale, jump.noise), equation.residual)
    if segment.verdict is not None:
        return segment, not segment.verdict

    # A cycle's size goes as the root of the margin over the damping ratio, so with little
    # damping even a very short segment sustains a large one.
    dampings = [a / math.sqrt(abs(k)) if k else 0 for a, k in equation.coefficients]
    damping = min(1, *dampings)
    misfit = 0 if modes.shares_matrix else AMPLIFICATION * equation.residual * scale
    may_be_zero = jump.value <= jump.noise + misfit
    is_negligible = abs(jump.value) + jump.noise <= EMPTY * damping * scale
    return segment, bool(may_be_zero and is_negligible)


def has_hysteresis(modes: TwoModes) -> Condition:
    holds = bool(modes.hysteresis > 0)
    return Condition("the switch has hysteresis", holds, float(holds))


def stable_multipliers(cycle: LimitCycle | None) -> Condition:
    """Return the condition that there is a cycle, with its multipliers inside the unit circle."""
    name = "the cycle's multipliers lie inside the unit circle"
    if cycle is None:
        return Condition(name, None, math.nan, detail="no cycle was found")
    largest = np.abs(cycle.multipliers).max()
    noise = np.inf if 1 - NEAR_ONE < largest < 1 and not _surely_attracts(cycle) else 1e-9
    return positive(name, 1 - largest, 1 + largest, noise, detail=f"largest {largest:.6g}")


def _surely_attracts(cycle: LimitCycle) -> bool:
    """Return whether the cycle's multipliers stay inside the unit circle despite rounding errors.

    The test allows for how sensitive each multiplier is to such errors.
    """
    orbit = orbit_of(cycle)
    span = cycle.period * max(absolute_radius(mode.A) for mode in cycle.system.modes)
    return surely_decays(return_matrix(orbit, orbit.scales), span=span, within=NEAR_ONE)


def stable_crossing_cycle(cycle: LimitCycle | None) -> Condition:
    """Return the condition that the cycle is stable, visits each mode once, and never slides."""
    if cycle is None or cycle.mode_sequence == (0, 1):
        return stable_multipliers(cycle)
    detail = "it slides" if cycle.sliding.any() else f"it has {len(cycle.dwell_times)} arcs"
    return Condition("the cycle crosses the surface twice", False, -1.0, detail=detail)


def beyond_residual(condition: Condition, residual: float) -> Condition:
    """Return `condition`, with its verdict set to None if its margin is too small to trust.

    `residual` is the relative error of the model on which the condition was tested. The size of the
    margin must exceed ``AMPLIFICATION * residual``.
    """
    is_clear = abs(condition.margin) > AMPLIFICATION * residual
    return condition if is_clear else replace(condition, verdict=None)


def paper_conditions(equation: SignalEquation, cycle: LimitCycle | None) -> list[Condition]:
    """Return the extra conditions of Hanke and Stursberg's Theorem 1.

    This package's proof does not need them. They are tested on the two-state subsystem that
    `equation` describes. The theorem's condition on the equilibria is left out, because this
    package's proof already tests it.
    """
    conditions = [_distinct_real_poles(i, a, k) for i, (a, k) in enumerate(equation.coefficients)]
    speeds = np.full((2, 2), np.nan)  # Of the switching signal, (mode, switch state).
    closure = math.nan
    if cycle is not None and cycle.mode_sequence == (0, 1):
        normal = partition_of(cycle.system).guards[0][0, :-1]
        speeds = np.array(
            [(cycle.switch_states @ m.A.T + m.b) @ normal for m in cycle.system.modes]
        )
        closure = np.abs((1 - cycle.multipliers) / (1 + np.abs(cycle.multipliers))).min()
    for mode, side in enumerate(SIDES):
        scale = np.abs(speeds[mode]).max()
        arc_ends = {"leaves": -speeds[mode, mode], "meets": speeds[mode, 1 - mode]}
        for verb, speed in arc_ends.items():
            name = f"mode {mode}'s arc {verb} the line transversally"
            conditions.append(positive(name, side * speed, scale, required=False))
    return [*conditions, positive("the two arcs close into a cycle", closure, 1.0, required=False)]


def _distinct_real_poles(mode: int, a: float, k: float) -> Condition:
    """Return the condition that ``p² + a p + k`` has two distinct negative real roots."""
    # The poles are negative, real and distinct if a, k and the discriminant are positive.
    least = min(a * abs(a), 4 * k, a * a - 4 * k)
    name = f"mode {mode} has distinct negative real poles"
    return positive(name, least, a * a + 4 * abs(k), required=False)
