"""Closing the loop around a plant."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_vector, distinct_labels, joined_by_subsystem
from psas_control.base.stand_in import warn_if_standing_in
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
    """Return the closed-loop system made of a plant and its controller.

    Parameters
    ----------
    plant : StateSpace or TransferFunction, or a list with one for each mode
        A transfer function stands for the realization ``ct.ss(plant)``.
    controller : SwitchingController or ObserverController
        A `Design` that contains a controller is accepted too. An observer uses its own model of the
        plant. `plant` may differ from that model, and may have a different number of states.
    name : str, optional

    Returns
    -------
    SwitchingSystem
        The loop has the plant's states, outputs and labels. An observer's estimate comes after the
        plant's states. The loop's inputs are added to the control, but an observer does not see
        them.
    """
    warn_if_standing_in(controller)
    controller = as_controller(controller)
    plants = plants_by_mode(plant, len(controller.K))
    modes = [_closed_mode(each, controller, mode) for mode, each in enumerate(plants)]
    check_alike(modes)
    # The gains read either the plant's whole state, or states of the controller.
    _, first_read = dynamics_of(controller)
    first = first_read + plants[0].nstates - controller.ninputs
    partition = partition_of(controller).reading(first, len(modes[0].A))
    states = distinct_labels(plants[0].state_labels, controller.state_labels)
    labels = plants[0].labels | {"states": states}
    return SwitchingSystem(modes, partition, name=name, **labels)


def with_gain(loop: SwitchingSystem, gain: float) -> SwitchingSystem:
    """Return the dynamics of a closed loop after multiplying its control u by `gain`.

    Both terms of ``u = K x + d`` are multiplied.
    """
    modes = []
    for mode in loop.modes:
        # A mode already holds its control once, so only the difference is fed back.
        field = fed_back(mode.A, (gain - 1) * mode.B, mode.K, mode.d)
        modes.append(Mode(field[:, :-1], field[:, -1] + mode.b))
    return SwitchingSystem(modes, partition_of(loop), name=loop.name)


def loop_start(initial_state: ArrayLike, nstates: int, own: Array, nestimates: int) -> Array:
    """Return a closed loop's whole initial state, from the part that the user gave.

    `initial_state` starts with the plant's `nstates` states. After these, it may list an observer's
    `nestimates` estimates, or all of the controller's states. Controller states that are left out
    are taken from `own`, the controller's default initial state.
    """
    initial_state = joined_by_subsystem(initial_state, "initial_state", nstates + nestimates)
    given = as_vector(initial_state, "initial_state")
    if len(given) not in (nstates + nestimates, nstates + len(own)):
        given = as_vector(initial_state, "initial_state", nstates, fill=True)
    return np.append(given, own[len(given) - nstates :])


def _closed_mode(plant: Plant, controller: Controller, mode: int) -> Mode:
    """Return the closed loop's dynamics in the mode numbered `mode`.

    The plant receives the control ``K x + d`` plus the loop's external input. The controller does
    not see that external input.
    """
    dynamics, first = dynamics_of(controller)
    C, D, level = sensors_of(controller, plant)
    _, _, on_states, on_measurements = dynamics.under(controller.K[mode], first)
    K = np.hstack([on_measurements @ C, on_states])
    d = controller.d[mode]
    x = np.eye(plant.nstates, K.shape[1])  # The plant's state, from the loop's.
    A = np.vstack([plant.A @ x, np.hstack([dynamics.L @ C, dynamics.A])])
    field = fed_back(A, np.vstack([plant.B, dynamics.B + dynamics.L @ D]), K, d)
    controller_drift = dynamics.b[mode % len(dynamics.b)] + dynamics.L @ level
    b = field[:, -1] + np.append(plant.drift, controller_drift)
    outputs = fed_back(plant.C @ x, plant.D, K, d)
    B = np.vstack([plant.B, dynamics.L @ D])
    C = outputs[:, :-1]
    c = outputs[:, -1] + plant.level
    return Mode(field[:, :-1], b, B=B, C=C, c=c, D=plant.D, K=K, d=d)
