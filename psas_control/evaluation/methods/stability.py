"""The linear loop beneath the switching, which decides whether runs stay bounded."""

from dataclasses import replace

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.linalg import poles_of, spectral_radius
from psas_control.controllers.controller import Controller, law_of, sensors_of
from psas_control.controllers.regulated import RegulatedController
from psas_control.loops.closed_loop import closed_loop
from psas_control.model.plant import Plant
from psas_control.model.systems.partition import partition_of
from psas_control.simulation.digital.clock import clock_of
from psas_control.simulation.digital.linear import held_plant
from psas_control.simulation.digital.linearized import sample_matrix

MOST_QUEUED = 32  # Samples of delay that get a state each. A longer delay gets a Padé filter.


def shares_gains(controller: Controller) -> bool:
    """Then the loop is one linear system, and the switching only picks between bounded inputs."""
    if isinstance(controller, RegulatedController) and controller.rhythm == "controller":
        return True  # Its modes differ only in what they add from the generator.
    return not np.ptp(controller.K, axis=0).any()


def is_stable(plant: Plant, controller: Controller, dt: float | None) -> bool:
    """Say whether the loop is stable in each mode, with any trims held."""
    if dt is None:
        modes = closed_loop(plant, controller).modes[: 1 if shares_gains(controller) else None]
        return all(poles_of(mode.A).real.max() < 0 for mode in modes)
    with np.errstate(all="ignore"):
        matrices = sample_matrices(plant, controller, dt)
    return all(np.isfinite(each).all() and spectral_radius(each) < 1 for each in matrices)


def never_rests(plant: Plant, controller: Controller) -> bool:
    """Say whether each mode's equilibrium lies in another's region, so that switching goes on."""
    system = closed_loop(plant, controller)
    rests = [mode.equilibrium for mode in system.modes]
    holds = partition_of(system).holds
    return all(x is not None and not holds(x)[mode] for mode, x in enumerate(rests))


def sample_matrices(
    plant: Plant, controller: Controller, dt: float, delay: float = 0.0, pade_order: int = 12
) -> list[Array]:
    """Return what a sample does to a displacement: one matrix if the modes share their gains."""
    A = plant.A
    B = plant.B
    C, D, _ = sensors_of(controller, plant)
    if delay > MOST_QUEUED * dt:
        lag = [np.kron(np.eye(B.shape[1]), each) for each in pade_filter(pade_order)]
        A = np.block([[A, B @ lag[2]], [np.zeros((len(lag[0]), len(A))), lag[0] / delay]])
        B = np.vstack([0 * B, lag[1].T / delay])
        C = np.hstack([C, D @ lag[2]])
        D = 0 * D
        delay = 0.0
    lagged = replace(plant, A=A, B=B, state_labels=("",) * len(A), point=None)
    clock = clock_of(np.zeros(1), dt, delay)
    zeros = np.zeros(len(C))
    held = held_plant([lagged], (C, D, zeros), zeros, clock, np.zeros(len(A)))
    law = law_of(controller, dt, None)
    modes = range(1 if shares_gains(controller) else 2)
    return [sample_matrix(law, held, mode) for mode in modes]


def pade_filter(order: int) -> tuple[Array, Array, Array]:
    """Return A, B and C of the Padé approximant [order - 1, order] of a unit delay.

    Its states are the Legendre coefficients of the input's recent past, which keeps it well
    conditioned at orders where a companion form is useless.
    """
    rows, columns = np.indices((order, order))
    weights = np.sqrt(2 * np.arange(order) + 1)
    signs = np.where(rows < columns, 1.0, (-1.0) ** (rows - columns))
    return -signs * np.outer(weights, weights), weights * (-1.0) ** np.arange(order), weights
