"""Closing the loop around a plant."""

from __future__ import annotations

from collections.abc import Sequence

from psas_control.engine.arrays import Array
from psas_control.model.controller import SwitchingController
from psas_control.model.mode import Mode
from psas_control.model.plant import Plant, PlantLike, as_plant
from psas_control.model.system import SwitchingSystem, check_alike


def closed_loop(
    plant: PlantLike | Sequence[PlantLike],
    controller: SwitchingController,
    *,
    name: str | None = None,
) -> SwitchingSystem:
    """Connect a plant and its controller.

    Parameters
    ----------
    plant : StateSpace or TransferFunction, or a list with one for each mode
        A transfer function stands for the realization ``ct.ss(plant)``.
    controller : SwitchingController
    name : str, optional

    Returns
    -------
    SwitchingSystem
        With the plant's states, outputs and labels. Its inputs add to the control.
    """
    if not isinstance(controller, SwitchingController):
        raise TypeError(
            f"controller must be a SwitchingController, received {type(controller).__name__}; "
            "a design has one as design.controller"
        )
    plants = plants_by_mode(plant, len(controller.K))
    for each in plants:
        if (each.ninputs, each.nstates) != controller.K.shape[1:]:
            raise ValueError(
                f"the plant has (inputs, states) = {(each.ninputs, each.nstates)} but the gains "
                f"are for {controller.K.shape[1:]}; use the plant that they were designed for"
            )
    modes = list(map(closed_mode, plants, controller.K, controller.d))
    check_alike(modes)
    return SwitchingSystem(modes, controller._partition, name=name, **plants[0].labels)


def plants_by_mode(plant: PlantLike | Sequence[PlantLike], nmodes: int) -> list[Plant]:
    """Accept one plant for all modes, or one for each."""
    if not isinstance(plant, list | tuple):
        return [as_plant(plant)] * nmodes
    if len(plant) != nmodes:
        raise ValueError(
            f"give one plant, or one for each of {nmodes} modes; received {len(plant)}"
        )
    return [as_plant(each, f"plant {index}") for index, each in enumerate(plant)]


def closed_mode(plant: Plant, K: Array, d: Array) -> Mode:
    """Return the plant under ``u = K x + d + v``."""
    A, B, C, D = plant.A, plant.B, plant.C, plant.D
    return Mode(A + B @ K, B @ d, B=B, C=C + D @ K, c=D @ d, D=D, K=K, d=d)
