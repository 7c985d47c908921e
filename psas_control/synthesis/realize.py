"""Gains that turn a plant into a given switching system."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from psas_control.engine.arrays import Array
from psas_control.engine.linalg import balancing, homogeneous
from psas_control.model.controller import SwitchingController
from psas_control.model.errors import InfeasibleError, NoLimitCycleError
from psas_control.model.loop import plants_by_mode
from psas_control.model.mode import Mode
from psas_control.model.plant import Plant, PlantLike
from psas_control.model.system import SwitchingSystem, as_system
from psas_control.synthesis.design import Design, design_from

MATCHED = 1e-10  # The residual, relative to the terms of its equation, that rounding explains.


def realize(system: Any, plant: PlantLike | Sequence[PlantLike]) -> Design:
    """Find the gains with which a plant's closed loop is a given switching system.

    Solves ``A[i] = plant.A + plant.B @ K[i]`` and ``b[i] = plant.B @ d[i]`` exactly, for
    ``u = K x + d`` (the opposite sign to ``ct.place``). Where the inputs are redundant, the
    gains are the smallest that do.

    Parameters
    ----------
    system : SwitchingSystem, or a result that has one as ``.system``
        With a surface, hysteresis or regions. Its states stand for the plant's.
    plant : StateSpace or TransferFunction, or a list with one for each mode

    Returns
    -------
    Design
        Its closed loop has the dynamics of `system`, and the plant's outputs and labels.

    Raises
    ------
    InfeasibleError
        If the inputs cannot supply the difference, as is usual with fewer inputs than states.
    NoLimitCycleError
        If `system` has no stable limit cycle.
    """
    target = as_system(system, "system")
    if not isinstance(target, SwitchingSystem):
        raise TypeError("system must have modes that can be listed; realize each part of a network")
    plants = plants_by_mode(plant, len(target.modes))
    for each in plants:
        _check_sizes(each, plants[0], target)
    gains = np.array(
        [_gains(*pair, i) for i, pair in enumerate(zip(target.modes, plants, strict=True))]
    )
    controller = SwitchingController(
        gains[..., :-1],
        gains[..., -1],
        target.surface,
        regions=target.regions if target.surface is None else None,
        hysteresis=target.hysteresis,
        inputs=plants[0].state_labels,
        outputs=plants[0].input_labels,
    )
    try:
        return design_from(plants, controller, None, getattr(system, "cycle", None))
    except NoLimitCycleError as error:
        raise NoLimitCycleError(f"the gains exist, but the system has {error}") from None


def _check_sizes(plant: Plant, first: Plant, target: SwitchingSystem) -> None:
    if plant.nstates != target.nstates:
        raise ValueError(
            f"the plant has {plant.nstates} states and the system {target.nstates}, but realize "
            "matches them one to one; use synthesize to design for this plant"
        )
    if not 0 < plant.ninputs == first.ninputs:
        raise ValueError("the plant needs at least one input, and the same inputs in every mode")


def _gains(mode: Mode, plant: Plant, index: int) -> Array:
    """Return ``[K, d]`` for one mode, solved and judged in units that weigh the states alike."""
    wanted = np.column_stack([mode.A - plant.A, mode.b])
    sizes = np.column_stack([np.abs(mode.A) + np.abs(plant.A), np.abs(mode.b)])
    units = balancing(homogeneous(sizes))[:-1, None]
    gains = _least_solution(plant.B / units, wanted / units)
    residual = wanted - plant.B @ gains
    terms = ((sizes + np.abs(plant.B) @ np.abs(gains)) / units).max(axis=0)
    if (np.abs(residual / units) > MATCHED * terms).any():
        worst = np.abs(residual / units / np.where(terms > 0, terms, 1)).max(axis=1).argmax()
        raise InfeasibleError(
            f"no gains give mode {index}: the inputs cannot supply the difference from the plant. "
            f"The least-squares residual is {np.linalg.norm(residual[:, :-1]):.3g} in A and "
            f"{np.linalg.norm(residual[:, -1]):.3g} in b, most of it in the equation of "
            f"{plant.state_labels[worst]!r}. An arbitrary system needs an independent input for "
            "each state; use synthesize, which designs in the plant's own coordinates"
        )
    return gains


def _least_solution(B: Array, wanted: Array) -> Array:
    """Solve ``B X = wanted``; the inputs' units must not decide the rank of `B`."""
    strengths = np.linalg.norm(B, axis=0)
    strengths[strengths == 0] = 1
    solution, _, rank, _ = np.linalg.lstsq(B / strengths, wanted, rcond=1e-12)
    solution /= strengths[:, None]
    idle = np.linalg.qr(np.linalg.svd(B / strengths)[2][rank:].T / strengths[:, None])[0]
    return solution - idle @ (idle.T @ solution)
