"""The hypotheses of the proof in docs/theory.md, and those of the paper's Theorem 1."""

import math
from dataclasses import replace

import numpy as np

from psas_control.base.arrays import EPS, Array, ComplexArray
from psas_control.base.linalg import entrywise_condition
from psas_control.base.report import show
from psas_control.cycles.cycle import LimitCycle
from psas_control.model.systems.partition import partition_of
from psas_control.proof.certificate import Condition, positive
from psas_control.proof.switching_signal import SignalEquation, TwoModes

SIDES = (1, -1)  # The direction in which each mode must move the switching signal.
AMPLIFICATION = 100  # A margin must exceed the residual of the structure this many times.
EMPTY = 1e-9  # The largest ratio of the segment's margin to the damping that counts as zero.


def stable_modes(modes: TwoModes) -> list[Condition]:
    distinct = range(1 if modes.shares_matrix else 2)
    is_firm = [keeps_poles_off_axis(modes.A[mode], modes.poles[mode]) for mode in distinct]
    return [
        positive(
            f"mode {mode} is stable",
            -poles.real.max(),
            np.abs(poles).max(),
            0.0 if is_firm[mode % len(is_firm)] else np.inf,
            detail=f"rightmost pole {show(complex(poles[poles.real.argmax()]))}",
        )
        for mode, poles in enumerate(modes.poles)
    ]


def keeps_poles_off_axis(A: Array, poles: ComplexArray) -> bool:
    """Say whether rounding the entries cannot move a pole to the point of the axis beside it."""
    return bool(EPS * entrywise_condition(A, 1j * np.unique(np.abs(poles.imag))).max() < 1)


def virtual_equilibria(modes: TwoModes) -> list[Condition]:
    rests = [modes.rest(mode) for mode in (0, 1)]
    scale = np.nansum([abs(rest.value) for rest in rests]) + modes.hysteresis
    return [
        positive(
            f"mode {mode}'s equilibrium lies beyond its switch",
            SIDES[mode] * rest.value - modes.hysteresis,
            scale,
            rest.noise,
        )
        for mode, rest in enumerate(rests)
    ]


def one_state(modes: TwoModes) -> list[Condition]:
    """On a line a pole at zero will do, so long as each mode always moves towards its switch."""
    conditions = []
    for mode, side in enumerate(SIDES):
        pole = modes.A[mode].item()
        name = f"mode {mode}'s pole is not positive"
        conditions.append(Condition(name, pole <= 0, -float(np.sign(pole)) + 0.0))
        switch, entry = (
            modes.speed(mode, (modes.offset + end * modes.hysteresis) / modes.normal)
            for end in (side, -side)
        )
        name = f"mode {mode} reaches its switch"
        scale = max(abs(switch.value), abs(entry.value))
        conditions.append(positive(name, side * switch.value, scale, switch.noise))
    return conditions


def low_order(equation: SignalEquation) -> Condition:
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
    first, second = equation.turns
    is_clear = all(abs(turn.value) > turn.noise for turn in equation.turns)
    size = math.hypot(first.value, second.value) or 1.0
    product = 2 * (first.value / size) * (second.value / size)
    return positive("both fields turn the same way", product, 1.0, 0.0 if is_clear else np.inf)


def repelling_segment(modes: TwoModes, equation: SignalEquation) -> tuple[Condition, bool]:
    """Return the condition, and whether the segment attracts or is empty."""
    name = "the segment between the tangencies repels"
    jump = equation.jump
    if not same_turn(equation).verdict:
        return Condition(name, None, math.nan), False
    speeds = [
        math.sqrt(abs(k)) * abs(np.nan_to_num(modes.rest(mode).value))
        for mode, (_, k) in enumerate(equation.coefficients)
    ]
    ratio = equation.turns[1].value / equation.turns[0].value
    scale = abs(jump.value) + ratio * speeds[0] + speeds[1]
    segment = beyond_residual(positive(name, jump.value, scale, jump.noise), equation)
    if segment.verdict is not None:
        return segment, not segment.verdict
    # A cycle's size goes as the root of the margin over the damping ratio, so with little
    # damping even a very short segment sustains a large one.
    damping = min(1, *(a / math.sqrt(abs(k)) if k else 0 for a, k in equation.coefficients))
    misfit = 0 if modes.shares_matrix else AMPLIFICATION * equation.residual * scale
    may_be_zero = jump.value <= jump.noise + misfit
    return segment, bool(may_be_zero and abs(jump.value) + jump.noise <= EMPTY * damping * scale)


def has_hysteresis(modes: TwoModes) -> Condition:
    holds = bool(modes.hysteresis > 0)
    return Condition("the switch has hysteresis", holds, float(holds))


def stable_multipliers(cycle: LimitCycle | None) -> Condition:
    name = "the cycle's multipliers lie inside the unit circle"
    if cycle is None:
        return Condition(name, None, math.nan, detail="no cycle was found")
    largest = np.abs(cycle.multipliers).max()
    return positive(name, 1 - largest, 1 + largest, 1e-9, detail=f"largest {largest:.6g}")


def stable_crossing_cycle(cycle: LimitCycle | None) -> Condition:
    if cycle is None or cycle.mode_sequence == (0, 1):
        return stable_multipliers(cycle)
    detail = "it slides" if cycle.sliding.any() else f"it has {len(cycle.dwell_times)} arcs"
    return Condition("the cycle crosses the surface twice", False, -1.0, detail=detail)


def beyond_residual(condition: Condition, equation: SignalEquation) -> Condition:
    """Withdraw a verdict that the misfit of the structure could overturn."""
    is_clear = abs(condition.margin) > AMPLIFICATION * equation.residual
    return condition if is_clear else replace(condition, verdict=None)


def paper_conditions(equation: SignalEquation, cycle: LimitCycle | None) -> list[Condition]:
    """Return what Theorem 1 asks besides the equilibria, for the planar part of the system."""
    conditions = [_distinct_real_poles(i, a, k) for i, (a, k) in enumerate(equation.coefficients)]
    speeds = np.full((2, 2), np.nan)
    closure = math.nan
    if cycle is not None and cycle.mode_sequence == (0, 1):
        normal = partition_of(cycle.system).guards[0][0, :-1]
        speeds = np.array(
            [(cycle.switch_states @ m.A.T + m.b) @ normal for m in cycle.system.modes]
        )
        closure = np.abs((1 - cycle.multipliers) / (1 + np.abs(cycle.multipliers))).min()
    for mode, side in enumerate(SIDES):
        scale = np.abs(speeds[mode]).max()
        for verb, speed in (("leaves", -speeds[mode, mode]), ("meets", speeds[mode, 1 - mode])):
            name = f"mode {mode}'s arc {verb} the line transversally"
            conditions.append(positive(name, side * speed, scale, required=False))
    return [*conditions, positive("the two arcs close into a cycle", closure, 1.0, required=False)]


def _distinct_real_poles(mode: int, a: float, k: float) -> Condition:
    # The poles are negative, real and distinct if a, k and the discriminant are positive.
    least = min(a * abs(a), 4 * k, a * a - 4 * k)
    name = f"mode {mode} has distinct negative real poles"
    return positive(name, least, a * a + 4 * abs(k), required=False)
