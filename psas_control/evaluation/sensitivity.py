"""How far other plants move a loop's cycle."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from psas_control import policy
from psas_control.evaluation.evaluate import evaluate
from psas_control.evaluation.loop import Loop


class Change(NamedTuple):
    """The relative change of the period and of the amplitude; infinite if the cycle is lost."""

    period: float
    amplitude: float


LOST = Change(np.inf, np.inf)


def change_over(loop: Loop, plants: Iterable[Any]) -> Change:
    """Return the most that these plants move the cycle, in any of the specified outputs."""
    period = loop.metrics.period
    swings = np.ptp(loop.metrics.output_ranges, axis=1)
    if loop.recorded is not None:  # Those figures are of a plant that cannot be run here.
        on_model = evaluate(loop.controller, loop.scenario_on(loop.goal.model))
        if on_model.cycle is not None:
            period = on_model.metrics.period
            swings = np.ptp(on_model.metrics.output_ranges, axis=1)
    # An output of a waveform may be meant to stand still.
    sizes = np.maximum(swings, [channel.amplitude for channel in loop.specification.channels])

    worst = np.zeros(2)
    for plant in plants:
        scenario = loop.scenario_on(plant)
        cycle = evaluate(loop.controller, scenario).cycle
        if cycle is None:
            return LOST
        moved = np.ptp(cycle.output_range[scenario.specification.outputs], axis=1)
        changes = abs(cycle.period / period - 1), (np.abs(moved - swings) / sizes).max()
        worst = np.maximum(worst, changes)
    return Change(*worst.tolist())


def change_with_gain(loop: Loop, error: float) -> Change:
    """Return the most that a relative error of gain, either way, moves the cycle."""
    return change_over(loop, [loop.goal.plant.disturbed(gain) for gain in (1 - error, 1 + error)])


def fragility(loop: Loop) -> str:
    """Return, in words, what a likely error of gain does to the loop; empty unless it ruins it."""
    change = change_with_gain(loop, policy.LIKELY_ERROR)
    if change.amplitude < policy.FRAGILE_CHANGE:
        return ""
    harm = f"moves the amplitude by {100 * change.amplitude:.0f} %"
    if change == LOST:
        harm = "makes the loop unstable or stops its oscillation"
    return f"an error of {100 * policy.LIKELY_ERROR:g} % in the actuators' gain {harm}"
