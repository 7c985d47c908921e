"""Fixed gains for a nonlinear plant.

The gains are designed for the linear model, and run on the plant. What the model is asked for is
then shifted by the plant's miss, until the plant meets the specification.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psas_control import policy
from psas_control.base.errors import InfeasibleError
from psas_control.base.progress import progress_bar
from psas_control.controllers.controller import SwitchingController, surface_of
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.metrics import Metrics, over_the_limit
from psas_control.evaluation.specification import Specification, input_usages, with_limits
from psas_control.model.plant import OperatingPoint
from psas_control.synthesis.checks import bears_uncertainty, meets_specification
from psas_control.synthesis.fixed_gains import fixed_gains, too_uncertain
from psas_control.synthesis.gains.poles import Poles
from psas_control.synthesis.select import Fault, Selection, select
from psas_control.synthesis.task import Task


def corrected_loop(task: Task) -> Loop:
    """Return a closed loop with fixed gains that meets the specification on a nonlinear plant.

    The gains are designed on a linear model, and corrected by running them on the nonlinear plant
    from its operating point.
    """
    if task.specification.others:
        raise ValueError(
            "several outputs of a nonlinear plant need a regulator; give regulate=True"
        )

    def within_limit(error: float | None) -> Loop:
        return select(_tightened(task, error), [meets_specification]).winner(_refusal)

    # Poles for an uncertain model come first. If none will do, the default poles name the cause.
    errors = task.specification.uncertainty or policy.MODEL_ERROR, None
    last = Selection(select(errors, build=within_limit)[-1:])
    return select([last.winner()], [bears_uncertainty]).winner(too_uncertain)


def _refusal(fault: Fault) -> InfeasibleError:
    return InfeasibleError(
        f"no fixed gains were found for the nonlinear plant: {fault}",
        "give regulate=True, or ask for a smaller amplitude",
    )


def _tightened(task: Task, error: float | None) -> Iterator[Loop]:
    """Yield loops on the nonlinear plant until one keeps within the input limit.

    After each loop that exceeds the limit, the gains are redesigned on the linear model with a
    tighter limit. `error` is the relative error in loop gain for which the poles are chosen.
    """
    share = 1.0
    for _ in range(policy.TIGHTENINGS):
        loop = select(_corrections(task, error, share), [_is_close]).winner(_refusal)
        yield loop
        input_ranges = loop.metrics.ranges[1:]
        if not over_the_limit(task.specification, input_ranges):
            return
        share /= input_usages(task.specification, input_ranges).max()
        share /= 1 + 10 * policy.CORRECTED_ERROR


def _is_close(loop: Loop) -> Iterator[Fault]:
    if not loop.outcome:
        yield Fault(loop.outcome)
    elif (error := loop.metrics.worst_error(loop.specification)) >= policy.CORRECTED_ERROR:
        yield Fault("it misses the specification", weight=error)


def _corrections(task: Task, error: float | None, share: float) -> Iterator[Loop]:
    """Design on the linear model, yield the loop on the nonlinear plant, correct, and repeat.

    The first design allows for a relative gain error `error`, and uses at most the fraction `share`
    of the input limits. Later designs keep its poles.
    """
    specification = task.specification
    rest = task.model.rest
    asked = replace(specification, uncertainty=error)
    if specification.input_limits is not None:
        asked = with_limits(asked, share * (specification.input_limits - rest.u[:, None]))
    if specification.offset is not None:
        asked = replace(asked, offset=specification.offset - rest.y[specification.output])
    model = replace(task.model, point=None)
    gains, _ = fixed_gains(Task(model, model, asked, poles=task.poles))

    asked = replace(with_limits(gains.loop.specification, None), uncertainty=None)
    task = task.with_default_offsets([asked.offset is not None])
    # The poles stay as they are, so that only the correction differs from round to round.
    poles = Poles(gains.candidate.pairs, gains.candidate.reduction.rest_poles)
    with progress_bar(None, "round") as bar:
        for _ in range(policy.CORRECTIONS):
            loop = task.loop(_about(gains.loop.controller, rest))
            yield loop
            if not loop.outcome:
                return
            asked = _shifted(asked, task.specification, loop.metrics)
            gains, _ = fixed_gains(Task(model, model, asked, poles=poles))
            bar.update()


def _shifted(asked: Specification, goal: Specification, found: Metrics) -> Specification:
    """Return the targets for the next design, adjusted to cancel the last design's error.

    For example, if the amplitude `found` was twice the user's `goal`, the amplitude in `asked` is
    reduced.
    """
    ratios = np.array([goal.period / found.period, goal.amplitude / found.amplitude])
    ratios = np.clip(ratios, 1 / policy.LARGEST_CORRECTION, policy.LARGEST_CORRECTION)
    period, amplitude = ratios * np.array([asked.period, asked.amplitude])
    if asked.dt is not None:
        period = asked.dt * round(period / asked.dt)
    offset = None
    if asked.offset is not None and goal.offset is not None:
        offset = asked.offset + goal.offset - found.offset
    duty = np.clip(asked.duty + goal.duty - found.duty, asked.duty / 2, (1 + asked.duty) / 2)
    return replace(asked, period=period, amplitude=amplitude, offset=offset, duty=float(duty))


def _about(controller: SwitchingController, point: OperatingPoint) -> SwitchingController:
    """Return the controller rewritten to work on absolute states and inputs.

    The given `controller` works on their deviations from the operating point `point`.
    """
    normal, offset = surface_of(controller)
    return SwitchingController(
        controller.K,
        controller.d + point.u - controller.K @ point.x,
        (normal, offset + normal @ point.x),
        hysteresis=controller.hysteresis,
        inputs=controller.input_labels,
        outputs=controller.output_labels,
    )
