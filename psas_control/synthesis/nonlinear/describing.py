"""A linear model of a nonlinear plant, at the size of the specified motion.

Each column is a describing function: the first harmonic of what a sine in that one state or input
does. Friction has no useful Jacobian, but it has this.
"""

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
from psas_control.synthesis.gains.motion import pencil
from psas_control.synthesis.gains.scaling import scaled_plant

PHASES = 2 * np.pi * (np.arange(32) + 0.5) / 32
SINES = np.sin(PHASES[:8])  # A quarter of a period holds every size once.
FIRST_SIZE = 1e-3  # Of the first sines, as a share of the amplitude.
ROUNDS = 40  # The most rounds in which a model is refined.
SETTLED = 1e-3  # The relative change in the sizes of the sines at which the rounds end.
AT_REST = 0.01  # The most that a rate at the operating point may be, beside its swing in motion.


def as_operating_point(given: Any, plant: AnyPlant) -> OperatingPoint:
    """Return the operating point for ``(x0, u0)``, or for a result of ``ct.find_operating_point``.

    If `given` is None, the operating point is zero.
    """
    if hasattr(given, "states"):
        given = given.states, given.inputs
    if given is not None and (not isinstance(given, list | tuple) or len(given) != 2):
        raise TypeError(f"operating_point must be a pair (x0, u0), received {given!r:.60}")
    x, u = given or (0, 0)
    x = as_vector(x, "x0 of operating_point", plant.nstates, fill=True)
    u = as_vector(u, "u0 of operating_point", plant.ninputs, fill=True)
    return OperatingPoint(x, u, _response(plant, np.append(x, u))[len(x) :])


def linear_model(
    plant: NonlinearPlant, point: OperatingPoint, specification: Specification
) -> Plant:
    """Return a linear model about the equilibrium at which the output has the specified offset."""
    centre = np.append(point.x, point.u)
    sizes = FIRST_SIZE * np.maximum(np.abs(centre), specification.amplitude)
    for _ in range(ROUNDS):
        model = _described(plant, centre, sizes)
        if not model.B.any():  # The input may have a dead zone.
            sizes[model.nstates :] *= 4
            continue
        motion = np.abs(_motion(model, specification, 1j)) * specification.amplitude
        # A signal that does not move keeps its size. Half steps keep the others from hunting.
        growth = np.sqrt(np.where(motion > 1e-9 * sizes, motion / sizes, 1))
        if np.abs(growth - 1).max() < SETTLED:
            break
        sizes *= growth
    check_at_rest(plant, model, point, sizes)
    if specification.offset is not None:
        model = _described(plant, _equilibrium_at_offset(plant, model, specification, sizes), sizes)
    return _with_true_output(plant, model, specification)


def check_at_rest(plant: AnyPlant, model: Plant, point: OperatingPoint, sizes: Array) -> None:
    """Raise ValueError unless the operating point `point` is nearly an equilibrium.

    The state's derivative at `point` must be small compared with a typical derivative. The typical
    derivative comes from `model`, with its states and inputs oscillating at the amplitudes `sizes`.
    """
    rate = _response(plant, np.append(point.x, point.u))[: model.nstates]
    if (np.abs(rate) > AT_REST * np.abs(np.hstack([model.A, model.B])) @ sizes).any():
        raise ValueError(
            f"the operating point is no equilibrium: at x0 = {show(point.x)}, u0 = {show(point.u)} "
            f"the state moves at {show(rate)}; give operating_point=(x0, u0) from "
            "ct.find_operating_point"
        )


def _response(plant: AnyPlant, point: Array) -> Array:
    """Return the state's derivative followed by the outputs, at ``point = [x, u]``."""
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


def _described(plant: NonlinearPlant, centre: Array, sizes: Array) -> Plant:
    """Linearise the plant for oscillations of a given size, using describing functions.

    Each state and input in turn is varied as a sine, with its mean from `centre` and its amplitude
    from `sizes`.
    """
    columns = []
    for size, push in zip(sizes, np.diag(sizes), strict=True):
        # Differences leave an exact zero where nothing depends on this signal.
        swings = [
            _response(plant, centre + sine * push) - _response(plant, centre - sine * push)
            for sine in SINES
        ]
        columns.append(SINES @ np.array(swings) / (2 * size * SINES @ SINES))
    n = plant.nstates
    slopes = np.transpose(columns)
    A, B = np.hsplit(slopes[:n], [n])
    C, D = np.hsplit(slopes[n:], [n])
    states, inputs, outputs = map(
        tuple, (plant.state_labels, plant.input_labels, plant.output_labels)
    )
    point = OperatingPoint(centre[:n], centre[n:], _response(plant, centre)[n:])
    return Plant(A, B, C, D, states, inputs, outputs, point)


def _motion(model: Plant, specification: Specification, point: complex) -> ComplexArray:
    """Return the phasors ``[x, u]`` of states and inputs that give an output phasor of 1.

    The complex frequency is `point` multiplied by the specified angular frequency. If the output
    cannot be moved, the result is zero.
    """
    scaled = scaled_plant(model, specification.output, specification.omega, np.ones(model.ninputs))
    size = np.linalg.norm(scaled.outputs) or 1.0
    equations = np.vstack([pencil(scaled.A, scaled.B, point), scaled.outputs / size])
    found = np.linalg.lstsq(equations, np.eye(len(equations))[-1] / size + 0j)[0]
    return found * np.append(scaled.state_units, scaled.input_units)


def _equilibrium_at_offset(
    plant: NonlinearPlant, model: Plant, specification: Specification, sizes: Array
) -> Array:
    """Return the plant's equilibrium ``[x, u]`` at which the output equals the specified offset.

    If none is found, return the operating point of `model`.
    """
    start = np.append(model.rest.x, model.rest.u)
    rows = [*range(model.nstates), model.nstates + specification.output]
    slopes = np.block([[model.A, model.B], [model.C, model.D]])[rows]
    scales = np.abs(slopes) @ sizes + TINY
    goal = np.append(np.zeros(model.nstates), specification.offset or 0.0)

    def misses(step: Array) -> Array:
        return (_response(plant, start + step * sizes)[rows] - goal) / scales

    guess = (
        _motion(model, specification, 0).real
        * (goal[-1] - model.rest.y[specification.output])
        / sizes
    )
    found = least_squares(misses, guess, max_nfev=50)
    return start + found.x * sizes if np.abs(found.fun).max() < AT_REST / 10 else start


def _with_true_output(plant: NonlinearPlant, model: Plant, specification: Specification) -> Plant:
    """Return the linear model, with its output scaled and shifted to match the nonlinear plant.

    Along the specified oscillation, the two outputs then have the same minimum and maximum.
    """
    centre = np.append(model.rest.x, model.rest.u)
    row = model.nstates + specification.output
    for _ in range(ROUNDS):
        motion = specification.amplitude * _motion(model, specification, 1j)
        path = centre + np.outer(np.exp(1j * (PHASES - PHASES[0])), motion).real
        values = np.array([_response(plant, point)[row] for point in path])
        if not np.ptp(values):
            break
        gains = np.ones((model.noutputs, 1))
        y = model.rest.y.copy()
        gains[specification.output] = np.ptp(values) / 2 / specification.amplitude
        y[specification.output] = (values.max() + values.min()) / 2
        if (
            abs(gains[specification.output, 0] - 1)
            + abs(y - model.rest.y).max() / specification.amplitude
            < 1e-6
        ):
            break
        model = replace(model, C=gains * model.C, D=gains * model.D, point=model.rest._replace(y=y))
    return model
