"""How much error of the actuators' gain a loop bears, and how far other plants move its cycle."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import ComplexArray
from psas_control.base.linalg import LARGE
from psas_control.cycles.continuation import End, Steps, follow
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.methods.stability import is_stable, never_rests, shares_gains
from psas_control.evaluation.outcomes import SampledLoop, outcome, wanted_on
from psas_control.evaluation.specification import Specification
from psas_control.loops.closed_loop import closed_loop
from psas_control.model.nonlinear_plant import AnyPlant
from psas_control.model.plant import Plant

WIDEST_GAIN = 100.0  # The search for a margin ends at this factor.
NUDGE = 0.01
# A loop is fragile if this error of gain loses the cycle, or moves its amplitude by this share.
LIKELY_ERROR = 0.1
MOST_CHANGE = 0.5
# Up to this distortion the describing function is trusted, and where it foresees a change this far
# below a half, no exact check is needed.
SINE_LIKE = 0.25
HARMLESS = 0.38
NEARBY = np.exp(np.linspace(-0.3, 0.3, 13))  # Multiples of its frequency to which a cycle may move.


class Change(NamedTuple):
    """The relative change of the period and of the amplitude; infinite if the cycle is lost."""

    period: float
    amplitude: float


class Survival(NamedTuple):
    """How far a parameter could go, and what the loop did beyond that."""

    value: float
    end: End
    loss: str


def gain_margin(loop: Loop) -> tuple[float, float]:
    """Return the least and the greatest factor on the control at which the loop oscillates."""
    steps = Steps(0.05, 0.3, 1e-10, 2e-2 if loop.has_trims else 1e-3, 250)
    return gain_end(loop, -1, steps).value, gain_end(loop, 1, steps).value


def gain_end(loop: Loop, sign: int, steps: Steps) -> Survival:
    """Lower or raise the gain, by steps in its logarithm."""
    found = survived(
        lambda value: _loss_at(loop, math.exp(sign * value)), math.log(WIDEST_GAIN), steps
    )
    return found._replace(value=math.exp(sign * found.value))


def survived(loss_at: Callable[[float], str | None], limit: float, steps: Steps) -> Survival:
    """Raise a parameter from zero for as long as the loop oscillates."""
    losses = [""]

    def oscillating(last: float, value: float) -> float | None:
        if loss := loss_at(value):
            losses.append(loss)
        return None if loss else value

    values, end = follow(oscillating, 0.0, (0.0, limit), steps)
    return Survival(values[-1], end, losses[-1])


def _loss_at(loop: Loop, gain: float) -> str | None:
    """A nonlinear plant stands in by its linear model."""
    plants = [plant.disturbed(gain) for plant in loop.plants]
    controller = loop.controller
    plant = plants[0] if len(plants) == 1 else plants
    if loop.dt is not None:
        return SampledLoop(loop, plant).loss()
    if len(plants) == 1 and shares_gains(controller):
        if not is_stable(plants[0], controller, None):
            return "the loop is unstable"
        if never_rests(plants[0], controller):
            return None
    cycle, reason = outcome(loop, plant)
    return reason if cycle is None else None


def gain_sensitivity(loop: Loop) -> Change:
    return change_over(loop, with_gain_error(loop, NUDGE))


def with_gain_error(loop: Loop, error: float) -> list[Any]:
    """Return the loop's plant with its gain too low and too high."""
    if len(loop.plants) > 1:
        return [[each.disturbed(gain) for each in loop.plants] for gain in (1 - error, 1 + error)]
    return [loop.plant.disturbed(gain) for gain in (1 - error, 1 + error)]


def uncertain_plants(
    model: AnyPlant, wanted: Specification, variants: Sequence[AnyPlant]
) -> dict[str, AnyPlant]:
    """Return the plants that the uncertainty stands for, each under a phrase that names it."""
    gains = (1 - wanted.uncertainty, 1 + wanted.uncertainty) if wanted.uncertainty else ()
    return {f"at a gain of {gain:g}": model.disturbed(gain) for gain in gains} | {
        f"on uncertainty[{index}]": plant for index, plant in enumerate(variants)
    }


