"""Closing the loop around a plant."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_vector
from psas_control.model.controllers.controller import Controller, as_controller
from psas_control.model.controllers.observer import ObserverController
from psas_control.model.plant import Plant, PlantLike, as_plant
from psas_control.model.systems.mode import Mode
from psas_control.model.systems.partition import Partition, as_partition
from psas_control.model.systems.system import SwitchingSystem, check_alike


def closed_loop(
    plant: PlantLike | Sequence[PlantLike],
    controller: Controller,
    *,
    name: str | None = None,
) -> SwitchingSystem:
    """Connect a plant and its controller.

    Parameters
    ----------
    plant : StateSpace or TransferFunction, or a list with one for each mode
        A transfer function stands for the realization ``ct.ss(plant)``.
    controller : SwitchingController or ObserverController
        Or a `Design` that has one. An observer keeps its own model, so the plant may differ from
        that, also in order.
    name : str, optional

    Returns
    -------
    SwitchingSystem
        With the plant's states, outputs and labels; an observer's estimate follows the states.
        Its inputs add to the control, unknown to an observer.
    """
    controller = as_controller(controller)
    plants = plants_by_mode(plant, len(controller.K))
    sensors = [controller._sensors(each) for each in plants]
    partition, labels = controller._partition, plants[0].labels
    if isinstance(controller, ObserverController):
        modes = [_observed_mode(each, sensors[i], controller, i) for i, each in enumerate(plants)]
        partition = _on_estimate(controller, plants[0].nstates)
        labels["states"] = loop_state_labels(plants[0], controller)
    else:
        modes = list(map(closed_mode, plants, controller.K, controller.d))
    check_alike(modes)
    return SwitchingSystem(modes, partition, name=name, **labels)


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


def loop_state_labels(plant: Plant, controller: Controller) -> list[str]:
    """Name the plant's states and then the controller's, all differently."""
    labels = list(plant.state_labels)
    for label in controller.state_labels:
        while label in labels:
            label += "_"
        labels.append(label)
    return labels


def loop_start(initial_state: ArrayLike, plant: Plant, controller: Controller) -> Array:
    """Accept the plant's state, followed or not by an estimate, which is otherwise zero."""
    size = plant.nstates + controller.nstates
    if len(given := as_vector(initial_state, "initial_state")) == size:
        return given
    start = as_vector(initial_state, "initial_state", plant.nstates, fill=True)
    return np.pad(start, (0, controller.nstates))


def _observed_mode(
    plant: Plant, sensors: tuple[Array, Array], controller: ObserverController, mode: int
) -> Mode:
    """Return plant and observer under ``u = K estimate + d + v``; the observer is not told v."""
    model, L, K, d = controller._model, controller.L, controller.K[mode], controller.d[mode]
    (C, D), (model_C, model_D) = sensors, controller._sensors(model)
    drive = model.B + L @ (D - model_D)
    return Mode(
        np.block([[plant.A, plant.B @ K], [L @ C, model.A - L @ model_C + drive @ K]]),
        np.concatenate([plant.B @ d, drive @ d]),
        B=np.vstack([plant.B, L @ D]),
        C=np.hstack([plant.C, plant.D @ K]),
        c=plant.D @ d,
        D=plant.D,
        K=np.hstack([np.zeros((len(K), plant.nstates)), K]),
        d=d,
    )


def _on_estimate(controller: ObserverController, nstates: int) -> Partition:
    """Return the same rule for states that have the plant's `nstates` in front."""
    surface, regions = None, None
    if controller.surface is not None:
        surface = np.pad(controller.surface.normal, (nstates, 0)), controller.surface.offset
    else:
        regions = [(np.pad(H, [(0, 0), (nstates, 0)]), h) for H, h in controller.regions]
    size = nstates + controller.nstates
    return as_partition(surface, regions, controller.hysteresis, len(controller.K), size)
