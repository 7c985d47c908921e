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
    ARRIVED = enum.auto()
    LOST = enum.auto()  # Even the shortest step fails.
    STALLED = enum.auto()  # The steps ran out.


class Steps(NamedTuple):
    """How a parameter is raised. A step must exceed `shortest`, and `share` of the parameter."""

    first: float
    longest: float
    shortest: float
    share: float
    most: int


def follow(
    solve: Callable[[Point, float], Point | None], start: Point, span: Sequence[float], steps: Steps
) -> tuple[list[Point], End]:
    """Raise a parameter over a span, halving the step wherever ``solve(last, value)`` fails."""
    points = [start]
    value, limit = span
    step = steps.first
    for _ in range(steps.most):
        if value >= limit or step < max(steps.shortest, steps.share * value):
            return points, End.ARRIVED if value >= limit else End.LOST
        trial = min(value + step, limit)
        if (point := solve(points[-1], trial)) is None:
            step = (trial - value) / 2
        else:
            points.append(point)
            value = trial
            step = min(GROWTH * step, steps.longest)
    return points, End.STALLED


def continued(cycle: LimitCycle, system: SwitchingSystem) -> LimitCycle | None:
    """Return the cycle with the same modes nearby, in a system with the same regions; or None."""
    if cycle.sliding.any():
        # Where a slide ends moves with the dynamics, so only a run can say where that is.
        found = fate_of(system, cycle.switch_states[0], most_switches=SWITCHES).cycle
    else:
        found = isolated_cycle(replace(orbit_of(cycle), system=system)) or None
    return found if found and found.mode_sequence == cycle.mode_sequence else None
