"""What `synthesize` is given, once it has been checked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from psas_control.designs.gain_error import uncertain_plants
from psas_control.designs.loop import Loop
from psas_control.designs.specification import Specification
from psas_control.model.nonlinear_plant import AnyPlant, NonlinearPlant
from psas_control.model.plant import Plant
from psas_control.synthesis.gains.poles import Poles


@dataclass(frozen=True, eq=False)
class Task:
    """`plant` is linear. If it stands for a nonlinear `machine`, it has an operating point."""

    plant: Plant
    wanted: Specification
    poles: Poles | None = None
    machine: NonlinearPlant | None = None
    variants: tuple[AnyPlant, ...] = ()

    @classmethod
    def of(cls, loop: Loop) -> Task:
        return cls(loop.plants[0], loop.wanted, None, loop.machine, loop.variants)

    def loop(self, controller: Any) -> Loop:
        loop = Loop.of([self.plant], controller, self.wanted)
        return replace(loop, machine=self.machine, variants=self.variants)

    def uncertain(self, model: AnyPlant) -> dict[str, AnyPlant]:
        return uncertain_plants(model, self.wanted, self.variants)
