"""The checks that designs of several kinds share. Each yields a loop's faults, for `select`."""

from collections.abc import Iterator
from dataclasses import replace

from psas_control.base.arrays import Array
from psas_control.evaluation.evaluate import evaluate
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.outcome import Outcome, Status
from psas_control.evaluation.sensitivity import change_over
from psas_control.policy import Weight
from psas_control.synthesis.select import Fault


def meets_specification(loop: Loop, slack: float = 0.0) -> Iterator[Fault]:
    """Yield a fault if the loop does not oscillate, or misses its specification.

    The loop is judged at the sample time at which it will run. If it misses several targets, only
    the worst miss is reported.
    """
    if loop.outcome.cycle is None:
        yield Fault(loop.outcome)
        return
    miss = loop.metrics.worst_miss(replace(loop.specification, dt=loop.goal.scenario.dt), slack)
    if miss:
        yield Fault(Outcome(Status.MISSES, detail=miss), size=miss.error)


def is_proved(loop: Loop) -> Iterator[Fault]:
    """Yield a fault if a loop that runs in continuous time is not proved globally stable."""
    if loop.goal.scenario.dt is None and not loop.certificate:
        yield Fault(f"its global stability is {loop.certificate.reason}")


def bears_uncertainty(loop: Loop) -> Iterator[Fault]:
    """Yield a fault if the plant's uncertainty destroys or changes the loop's cycle.

    If the cycle is lost on one of the uncertain plants, the fault names the first such plant and
    rules the loop out. Otherwise the fault's weight is the largest relative change in period or
    amplitude.
    """
    most = 0.0
    for name, plant in loop.goal.uncertain_plants(loop.goal.plant).items():
        most = max(most, *change_over(loop, [plant]))
        if most >= Weight.REQUIRED:
            yield Fault("the loop is unstable or stops oscillating", trial=name)
            return
    if most:
        yield Fault("the cycle varies over the uncertainty", weight=most)


def outcome_under_noise(loop: Loop, noise: Array) -> Outcome:
    """Return the result of evaluating the loop with noise on its measurements.

    `noise` holds the standard deviation for each measurement.
    """
    return evaluate(loop.controller, replace(loop.goal.scenario_on(loop.goal.plant), noise=noise))
