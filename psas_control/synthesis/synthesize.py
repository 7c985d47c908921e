"""From a plant and a wanted oscillation to gains with a proved limit cycle."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psas_control.model.checks import as_period
from psas_control.model.plant import PlantLike, as_plant
from psas_control.synthesis.default_poles import REST_DECAY, oscillator_pairs
from psas_control.synthesis.design import Design, design_from
from psas_control.synthesis.oscillator import oscillator_of
from psas_control.synthesis.poles import Poles, as_poles, check_half_turn
from psas_control.synthesis.problem import as_problem
from psas_control.synthesis.reduction import reduction_of
from psas_control.synthesis.specification import as_specification


def synthesize(
    plant: PlantLike,
    *,
    period: float | None = None,
    amplitude: float,
    offset: float | None = None,
    duty: float = 0.5,
    output: int | str = 0,
    poles: Any = None,
    max_input: ArrayLike | None = None,
    dt: float | None = None,
    omega: float | None = None,
    frequency: float | None = None,
) -> Design:
    """Design switching state feedback that makes one output of a plant oscillate."""
    model = as_plant(plant)
    period = as_period(period, omega, frequency)
    wanted = as_specification(model, period, amplitude, offset, duty, output, max_input, dt)
    if wanted.max_input is not None or wanted.dt is not None:
        raise NotImplementedError("max_input= and dt= are not available yet")
    chosen = Poles(oscillator_pairs(wanted.duty))
    if poles is not None:
        chosen = as_poles(poles, model.nstates).over(wanted.omega)
    dwells = 2 * np.pi * np.array([wanted.duty, 1 - wanted.duty])
    for mode in range(2):
        check_half_turn(chosen.pairs[mode], dwells[mode], mode, wanted.omega)
    problem = as_problem(model, wanted, np.ones(model.ninputs), 1e-10)
    reduction = reduction_of(problem, chosen.rest, REST_DECAY)
    oscillator = oscillator_of(reduction, chosen.pairs, dwells).fitted()
    if reduction.unit_offset is not None:
        wanted = replace(wanted, offset=wanted.offset or 0.0)
    return design_from(model, oscillator.controller(model), wanted, oscillator.cycle_guess())
