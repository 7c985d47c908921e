"""What a design call is given, once it has been checked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.controllers.estimator import Estimator
from psas_control.controllers.shape import Sectors
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.scenario import Goal
from psas_control.evaluation.specification import Specification, with_default_offsets
from psas_control.model.nonlinear_plant import AnyPlant, as_any_plant
from psas_control.model.plant import Plant
from psas_control.synthesis.gains.poles import Poles
from psas_control.synthesis.nonlinear.describing import (
    as_operating_point,
    check_at_rest,
    linear_model,
)

OWN_RULE = (
    "give it its own rule, as switching_system([(plant0, 0), (plant1, 0)], (normal, offset)), "
    "and design for that by synthesize with regulate=True"
)


@dataclass(frozen=True, eq=False)
class Task(Goal):
    """A design goal, together with the choices already made about its controller.

    Attributes
    ----------
    poles
        The closed-loop poles that the user has fixed.
    sectors
        The piecewise affine feedforward that makes the specified waveform, once it is known.
    observers
        The observers to choose among, the preferred first. None stands for state feedback.
    sensor_noise
        The standard deviation of each sample that an observer reads.
    present
        A loop that was designed before. Its gains are kept if they work with an observer.
    """

    model: Plant
    poles: Poles | None = None
    sectors: Sectors | None = None
    observers: Iterable[Estimator] | None = None
    sensor_noise: Array | None = None
    present: Loop | None = None

    def loop(self, controller: Any, **known: Any) -> Loop:
        goal = Goal(self.plant, self.model, self.specification, self.variants)
        return Loop.of(goal, controller, **known)

    def with_default_offsets(self, is_settable: Iterable[bool]) -> Task:
        """Return the task with a default offset for each output that has none specified.

        The default is the output's value at the operating point. An output gets no default if
        `is_settable` says that the input cannot set its offset.
        """
        levels = self.model.rest.y[self.specification.outputs].tolist()
        offsets = [y if can else None for y, can in zip(levels, is_settable, strict=True)]
        return replace(self, specification=with_default_offsets(self.specification, offsets))


def task_about(operating_point: Any, plant: AnyPlant, specification: Specification) -> Task:
    """Return the design task for an oscillation about `operating_point`.

    If the plant is nonlinear, the task includes a linear model of it.
    """
    if isinstance(plant, Plant) and operating_point is None:
        return Task(plant, plant, specification)
    point = as_operating_point(operating_point, plant)
    if isinstance(plant, Plant):
        check_at_rest(plant, plant, point, np.abs(np.append(point.x, point.u)))
        levels = [y or None for y in point.y[specification.outputs].tolist()]
        return Task(plant, plant, with_default_offsets(specification, levels))
    model = linear_model(plant, point, specification)
    level = float(point.y[specification.output])
    if specification.offset is None and model.rest.y[specification.output] != level:
        specification = replace(specification, offset=level)
    return Task(plant, model, specification)


def as_uncertainty(given: Any, plant: AnyPlant, regulate: Any) -> tuple[Any, tuple[AnyPlant, ...]]:
    """Return the user's uncertainty as a pair: (relative gain error, alternative plants).

    If `given` is a number, the tuple of plants is empty. If `given` holds plants, the gain error is
    None. If nothing is given, a regulated design gets the default error.
    """
    if given is None:
        return (policy.UNCERTAINTY if regulate else None), ()
    given = list(given.values()) if isinstance(given, Mapping) else given
    given = [given] if isinstance(given, ct.InputOutputSystem) else given
    if not isinstance(given, list | tuple):
        return given, ()
    variants = tuple(as_any_plant(each, f"uncertainty[{k}]") for k, each in enumerate(given))
    sizes = {(each.nstates, each.ninputs, each.noutputs) for each in variants}
    own = plant.nstates, plant.ninputs, plant.noutputs
    if sizes != {own}:
        raise ValueError(
            f"uncertainty must be a number, or one or more plants with (states, inputs, outputs) = "
            f"{own}, in the coordinates of the plant; received sizes {sorted(sizes)}"
        )
    return None, variants


def as_designable(plant: Any, may_generate: bool = False) -> AnyPlant:
    """Return the plant, after checking that an oscillation can be designed for it.

    The plant needs an input and an output. It also needs at least two states, unless `may_generate`
    allows the controller to contain its own oscillator.
    """
    if isinstance(plant, list | tuple):
        raise TypeError(
            "plant must be one StateSpace or TransferFunction, received a sequence; build one "
            f"from matrices with ct.ss(A, B, C, D). If the plant switches by itself, {OWN_RULE}"
        )
    model = as_any_plant(plant)
    if model.nstates < 2 and not may_generate:
        raise ValueError(
            "the plant is first-order, and state feedback needs two states to oscillate; add the "
            "actuator's dynamics or an integrator, give regulate=True, or use relay_feedback with "
            "hysteresis"
        )
    if not (model.ninputs and model.noutputs):
        raise ValueError("the plant needs an input and an output; give it B and C")
    return model
