"""How far other plants move a loop's cycle."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from psas_control import policy
from psas_control.evaluation.evaluate import evaluate, keeps_switching
from psas_control.evaluation.loop import Loop
from psas_control.loops.closed_loop import with_gain


class Change(NamedTuple):
    """The relative changes in period and amplitude. Both are infinite if the cycle is lost."""

    period: float
    amplitude: float


LOST = Change(np.inf, np.inf)
NEARBY = np.exp(np.linspace(-0.3, 0.3, 13))  # Multiples of its frequency to which a cycle may move.


def change_over(loop: Loop, plants: Iterable[Any]) -> Change:
    """Return the largest relative changes in period and amplitude on any of `plants`.

    The changes are measured from the loop's nominal cycle. With several specified outputs, the
    largest change in amplitude is used.
    """
    period = loop.baseline.period
    swings = np.ptp(loop.baseline.output_ranges, axis=1)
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
    """Return the largest relative changes in period and amplitude under a gain error.

    The plant's gain is multiplied by ``1 - error`` and by ``1 + error``.
    """
    return change_over(loop, [loop.goal.plant.disturbed(gain) for gain in (1 - error, 1 + error)])


def fragility(loop: Loop) -> str:
    """Return a warning if a likely error in the actuators' gain would ruin the oscillation.

    Otherwise return the empty string.
    """
    if _is_clearly_robust(loop):
        return ""
    change = change_with_gain(loop, policy.LIKELY_ERROR)
    if change.amplitude < policy.FRAGILE_CHANGE:
        return ""
    harm = f"moves the amplitude by {100 * change.amplitude:.0f} %"
    if change == LOST:
        harm = "makes the loop unstable or stops its oscillation"
    return f"an error of {100 * policy.LIKELY_ERROR:g} % in the actuators' gain {harm}"


def _is_clearly_robust(loop: Loop) -> bool:
    """Return whether the describing function shows that a likely gain error does little harm.

    The test applies to a relay without hysteresis, with one specified output that is nearly a sine.
    It avoids simulations, which take seconds on a large plant. False only means that simulations
    are needed to decide.
    """
    system = loop.system
    if system.surface is None or system.hysteresis or loop.specification.others:
        return False
    first, second = system.modes
    if first.D.any() or not loop.metrics.distortion < policy.SINE_DISTORTION:
        return False
    gains = np.array([1, 1 - policy.LIKELY_ERROR, 1 + policy.LIKELY_ERROR])
    for gain in gains[1:]:
        scenario = loop.goal.scenario.disturbed(gain)
        if not keeps_switching(loop.controller, scenario, with_gain(system, gain)):
            return False

    # The responses of the switching signal and of the output to a switch: (gain, 2, frequency).
    points = 2j * np.pi / loop.metrics.period * NEARBY[:, None, None] * np.eye(system.nstates)
    errors = gains[:, None, None, None] - 1
    pushes = second.b - first.b + errors * (first.B @ (second.d - first.d))
    states = np.linalg.solve(points - first.A - errors * (first.B @ first.K), pushes.mT)[..., 0]
    responses = np.array([system.surface.normal, first.C[loop.specification.output]]) @ states.mT
    for signal, output in responses[1:] / responses[0, :, len(NEARBY) // 2, None]:
        # The cycle moves to the frequency at which the switching signal lags as it did before.
        lags = -np.angle(signal)
        if not (lags[0] < 0 < lags[-1] and (np.diff(lags) > 0).all()):
            return False
        if not abs(np.interp(0, lags, np.abs(output)) - 1) < policy.HARMLESS_CHANGE:
            return False
    return True
