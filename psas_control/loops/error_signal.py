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
    """The error ``reference - y`` of a plant with one input and one output.

    If `is_input` is True, the reference is the loop's second input. Otherwise the reference is the
    constant `level`.
    """

    plant: Plant
    level: float
    is_input: bool

    @classmethod
    def of(cls, plant: PlantLike, reference: float | bool) -> ErrorSignal:
        """Return the error signal of a user's plant.

        `reference` is either a constant, or True to make the reference an input of the loop.
        """
        is_input = reference is True
        level = 0.0 if is_input else as_number(reference, "reference")
        return cls(_as_loop_plant(plant), level, is_input)

    def above(self, edge: float) -> tuple[Array, float]:
        """Return the guard, (normal, offset), that fires when the error rises to `edge`."""
        on_inputs = [0, 1] if self.is_input else []
        return np.append(0.0 - self.plant.C, on_inputs), edge - self.level

    def below(self, edge: float) -> tuple[Array, float]:
        """Return the guard, (normal, offset), that fires when the error falls to `edge`."""
        normal, offset = self.above(edge)
        return 0.0 - normal, 0.0 - offset

    def mode(self, slope: float, offset: float) -> Mode:
        """Return the closed-loop mode in which the control is ``slope * error + offset``."""
        A = self.plant.A
        B = self.plant.B
        C = self.plant.C
        K = 0.0 - slope * C
        d = np.array([offset + slope * self.level])
        field = fed_back(A, B, K, d)
        if self.is_input:  # A `Mode` cannot record a control that reads the reference input.
            return Mode(field[:, :-1], field[:, -1], B=np.hstack([B, slope * B]), C=C)
        return Mode(field[:, :-1], field[:, -1], B=B, C=C, K=K, d=d)

    def loop(
        self, modes: list[Mode], transitions: list[Transition], delay: float = 0
    ) -> HybridSystem:
        """Return the hybrid system with these modes and transitions, and the plant's labels."""
        added = ["reference"] if self.is_input else []
        inputs = distinct_labels(self.plant.input_labels, added)
        labels: Any = self.plant.labels | {"inputs": inputs}
        return HybridSystem(modes, Events(tuple(transitions), delay=delay), **labels)

    def steps(self, edges: list[float], hysteresis: float = 0) -> list[Transition]:
        """Return the transitions that switch mode when the error crosses one of `edges`.

        Mode k lies below edge k, and mode k + 1 lies above it. The error must pass an edge by
        `hysteresis` to cause a switch. The list also has the transitions that pick the initial
        mode.
        """
        numbered = list(enumerate(edges))
        starts = [Transition(None, k + 1, guard=self.above(edge)) for k, edge in reversed(numbered)]
        ups = [Transition(k, k + 1, guard=self.above(edge + hysteresis)) for k, edge in numbered]
        downs = [Transition(k + 1, k, guard=self.below(edge - hysteresis)) for k, edge in numbered]
        return starts + ups + downs


def _as_loop_plant(plant: PlantLike) -> Plant:
    """Return the plant, after checking that it is SISO, with a nonzero C and no feedthrough."""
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
