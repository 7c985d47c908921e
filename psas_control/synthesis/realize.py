"""Gains that turn a plant into a given switching system."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError, NoLimitCycleError, warn
from psas_control.base.linalg import balancing, homogeneous
from psas_control.base.report import show
from psas_control.controllers.controller import SwitchingController
from psas_control.cycles.cycle import LimitCycle
from psas_control.evaluation.evaluate import Criterion, evaluate
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.reports.design import Design, design_of
from psas_control.evaluation.scenario import Goal
from psas_control.evaluation.specification import UNSPECIFIED
from psas_control.model.plant import Plant, PlantLike, as_one_plant, plants_by_mode
from psas_control.model.systems.mode import Mode
from psas_control.model.systems.system import SwitchingSystem, as_system
from psas_control.synthesis.warnings import warn_if_fragile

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

    Warns
    -----
    PsasWarning
        If the outputs of `system` are lost, as when the states of a fit are hidden ones; or if
        the cycle hangs on a very exact loop gain.
    """
    target = as_system(system, "system")
    if not isinstance(target, SwitchingSystem):
        raise TypeError("system must have modes that can be listed; realize each part of a network")
    plants = plants_by_mode(plant, len(target.modes))
    cycle = getattr(system, "cycle", None)
    remedy = _synthesis_instead(cycle)
    for each in plants:
        _check_sizes(each, plants[0], target, remedy)
    pairs = zip(target.modes, plants, strict=True)
    gains = np.array([_gains(*pair, index, remedy) for index, pair in enumerate(pairs)])
    controller = SwitchingController(
        gains[..., :-1],
        gains[..., -1],
        target.surface,
        regions=target.regions if target.surface is None else None,
        hysteresis=target.hysteresis,
        inputs=plants[0].state_labels,
        outputs=plants[0].input_labels,
    )
    model = as_one_plant(plants)
    try:
        loop = Loop.of(Goal(model, model, UNSPECIFIED), controller, guess=cycle)
        design = design_of(loop)
    except NoLimitCycleError as error:
        raise NoLimitCycleError(f"the gains exist, but the system has {error}") from None
    if _loses_outputs(target, design.system):
        warn(
            "the plant takes on the system's states, but not its outputs "
            f"{show(target.output_labels)}, which have an offset or differ by mode; realize a fit "
            f"whose states are its channels, or {remedy}"
        )
    if _hangs_on_exact_gain(loop):
        warn(
            f"an error of {policy.SLIGHT_ERROR:.1%} in the loop gain destroys this cycle or "
            f"moves its period by over {policy.SLIGHT_PERIOD_SHIFT:.0%}; check it with robustness, "
            f"or {remedy}"
        )
    else:
        warn_if_fragile(loop)
    return design


def _synthesis_instead(cycle: LimitCycle | None) -> str:
    """Name the other way to a design, with the figures of the cycle if it is known."""
    remedy = "use synthesize, which designs in the plant's own coordinates"
    if cycle is None or not cycle.system.noutputs:
        return remedy
    low, high = cycle.output_range[0]
    offset = (high + low) / 2 if abs(high + low) > 1e-7 * (high - low) else 0
    return (
        f"{remedy}: for {cycle.system.output_labels[0]!r}, with period={cycle.period:.6g}, "
        f"amplitude={(high - low) / 2:.6g}, offset={offset:.6g}"
    )


def _loses_outputs(target: SwitchingSystem, loop: SwitchingSystem) -> bool:
    """Say whether the target's outputs are more than a fixed view of its states, and not kept."""
    wanted, kept = (
        np.array([np.column_stack([mode.C, mode.c]) for mode in each.modes])
        for each in (target, loop)
    )
    if (wanted == wanted[0]).all() and not wanted[..., -1].any():
        return False
    return wanted.shape != kept.shape or not np.allclose(
        wanted, kept, rtol=0, atol=1e-6 * np.abs(wanted).max(axis=0)
    )


def _hangs_on_exact_gain(loop: Loop) -> bool:
    """Return whether a slight error in the loop gain spoils a stable cycle."""
    if not loop.outcome:
        return False
    for gain in (1 - policy.SLIGHT_ERROR, 1 + policy.SLIGHT_ERROR):
        scenario = loop.scenario_on(loop.goal.plant).disturbed(gain)
        cycle = evaluate(loop.controller, scenario, Criterion.REACHES).cycle
        if (
            cycle is None
            or abs(cycle.period / loop.metrics.period - 1) > policy.SLIGHT_PERIOD_SHIFT
        ):
            return True
    return False


def _check_sizes(plant: Plant, first: Plant, target: SwitchingSystem, remedy: str) -> None:
    if plant.nstates != target.nstates:
        raise ValueError(
            f"the plant has {plant.nstates} states and the system {target.nstates}, but realize "
            f"matches them one to one; {remedy}"
        )
    if not 0 < plant.ninputs == first.ninputs:
        raise ValueError("the plant needs at least one input, and the same inputs in every mode")


def _gains(mode: Mode, plant: Plant, index: int, remedy: str) -> Array:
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
            f"each state; {remedy}"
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
