"""How much loop gain and delay a design's cycle survives."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from psas_control import policy
from psas_control.base.errors import NoLimitCycleError, warn
from psas_control.base.report import Report, Section
from psas_control.cycles.branches.tracing import BranchEnd
from psas_control.cycles.cycle import LimitCycle, largest_multiplier, orbit_of
from psas_control.evaluation.evaluate import Criterion, evaluate
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.margin import Margin, Parameter, gain_margin, margin
from psas_control.evaluation.methods.linear import MOST_QUEUED
from psas_control.evaluation.reports.design import Design, loop_of
from psas_control.evaluation.scenario import ClosedLoop, Scenario
from psas_control.evaluation.specification import UNSPECIFIED
from psas_control.model.systems.system import SwitchingSystem, as_system

TOLERANCE = 1e-5  # Of the delay margin, relative to itself.
PADE_ORDERS = 12, 18  # Their difference estimates the delay margin's error.
SURVIVES = "the search ends here, and the cycle is still there"
UNSTABLE = "a multiplier reaches the unit circle"
OTHER_ARCS = "an arc stops crossing the surface as it did"
STALLS = "the cycle could not be followed further"
SLIDES = "the cycle slides, and any delay turns sliding into chatter"


@dataclass(frozen=True, eq=False, repr=False)
class CycleMargins(Report):
    """The range of loop gain, and the longest delay, for which a cycle stays locally stable.

    Attributes
    ----------
    gain : (float, float)
        The least and the greatest factor by which the control signal can be multiplied.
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


