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
    """A parameter, such as a delay, that a margin search raises from zero until the loop fails.

    Attributes
    ----------
    scenarios
        A function of the nominal scenario and a value of the parameter. It returns the scenarios
        that must all pass at that value.
    limit
        The greatest value that the search tries.
    first_step, longest_step
        The search's step sizes. A range of failing values that is narrower than the longest step
        can be missed.
    resolution, relative_resolution
        The absolute and the relative tolerance on the margin. The search ends when either is met.
    rounded
        A function that rounds each trial value, for a parameter that allows only certain values.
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
    """The result of a search for a margin, such as a gain margin or a delay margin.

    `passed` maps each parameter value at which the loop passed to the outcome there. `failed` is
    the least value at which the loop failed, and `loss` is the outcome at that value.
    """

    passed: dict[float, Any]
    failed: float = math.inf
    loss: Outcome | None = None
    has_stalled: bool = False

    @property
    def value(self) -> float:
        return max(self.passed)

    def is_resolved(self, parameter: Parameter) -> bool:
        """Return whether the greatest passing and least failing values are within tolerance."""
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
    """Raise `parameter`, such as a delay, until the loop fails, and return the `Margin` found.

    The loop fails when it no longer meets `criterion`. The search steps upwards from `start`, where
    the loop is assumed to pass, and then bisects.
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
    """Return the lower or the upper gain margin, and the details of the search for it.

    The control signal is multiplied by a factor. If `sign` is -1, the margin is the least factor
    that satisfies `criterion`. If `sign` is +1, the margin is the greatest such factor.
    """

    def scenarios(nominal: Scenario, log_gain: float) -> list[Scenario]:
        return [nominal.disturbed(math.exp(sign * log_gain))]

    # The way in which a followed cycle ends shows only very close to that end.
    precision = 1e-8 if criterion is Criterion.PERSISTS else 1e-5
    limit = math.log(policy.WIDEST_GAIN)
    parameter = Parameter(scenarios, limit, 0.05, math.log(policy.GAIN_STEP), 1e-10, precision)
    found = margin(controller, scenario, parameter, criterion)
    return math.exp(sign * found.value), found
