"""How much loop gain and delay a design's cycle survives."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import NoLimitCycleError, warn
from psas_control.base.report import Report, Section
from psas_control.cycles.branches.arclength import Family, Point
from psas_control.cycles.branches.bifurcations import SMOOTH
from psas_control.cycles.branches.tracing import BranchEnd, Tracer, along
from psas_control.cycles.continuation import End, Steps, follow
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.cycles.search.find import find_limit_cycle
from psas_control.evaluation.gain_error import WIDEST_GAIN, Survival, gain_end, survived
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.methods.delayed import DelayedLoop
from psas_control.evaluation.methods.stability import MOST_QUEUED
from psas_control.evaluation.outcomes import SampledLoop
from psas_control.evaluation.reports.design import Design, loop_of
from psas_control.loops.closed_loop import with_gain
from psas_control.model.systems.system import SwitchingSystem, as_system

LONGEST_DELAY = 1.0  # The search ends at this many periods.
# In the gain's logarithm, and in periods.
LONGEST_GAIN_STEP = 0.15
LONGEST_DELAY_STEP = 0.02
# Of a margin, relative to itself.
TOLERANCE = 1e-5
MOST_STEPS = 250
PADE_ORDERS = 12, 18  # Their difference estimates the delay margin's error.
SURVIVES = "the search ends here, and the cycle is still there"
UNSTABLE = "a multiplier reaches the unit circle"
OTHER_ARCS = "an arc stops crossing the surface as it did"
STALLS = "the cycle could not be followed further"


@dataclass(frozen=True, eq=False, repr=False)
class CycleMargins(Report):
    """The loop gain and the delay over which a cycle stays locally stable.

    Attributes
    ----------
    gain : (float, float)
        The least and the greatest factor on the control.
    delay : float
        The longest delay at the plant's inputs, in the plant's unit of time.
    delay_error : float
        An estimate of the error in `delay`.
    reasons : (str, str, str)
        What becomes of the cycle at the least gain, the greatest gain and the longest delay.
    """

    gain: tuple[float, float]
    delay: float
    delay_error: float
    reasons: tuple[str, str, str]

    def _describe(self) -> tuple[str, list[Section]]:
        gains = [f"{gain:.4g} ({20 * math.log10(gain):+.3g} dB)" for gain in self.gain]
        names = ("least gain", "greatest gain", "longest delay")
        rows = zip(names, [*gains, f"{self.delay:.4g}"], self.reasons, strict=True)
        return "CycleMargins", [Section(list(rows))]


class _Point(NamedTuple):
    """The cycle at one value of a parameter. `size` is relative to the nominal cycle."""

    value: float
    dwells: Array
    size: float
    multiplier: complex


class _End(NamedTuple):
    """The last point of a branch, the point before it, and why there are no more."""

    point: _Point
    earlier: _Point
    reason: str


_Solver = Callable[[_Point, float], _Point | None]


def cycle_margins(design: Design | SwitchingSystem) -> CycleMargins:
    """Find the range of loop gain, and the delay, over which a design's cycle survives.

    The gain multiplies, and the delay holds back, the whole control ``u = K x + d`` at every
    input of the plant; an observer knows of neither. The cycle is followed from the nominal loop
    for as long as it stays locally stable and keeps its sequence of modes. Its period and its
    amplitude change on the way: `robustness` gives those.

    A design with ``dt`` has the margins of its digital loop, observer included. They end where that
    loop becomes unstable or comes to rest, and the delay is in addition to the hold. Trims
    must also still reach their setpoints. A nonlinear plant stands in by its linear model.

    Parameters
    ----------
    design : Design, or a SwitchingSystem from `closed_loop` or `relay_feedback`

    Returns
    -------
    CycleMargins
        The search covers gains from 0.01 to 100, and delays up to one period.

    See Also
    --------
    robustness : Period and amplitude on other plants.
    continue_cycle : Follow the cycle in any other parameter.

    Notes
    -----
    If a margin ends because an arc stops crossing the surface as it did, the loop may go on
    oscillating with more switches. A step is at most 20 % in gain and 2 % of a period in delay, so
    a narrower window of instability can be missed. A cycle that slides has no delay margin.

    Each switch reaches the plant exactly one delay late. Only ``K x``, which is continuous, passes
    through a Padé filter of order 12. ``delay_error`` is the change at order 18, plus the search's
    resolution, and above 1 % it draws a warning. A sampled loop has up to 32 samples of exact
    delay, and the filter beyond that.

    References
    ----------
    The manual: ``docs/robustness.md``.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)
    >>> design = psas.synthesize(plant, period=2, amplitude=0.5)
    >>> margins = psas.cycle_margins(design)
    >>> print(f"{margins.delay:.2f}", margins.reasons[2])
    0.47 the amplitude grows without bound
    """
    if isinstance(design, Design) and loop_of(design).dt is not None:
        return _sampled_margins(loop_of(design))
    cycle = _nominal_cycle(design)
    start = _Point(0.0, cycle.dwell_times, 1.0, _largest(cycle.multipliers))
    (low, at_low), (high, at_high) = (_gain_margin(cycle, sign) for sign in (-1, 1))
    delay, error, reason = _delay_margin(cycle, start)
    return CycleMargins((low, high), delay, error, (at_low, at_high, reason))


def _nominal_cycle(design: Design | SwitchingSystem) -> LimitCycle:
    system = as_system(design, "design")
    if not isinstance(system, SwitchingSystem) or not len(system.modes[0].K):
        raise ValueError(
            "this system has no control to scale or delay; give a Design, or a loop from "
            "closed_loop or relay_feedback"
        )
    cycle = getattr(design, "cycle", None) or find_limit_cycle(system)
    if not cycle.is_stable:
        raise NoLimitCycleError("the nominal cycle is not stable, so it has no margins; redesign")
    return cycle


def _largest(multipliers: Array | ComplexArray) -> complex:
    return complex(multipliers[0]) if len(multipliers) else 0j


def _gain_margin(cycle: LimitCycle, sign: int) -> tuple[float, str]:
    """Follow the cycle in the logarithm of the gain, up to its first bifurcation."""
    family = Family(
        lambda log: with_gain(cycle.system, math.exp(log)), 0, sign * math.log(WIDEST_GAIN)
    )
    last = Point(family, family.moved(orbit_of(cycle), 0.0), 0.0)
    tracer = Tracer(last, along(last, 1), 2 * MOST_STEPS)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for kind, last in tracer:
            if kind is not None:
                return math.exp(last.parameter), UNSTABLE if kind in SMOOTH else OTHER_ARCS
    ends = {BranchEnd.ARRIVED: End.ARRIVED, BranchEnd.STALLED: End.STALLED}
    return math.exp(last.parameter), _other_reason(
        ends.get(tracer.end, End.LOST)
    ) or tracer.end.value


def _delay_solver(nominal: LimitCycle, order: int) -> _Solver:
    """The parameter is the delay, in nominal periods."""
    loop = DelayedLoop(nominal, order)

    def solve(near: _Point, value: float) -> _Point | None:
        orbit = loop.orbit_near(near.dwells, value * nominal.period)
        return orbit and _Point(value, orbit.dwells, orbit.size, _largest(orbit.multipliers))

    return solve


def _delay_margin(cycle: LimitCycle, start: _Point) -> tuple[float, float, str]:
    """Return the margin, its error and its reason. A finer filter repeats the last stretch."""
    if cycle.sliding.any():
        return 0.0, 0.0, "the cycle slides, and any delay turns sliding into chatter"
    coarse, fine = (_delay_solver(cycle, order) for order in PADE_ORDERS)
    first = _follow(coarse, start, LONGEST_DELAY, LONGEST_DELAY_STEP)
    again = fine(first.earlier, first.earlier.value) if first.earlier.value else None
    if again is None or abs(again.multiplier) >= 1:
        again = start
    second = _follow(fine, again, LONGEST_DELAY, LONGEST_DELAY_STEP)
    delay = second.point.value * cycle.period
    return float(delay), _delay_error(first.point.value * cycle.period, delay), second.reason


def _follow(solve: _Solver, start: _Point, limit: float, longest_step: float) -> _End:
    """Raise a parameter while the cycle stays stable."""
    rejected: list[_Point | None] = [None]

    def stable(last: _Point, value: float) -> _Point | None:
        point = solve(last, value)
        if point is not None and _continues(last, point) and abs(point.multiplier) < 1:
            return point
        rejected.append(point)
        return None

    points, end = follow(stable, start, (start.value, limit), _steps(longest_step))
    last = points[-1]
    earlier = _earlier(points)
    return _End(last, earlier, _other_reason(end) or _loss(last, earlier, rejected[-1]))


def _earlier(points: list[_Point]) -> _Point:
    """Return the last point that is clearly short of the branch's end."""
    short = [each for each in points if each.value <= 0.99 * points[-1].value]
    return short[-1] if short else points[0]


