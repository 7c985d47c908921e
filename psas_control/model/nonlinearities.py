"""A plant in negative feedback with a relay, a saturation or a dead zone.

The nonlinearity acts on the error ``e = -y``, as in ``ct.describing_function_response``.
Modes are numbered in order of rising ``e``.
"""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.checks import as_positive, as_vector
from psas_control.model.closed_loop import closed_loop
from psas_control.model.controllers.controller import SwitchingController
from psas_control.model.plant import Plant, PlantLike, as_plant
from psas_control.model.systems.system import SwitchingSystem


def relay_feedback(
    plant: PlantLike, amplitude: float = 1, *, hysteresis: float = 0
) -> SwitchingSystem:
    """Put a relay in negative feedback around a plant: ``u = -amplitude * sign(y)``.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
        With one input, one output and no feedthrough.
    amplitude : float, optional
    hysteresis : float, optional
        Mode 0, with ``u = -amplitude``, starts when y rises through ``+hysteresis``, and mode 1
        when it falls through ``-hysteresis``.

    Returns
    -------
    SwitchingSystem
        Its input adds to the relay's output.
    """
    plant, amplitude = _as_loop_plant(plant), as_positive(amplitude, "amplitude")
    K, d = np.zeros((2, 1, plant.nstates)), [-amplitude, amplitude]
    relay = SwitchingController(K, d, (0.0 - plant.C, 0), hysteresis=hysteresis)
    return closed_loop(plant, relay)


def saturation_feedback(plant: PlantLike, limit: ArrayLike = 1) -> SwitchingSystem:
    """Put a saturation in negative feedback around a plant: ``u = clip(-y, lower, upper)``.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
        With one input, one output and no feedthrough.
    limit : float or (lower, upper), optional

    Returns
    -------
    SwitchingSystem
        Mode 0 is at the lower limit, mode 1 is linear and mode 2 is at the upper limit.
    """
    lower, upper = _as_interval(limit, "limit")
    return _three_pieces(plant, lower, upper, slopes=(0, 1, 0), offsets=(lower, 0, upper))


def dead_zone_feedback(plant: PlantLike, width: ArrayLike = 1) -> SwitchingSystem:
    """Put a dead zone in negative feedback around a plant: ``u = -y - clip(-y, lower, upper)``.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
        With one input, one output and no feedthrough.
    width : float or (lower, upper), optional
        One number is the distance from zero to either edge.

    Returns
    -------
    SwitchingSystem
        Mode 1 is the dead zone; u is negative in mode 0 and positive in mode 2.
    """
    lower, upper = _as_interval(width, "width")
    return _three_pieces(plant, lower, upper, slopes=(1, 0, 1), offsets=(-lower, 0, -upper))


def nonlinear_feedback(plant: PlantLike, nonlinearity: Any) -> SwitchingSystem:
    """Close the loop that ``ct.describing_function_response(plant, nonlinearity, ...)`` estimates.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
    nonlinearity : ct.relay_hysteresis_nonlinearity or ct.saturation_nonlinearity

    Returns
    -------
    SwitchingSystem
    """
    if isinstance(nonlinearity, ct.relay_hysteresis_nonlinearity):
        return relay_feedback(plant, nonlinearity.b, hysteresis=nonlinearity.c)
    if isinstance(nonlinearity, ct.saturation_nonlinearity):
        return saturation_feedback(plant, (nonlinearity.lb, nonlinearity.ub))
    raise TypeError(
        "nonlinearity must be ct.relay_hysteresis_nonlinearity or ct.saturation_nonlinearity, "
        f"received {type(nonlinearity).__name__}; write others as a SwitchingController"
    )


def _three_pieces(
    plant: PlantLike, lower: float, upper: float, slopes: Sequence[float], offsets: Sequence[float]
) -> SwitchingSystem:
    plant = _as_loop_plant(plant)
    error = 0.0 - plant.C
    regions = [(error, lower), (np.vstack([-error, error]), [-lower, upper]), (-error, -upper)]
    K = [slope * error for slope in slopes]
    return closed_loop(plant, SwitchingController(K, offsets, regions=regions))


def _as_interval(value: ArrayLike, name: str) -> tuple[float, float]:
    if isinstance(value, ct.DescribingFunctionNonlinearity):
        raise TypeError(f"{name} must be a number; pass that object to nonlinear_feedback")
    ends = as_vector(value, name)
    if len(ends) == 1:
        return -as_positive(ends, name), float(ends[0])
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"{name} must be one number, or (lower, upper) with lower < upper")
    return float(ends[0]), float(ends[1])


def _as_loop_plant(plant: PlantLike) -> Plant:
    plant = as_plant(plant)
    if (plant.ninputs, plant.noutputs) != (1, 1):
        raise ValueError(
            f"the plant must have one input and one output, received {plant.ninputs} and "
            f"{plant.noutputs}; pick one of each, as in plant[0, 0]"
        )
    if plant.D.any():
        raise ValueError(
            "the plant has feedthrough, so the nonlinearity would act on its own output; "
            "add the lag of the sensor or the actuator"
        )
    if not plant.C.any():
        raise ValueError("the plant's output is always zero; give it a nonzero C")
    return plant
