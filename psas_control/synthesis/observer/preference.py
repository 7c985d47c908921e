"""Which of several observers a loop gets."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError, NoLimitCycleError, warn
from psas_control.base.linalg import LARGE
from psas_control.controllers.controller import (
    Controller,
    estimator_of,
    with_right_estimate,
)
from psas_control.controllers.estimator import Estimator
from psas_control.controllers.observer import ObserverController
from psas_control.controllers.regulated import RegulatedController, regulation_of
from psas_control.cycles.cycle import LimitCycle, isolated_cycle, known_cycle
from psas_control.cycles.orbit import chain_of_modes
from psas_control.cycles.return_map import has_one_surface
from psas_control.cycles.search.find import find_limit_cycle
from psas_control.cycles.solver import Failure
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.methods.stability import is_stable
from psas_control.proof.certificate import Certificate
from psas_control.proof.certify import quick_certificate
from psas_control.synthesis.noise import failure_under_noise, with_hysteresis
from psas_control.synthesis.regulators.proposal import Proposal
from psas_control.synthesis.regulators.selection import best_of, best_verdict, finished
from psas_control.synthesis.regulators.trials import Weight
from psas_control.synthesis.task import Task

SAME_CYCLE = 1e-7  # The relative change of period that an observer may make.
# The errors of gain that tell observers apart. More margin than the last is not worth slowness.
ERRORS = (0.0, *np.geomspace(1e-5, 0.04, 15).tolist(), *(k / 100 for k in range(5, 51)))
RECENT = 8  # Samples.


def observed_gains(loop: Loop, gains: Iterable[Array], rows: list[int]) -> Loop | None:
    """Return the loop under the observer with most margin; of equals, one that keeps the proof."""
    controllers = (_observed(loop, L, rows) for L in gains)
    if isinstance(gains, Sequence) and len(gains) == 1:
        return _with_observer(loop, next(controllers))
    best = None
    merit = (-1, False)
    has_proof = not loop.dt and bool(_structural_proof(loop))
    for controller in controllers:
        margin = _margin(loop, controller, max(merit[0] + merit[1], 0))
        if (margin, True) > merit and (observed := _with_observer(loop, controller)):
            proof = _structural_proof(observed) if has_proof else None
            observed = replace(observed, proof=proof)
            keeps_proof = bool(proof) or not has_proof
            if (margin, keeps_proof) > merit:
                best = observed
                merit = (margin, keeps_proof)
        if merit == (len(ERRORS) - 1, True):
            break
    return best


def _observed(loop: Loop, L: Array, rows: list[int]) -> Controller:
    if loop.has_regulator:
        model, regulation = regulation_of(loop.controller)
        return RegulatedController(model, regulation, Estimator(model, L, rows))
    feedback = getattr(loop.controller, "state_feedback", loop.controller)
    return ObserverController(loop.plants[0], feedback, L, measured=rows)


def _structural_proof(loop: Loop) -> Certificate | None:
    if loop.is_simulated or not has_one_surface(loop.system):
        return None
    return loop.proof or quick_certificate(loop.system, loop.cycle) or None


def _margin(loop: Loop, controller: Controller, least: int) -> int:
    """Return the place in `ERRORS` of the greatest that the loop bears; -2 if before `least`."""

    def is_too_much(error: float) -> bool:
        plants = (loop.plants[0].disturbed(gain) for gain in (1 - error, 1 + error))
        return not all(is_stable(plant, controller, loop.dt) for plant in plants)

    # The nominal loop is stable by design, though rounding can hide that from its eigenvalues.
    if least and is_too_much(ERRORS[least]):
        return -2
    if not is_too_much(ERRORS[-1]):
        return len(ERRORS) - 1
    return bisect_left(ERRORS, True, least + 1, len(ERRORS) - 1, key=is_too_much) - 1


def _with_observer(loop: Loop, controller: Controller) -> Loop | None:
    """Return the loop with this observer, if it keeps its cycle, on which the estimate is right."""
    observed = loop.under(controller, loop.specification)
    cycle = loop.cycle
    if cycle is None:
        return observed
    states = with_right_estimate(cycle.switch_states, loop.plants[0].nstates, controller)
    found: LimitCycle | Failure
    if cycle.sliding.any():
        found = find_limit_cycle(observed.system, states[0])
    else:
        # Along the cycle the guards read what they read without the observer, which was checked.
        guess = chain_of_modes(observed.system, cycle.mode_sequence, states, cycle.dwell_times)
        found = known_cycle(guess) if observed.system.nstates > LARGE else isolated_cycle(guess)
    if not found or abs(found.period / cycle.period - 1) > SAME_CYCLE:
        return None
    return replace(observed, cycle_guess=found)


def observed_regulator(loop: Loop, estimators: Sequence[Estimator]) -> Loop | None:
    """Keep the regulator if it holds with one of the observers, and else look for one that does."""
    if not estimators:
        return None
    task = Task.of(loop)
    regulation = regulation_of(loop.controller)[1]
    best = best_of(task, [Proposal(regulation, lambda: regulation, loop.step)], estimators)
    best = best._replace(loop=replace(best.loop, why=loop.why))
    if best.worst(Weight.PROMISED) or (best.failures and loop.has_trims):
        why_not_trims = (
            f"under trims and the observer, {best.worst()}" if loop.has_trims else loop.why
        )
        with suppress(InfeasibleError):
            other = best_verdict(task, estimators, why_not_trims)
            best = other if other.faults < min(best.faults, Weight.REQUIRED) else best
    return finished(best)


def without_chatter(loop: Loop, noise: Array) -> Loop:
    """Add the hysteresis that this noise on each sample of the measurements needs, if any."""
    if (failure := failure_under_noise(loop, noise)) and not loop.has_regulator:
        controller = loop.controller
        estimator = estimator_of(loop.controller)
        assert estimator is not None and loop.dt is not None
        A, L, *_ = estimator.sampled(loop.dt).dynamics()
        # Slow errors shift a switch, and cannot undo it: only those of the last samples count.
        recent = np.hstack([np.linalg.matrix_power(A, k) @ L * noise for k in range(RECENT)])
        with suppress(InfeasibleError, NoLimitCycleError):
            gains = with_hysteresis(loop, recent)
            controller = ObserverController(
                loop.plants[0], gains, controller.L, measured=estimator.measured
            )
            if (calm := _with_observer(loop, controller)) and not failure_under_noise(calm, noise):
                return calm
    if failure:
        remedy = "give less process_noise, so that the filter smooths more"
        warn(f"under this sensor noise {failure}; {remedy}")
    return loop