def _continues(last: _Point, point: _Point) -> bool:
    """Say whether a step was small enough to have stayed on its branch."""
    is_near = np.abs(point.dwells - last.dwells).max() < 0.05 * last.dwells.sum()
    return bool(is_near and abs(abs(point.multiplier) - abs(last.multiplier)) < 0.3)


def _loss(last: _Point, earlier: _Point, beyond: _Point | None) -> str:
    """Name the end of the search in the delay from the way that it was approached."""
    if last.size > max(30, 2 * earlier.size) and beyond is None:
        return BranchEnd.GROWS.value
    if last.size < min(0.01, earlier.size / 2):
        return BranchEnd.SHRINKS.value
    if abs(last.multiplier) > 0.97:
        return UNSTABLE
    if last.dwells.sum() > 1.5 * earlier.dwells.sum():
        return BranchEnd.SLOWS.value
    return OTHER_ARCS


def _sampled_margins(nominal: Loop) -> CycleMargins:
    if len(nominal.plants) > 1:
        raise ValueError(
            "a digital loop with a plant for each mode takes no delay; read design.gain_margin, or "
            "give design.system for the margins without sampling"
        )
    own = SampledLoop(nominal, nominal.plants[0])
    period = nominal.metrics.period
    if loss := own.loss():
        raise NoLimitCycleError(f"on its own plant {loss}, so it has no margins; sample faster")

    def delay_end(order: int) -> Survival:
        return survived(
            lambda delay: replace(own, delay=delay, pade_order=order).loss(),
            LONGEST_DELAY * period,
            _steps(LONGEST_DELAY_STEP * period),
        )

    low, high = (gain_end(nominal, sign, _steps(LONGEST_GAIN_STEP)) for sign in (-1, 1))
    first = delay_end(PADE_ORDERS[0])
    late = first if first.value <= MOST_QUEUED * own.dt else delay_end(PADE_ORDERS[1])
    at_low, at_high, at_delay = (_other_reason(each.end) or each.loss for each in (low, high, late))
    error = _delay_error(first.value, late.value)
    return CycleMargins((low.value, high.value), late.value, error, (at_low, at_high, at_delay))


def _steps(longest: float) -> Steps:
    return Steps(longest / 8, longest, TOLERANCE**2 * longest, TOLERANCE, MOST_STEPS)


def _other_reason(end: End) -> str | None:
    """Return why a search ended, unless it lost the cycle."""
    if end is End.STALLED:
        warn(f"{STALLS}, so a margin is only a bound; simulate the loop beyond it")
    return {End.ARRIVED: SURVIVES, End.STALLED: STALLS}.get(end)


def _delay_error(coarse: float, fine: float) -> float:
    error = abs(coarse - fine) + 2 * TOLERANCE * fine
    if error > 0.01 * fine:
        warn(f"the delay margin {fine:.4g} is uncertain by {error:.2g}; check it by simulation")
    return float(error)
