"""Closing the loop around a plant."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_vector, distinct_labels, joined_by_subsystem
from psas_control.controllers.controller import (
    Controller,
    as_controller,
    dynamics_of,
    sensors_of,
)
from psas_control.model.plant import Plant, PlantLike, fed_back, plants_by_mode
from psas_control.model.systems.mode import Mode
from psas_control.model.systems.partition import partition_of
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
    modes = [_closed_mode(each, controller, mode) for mode, each in enumerate(plants)]
    check_alike(modes)
    # The gains read either the plant's whole state, or states of the controller.
    first = dynamics_of(controller)[1] + plants[0].nstates - controller.ninputs
    partition = partition_of(controller).reading(first, len(modes[0].A))
    labels = plants[0].labels | {
        "states": distinct_labels(plants[0].state_labels, controller.state_labels)
    }
    return SwitchingSystem(modes, partition, name=name, **labels)


def with_gain(loop: SwitchingSystem, gain: float) -> SwitchingSystem:
    """Return the dynamics of a closed loop whose whole control is multiplied by `gain`."""
    fields = (fed_back(mode.A, (gain - 1) * mode.B, mode.K, mode.d) for mode in loop.modes)
    modes = [Mode(f[:, :-1], f[:, -1] + mode.b) for f, mode in zip(fields, loop.modes, strict=True)]
    return SwitchingSystem(modes, partition_of(loop), name=loop.name)


def loop_start(initial_state: ArrayLike, nstates: int, own: Array, nestimates: int) -> Array:
    """Accept a plant's state, alone or followed by an estimate or by all of a controller's states.

    What is left out is taken from `own`, the controller's start.
    """
    initial_state = joined_by_subsystem(initial_state, "initial_state", nstates + nestimates)
    given = as_vector(initial_state, "initial_state")
    if len(given) not in (nstates + nestimates, nstates + len(own)):
        given = as_vector(initial_state, "initial_state", nstates, fill=True)
    return np.append(given, own[len(given) - nstates :])


def _closed_mode(plant: Plant, controller: Controller, mode: int) -> Mode:
    """Return plant and controller under ``u = K x + d + v``; the controller is not told v."""
    own, first = dynamics_of(controller)
    C, D, level = sensors_of(controller, plant)
    _, _, on_states, on_measurements = own.under(controller.K[mode], first)
    K = np.hstack([on_measurements @ C, on_states])
    d = controller.d[mode]
    x = np.eye(plant.nstates, K.shape[1])  # The plant's state, from the loop's.
    A = np.vstack([plant.A @ x, np.hstack([own.L @ C, own.A])])
    field = fed_back(A, np.vstack([plant.B, own.B + own.L @ D]), K, d)
    b = field[:, -1] + np.append(plant.drift, own.b[mode % len(own.b)] + own.L @ level)
    outputs = fed_back(plant.C @ x, plant.D, K, d)
    B = np.vstack([plant.B, own.L @ D])
    C = outputs[:, :-1]
    c = outputs[:, -1] + plant.level
    return Mode(field[:, :-1], b, B=B, C=C, c=c, D=plant.D, K=K, d=d)
