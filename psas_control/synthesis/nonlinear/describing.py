"""A linear model of a nonlinear plant, at the size of the wanted motion.

Each column is a describing function: the first harmonic of what a sine in that one state or input
does. Friction has no useful Jacobian, but it has this.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import as_vector
from psas_control.base.report import show
from psas_control.engine.tolerances import TINY
from psas_control.evaluation.specification import Specification
from psas_control.model.nonlinear_plant import AnyPlant, NonlinearPlant, not_finite
from psas_control.model.plant import OperatingPoint, Plant
from psas_control.synthesis.gains.scaling import scaled_plant

PHASES = 2 * np.pi * (np.arange(32) + 0.5) / 32
SINES = np.sin(PHASES[:8])  # A quarter of a period holds every size once.
FIRST_SIZE = 1e-3  # Of the first sines, as a share of the amplitude.
# The most rounds, and the change of size at which they end.
ROUNDS = 40
SETTLED = 1e-3
AT_REST = 0.01  # The most that a rate at the operating point may be, beside its swing in motion.


def as_operating_point(given: Any, plant: AnyPlant) -> OperatingPoint:
    """Accept ``(x0, u0)``, or the result of ``ct.find_operating_point``; None stands for zero."""
    given = (given.states, given.inputs) if hasattr(given, "states") else given
    if given is not None and (not isinstance(given, list | tuple) or len(given) != 2):
        raise TypeError(f"operating_point must be a pair (x0, u0), received {given!r:.60}")
    x, u = given or (0, 0)
    x = as_vector(x, "x0 of operating_point", plant.nstates, fill=True)
    u = as_vector(u, "u0 of operating_point", plant.ninputs, fill=True)
    return OperatingPoint(x, u, _response(plant, np.append(x, u))[len(x) :])


def linear_model(machine: NonlinearPlant, point: OperatingPoint, wanted: Specification) -> Plant:
    """Return the model about the rest at which the output has the wanted offset."""
    centre = np.append(point.x, point.u)
    sizes = FIRST_SIZE * np.maximum(np.abs(centre), wanted.amplitude)
    for _ in range(ROUNDS):
        model = _described(machine, centre, sizes)
        if not model.B.any():  # The input may have a dead zone.
            sizes[model.nstates :] *= 4
            continue
        motion = np.abs(_motion(model, wanted, 1j)) * wanted.amplitude
        # What the motion leaves still keeps its size. Half steps keep the others from hunting.
        growth = np.sqrt(np.where(motion > 1e-9 * sizes, motion / sizes, 1))
        if np.abs(growth - 1).max() < SETTLED:
            break
        sizes = sizes * growth
    check_at_rest(machine, model, point, sizes)
    if wanted.offset is not None:
        model = _described(machine, _rest_at_offset(machine, model, wanted, sizes), sizes)
    return _with_true_output(machine, model, wanted)


def check_at_rest(plant: AnyPlant, model: Plant, point: OperatingPoint, sizes: Array) -> None:
    rate = _response(plant, np.append(point.x, point.u))[: model.nstates]
    if (np.abs(rate) > AT_REST * np.abs(np.hstack([model.A, model.B])) @ sizes).any():
        raise ValueError(
            f"the operating point is no equilibrium: at x0 = {show(point.x)}, u0 = {show(point.u)} "
            f"the state moves at {show(rate)}; give operating_point=(x0, u0) from "
            "ct.find_operating_point"
        )


def _response(plant: AnyPlant, point: Array) -> Array:
    """Return the rate and then the outputs, at a state followed by an input."""
    x, u = np.split(point, [plant.nstates])
    if isinstance(plant, Plant):
        return np.block([[plant.A, plant.B], [plant.C, plant.D]]) @ point
    with np.errstate(all="ignore"):
        response = np.append(plant.rate(0.0, x, u), plant.outputs(0.0, x, u))
    if len(response) != plant.nstates + plant.noutputs:
        raise ValueError("the plant's functions must return a number for each state and output")
    if not np.isfinite(response).all():
        raise not_finite(0.0, x, u)
    return response


def _described(machine: NonlinearPlant, centre: Array, sizes: Array) -> Plant:
    n = machine.nstates
    columns = []
    for size, push in zip(sizes, np.diag(sizes), strict=True):
        # Differences leave an exact zero where nothing depends on this signal.
        swings = [
            _response(machine, centre + sine * push) - _response(machine, centre - sine * push)
            for sine in SINES
        ]
        columns.append(SINES @ np.array(swings) / (2 * size * SINES @ SINES))
    (A, B), (C, D) = (np.hsplit(rows, [n]) for rows in np.vsplit(np.transpose(columns), [n]))
    states, inputs, outputs = map(
        tuple, (machine.state_labels, machine.input_labels, machine.output_labels)
    )
    point = OperatingPoint(centre[:n], centre[n:], _response(machine, centre)[n:])
    return Plant(A, B, C, D, states, inputs, outputs, point)


def _motion(model: Plant, wanted: Specification, point: complex) -> ComplexArray:
    """Return the states and inputs that give an output of 1 at ``point * omega``, or zeros."""
    scaled = scaled_plant(model, wanted.output, wanted.omega, np.ones(model.ninputs))
    rows = np.hstack([scaled.A - point * np.eye(model.nstates), scaled.B])
    output = np.append(scaled.c, scaled.D)
    size = np.linalg.norm(output) or 1.0
    found = np.linalg.lstsq(
        np.vstack([rows, output / size]), np.eye(len(rows) + 1)[-1] / size + 0j
    )[0]
    return found * np.append(scaled.state_units, scaled.input_units)


def _rest_at_offset(
    machine: NonlinearPlant, model: Plant, wanted: Specification, sizes: Array
) -> Array:
    """Return the rest at which the output has its offset; the model's own, if none is found."""
    start = np.append(model.rest.x, model.rest.u)
    rows = [*range(model.nstates), model.nstates + wanted.output]
    slopes = np.block([[model.A, model.B], [model.C, model.D]])[rows]
    scales = np.abs(slopes) @ sizes + TINY
    goal = np.append(np.zeros(model.nstates), wanted.offset or 0.0)

    def misses(step: Array) -> Array:
        return (_response(machine, start + step * sizes)[rows] - goal) / scales

    guess = _motion(model, wanted, 0).real * (goal[-1] - model.rest.y[wanted.output]) / sizes
    found = least_squares(misses, guess, max_nfev=50)
    return start + found.x * sizes if np.abs(found.fun).max() < AT_REST / 10 else start


def _with_true_output(machine: NonlinearPlant, model: Plant, wanted: Specification) -> Plant:
    """Scale and shift the regulated output, so that its extremes on the motion are the plant's."""
    centre = np.append(model.rest.x, model.rest.u)
    row = model.nstates + wanted.output
    for _ in range(ROUNDS):
        motion = wanted.amplitude * _motion(model, wanted, 1j)
        path = centre + np.outer(np.exp(1j * (PHASES - PHASES[0])), motion).real
        values = np.array([_response(machine, point)[row] for point in path])
        if not np.ptp(values):
            break
        gains = np.ones((model.noutputs, 1))
        y = model.rest.y.copy()
        gains[wanted.output] = np.ptp(values) / 2 / wanted.amplitude
        y[wanted.output] = (values.max() + values.min()) / 2
        if abs(gains[wanted.output, 0] - 1) + abs(y - model.rest.y).max() / wanted.amplitude < 1e-6:
            break
        model = replace(model, C=gains * model.C, D=gains * model.D, point=model.rest._replace(y=y))
    return model
