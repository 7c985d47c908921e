"""Fixed gains: the default, or sturdier ones where it is fragile or `uncertainty` asks."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from psas_control.base.errors import InfeasibleError, NoLimitCycleError
from psas_control.evaluation.gain_error import (
    HARMLESS,
    LIKELY_ERROR,
    MOST_CHANGE,
    SINE_LIKE,
    change_over,
    fragility,
)
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.methods.stability import shares_gains
from psas_control.model.nonlinear_plant import AnyPlant
from psas_control.synthesis.checking import first_to_pass
from psas_control.synthesis.gains.candidate import Candidate
from psas_control.synthesis.gains.pole_search import MOST_LOAD
from psas_control.synthesis.gains.robust_poles import (
    alternatives,
    foreseen_change,
    keeps_switching,
    loop_sensitivity,
)
from psas_control.synthesis.gains.surfaces import with_locking_surfaces
from psas_control.synthesis.noise import failure_under_noise, with_hysteresis
from psas_control.synthesis.strategies import solved
from psas_control.synthesis.task import Task

MOST_TRIED = 6  # Of the light designs, and as many of the heavy ones.
MANY_STATES = 50  # Beyond it, only one of each is tried.
# Times the default's peak input: what counts as light, and the most that margin is worth.
LIGHT = 4
HEAVY = 25


class Found(NamedTuple):
    loop: Loop
    candidate: Candidate
    strategy: str
    fragility: str | None = None


def fixed_gains(task: Task) -> Found:
    """Design for a linear plant."""
    (loop, candidate), strategy = solved(
        lambda search: first_to_pass(search.by_preference(), task.plant),
        task.plant,
        task.wanted,
        task.poles,
    )
    with np.errstate(all="ignore"):
        first = Found(loop, candidate, strategy, _fragility(loop, candidate))
        if task.uncertain(task.plant):
            found = _least_varying(task, first)
        elif first.fragility and task.poles is None and task.wanted.max_input is None:
            found = next((each for each in _others(task, first) if not each.fragility), first)
        else:
            found = first
        found = found if task.wanted.noise is None else _against_noise(task, found)
    if not task.variants:  # A new loop would be measured again.
        return found
    return found._replace(loop=replace(found.loop, variants=task.variants))


def _fragility(loop: Loop, candidate: Candidate) -> str | None:
    is_sine = loop.metrics.distortion < SINE_LIKE and not loop.plants[0].D.any()
    is_safe = (
        is_sine
        and not loop.wanted.others
        and shares_gains(loop.controller)
        and keeps_switching(candidate, LIKELY_ERROR)
        and foreseen_change(candidate, LIKELY_ERROR) < HARMLESS
    )
    return None if is_safe else fragility(loop)


def _others(task: Task, first: Found) -> Iterator[Found]:
    """Yield checked designs with other poles: those that take little more input first."""
    if task.poles is not None and task.poles.rest is not None:
        return
    error = task.wanted.uncertainty or LIKELY_ERROR
    peak = LIGHT * first.candidate.load
    stable = [
        each
        for each in alternatives(first.candidate.reduction.problem, task.poles)
        if keeps_switching(each, error)
        and (task.wanted.max_input is None or each.load <= MOST_LOAD)
    ]
    stable.sort(key=loop_sensitivity)
    most_distortion = max(SINE_LIKE, first.loop.metrics.distortion)
    count = MOST_TRIED if task.plant.nstates <= MANY_STATES else 1
    light = [each for each in stable if each.load <= peak][:count]
    heavy = [each for each in stable if peak < each.load <= HEAVY / LIGHT * peak][:count]
    for candidate in light + sorted(heavy, key=lambda each: each.load):
        with suppress(InfeasibleError, np.linalg.LinAlgError):
            surfaces = with_locking_surfaces(candidate) if task.wanted.dt else [candidate]
            loop, candidate = first_to_pass(surfaces, task.plant)
            is_clean = loop.metrics.distortion <= most_distortion
            if is_clean and (loop.rival is None or first.loop.rival is not None):
                yield Found(loop, candidate, first.strategy, _fragility(loop, candidate))


def _least_varying(task: Task, first: Found) -> Found:
    plants = task.uncertain(task.plant)
    peak = LIGHT * first.candidate.load
    best = first
    least = max(change_over(first.loop, plants.values()))
    for found in _others(task, first):
        if found.candidate.load > peak and least < MOST_CHANGE:
            break
        if (change := max(change_over(found.loop, plants.values()))) < least:
            best = found
            least = change
    check_survival(best.loop, plants)
    return best


def check_survival(loop: Loop, plants: dict[str, AnyPlant]) -> None:
    for name, plant in plants.items():
        if change_over(loop, [plant]).period == np.inf:
            raise InfeasibleError(
                f"no fixed gains were found that bear the uncertainty: {name} the loop is "
                "unstable or stops oscillating; give regulate=True, or reduce the uncertainty"
            )


def _against_noise(task: Task, first: Found) -> Found:
    """Add hysteresis. A faster oscillator has room for more of it."""
    noise = np.array(task.wanted.noise)
    failures = []
    for found in chain([first], _others(task, first)):
        loop = found.loop.under(
            with_hysteresis(found.loop, np.diag(noise)), found.loop.specification
        )
        loop = replace(loop, cycle_guess=found.candidate.cycle_guess())
        try:
            failure = failure_under_noise(loop, noise) or loop.misses
        except NoLimitCycleError as error:
            failure = str(error)
        if not failure and not (loop.dt or loop.certificate):
            failure = f"global stability is {loop.certificate.reason}"
        if not failure:
            check_survival(loop, task.uncertain(task.plant))
            return Found(loop, found.candidate, found.strategy, fragility(loop))
        failures.append(failure)
    raise InfeasibleError(
        f"hysteresis cannot stop this much noise: {failures[0]}; give regulate=True, or leave "
        "noise out and filter it by output_feedback with sensor_noise="
    )
