"""The choice of an observer for gains that stay as they are."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError, warn
from psas_control.controllers.controller import Controller, estimator_of, with_right_estimate
from psas_control.controllers.estimator import Estimator
from psas_control.controllers.observer import ObserverController
from psas_control.controllers.regulated import RegulatedController, regulation_of
from psas_control.cycles.cycle import known_cycle
from psas_control.cycles.orbit import chain_of_modes
from psas_control.cycles.search.find import find_limit_cycle
from psas_control.evaluation.evaluate import Criterion, evaluate
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.margin import Parameter, margin
from psas_control.evaluation.scenario import Scenario
from psas_control.synthesis.checks import outcome_under_noise
from psas_control.synthesis.hysteresis import with_hysteresis
from psas_control.synthesis.select import Fault, Selection, select

SAME_CYCLE = 1e-7  # The relative change of period that an observer may make.
WIDEST = len(policy.OBSERVER_ERRORS) - 1


def no_observer(*_: Any) -> InfeasibleError:
    return InfeasibleError(
        "no reliable observer was found: its gain is so large, or a pole so slow, that rounding "
        "spoils the loop's cycle",
        "measure more outputs, or choose poles nearer the plant's",
    )


def more_sensors(loop: Loop) -> str:
    """Return advice on what else to measure, for a loop whose observer performs poorly."""
    observer: Any = estimator_of(loop.controller)
    if not set(loop.specification.outputs) <= set(observer.measured):
        return "measure the output that is to oscillate"
    if len(observer.measured) < observer.model.noutputs:
        return "measure more outputs"
    return "add a sensor to the plant as a further output"


def with_best_observer(loop: Loop, observers: Iterable[Estimator] | None) -> Loop:
    """Return the loop with the observer, among `observers`, that gives the most gain margin.

    Among equal margins, an observer is preferred if the loop can still be proved stable with it. If
    `observers` is None, the loop is returned unchanged.
    """
    if observers is None:
        return loop
    selection = Selection()
    scenario = loop.goal.scenario_on(loop.goal.model)
    has_proof = loop.specification.dt is None and loop.structural_proof

    def has_margin(observed: _Observed) -> Iterator[Fault]:
        # A place in OBSERVER_ERRORS counts twice as much as the proof. So an observer must bear
        # the error at this place if it is to beat the best so far.
        needed = max(WIDEST - math.ceil(min(selection.least_cost / 2, WIDEST + 1)) + 1, 0)
        place = _margin_place(observed.controller, scenario, needed)
        if place < WIDEST:
            yield Fault("a smaller error of gain makes it unstable", 2 * (WIDEST - place))

    def keeps_cycle(observed: _Observed) -> Iterator[Fault]:
        if observed.loop is None:
            yield Fault("rounding spoils the cycle")
        elif has_proof and not observed.loop.structural_proof:
            yield Fault("rounding spoils the proof", 1)

    candidates = (_Observed(loop, _behind(each, loop.controller)) for each in observers)
    if not select(candidates, [has_margin, keeps_cycle], selection=selection):
        raise no_observer()
    return selection.winner(no_observer).loop


def _behind(observer: Estimator, controller: Any) -> Controller:
    """Return the controller changed to act on the estimate from `observer`.

    Any observer that the controller already has is replaced.
    """
    if isinstance(controller, RegulatedController):
        return RegulatedController(*regulation_of(controller), observer)
    gains = getattr(controller, "state_feedback", controller)
    L = observer.observer.L
    return ObserverController(observer.model, gains, L, measured=observer.measured)


@dataclass(frozen=True, eq=False)
class _Observed:
    """An existing loop, paired with an observer-based controller to try in it."""

    original: Loop
    controller: Controller

    @cached_property
    def loop(self) -> Loop | None:
        """Return the closed loop under the observer-based controller.

        Return None if the new loop does not have the original loop's cycle. The search for the
        cycle starts with the estimate equal to the true state.
        """
        loop = self.original.under(self.controller)
        cycle = self.original.cycle
        if cycle is None:
            return loop
        states = with_right_estimate(cycle.switch_states, loop.goal.model.nstates, self.controller)
        found: Any
        if cycle.sliding.any():
            found = find_limit_cycle(loop.system, states[0])
        else:
            # Along the cycle the estimate is right, so the original's check of the guards holds.
            found = known_cycle(
                chain_of_modes(loop.system, cycle.mode_sequence, states, cycle.dwell_times)
            )
        if not found or abs(found.period / cycle.period - 1) > SAME_CYCLE:
            return None
        return replace(loop, guess=found)


def _either_way(scenario: Scenario, place: float) -> list[Scenario]:
    error = policy.OBSERVER_ERRORS[int(place)]
    return [scenario.disturbed(1 - error), scenario.disturbed(1 + error)]


GAIN_ERROR = Parameter(_either_way, WIDEST, WIDEST, WIDEST, resolution=1, rounded=math.ceil)


def _margin_place(controller: Controller, scenario: Scenario, least: int) -> float:
    """Return the index of the largest gain error in `OBSERVER_ERRORS` that the loop survives.

    To save time, any index below `least` is reported as ``least - 1``.
    """
    # The nominal loop is stable by design, though rounding can hide that from its eigenvalues.
    scenarios = _either_way(scenario, least) if least else []
    if not all(evaluate(controller, each, Criterion.STABLE) for each in scenarios):
        return least - 1
    return margin(controller, scenario, GAIN_ERROR, Criterion.STABLE, least).value


def without_chatter(loop: Loop, noise: Array) -> Loop:
    """Return the loop, with hysteresis added if sensor noise would make it chatter.

    `noise` holds the standard deviation of each measurement. Warn if the loop still fails under
    that noise.
    """

    def candidates() -> Iterator[Loop]:
        yield loop
        if isinstance(loop.controller, ObserverController):
            yield from filter(None, [_with_hysteresis(loop, noise)])

    def bears_noise(candidate: Loop) -> Iterator[Fault]:
        outcome = outcome_under_noise(candidate, noise)
        if not outcome:
            yield Fault(outcome, policy.Weight.PROMISED)

    best = select(candidates(), [bears_noise]).best
    if best.faults:
        remedy = "give less process_noise, so that the filter smooths more"
        warn(f"under this sensor noise {best.worst}; {remedy}")
    return best.candidate


def _with_hysteresis(loop: Loop, noise: Array) -> Loop | None:
    observer: Any = estimator_of(loop.controller)
    A, L, *_ = observer.sampled(loop.specification.dt).dynamics()
    recent = [np.linalg.matrix_power(A, k) @ L * noise for k in range(policy.CHATTER_SAMPLES)]
    return _Observed(loop, _behind(observer, with_hysteresis(loop, np.hstack(recent)))).loop
