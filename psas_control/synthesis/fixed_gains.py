"""Fixed gains for a linear plant: the default ones, or more robust ones where those fall short."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np

from psas_control import policy
from psas_control.base.errors import IllConditionedError, InfeasibleError
from psas_control.cycles.cycle import cycle_near
from psas_control.cycles.solver import Failure
from psas_control.evaluation.loop import ROUNDING, Loop
from psas_control.evaluation.sensitivity import fragility
from psas_control.policy import Weight
from psas_control.synthesis import checks
from psas_control.synthesis.gains.candidate import Candidate
from psas_control.synthesis.gains.pole_search import MOST_USAGE
from psas_control.synthesis.gains.robust_poles import (
    alternatives,
    keeps_switching,
    loop_sensitivity,
)
from psas_control.synthesis.gains.strategies import by_first_strategy
from psas_control.synthesis.gains.surfaces import with_locking_surfaces
from psas_control.synthesis.hysteresis import with_hysteresis
from psas_control.synthesis.select import Check, Fault, Selection, select
from psas_control.synthesis.task import Task


@dataclass(frozen=True, eq=False)
class Gains:
    """A candidate controller, paired with the closed loop that it gives."""

    loop: Loop
    candidate: Candidate

    @cached_property
    def fragility(self) -> str:
        """Return a phrase that says how a likely error in loop gain ruins the oscillation.

        The phrase is empty if the oscillation survives that error well enough.
        """
        return fragility(self.loop)


def fixed_gains(task: Task) -> tuple[Gains, str]:
    """Return gains that meet the task on its linear model, and the search strategy's name."""
    gains, strategy = by_first_strategy(
        lambda search: checked_gains(task, search.by_preference()),
        task.model,
        task.specification,
        task.poles,
    )
    if task.uncertain_plants(task.model):
        gains = _least_varying(task, gains)
    elif task.poles is None and task.specification.max_input is None:
        gains = select(_beside(task, gains, _alternatives(task, gains)), [_is_robust]).winner()
    if task.specification.noise is not None:
        gains = _against_noise(task, gains)
    return gains, strategy


def checked_gains(task: Task, candidates: Iterable[Candidate]) -> Gains:
    """Return the first candidate that passes the checks, together with its closed loop.

    The checks are the stability proof and the specification. Some loops can also settle on a
    second, unwanted cycle. Such a candidate is returned only if no better candidate is found.
    """
    dt = task.specification.dt

    def refusal(fault: Fault) -> InfeasibleError:
        if dt is None:
            return IllConditionedError.showing(str(fault))
        return InfeasibleError(f"sampled at dt = {dt:g}, {fault}", "sample faster")

    def has_enough(selection: Selection) -> bool:
        return sum(not each.is_ruled_out for each in selection) >= policy.MOST_WITH_RIVALS

    return select(
        candidates,
        [_has_proof, _of_loop(checks.meets_specification), _has_no_rival],
        build=lambda candidate: _closed(task, candidate),
        until=has_enough,
    ).winner(refusal)


def _closed(task: Task, candidate: Candidate) -> Gains:
    """Return the candidate together with its closed loop, built in the user's units.

    Raise IllConditionedError if a continuous-time loop does not follow the predicted cycle.
    """
    task = task.with_default_offsets(candidate.reduction.equilibria.is_settable)
    loop = task.loop(candidate.controller(task.model), guess=candidate.cycle_guess())
    if task.specification.dt is not None:
        return Gains(loop, candidate)
    cycle = cycle_near(loop.system, *loop.guess)
    if isinstance(cycle, Failure):
        raise IllConditionedError.showing(
            f"the closed loop does not follow the intended cycle ({cycle.value})"
        )
    return Gains(replace(loop, guess=cycle), candidate)


def _of_loop(check: Check) -> Check:
    return lambda gains: check(gains.loop)


def _has_proof(gains: Gains) -> Iterator[Fault]:
    """Yield a fault unless the loop's structure proves it globally stable.

    Other kinds of proof are not accepted. Sampled loops are not checked.
    """
    if gains.loop.specification.dt is None:
        proof: Any = gains.loop.structural_proof
        if not proof:
            yield Fault(f"its global stability is {proof.reason}")


def _has_no_rival(gains: Gains) -> Iterator[Fault]:
    if gains.loop.outcome.rival is not None:
        yield Fault(gains.loop.rival_warning, Weight.SPARE)


def _is_robust(gains: Gains) -> Iterator[Fault]:
    if gains.fragility:
        yield Fault(gains.fragility, Weight.SPARE)


