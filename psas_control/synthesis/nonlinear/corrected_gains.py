"""Fixed gains for a nonlinear plant: the linear design is asked for what makes up its miss."""

from dataclasses import replace

import numpy as np

from psas_control.base.errors import InfeasibleError, NoLimitCycleError
from psas_control.base.progress import progress_bar
from psas_control.controllers.controller import SwitchingController, surface_of
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.metrics import Metrics, over_the_limit
from psas_control.evaluation.specification import Specification, input_loads, with_limits
from psas_control.model.plant import OperatingPoint
from psas_control.synthesis.fixed_gains import check_survival, fixed_gains
from psas_control.synthesis.gains.poles import Poles
from psas_control.synthesis.task import Task

ROUNDS = 8
TIGHTENINGS = 3
CLOSE = 0.003
MOST_STEP = 1.4  # The greatest factor by which one round changes the period or the amplitude.
MODEL_ERROR = 0.2  # The linear model is an approximation, so its poles are chosen for this error.


def corrected_loop(task: Task) -> Loop:
    """Return gains that meet the specification on the nonlinear plant, from its operating point."""
    assert task.machine is not None
    if task.wanted.others:
        raise ValueError(
            "several outputs of a nonlinear plant need a regulator; give regulate=True"
        )
    failures = []
    for error in (task.wanted.uncertainty or MODEL_ERROR, None):
        try:
            loop = _within_limit(task, error)
        except (InfeasibleError, NoLimitCycleError) as failure:
            failures.append(failure)
            continue
        check_survival(loop, task.uncertain(task.machine))
        return loop
    if isinstance(failures[-1], InfeasibleError):
        raise failures[-1]
    raise InfeasibleError(
        f"no fixed gains were found for the nonlinear plant: {failures[0]}; give regulate=True, "
        "or ask for a smaller amplitude"
    )


def _within_limit(task: Task, error: float | None) -> Loop:
    """The correction takes input of its own, so the linear design is given that much less."""
    share = 1.0
    for _ in range(TIGHTENINGS):
        loop = _corrected(task, error, share)
        if not over_the_limit(task.wanted, loop.metrics.ranges[1:]):
            break
        share /= input_loads(task.wanted, loop.metrics.ranges[1:]).max() * (1 + 10 * CLOSE)
    if loop.misses:
        raise NoLimitCycleError(loop.misses)
    return loop


def _corrected(task: Task, error: float | None, share: float) -> Loop:
    wanted = task.wanted
    rest = task.plant.rest
    limits = (
        None if wanted.input_limits is None else share * (wanted.input_limits - rest.u[:, None])
    )
    offset = None if wanted.offset is None else wanted.offset - rest.y[wanted.output]
    asked = replace(with_limits(wanted, limits), offset=offset, uncertainty=error)
    linear = Task(replace(task.plant, point=None), asked, task.poles)
    found = fixed_gains(linear)
    asked = replace(with_limits(found.loop.wanted, None), uncertainty=None)
    if wanted.offset is None and asked.offset is not None:
        task = replace(
            task, wanted=(wanted := replace(wanted, offset=float(rest.y[wanted.output])))
        )
    # The poles stay as they are, so that only the correction differs from round to round.
    linear = replace(
        linear, poles=Poles(found.candidate.pairs, found.candidate.reduction.rest_poles)
    )
    loops = []
    with progress_bar(None, "round") as bar:
        for _ in range(ROUNDS):
            loops.append(task.loop(_about(found.loop.controller, rest)))
            if max(loops[-1].metrics.errors(wanted).values()) < CLOSE:
                break
            try:
                asked = _made_up(asked, wanted, loops[-1].metrics)
                found = fixed_gains(replace(linear, wanted=asked))
            except InfeasibleError:
                break
            bar.update()
    return min(loops, key=lambda loop: max(loop.metrics.errors(wanted).values()))


def _made_up(asked: Specification, wanted: Specification, found: Metrics) -> Specification:
    ratios = wanted.period / found.period, wanted.amplitude / found.amplitude
    period, amplitude = np.clip(ratios, 1 / MOST_STEP, MOST_STEP) * [asked.period, asked.amplitude]
    if asked.dt is not None:
        period = asked.dt * round(period / asked.dt)
    offset = (
        None
        if asked.offset is None or wanted.offset is None
        else asked.offset + wanted.offset - found.offset
    )
    duty = float(
        np.clip(asked.duty + wanted.duty - found.duty, asked.duty / 2, (1 + asked.duty) / 2)
    )
    return replace(asked, period=period, amplitude=amplitude, offset=offset, duty=duty)


def _about(controller: SwitchingController, point: OperatingPoint) -> SwitchingController:
    """Turn gains on the departures from a point into gains on the plant's own signals."""
    normal, offset = surface_of(controller)
    return SwitchingController(
        controller.K,
        controller.d + point.u - controller.K @ point.x,
        (normal, offset + normal @ point.x),
        hysteresis=controller.hysteresis,
        inputs=controller.input_labels,
        outputs=controller.output_labels,
    )
