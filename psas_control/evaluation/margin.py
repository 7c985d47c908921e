"""The one search for a margin: how far a parameter can go before a criterion fails."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from psas_control import policy
from psas_control.evaluation.evaluate import Criterion, evaluate
from psas_control.evaluation.outcome import Outcome
from psas_control.evaluation.scenario import Scenario

GROWTH = 1.25  # Of the step, after one that passes.
MOST_STEPS = 500
SIMULATED_RESOLUTION = 1e-3  # Of a margin at which a run decides. More digits would be chance.


class Parameter(NamedTuple):
    """Something that is raised from zero, and the steps in which that is done.

    Attributes
    ----------
    scenarios
        Turns the nominal scenario and a value into the scenarios that must all pass.
    limit
        The value at which the search ends.
    first_step, longest_step
        A range of failure that is narrower than the longest step can be missed.
    resolution, relative_resolution
        The margin is found to within the first, or that share of itself.
    rounded
        Turns a value into the one to try, where only some are allowed.
    """

    scenarios: Callable[[Scenario, float], list[Scenario]]
    limit: float
    first_step: float
    longest_step: float
    resolution: float
    relative_resolution: float = 0.0
    rounded: Callable[[float], float] = float


@dataclass
class Margin:
    """The outcome at each value that passed; and the least value that failed, with its outcome."""

    passed: dict[float, Any]
    failed: float = math.inf
    loss: Outcome | None = None
    has_stalled: bool = False

    @property
    def value(self) -> float:
        return max(self.passed)

    def is_resolved(self, parameter: Parameter) -> bool:
        """Return whether the values that pass and fail are close enough to end the search."""
        share = parameter.relative_resolution
        if self.loss is not None and not self.loss.is_proved:
            share = max(share, SIMULATED_RESOLUTION)
        return self.failed - self.value <= max(parameter.resolution, share * self.value)


def margin(
    controller: Any,
    scenario: Scenario,
    parameter: Parameter,
    criterion: Criterion = Criterion.OSCILLATES,
    start: float = 0.0,
) -> Margin:
    """Return how far a parameter can be raised from `start`, where the criterion is taken to hold.

    The search steps outwards until the criterion fails, and then bisects.
    """
    found = Margin({start: scenario.near})
    step = parameter.first_step
    for _ in range(MOST_STEPS):
        value = found.value
        if value >= parameter.limit or found.is_resolved(parameter):
            return found
        trial = parameter.rounded(min(value + step, (value + found.failed) / 2, parameter.limit))
        for each in parameter.scenarios(scenario, trial):
            outcome = evaluate(controller, each, criterion)
            if not outcome:
                found.loss = outcome
                found.failed = trial
                break
        else:
            found.passed[trial] = outcome
            step = min(GROWTH * step, parameter.longest_step)
            if criterion is Criterion.PERSISTS:
                # Each cycle is solved from the last, so a failure may only have been too far away.
                scenario = replace(scenario, near=outcome)
                step = min(step, GROWTH * (trial - value))
                found = Margin(found.passed)
    found.has_stalled = True
    return found


def gain_margin(
    controller: Any, scenario: Scenario, sign: int, criterion: Criterion = Criterion.OSCILLATES
) -> tuple[float, Margin]:
    """Return the least (sign -1) or the greatest (+1) factor on the control, and its search."""

    def scenarios(nominal: Scenario, log_gain: float) -> list[Scenario]:
        return [nominal.disturbed(math.exp(sign * log_gain))]

    # The way in which a followed cycle ends shows only very close to that end.
    precision = 1e-8 if criterion is Criterion.PERSISTS else 1e-5
    limit = math.log(policy.WIDEST_GAIN)
    parameter = Parameter(scenarios, limit, 0.05, math.log(policy.GAIN_STEP), 1e-10, precision)
    found = margin(controller, scenario, parameter, criterion)
    return math.exp(sign * found.value), found