def change_over(loop: Loop, plants: Iterable[AnyPlant | Sequence[Plant]]) -> Change:
    """Return the most that these plants move the cycle, in any of the wanted outputs."""
    period = loop.metrics.period
    spans = np.ptp(loop.metrics.output_ranges, axis=1)
    if loop.recorded is not None and (model := outcome(loop, loop.plant)[0]):
        period = model.period
        spans = np.ptp(model.output_range[loop.wanted.outputs], axis=1)
    # An output of a waveform may be meant to stand still.
    sizes = np.maximum(spans, [channel.amplitude for channel in loop.wanted.channels])
    worst = np.zeros(2)
    for plant in plants:
        # A sampled loop's outcome looks at its stability in any case.
        is_linear = isinstance(plant, Plant) and loop.dt is None and shares_gains(loop.controller)
        diverges = is_linear and not is_stable(plant, loop.controller, None)  # type: ignore[arg-type]
        if diverges or (cycle := outcome(loop, plant)[0]) is None:
            return Change(np.inf, np.inf)
        found = np.ptp(cycle.output_range[wanted_on(loop, plant).outputs], axis=1)
        changes = abs(cycle.period / period - 1), (np.abs(found - spans) / sizes).max()
        worst = np.maximum(worst, changes)
    return Change(*worst.tolist())


def fragility(loop: Loop) -> str | None:
    """Say what a likely error of gain does to the loop, if that is ruinous."""
    plants = with_gain_error(loop, LIKELY_ERROR)
    change = _change_of_large_loop(loop, plants) or change_over(loop, plants).amplitude
    if change < MOST_CHANGE:
        return None
    harm = f"moves the amplitude by {100 * change:.0f} %"
    harm = harm if change < np.inf else "makes the loop unstable or stops its oscillation"
    return f"an error of {100 * LIKELY_ERROR:g} % in the actuators' gain {harm}"


def _change_of_large_loop(loop: Loop, plants: list[Any]) -> float | None:
    """Settle a clear case without the runs, which for many states take seconds."""
    system = loop.system
    controller = loop.controller
    wanted = loop.wanted
    is_plain = isinstance(plants[0], Plant) and loop.dt is None and not loop.has_regulator
    if system.nstates <= LARGE or not (is_plain and shares_gains(controller)):
        return None
    if not all(is_stable(p, controller, None) and never_rests(p, controller) for p in plants):
        return np.inf
    is_sine = loop.metrics.distortion < SINE_LIKE and not (wanted.others or plants[0].D.any())
    if not is_sine or system.surface is None or system.hysteresis:
        return None
    normal = system.surface.normal
    points = 2j * np.pi / loop.metrics.period * NEARBY

    def responses(gain: float) -> ComplexArray:
        first, second = closed_loop(loop.plants[0].disturbed(gain), controller).modes
        shifted = points[:, None, None] * np.eye(system.nstates) - first.A
        states = np.linalg.solve(shifted, (second.b - first.b)[None, :, None])[..., 0]
        return np.array([normal, first.C[wanted.output]]) @ states.T

    change = described_change(responses, LIKELY_ERROR)
    return change if change < HARMLESS else None


def described_change(responses: Callable[[float], ComplexArray], error: float) -> float:
    """Return how far an error of gain moves the amplitude; infinity where this method cannot say.

    ``responses(gain)`` gives the switching signal's and the output's at the `NEARBY` frequencies.
    The cycle moves to the one at which that signal lags as it did.
    """
    nominal = responses(1)[:, len(NEARBY) // 2, None]
    changes = []
    for gain in (1 - error, 1 + error):
        signal, output = responses(gain) / nominal
        lags = -np.angle(signal)
        if not (lags[0] < 0 < lags[-1] and (np.diff(lags) > 0).all()):
            return np.inf
        changes.append(abs(np.interp(0, lags, np.abs(output)) - 1))
    return float(max(changes))
