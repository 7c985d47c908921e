"""The linear loop beneath the switching, which decides whether runs stay bounded."""

from dataclasses import replace

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.linalg import absolute_radius, spectral_radius, surely_decays
from psas_control.controllers.controller import Controller, law_of, sensors_of
from psas_control.controllers.regulated import RegulatedController
from psas_control.evaluation.scenario import Scenario
from psas_control.model.plant import Plant
from psas_control.model.systems.partition import partition_of
from psas_control.model.systems.system import SwitchingSystem
from psas_control.simulation.digital.clock import clock_of
from psas_control.simulation.digital.linear import held_plant
from psas_control.simulation.digital.linearized import sample_matrix

MOST_QUEUED = 32  # Samples of delay that get a state each. A longer delay gets a Padé filter.
# A search takes a pole with a wider relative margin on trust. A claim of proof takes none.
DOUBTFUL = 1e-6


def is_one_system(controller: Controller, scenario: Scenario) -> bool:
    """Return whether all modes have the same closed-loop state matrix.

    Switching then changes only the input of one linear system.
    """
    if len(scenario.plant.linear_parts) > 1:
        return False
    if isinstance(controller, RegulatedController) and controller.rhythm == "controller":
        return True  # Its modes differ only in what they add from the generator.
    return not np.ptp(controller.K, axis=0).any()


def is_stable(controller: Controller, scenario: Scenario, within: float = DOUBTFUL) -> bool:
    """Return whether the loop would be stable if it stayed in any one mode with fixed gains.

    A pole that is barely stable must also be stable despite rounding errors. "Barely" means a
    relative margin of at most `within`. A nonlinear plant is not tested, and gives True.
    """
    if not scenario.plant.linear_parts:
        return True
    if scenario.dt is not None:
        return all_decay(sample_matrices(controller, scenario), scenario, within)
    modes = scenario.closed_loop(controller).modes
    if is_one_system(controller, scenario):
        modes = modes[:1]
    return all(surely_decays(mode.A, within=within) for mode in modes)


def is_proved_stable(controller: Controller, scenario: Scenario) -> bool:
    """Return whether the loop is stable in each mode, even allowing for rounding in every pole.

    A proof needs this. By default, `is_stable` allows for rounding only in barely stable poles.
    """
    return is_stable(controller, scenario, within=np.inf)


def all_decay(matrices: list[Array], scenario: Scenario, within: float = DOUBTFUL) -> bool:
    """Return whether all the discrete-time `matrices` are stable, allowing for rounding errors.

    Each matrix advances the state by one sample of `scenario`. The effect of rounding is checked
    only for poles whose stability margin is at most `within`.
    """
    rate = max(absolute_radius(plant.A) for plant in scenario.plant.linear_parts)
    return all(surely_decays(each, span=rate * scenario.step, within=within) for each in matrices)


def grows(matrix: Array) -> bool:
    """Return whether a discrete-time state matrix has a pole clearly outside the unit circle."""
    return not np.isfinite(matrix).all() or spectral_radius(matrix) > 1 + DOUBTFUL


def never_rests(system: SwitchingSystem) -> bool:
    """Return whether each mode's equilibrium lies outside that mode's region.

    If so, the loop cannot come to rest in any mode.
    """
    partition = partition_of(system)
    equilibria = [mode.equilibrium for mode in system.modes]
    return all(x is not None and not partition.holds(x)[mode] for mode, x in enumerate(equilibria))


@np.errstate(all="ignore")
def sample_matrices(controller: Controller, scenario: Scenario) -> list[Array]:
    """Return the discrete-time state matrix of the sampled closed loop, for each mode.

    Each matrix advances a small deviation of the state by one sample. If all modes have the same
    matrix, the list contains only one matrix.
    """
    plants = scenario.plant.linear_parts
    law = law_of(controller, scenario.step, None)
    matrices = []
    for mode in range(1 if is_one_system(controller, scenario) else 2):
        plant = plants[mode % len(plants)]
        C, D, _ = sensors_of(controller, plant)
        plant = replace(plant, C=C, D=D, point=None)
        delay = scenario.delay
        if delay > MOST_QUEUED * scenario.step:
            plant = _behind_pade_filter(plant, delay, scenario.pade_order)
            delay = 0.0
        clock = clock_of(np.zeros(1), scenario.step, delay)
        zeros = np.zeros(len(C))
        held = held_plant([plant], (plant.C, plant.D, zeros), zeros, clock, np.zeros(plant.nstates))
        matrices.append(sample_matrix(law, held, mode))
    return matrices


def _behind_pade_filter(plant: Plant, delay: float, order: int) -> Plant:
    """Return the plant with a filter at each input that approximates the delay."""
    A, B, C = (np.kron(np.eye(plant.ninputs), each) for each in pade_filter(order))
    return replace(
        plant,
        A=np.block([[plant.A, plant.B @ C], [np.zeros((len(A), plant.nstates)), A / delay]]),
        B=np.vstack([0 * plant.B, B.T / delay]),
        C=np.hstack([plant.C, plant.D @ C]),
        D=0 * plant.D,
        state_labels=("",) * (plant.nstates + len(A)),
    )


def pade_filter(order: int) -> tuple[Array, Array, Array]:
    """Return A, B and C of a Padé approximant of a unit delay.

    The denominator has degree `order`, and the numerator has degree ``order - 1``. The states are
    the Legendre coefficients of the input's recent past. This keeps the realization well
    conditioned at orders where a companion form is useless.
    """
    rows, columns = np.indices((order, order))
    weights = np.sqrt(2 * np.arange(order) + 1)
    signs = np.where(rows < columns, 1.0, (-1.0) ** (rows - columns))
    return -signs * np.outer(weights, weights), weights * (-1.0) ** np.arange(order), weights
