"""The error ``e = reference - y`` on which the nonlinearity of a feedback loop acts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_number, distinct_labels
from psas_control.model.plant import Plant, PlantLike, as_plant, fed_back
from psas_control.model.systems.hybrid import Events, HybridSystem
from psas_control.model.systems.mode import Mode
from psas_control.model.systems.transition import Transition


class ErrorSignal(NamedTuple):
    """The reference is the constant `level`, or else the loop's second input."""

    plant: Plant
    level: float
    is_input: bool

    @classmethod
    def of(cls, plant: PlantLike, reference: float | bool) -> ErrorSignal:
        is_input = reference is True
        level = 0.0 if is_input else as_number(reference, "reference")
        return cls(_as_loop_plant(plant), level, is_input)

    def above(self, edge: float) -> tuple[Array, float]:
        """Return the guard on which the error rises to an edge."""
        return np.append(0.0 - self.plant.C, [0, 1] * self.is_input), edge - self.level

    def below(self, edge: float) -> tuple[Array, float]:
        normal, offset = self.above(edge)
        return 0.0 - normal, 0.0 - offset

    def mode(self, slope: float, offset: float) -> Mode:
        """Return the loop under ``u = slope * e + offset``. A `Mode` records no u that reads v."""
        A = self.plant.A
        B = self.plant.B
        C = self.plant.C
        K = 0.0 - slope * C
        d = np.array([offset + slope * self.level])
        field = fed_back(A, B, K, d)
        given: Any = {"B": np.hstack([B, slope * B])} if self.is_input else {"B": B, "K": K, "d": d}
        return Mode(field[:, :-1], field[:, -1], C=C, **given)

    def loop(
        self, modes: list[Mode], transitions: list[Transition], delay: float = 0
    ) -> HybridSystem:
        inputs = distinct_labels(self.plant.input_labels, ["reference"] * self.is_input)
        labels: Any = self.plant.labels | {"inputs": inputs}
        return HybridSystem(modes, Events(tuple(transitions), delay=delay), **labels)

    def steps(self, edges: list[float], hysteresis: float = 0) -> list[Transition]:
        """Return the transitions between modes that are numbered in order of rising error."""
        numbered = list(enumerate(edges))
        return [
            *(Transition(None, k + 1, guard=self.above(edge)) for k, edge in reversed(numbered)),
            *(Transition(k, k + 1, guard=self.above(edge + hysteresis)) for k, edge in numbered),
            *(Transition(k + 1, k, guard=self.below(edge - hysteresis)) for k, edge in numbered),
        ]


def _as_loop_plant(plant: PlantLike) -> Plant:
    plant = as_plant(plant)
    if (plant.ninputs, plant.noutputs) != (1, 1):
        raise ValueError(
            f"the plant must have one input and one output, received {plant.ninputs} and "
            f"{plant.noutputs}; pick one of each, as in plant[0, 0]"
        )
    if plant.D.any():
        raise ValueError(
            "the plant has feedthrough, so the nonlinearity would act on its own output; "
            "add the lag of the sensor or the actuator"
        )
    if not plant.C.any():
        raise ValueError("the plant's output is always zero; give it a nonzero C")
    return plant
