"""A plant in negative feedback with a relay, a saturation or a dead zone.

The nonlinearity acts on the error ``e = reference - y``, as in ``ct.describing_function_response``.
Modes are numbered in order of rising ``e``.
"""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.checks import as_positive, as_vector
from psas_control.controllers.controller import SwitchingController
from psas_control.loops.closed_loop import closed_loop
from psas_control.loops.contact import backlash_loop
from psas_control.loops.error_signal import ErrorSignal
from psas_control.model.plant import PlantLike
from psas_control.model.systems.hybrid import HybridSystem
from psas_control.model.systems.system import SwitchingSystem


def relay_feedback(
    plant: PlantLike,
    amplitude: ArrayLike = 1,
    *,
    hysteresis: float = 0,
    delay: float = 0,
    reference: float | bool = 0,
) -> Any:
    """Put a relay in negative feedback around a plant: ``u = -amplitude * sign(y)``.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
        With one input, one output and no feedthrough.
    amplitude : float or (lower, upper), optional
    hysteresis : float, optional
        Mode 0, with ``u = -amplitude``, starts when y rises through ``+hysteresis``. Mode 1 starts
        when y falls through ``-hysteresis``.
    delay : float, optional
        A true dead time between the relay and the plant. At the start no switch is pending.
    reference : float or True, optional
        The error is ``reference - y``. True makes the reference the loop's second input.

    Returns
    -------
    SwitchingSystem
        The loop's input is added to the plant's input. With a delay or a reference input, the
        result is a `HybridSystem` instead. A `HybridSystem` cannot slide.

    See Also
    --------
    synthesize_on_off : Design a relay for a given ripple or period.
    saturation_feedback, dead_zone_feedback, nonlinear_feedback : Other nonlinearities.

    Notes
    -----
    A switch is pending until its dead time has passed. The loop can store at least five pending
    switches. It can store up to 48 if the plant oscillates within one dead time. A run that exceeds
    this capacity stops with an error. A loop with a reference input records no ``controls``.

    References
    ----------
    The manual: ``docs/cycles.md`` and ``docs/hybrid.md``.

    Examples
    --------
    >>> oven = psas.relay_feedback(ct.tf(200, [600, 1]), (0, 1), delay=40, reference=150)
    >>> print(psas.find_limit_cycle(oven).output_range.round(1))
    [[140.3 153.2]]
    """
    error = ErrorSignal.of(plant, reference)
    levels = _as_interval(amplitude, "amplitude")
    delay = as_positive(delay, "delay", or_zero=True)
    if delay or error.is_input:
        transitions = error.steps([0.0], as_positive(hysteresis, "hysteresis", or_zero=True))
        return error.loop([error.mode(0, level) for level in levels], transitions, delay)
    K = np.zeros((2, 1, error.plant.nstates))
    relay = SwitchingController(K, levels, error.above(0), hysteresis=hysteresis)
    return closed_loop(error.plant, relay)


def saturation_feedback(
    plant: PlantLike, limit: ArrayLike = 1, *, reference: float | bool = 0
) -> Any:
    """Put a saturation in negative feedback around a plant: ``u = clip(-y, lower, upper)``.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
        With one input, one output and no feedthrough.
    limit : float or (lower, upper), optional
    reference : float or True, optional
        The error is ``reference - y``. True makes the reference the loop's second input.

    Returns
    -------
    SwitchingSystem
        Mode 0 is at the lower limit, mode 1 is linear and mode 2 is at the upper limit.
    """
    lower, upper = _as_interval(limit, "limit")
    error = ErrorSignal.of(plant, reference)
    return _three_pieces(error, lower, upper, slopes=(0, 1, 0), offsets=(lower, 0, upper))


def dead_zone_feedback(
    plant: PlantLike, width: ArrayLike = 1, *, reference: float | bool = 0
) -> Any:
    """Put a dead zone in negative feedback around a plant: ``u = -y - clip(-y, lower, upper)``.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
        With one input, one output and no feedthrough.
    width : float or (lower, upper), optional
        The edges of the dead zone. A single number w means (-w, w).
    reference : float or True, optional
        The error is ``reference - y``. True makes the reference the loop's second input.

    Returns
    -------
    SwitchingSystem
        Mode 1 is the dead zone; u is negative in mode 0 and positive in mode 2.
    """
    lower, upper = _as_interval(width, "width")
    error = ErrorSignal.of(plant, reference)
    return _three_pieces(error, lower, upper, slopes=(1, 0, 1), offsets=(-lower, 0, -upper))


def nonlinear_feedback(plant: PlantLike, nonlinearity: Any, *, reference: float | bool = 0) -> Any:
    """Return the loop of a plant in negative feedback with a python-control nonlinearity.

    The loop is modelled exactly. In contrast,
    ``ct.describing_function_response(plant, nonlinearity, ...)`` only estimates this loop's limit
    cycles.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
    nonlinearity : python-control's relay, saturation or backlash
        With a backlash, the result is a `HybridSystem` whose last state is the backlash's output.
    reference : float or True, optional
        The error is ``reference - y``. True makes the reference the loop's second input.

    Returns
    -------
    SwitchingSystem
    """
    if isinstance(nonlinearity, ct.relay_hysteresis_nonlinearity):
        return relay_feedback(plant, nonlinearity.b, hysteresis=nonlinearity.c, reference=reference)
    if isinstance(nonlinearity, ct.saturation_nonlinearity):
        return saturation_feedback(plant, (nonlinearity.lb, nonlinearity.ub), reference=reference)
    if isinstance(nonlinearity, ct.friction_backlash_nonlinearity):
        return backlash_loop(ErrorSignal.of(plant, reference), as_positive(nonlinearity.b, "b"))
    raise TypeError(
        "nonlinearity must be ct.relay_hysteresis_nonlinearity, ct.saturation_nonlinearity or "
        f"ct.friction_backlash_nonlinearity, received {type(nonlinearity).__name__}; write others "
        "as a SwitchingController"
    )


def _three_pieces(
    error: ErrorSignal,
    lower: float,
    upper: float,
    slopes: Sequence[float],
    offsets: Sequence[float],
) -> SwitchingSystem | HybridSystem:
    """Return the feedback loop whose control is a three-piece affine function of the error.

    The pieces apply below `lower`, between `lower` and `upper`, and above `upper`. In piece i the
    control is ``slopes[i] * error + offsets[i]``.
    """
    if error.is_input:
        return error.loop(list(map(error.mode, slopes, offsets)), error.steps([lower, upper]))
    normal, low = error.above(lower)
    _, high = error.above(upper)
    regions = [(normal, low), (np.vstack([-normal, normal]), [-low, high]), (-normal, -high)]
    K = np.multiply.outer(slopes, normal[None])
    d = np.multiply(slopes, error.level) + offsets
    return closed_loop(error.plant, SwitchingController(K, d, regions=regions))


def _as_interval(value: ArrayLike, name: str) -> tuple[float, float]:
    """Return `value` as a checked interval (lower, upper). One number w gives (-w, w)."""
    if isinstance(value, ct.DescribingFunctionNonlinearity):
        raise TypeError(f"{name} must be a number; pass that object to nonlinear_feedback")
    ends = as_vector(value, name)
    if len(ends) == 1:
        return -as_positive(ends, name), float(ends[0])
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"{name} must be one number, or (lower, upper) with lower < upper")
    return float(ends[0]), float(ends[1])
