"""The trials that a regulator goes through: other gains, loads, speeds and periods."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import NoLimitCycleError
from psas_control.controllers.controller import estimator_of
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.methods.laps import failure_to_hold, laps
from psas_control.evaluation.methods.stability import is_stable
from psas_control.evaluation.methods.steady_samples import FINE, ranges_of
from psas_control.evaluation.metrics import over_the_limit, sine_input
from psas_control.evaluation.outcomes import wanted_on
from psas_control.model.nonlinear_plant import AnyPlant
from psas_control.model.plant import Plant
from psas_control.synthesis.noise import failure_under_noise
from psas_control.synthesis.regulators.proposal import PERIOD_RANGE
from psas_control.synthesis.task import Task

LOAD = 0.25  # Of the peak input.
# Gain, load and speed at once, as an error of mass brings them.
CORNERS = ((1.3, 1, 1.1), (0.75, -1, 0.9), (1.3, -1, 1.0), (0.75, 1, 1.0))
DRIFTS = ((1.0, 0, 1.05), (1.0, 0, 0.95))
RATIOS = (PERIOD_RANGE[0], 0.77, 0.85, 0.92, 1.09, 1.18, 1.29, PERIOD_RANGE[1])
MOST_EFFORT = 3  # Times a sine's input. Beyond it, "auto" prefers the generator.
MACHINE_SAMPLES = 250  # In a period, where the loop bears so few and its own would take long.


class Weight(enum.IntEnum):
    """How much a failed trial counts: nothing but a preference, a warning, or a refusal."""

    SPARE = 1
    PROMISED = 20
    REQUIRED = 1000


class Trial(NamedTuple):
    name: str
    plant: AnyPlant
    weight: Weight
    ratio: float = 1.0  # Of the period that is set, to the design's.
    overload: float = 0.0  # The peak input, if the trial failed on max_input.


def _required(task: Task, model: AnyPlant) -> list[Trial]:
    plants = {"on the plant itself": model} | task.uncertain(model)
    return [Trial(name, plant, Weight.REQUIRED) for name, plant in plants.items()]


def first_unstable(task: Task, loop: Loop, step: float) -> Trial | None:
    for trial in _required(task, task.plant):
        if isinstance(plant := trial.plant, Plant):
            steps = {task.wanted.dt, step}
            if not all(is_stable(plant, loop.controller, dt) for dt in steps):
                return trial
    return None


def failed_trials(
    task: Task, loop: Loop, step: float, is_strict: bool, tick: Callable[[], object]
) -> Iterator[tuple[Trial, str]]:
    """Yield each failed trial: those on the linear model first, since they take no time."""
    wanted = task.wanted
    own = _required(task, task.plant)[0]
    step = max(step, wanted.period / FINE) if wanted.dt else step
    try:
        lap = next(laps(task.plant, loop.controller, wanted, step, task.plant.rest.x))
    except NoLimitCycleError as error:
        yield own, str(error)
        return
    peak = np.abs(lap.controls[:, 1:]).max(axis=1)
    effort = np.ptp(lap.controls[:, 1:], axis=1).max() / 2 / sine_input(task.plant, wanted)
    for miss in over_the_limit(wanted, ranges_of(lap.controls[:, 1:])):
        yield own._replace(overload=peak.max()), f"it {miss.as_verb()}"
    if is_strict and effort > MOST_EFFORT:
        yield own, f"it takes {effort:.2g} times the input of a sine"
    shortest, longest = loop.controller.period_range
    for trial in _trials(task, peak):
        tick()
        is_offered = shortest <= wanted.period * trial.ratio <= longest
        if is_offered and (how := _failure(loop, trial, step)):
            yield trial, how
    is_noisy = wanted.noise is not None and estimator_of(loop.controller) is None
    if is_noisy and (how := failure_under_noise(loop, np.array(wanted.noise))):
        yield own._replace(name="under the noise"), how


def _trials(task: Task, peak: Array) -> Iterator[Trial]:
    # Following a resonance is meant to save input, which stiffer gains for the corners would spend.
    corners = CORNERS if task.wanted.regulate is True else DRIFTS
    linear = replace(task, variants=()) if task.machine else task
    yield from _required(linear, task.plant)
    yield from _further(task.plant, LOAD * peak, corners, RATIOS)
    if task.machine:
        yield from _required(task, task.machine)
        yield from _further(task.machine, LOAD * peak, corners[-2:], PERIOD_RANGE)


def _further(
    plant: AnyPlant, load: Array, corners: Sequence[tuple[float, ...]], ratios: Sequence[float]
) -> Iterator[Trial]:
    for sign in (1, -1) if isinstance(plant, Plant) else ():
        loaded = plant.disturbed(load=sign * load)
        yield Trial(f"under a load of {sign * LOAD:.0%} of the peak input", loaded, Weight.PROMISED)
    for gain, share, speed in corners:
        name = f"at a gain of {gain:g}" + f" and {speed:g} times the plant's speed" * (speed != 1)
        name += " under a load" if share else ""
        yield Trial(name, plant.disturbed(gain, share * load, speed), Weight.SPARE)
    for ratio in ratios:
        yield Trial(f"at {ratio:g} times the period", plant, Weight.PROMISED, ratio)


def _failure(loop: Loop, trial: Trial, step: float) -> str | None:
    plant = trial.plant
    controller = loop.controller
    if isinstance(plant, Plant):
        plant = _with_feedthrough_of(loop.plants[0], plant) if is_blind(loop) else plant
        # A slow divergence would not show in a run.
        if trial.weight is Weight.SPARE and not is_stable(plant, controller, step):
            return "the loop is unstable"
    elif is_stable(loop.plants[0], controller, coarse := loop.wanted.period / MACHINE_SAMPLES):
        step = max(step, coarse)
    period = loop.wanted.period * trial.ratio
    wanted = replace(wanted_on(loop, plant), period=period)
    run = laps(plant, controller, wanted, step, loop.start_on(plant), setpoints={"period": period})
    return failure_to_hold(run, wanted, step)


def is_blind(loop: Loop) -> bool:
    """Say whether part of the output comes straight from an input that the loop cannot see."""
    return estimator_of(loop.controller) is None and bool(
        loop.plants[0].D[loop.wanted.outputs].any()
    )


def _with_feedthrough_of(model: Plant, plant: Plant) -> Plant:
    plant = replace(plant, D=model.D)
    return replace(plant, point=plant.rest._replace(y=plant.rest.y - plant.level + model.level))