def _alternatives(task: Task, first: Gains) -> Iterator[Candidate]:
    """Yield alternatives to `first` that use other poles and tolerate an error in loop gain.

    The candidates that need little input come before those that need much.
    """
    if task.poles is not None and task.poles.rest is not None:
        return
    error = task.specification.uncertainty or policy.LIKELY_ERROR
    most_usage = np.inf if task.specification.max_input is None else MOST_USAGE
    found = alternatives(first.candidate.reduction.problem, task.poles)
    stable = [each for each in found if keeps_switching(each, error) and each.usage <= most_usage]
    stable.sort(key=loop_sensitivity)
    light_usage = policy.LIGHT_EFFORT * first.candidate.usage
    heavy_usage = policy.HEAVY_EFFORT * first.candidate.usage
    yield from [each for each in stable if each.usage <= light_usage][: policy.MOST_ALTERNATIVES]
    heavy = [each for each in stable if light_usage < each.usage <= heavy_usage]
    yield from sorted(heavy[: policy.MOST_ALTERNATIVES], key=lambda each: each.usage)


def _beside(task: Task, first: Gains, others: Iterable[Candidate]) -> Iterator[Gains]:
    """Yield `first`, and then each design in `others` that oscillates just as cleanly.

    A design is skipped if it fails `checked_gains`, adds too much distortion, or brings in an
    unwanted second cycle.
    """
    most_distortion = max(policy.SINE_DISTORTION, first.loop.metrics.distortion)

    def build(candidate: Candidate) -> Gains:
        is_sampled = task.specification.dt is not None
        return checked_gains(task, with_locking_surfaces(candidate) if is_sampled else [candidate])

    def is_as_clean(gains: Gains) -> Iterator[Fault]:
        if not gains.loop.metrics.distortion <= most_distortion:
            yield Fault("its output is more distorted")
        if first.loop.outcome.rival is None:
            yield from _has_no_rival(gains)

    yield first
    others = iter(others)
    # Each search goes on from where the last one stopped.
    while (selection := select(others, [is_as_clean], build=build)) and not selection.best.faults:
        yield selection.winner()


def _least_varying(task: Task, first: Gains) -> Gains:
    """Return the gains whose cycle changes least across the task's uncertain plants.

    The choice is between `first` and alternatives with other poles.
    """
    selection = Selection()

    def is_worth_trying(candidate: Candidate) -> bool:
        is_light = candidate.usage <= policy.LIGHT_EFFORT * first.candidate.usage
        return is_light or selection.least_cost >= policy.FRAGILE_CHANGE

    others = takewhile(is_worth_trying, _alternatives(task, first))
    select(_beside(task, first, others), [_of_loop(checks.bears_uncertainty)], selection=selection)
    return selection.winner(too_uncertain)


def too_uncertain(fault: Fault) -> InfeasibleError:
    """Return the error which says that no fixed gains tolerate the plant's uncertainty.

    `fault` comes from the check `bears_uncertainty`, and names the plant that failed.
    """
    return InfeasibleError(
        f"no fixed gains were found that bear the uncertainty: {fault.trial} {fault.cause}",
        "give regulate=True, or reduce the uncertainty",
    )


def _against_noise(task: Task, first: Gains) -> Gains:
    """Return gains with enough hysteresis to work under the specified measurement noise.

    The search starts with the gains `first`. It then tries faster poles, because they allow wider
    hysteresis.
    """
    noise = np.array(task.specification.noise)

    def build(gains: Gains) -> Gains:
        controller = with_hysteresis(gains.loop, np.diag(noise))
        return replace(gains, loop=gains.loop.under(controller, gains.candidate.cycle_guess()))

    def bears_noise(loop: Loop) -> Iterator[Fault]:
        outcome = checks.outcome_under_noise(loop, noise)
        if not outcome:
            yield Fault(outcome)
        yield from checks.meets_specification(loop, ROUNDING)
        yield from checks.is_proved(loop)

    def refusal(fault: Fault) -> InfeasibleError:
        return InfeasibleError(
            f"hysteresis cannot stop this much noise: {fault}",
            "give regulate=True, or leave noise out and filter it by output_feedback with "
            "sensor_noise=",
        )

    candidates = _beside(task, first, _alternatives(task, first))
    gains = select(candidates, [_of_loop(bears_noise)], build=build).winner(refusal)
    select([gains.loop], [checks.bears_uncertainty]).winner(too_uncertain)
    return gains
