"""From a task to a design: which search serves it, the final check, and the warnings."""

import numpy as np

from psas_control.base.errors import InfeasibleError, warn
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.reports.design import Design, design_of
from psas_control.evaluation.sensitivity import LOST, change_over
from psas_control.synthesis import warnings
from psas_control.synthesis.fixed_gains import fixed_gains
from psas_control.synthesis.nonlinear.corrected_gains import corrected_loop
from psas_control.synthesis.observer.preference import (
    more_sensors,
    with_best_observer,
    without_chatter,
)
from psas_control.synthesis.regulators.selection import regulated_loop
from psas_control.synthesis.task import Task


def design_for(task: Task) -> Design:
    """Return the best design for a task, and warn of any weaknesses in the design."""
    with np.errstate(all="ignore"):  # Whatever overflows fails its check.
        return _design_for(task)


def _design_for(task: Task) -> Design:
    if task.specification.regulate:
        loop = regulated_loop(task)
    elif task.present is not None:
        loop = with_best_observer(task.present, task.observers)
    elif task.is_approximate:
        loop = corrected_loop(task)
    else:
        gains, strategy = fixed_gains(task)
        warnings.warn_of_gains(gains.loop, gains.candidate, gains.fragility)
        if task.poles is not None:
            warnings.warn_of_slow_poles(gains.candidate)
        return design_of(gains.loop, strategy)

    if task.sensor_noise is not None:
        loop = without_chatter(loop, task.sensor_noise)
    if task.observers is None:
        _check(loop)
    else:
        _check_observed(loop)
    return design_of(loop)


def _check(loop: Loop) -> None:
    """Raise InfeasibleError unless the finished loop meets its specification.

    The loop is measured as it will really run, since earlier tests may have used a coarser sample
    time. Also warn of overshoot between samples, and of sensitivity to gain errors.
    """
    failure = loop.misses if loop.outcome.cycle else str(loop.outcome)
    if failure:
        raise InfeasibleError(f"the loop fails its check: {failure}", "give a smaller dt")
    warnings.warn_of_overshoot(loop)
    warnings.warn_if_fragile(loop)


def _check_observed(loop: Loop) -> None:
    """Raise InfeasibleError if the loop does not oscillate with its observer.

    Warn if it oscillates but misses the specification, or tolerates little model error.
    """
    if loop.outcome.cycle is None:
        remedy = f"{more_sensors(loop)}, or sample faster"
        raise InfeasibleError(f"with an observer, {loop.outcome}", remedy)
    if loop.lacks_plant:
        warn(
            "a file cannot hold the nonlinear plant, so this observer was checked on the linear "
            "model alone; call output_feedback before save, or give the plant to robustness"
        )
    if loop.misses:
        remedy = "synthesize with regulate=True" if loop.goal.is_approximate else "sample faster"
        warn(f"with this observer {loop.misses}; {remedy}, or try another")
    warnings.warn_if_fragile(loop, f"{more_sensors(loop)}, or synthesize with regulate=True")
    if not loop.specification.regulate:
        for name, plant in loop.goal.uncertain_plants(loop.goal.plant).items():
            if change_over(loop, [plant]) == LOST:
                warn(f"with this observer the cycle is lost {name}; {more_sensors(loop)}")
