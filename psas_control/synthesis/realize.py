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
from psas_control.synthesis.task import OWN_RULE
from psas_control.synthesis.warnings import warn_if_fragile

MATCHED = 1e-10  # The residual, relative to the terms of its equation, that rounding explains.


def realize(system: Any, plant: PlantLike | Sequence[PlantLike]) -> Design:
    """Find the gains that make a plant's closed loop equal to a given switching system.

    Solves ``A[i] = plant.A + plant.B @ K[i]`` and ``b[i] = plant.B @ d[i]`` exactly for each mode
    i, with ``u = K x + d`` (the opposite sign to ``ct.place``). If the inputs are redundant, the
    smallest such gains are taken.

    Parameters
    ----------
    system : SwitchingSystem, or a result that has one as ``.system``
        The closed loop to reproduce. It may switch by a surface, with hysteresis, or by regions.
        Its states correspond one to one to the plant's states.
    plant : StateSpace or TransferFunction, or a list with one for each mode
        If a list is given, ``plant[i]`` is active whenever `system` is in mode i.

    Returns
    -------
    Design
        Its closed loop has the dynamics of `system`. The outputs and labels come from the plant.

    Raises
    ------
    InfeasibleError
        If no gains solve the equations. This is usual when there are fewer inputs than states.
    NoLimitCycleError
        If `system` has no stable limit cycle.

    Warns
    -----
    PsasWarning
        If the closed loop does not reproduce the outputs of `system`, for example when `system` was
        fitted with hidden states. Also if a slight error in loop gain spoils the cycle.
    """
    target = as_system(system, "system")
    if not isinstance(target, SwitchingSystem):
        raise TypeError("system must have modes that can be listed; realize each part of a network")
    plants = plants_by_mode(plant, len(target.modes))
    cycle = getattr(system, "cycle", None)
    remedy = _synthesis_instead(cycle)
    for each in plants:
        if each.nstates != target.nstates:
            raise ValueError(
                f"the plant has {each.nstates} states and the system {target.nstates}, but "
                f"realize matches them one to one; {remedy}"
            )
        if not 0 < each.ninputs == plants[0].ninputs:
            raise ValueError(
                "the plant needs at least one input, and the same inputs in every mode"
            )

    gains = np.array([_gains(mode, plants[k], k, remedy) for k, mode in enumerate(target.modes)])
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

    # A closed loop's surface was chosen for its control, so it is hardly the plant's own.
    if len(model.linear_parts) > 1 and len(target.modes[0].K):
        warn(
            "these plants switch with the controller's mode, on the surface of the given design, "
            f"and any proof holds only for that. If the plant switches by itself, {OWN_RULE}"
        )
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
    """Return advice to use `synthesize`, with the figures to ask for if the cycle is known."""
    remedy = "use synthesize, which designs in the plant's own coordinates"
    if cycle is None or not cycle.system.noutputs:
        return remedy
    low, high = cycle.output_range[0]
    # An offset that is only rounding error is given as 0.
    offset = (high + low) / 2 if abs(high + low) > 1e-7 * (high - low) else 0
    return (
        f"{remedy}: for {cycle.system.output_labels[0]!r}, with period={cycle.period:.6g}, "
        f"amplitude={(high - low) / 2:.6g}, offset={offset:.6g}"
    )


def _loses_outputs(target: SwitchingSystem, realized: SwitchingSystem) -> bool:
    """Return whether `realized` fails to reproduce the outputs of `target`.

    Outputs that are simply ``y = C x``, with one C for all modes, never count as lost.
    """
    asked, kept = (
        np.array([np.column_stack([mode.C, mode.c]) for mode in each.modes])
        for each in (target, realized)
    )
    if (asked == asked[0]).all() and not asked[..., -1].any():
        return False
    tolerance = 1e-6 * np.abs(asked).max(axis=0)
    return asked.shape != kept.shape or not np.allclose(asked, kept, rtol=0, atol=tolerance)


def _hangs_on_exact_gain(loop: Loop) -> bool:
    """Return whether a slight error in the loop gain spoils a stable cycle."""
    if not loop.outcome:
        return False
    for gain in (1 - policy.SLIGHT_ERROR, 1 + policy.SLIGHT_ERROR):
        scenario = loop.scenario_on(loop.goal.plant).disturbed(gain)
        cycle = evaluate(loop.controller, scenario, Criterion.REACHES).cycle
        if not cycle or abs(cycle.period / loop.metrics.period - 1) > policy.SLIGHT_PERIOD_SHIFT:
            return True
    return False


def _gains(mode: Mode, plant: Plant, index: int, remedy: str) -> Array:
    """Return the gains ``[K, d]`` under which the plant's closed loop equals `mode`.

    Raise InfeasibleError if no such gains exist. The message names the mode by `index`, and ends
    with `remedy`. The equations are solved and checked with the states scaled to similar sizes.
    """
    difference = np.column_stack([mode.A - plant.A, mode.b])
    sizes = np.column_stack([np.abs(mode.A) + np.abs(plant.A), np.abs(mode.b)])
    units = balancing(homogeneous(sizes))[:-1, None]
    gains = _least_solution(plant.B / units, difference / units)
    residual = difference - plant.B @ gains
    terms = ((sizes + np.abs(plant.B) @ np.abs(gains)) / units).max(axis=0)
    errors = np.abs(residual / units)
    if (errors > MATCHED * terms).any():
        worst = (errors / np.where(terms > 0, terms, 1)).max(axis=1).argmax()
        raise InfeasibleError(
            f"no gains give mode {index}: the inputs cannot supply the difference from the plant. "
            f"The least-squares residual is {np.linalg.norm(residual[:, :-1]):.3g} in A and "
            f"{np.linalg.norm(residual[:, -1]):.3g} in b, most of it in the equation of "
            f"{plant.state_labels[worst]!r}. An arbitrary system needs an independent input for "
            f"each state; {remedy}"
        )
    return gains


def _least_solution(B: Array, right_side: Array) -> Array:
    """Return the least-squares solution of ``B X = right_side`` that has the least norm."""
    # The columns are normalized, so that the inputs' units do not decide the rank.
    strengths = np.linalg.norm(B, axis=0)
    strengths[strengths == 0] = 1
    solution, _, rank, _ = np.linalg.lstsq(B / strengths, right_side, rcond=1e-12)
    solution /= strengths[:, None]
    # Back in the inputs' own units, remove the part that has no effect on the plant.
    null_space = np.linalg.svd(B / strengths)[2][rank:].T / strengths[:, None]
    idle = np.linalg.qr(null_space)[0]
    return solution - idle @ (idle.T @ solution)
