"""The one way to judge a loop: `evaluate` picks the method, and returns an outcome."""

import enum
from dataclasses import replace
from typing import Any

from psas_control import policy
from psas_control.base.linalg import surely_decays
from psas_control.controllers.regulated import RegulatedController
from psas_control.evaluation.methods import exact, from_rest, linear, steady
from psas_control.evaluation.outcome import Outcome, Status
from psas_control.evaluation.scenario import Scenario
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof.certificate import BY_SIMULATION, Certificate
from psas_control.proof.certify import certify

DRIVEN = Certificate(
    True, "proved: the loop is a stable linear system that the generator drives", theorem="linear"
)
SAMPLED = Certificate(None, "undecided: no proof covers this sampled loop")
DELAYED = Certificate(None, "undecided: no proof covers a delay")


class Criterion(enum.Enum):
    """The property of a closed loop that `evaluate` tests, such as stability."""

    # In each mode, the linear loop beneath the switching is stable. Nothing is run.
    STABLE = enum.auto()
    # The loop stays bounded and keeps switching, and trims reach their setpoints. Linear theory
    # settles this where it can, and the outcome then has no figures.
    OSCILLATES = enum.auto()
    # The loop stays bounded and has a stable oscillation, which is measured.
    SETTLES = enum.auto()
    # A run from the oscillation of `scenario.near` reaches a stable one, which is measured. In
    # continuous time, distant starts may diverge.
    REACHES = enum.auto()
    # From rest, a regulator reaches its setpoints and stays there.
    HOLDS = enum.auto()
    # The cycle of `scenario.near` has only moved a little, and is still locally stable.
    PERSISTS = enum.auto()


def evaluate(
    controller: Any, scenario: Scenario, criterion: Criterion = Criterion.SETTLES
) -> Outcome:
    """Return the outcome of testing a controller against `criterion` in a scenario.

    Only as much is computed as the criterion needs.
    """
    if criterion is Criterion.STABLE:
        is_stable = linear.is_stable(controller, scenario)
        return Outcome(Status.PASSES if is_stable else Status.UNSTABLE, is_proved=True)
    if criterion is Criterion.PERSISTS:
        assert scenario.near is not None
        return exact.followed(controller, scenario, scenario.near.cycle)
    if scenario.noise is not None:
        return from_rest.under_noise(controller, scenario)
    if criterion is Criterion.HOLDS:
        return from_rest.held(controller, scenario)
    if not scenario.is_linear:
        return from_rest.settled(controller, scenario)
    if scenario.dt is None:
        return _continuous(controller, scenario, criterion)
    return _sampled(controller, scenario, criterion)


def _continuous(controller: Any, scenario: Scenario, criterion: Criterion) -> Outcome:
    """Return the outcome of testing a continuous-time controller on a linear plant."""
    if scenario.delay:
        raise ValueError("without dt, a delay can only be followed from the undelayed cycle")
    if scenario.near is None:
        return exact.searched(scenario.closed_loop(controller), scenario)
    nominal = scenario.near.cycle
    if criterion is Criterion.REACHES:
        outcome = exact.reached(controller, scenario, nominal)
        if not outcome and (unreached := exact.moved(controller, scenario, nominal)):
            return replace(unreached, status=Status.NOT_REACHED, detail=outcome)
        return outcome
    if linear.is_one_system(controller, scenario):
        if not linear.is_stable(controller, scenario):
            return Outcome(Status.UNSTABLE, is_proved=True)
        if criterion is Criterion.OSCILLATES and linear.never_rests(
            scenario.closed_loop(controller)
        ):
            return Outcome(Status.PASSES, is_proved=True)
    return exact.moved(controller, scenario, nominal) or exact.reached(
        controller, scenario, nominal
    )


def _sampled(controller: Any, scenario: Scenario, criterion: Criterion) -> Outcome:
    """Return the outcome of testing a sampled (zero-order hold) controller on a linear plant."""
    is_regulator = isinstance(controller, RegulatedController)
    if scenario.near is None:
        if is_regulator or scenario.start is not None:
            return from_rest.settled(controller, scenario)
        return steady.from_every_lock(controller, scenario)

    matrices = linear.sample_matrices(controller, scenario)
    is_one_system = len(matrices) == 1
    if is_one_system and not linear.all_decay(matrices, scenario):
        status = Status.UNSTABLE_SAMPLED if linear.grows(matrices[0]) else Status.UNDAMPED
        return Outcome(status, is_proved=True)
    if criterion is not Criterion.OSCILLATES:
        if has_trims(controller):
            return from_rest.settled(controller, scenario)
        return steady.from_near(controller, scenario, scenario.near, matrices)
    if has_trims(controller):
        return from_rest.held_for_long(controller, scenario)
    if is_one_system and (is_regulator or linear.never_rests(scenario.closed_loop(controller))):
        return Outcome(Status.PASSES, is_proved=True)
    return steady.from_near(controller, scenario, scenario.near, matrices, policy.MARGIN_PERIODS)


def keeps_switching(controller: Any, scenario: Scenario, system: SwitchingSystem) -> bool:
    """Return whether linear theory proves that a loop stays bounded and never stops switching.

    `system` is the scenario's closed loop in continuous time, which is slow to build again.
    """
    if has_trims(controller) or not scenario.is_linear:
        return False
    if not (linear.is_one_system(controller, scenario) and linear.never_rests(system)):
        return False
    if scenario.dt is None:
        return surely_decays(system.modes[0].A, within=linear.DOUBTFUL)
    return linear.is_stable(controller, scenario)


def proof_of(controller: Any, scenario: Scenario) -> Certificate:
    """Return a certificate of whether the closed loop converges to one cycle from every start.

    This function looks only for a proof. It does not search for a counterexample.
    """
    if scenario.delay:
        return DELAYED
    if has_trims(controller) or not scenario.is_linear:
        return BY_SIMULATION
    if scenario.dt is None:
        return certify(scenario.closed_loop(controller), search=False)
    is_driven = isinstance(controller, RegulatedController)
    return DRIVEN if is_driven and linear.is_proved_stable(controller, scenario) else SAMPLED


def has_trims(controller: Any) -> bool:
    """Return whether a controller corrects its own gains as it runs.

    These corrections are called trims. A loop with trims is not piecewise affine.
    """
    return isinstance(controller, RegulatedController) and controller.rhythm == "plant"
