"""What `synthesize` is given, once it has been checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from psas_control.controllers.regulated import regulation_of
from psas_control.controllers.shape import Sectors
from psas_control.evaluation.gain_error import uncertain_plants
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.specification import Specification, with_default_offsets
from psas_control.model.nonlinear_plant import AnyPlant, NonlinearPlant, as_any_plant
from psas_control.model.plant import Plant
from psas_control.synthesis.gains.poles import Poles
from psas_control.synthesis.nonlinear.describing import (
    as_operating_point,
    check_at_rest,
    linear_model,
)

UNCERTAINTY = 0.2  # Of the loop gain, under `regulate`.


@dataclass(frozen=True, eq=False)
class Task:
    """`plant` is linear. If it stands for a nonlinear `machine`, it has an operating point."""

    plant: Plant
    wanted: Specification
    poles: Poles | None = None
    machine: NonlinearPlant | None = None
    variants: tuple[AnyPlant, ...] = ()
    sectors: Sectors | None = None  # What makes the wanted waveform, once that is known.

    @classmethod
    def of(cls, loop: Loop) -> Task:
        sectors = regulation_of(loop.controller)[1].sectors if loop.has_regulator else None
        return cls(loop.plants[0], loop.wanted, None, loop.machine, loop.variants, sectors)

    def loop(self, controller: Any) -> Loop:
        loop = Loop.of([self.plant], controller, self.wanted)
        return replace(loop, machine=self.machine, variants=self.variants)

    def uncertain(self, model: AnyPlant) -> dict[str, AnyPlant]:
        return uncertain_plants(model, self.wanted, self.variants)


def task_about(given: Any, plant: AnyPlant, wanted: Specification) -> Task:
    if isinstance(plant, Plant) and given is None:
        return Task(plant, wanted)
    point = as_operating_point(given, plant)
    level = float(point.y[wanted.output])
    if not isinstance(plant, Plant):
        model = linear_model(plant, point, wanted)
        is_moved = wanted.offset is None and model.rest.y[wanted.output] != level
        return Task(model, replace(wanted, offset=level) if is_moved else wanted, machine=plant)
    check_at_rest(plant, plant, point, np.abs(np.append(point.x, point.u)))
    levels = [y or None for y in point.y[wanted.outputs].tolist()]
    return Task(plant, with_default_offsets(wanted, levels))


def as_uncertainty(given: Any, plant: AnyPlant, regulate: Any) -> tuple[Any, tuple[AnyPlant, ...]]:
    """Return the error of gain, or else the plants."""
    if given is None:
        return (UNCERTAINTY if regulate else None), ()
    given = list(given.values()) if isinstance(given, Mapping) else given
    given = [given] if isinstance(given, ct.InputOutputSystem) else given
    if not isinstance(given, list | tuple):
        return given, ()
    variants = tuple(as_any_plant(each, f"uncertainty[{k}]") for k, each in enumerate(given))
    sizes = {(each.nstates, each.ninputs, each.noutputs) for each in variants}
    if sizes != {own := (plant.nstates, plant.ninputs, plant.noutputs)}:
        raise ValueError(
            f"uncertainty must be a number, or one or more plants with (states, inputs, outputs) = "
            f"{own}, in the coordinates of the plant; received sizes {sorted(sizes)}"
        )
    return None, variants


def as_designable(plant: Any, may_generate: bool = False) -> AnyPlant:
    """Accept one plant with enough states and signals to oscillate."""
    if isinstance(plant, list | tuple):
        raise TypeError(
            "plant must be one StateSpace or TransferFunction, received a sequence; build one "
            "from matrices with ct.ss(A, B, C, D), or for one plant per mode use realize"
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