def cycle_margins(design: Design | SwitchingSystem) -> CycleMargins:
    """Find the range of loop gain, and the longest delay, that a design's cycle survives.

    Both the gain and the delay apply to the whole control ``u = K x + d``, at every input of the
    plant. An observer still receives the original control. The gain or the delay is changed in
    steps from its nominal value, until the cycle loses local stability or its sequence of modes
    changes. The cycle's period and amplitude also vary during this search. Use `robustness` to see
    such variations.

    A design with ``dt`` has the margins of its digital loop, observer included. The margins end
    where that loop becomes unstable or comes to rest. The delay is in addition to the zero-order
    hold. A controller that corrects its switching law once a cycle must also reach its setpoints,
    and hold them for 40 periods. For a nonlinear plant, the margins are those of its linear model.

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
    A margin can end because the cycle's pattern of surface crossings changes. Beyond that margin,
    the loop may still oscillate, with more switches. A search step is at most 20 % in gain and 2 %
    of a period in delay, so a narrower window of instability can be missed. A cycle that slides has
    no delay margin.

    Each switch reaches the plant exactly one delay late. Only ``K x``, which is continuous, passes
    through a Padé filter of order 12. The search is repeated with a filter of order 18.
    ``delay_error`` is the difference between the two results, plus the search's resolution. A
    warning is issued if ``delay_error`` exceeds 1 % of the margin. In a sampled loop, a delay of up
    to 32 samples is exact, and a longer delay uses the filter.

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
    if isinstance(design, Design) and loop_of(design).specification.dt is not None:
        controller = design.controller
        scenario = _sampled_scenario(loop_of(design))
        criterion = Criterion.OSCILLATES
    else:
        controller = None
        scenario = _continuous_scenario(design)
        criterion = Criterion.PERSISTS
    least, below = gain_margin(controller, scenario, -1, criterion)
    greatest, above = gain_margin(controller, scenario, 1, criterion)
    delay, error, reason = _delay_margin(controller, scenario, criterion)
    reasons = _reason(below, criterion), _reason(above, criterion), reason
    return CycleMargins((least, greatest), delay, error, reasons)


def _sampled_scenario(loop: Loop) -> Scenario:
    if len(loop.goal.model.linear_parts) > 1:
        raise ValueError(
            "a digital loop with a plant for each mode takes no delay; read design.gain_margin, or "
            "give design.system for the margins without sampling"
        )
    if loop.goal.is_approximate:
        warn("these margins are the linear model's; try the nonlinear plant with robustness")
    scenario = loop.scenario_on(loop.goal.model)
    outcome = evaluate(loop.controller, scenario, Criterion.OSCILLATES)
    if not outcome:
        raise NoLimitCycleError(f"on its own plant {outcome}, so it has no margins; sample faster")
    return scenario


def _continuous_scenario(design: Design | SwitchingSystem) -> Scenario:
    system = as_system(design, "design")
    if not isinstance(system, SwitchingSystem) or not len(system.modes[0].K):
        raise ValueError(
            "this system has no control to scale or delay; give a Design, or a loop from "
            "closed_loop or relay_feedback"
        )
    scenario = Scenario(ClosedLoop(system), UNSPECIFIED, guess=getattr(design, "cycle", None))
    nominal = evaluate(None, scenario)
    if nominal.cycle is None:
        raise NoLimitCycleError(str(nominal))
    if not nominal:
        raise NoLimitCycleError("the nominal cycle is not stable, so it has no margins; redesign")
    return replace(scenario, near=nominal)


def _delay_margin(
    controller: Any, scenario: Scenario, criterion: Criterion
) -> tuple[float, float, str]:
    """Return the delay margin, an estimate of its error, and why a longer delay fails."""
    assert scenario.near is not None
    cycle = scenario.near.cycle
    if criterion is Criterion.PERSISTS and cycle.sliding.any():
        return 0.0, 0.0, SLIDES
    step = policy.DELAY_STEP * cycle.period
    parameter = Parameter(
        lambda nominal, delay: [replace(nominal, delay=delay)],
        limit=policy.LONGEST_DELAY * cycle.period,
        first_step=step / 8,
        longest_step=step,
        resolution=TOLERANCE**2 * step,
        relative_resolution=TOLERANCE,
    )
    coarse = margin(controller, replace(scenario, pade_order=PADE_ORDERS[0]), parameter, criterion)
    fine = coarse
    is_proved = coarse.loss is None or coarse.loss.is_proved
    if is_proved and coarse.value > MOST_QUEUED * (scenario.dt or 0):
        # A filter stood for the delay, so a finer one repeats the last stretch.
        finer = replace(scenario, pade_order=PADE_ORDERS[1])
        start = _short_of_the_end(coarse)
        resumed = replace(finer, near=coarse.passed[start]) if scenario.dt is None else finer
        if evaluate(controller, replace(resumed, delay=start), criterion):
            fine = margin(controller, resumed, parameter, criterion, start)
        else:
            fine = margin(controller, finer, parameter, criterion)

    error = abs(coarse.value - fine.value) + 2 * TOLERANCE * fine.value
    if fine.loss is not None:
        error = max(error, fine.failed - fine.value)
    if error > 0.01 * fine.value > 0:
        warn(
            f"the delay margin {fine.value:.4g} is uncertain by {error:.2g}; check it by simulation"
        )
    return fine.value, error, _reason(fine, criterion)


def _short_of_the_end(search: Margin) -> float:
    """Return the greatest value that passed and is at least 1 % short of the margin.

    Comparing the loop there and at the margin shows how the cycle changes before it is lost.
    """
    short = [value for value in search.passed if value <= 0.99 * search.value]
    return max(short, default=min(search.passed))


def _reason(search: Margin, criterion: Criterion) -> str:
    """Return a message that says why the search for a gain or delay margin ended."""
    if search.has_stalled:
        warn(f"{STALLS}, so a margin is only a bound; simulate the loop beyond it")
        return STALLS
    if search.loss is None:
        return SURVIVES
    if criterion is not Criterion.PERSISTS:
        return str(search.loss)

    # The trend on the way to the end tells what becomes of the cycle.
    last = search.passed[search.value].cycle
    earlier = search.passed[_short_of_the_end(search)].cycle
    growth = _size(last) / _size(earlier)
    if growth > 10:
        return BranchEnd.GROWS.value
    if growth < 0.1:
        return BranchEnd.SHRINKS.value
    if largest_multiplier(last) > 0.97:
        return UNSTABLE
    if last.dwell_times.sum() > 1.5 * earlier.dwell_times.sum():
        return BranchEnd.SLOWS.value
    return OTHER_ARCS


def _size(cycle: Any) -> float:
    """Return a measure of the cycle's size in state space.

    It serves only to tell whether the cycle grows or shrinks as a parameter changes.
    """
    return orbit_of(cycle).extent.max() if isinstance(cycle, LimitCycle) else cycle.size
