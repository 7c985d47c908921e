"""The cycle of a continuous loop on a linear plant, solved exactly."""

from typing import Any

import numpy as np

from psas_control.base.errors import NoLimitCycleError
from psas_control.controllers.controller import Controller
from psas_control.cycles.continuation import continued
from psas_control.cycles.cycle import LimitCycle, cycle_near, largest_multiplier, orbit_of
from psas_control.cycles.search.fate import fate_of
from psas_control.cycles.search.find import find_limit_cycle
from psas_control.evaluation.methods.delayed import DelayedLoop
from psas_control.evaluation.outcome import Outcome, Status
from psas_control.evaluation.scenario import Scenario
from psas_control.model.systems.system import SwitchingSystem

MOST_SWITCHES = 2**14
# A cycle that changes more than this in one step may be on another branch.
MOST_DWELL_CHANGE = 0.05  # Of the period.
MOST_MULTIPLIER_CHANGE = 0.3


def searched(system: SwitchingSystem, scenario: Scenario) -> Outcome:
    """Find a limit cycle of `system`, and return an outcome that passes if the cycle is stable.

    The solver first starts from ``scenario.guess``. If that gives no cycle, a search is run, and
    the first cycle that it finds is used.
    """
    try:
        cycle = _solved(system, scenario.guess) or find_limit_cycle(system)
    except NoLimitCycleError as error:
        return Outcome(Status.NO_CYCLE, detail=str(error))
    status = Status.PASSES if cycle.is_stable else Status.UNSTABLE_CYCLE
    return Outcome(status, cycle, specification=scenario.specification, is_proved=True)


def _solved(system: SwitchingSystem, guess: Any) -> Any:
    """Return the system's limit cycle near `guess`, or a falsy value if none is found."""
    if not isinstance(guess, LimitCycle):
        return guess and cycle_near(system, *guess)
    if guess.system is system:
        return guess
    if guess.sliding.any():
        return find_limit_cycle(system, guess.switch_states[0])
    return cycle_near(system, guess.mode_sequence, guess.switch_states, guess.dwell_times)


def moved(controller: Controller, scenario: Scenario, nominal: LimitCycle) -> Outcome:
    """Test whether the loop has a stable cycle, by solving for it without any simulation.

    The initial guess is `nominal`, the cycle of a similar loop.
    """
    system = scenario.closed_loop(controller)
    cycle = continued(nominal, system) if system.nstates == nominal.system.nstates else None
    if cycle is None or not cycle.is_stable:
        return Outcome(Status.NO_CYCLE)
    return Outcome(Status.PASSES, cycle, specification=scenario.specification, is_proved=True)


def reached(controller: Controller, scenario: Scenario, nominal: LimitCycle) -> Outcome:
    """Return the outcome of simulating the loop from a point on `nominal`.

    `nominal` is the cycle of a similar loop. The outcome passes if the run reaches a stable cycle.
    """
    system = scenario.closed_loop(controller)
    # In the middle of the longest arc, the start lies clearly in one mode.
    arc = nominal.dwell_times.argmax()
    start = nominal.states(nominal.switch_times[arc] + nominal.dwell_times[arc] / 2)[:, 0]
    if system.nstates != len(start):
        start = np.append(np.zeros(scenario.plant.nstates), start[-controller.nstates :])

    fate = fate_of(system, start, orbit_of(nominal).codes[arc], MOST_SWITCHES)
    if fate.cycle is None:
        return Outcome(Status.NO_CYCLE, detail=f"the run {fate.reason}")
    if not fate.cycle.is_stable:
        return Outcome(Status.UNSTABLE_CYCLE)
    return Outcome(Status.PASSES, fate.cycle, specification=scenario.specification, is_proved=True)


def followed(controller: Controller | None, scenario: Scenario, last: Any) -> Outcome:
    """Test whether the cycle `last` survives a small change to the loop.

    `scenario` describes the changed loop. The outcome passes if its cycle is stable, is close to
    `last`, and visits the same modes in the same order.
    """
    if scenario.delay:
        undelayed = getattr(last, "undelayed", last)
        loop = DelayedLoop(undelayed, scenario.pade_order)
        cycle: Any = loop.orbit_near(last.dwell_times, scenario.delay)
    else:
        with np.errstate(all="ignore"):
            cycle = continued(last, scenario.closed_loop(controller))
    if cycle is None:
        return Outcome(Status.NO_CYCLE, is_proved=True)

    multiplier = largest_multiplier(cycle)
    dwell_change = np.abs(cycle.dwell_times - last.dwell_times).max() / last.dwell_times.sum()
    multiplier_change = abs(multiplier - largest_multiplier(last))
    if dwell_change >= MOST_DWELL_CHANGE or multiplier_change >= MOST_MULTIPLIER_CHANGE:
        return Outcome(Status.NO_CYCLE, cycle, is_proved=True)
    status = Status.PASSES if multiplier < 1 else Status.UNSTABLE_CYCLE
    return Outcome(status, cycle, is_proved=True)
