"""Following a cycle while its system changes."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from psas_control.cycles.cycle import LimitCycle, isolated_cycle, orbit_of
from psas_control.cycles.search.fate import fate_of
from psas_control.model.systems.system import SwitchingSystem

Point = TypeVar("Point")

SWITCHES = 1024  # Of the run that finds a sliding cycle again.
GROWTH = 1.25  # Of the step, after one that succeeds.


class End(enum.Enum):
    """The reasons why `follow` stops raising its parameter."""

    ARRIVED = enum.auto()
    LOST = enum.auto()  # Even the shortest step fails.
    STALLED = enum.auto()  # The steps ran out.


class Steps(NamedTuple):
    """The step-size settings with which `follow` raises a parameter.

    The step starts at `first` and never exceeds `longest`. `follow` gives up after `most` tries, or
    when the step falls below `shortest` or below ``share * parameter``.
    """

    first: float
    longest: float
    shortest: float
    share: float
    most: int


def follow(
    solve: Callable[[Point, float], Point | None], start: Point, span: Sequence[float], steps: Steps
) -> tuple[list[Point], End]:
    """Increase a parameter across `span`, and return the solutions and the reason for stopping.

    ``solve(last, value)`` returns the solution at the parameter `value`, starting from the previous
    solution `last`. If it returns None, the step is halved.
    """
    points = [start]
    value, limit = span
    step = steps.first
    for _ in range(steps.most):
        if value >= limit:
            return points, End.ARRIVED
        if step < max(steps.shortest, steps.share * value):
            return points, End.LOST
        trial = min(value + step, limit)
        if (point := solve(points[-1], trial)) is None:
            step = (trial - value) / 2
        else:
            points.append(point)
            value = trial
            step = min(GROWTH * step, steps.longest)
    return points, End.STALLED


def continued(cycle: LimitCycle, system: SwitchingSystem) -> LimitCycle | None:
    """Return the cycle of `system` that is near `cycle` and has the same modes, or None.

    `system` must have the same regions as `cycle.system`.
    """
    if cycle.sliding.any():
        # Where a slide ends moves with the dynamics, so only a run can say where that is.
        found = fate_of(system, cycle.switch_states[0], most_switches=SWITCHES).cycle
    else:
        found = isolated_cycle(replace(orbit_of(cycle), system=system)) or None
    return found if found and found.mode_sequence == cycle.mode_sequence else None
