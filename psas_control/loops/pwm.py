"""A plant in feedback with a pulse-width modulator."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from psas_control.base.checks import as_period, as_positive, as_vector
from psas_control.loops.error_signal import ErrorSignal
from psas_control.model.plant import PlantLike, plants_by_level
from psas_control.model.systems.hybrid import HybridSystem
from psas_control.model.systems.system import check_alike
from psas_control.model.systems.transition import Transition


def pwm_feedback(
    plant: PlantLike | Sequence[PlantLike],
    levels: ArrayLike = (0, 1),
    *,
    period: float | None = None,
    omega: float | None = None,
    frequency: float | None = None,
    gain: float = 1,
    ramp: ArrayLike = (0, 1),
    reference: float | bool = 0,
    latch: bool = False,
) -> HybridSystem:
    """Return the loop of a plant in feedback with a pulse-width modulator.

    The plant's input is on while ``gain * (reference - y)`` is above a sawtooth. There is no diode,
    so a converter's current may reverse. To model discontinuous conduction, build the converter
    with `hybrid_system` and add a third mode.

    Parameters
    ----------
    plant : StateSpace or TransferFunction, or a list of two state-space models
        With one input, one output and no feedthrough. A list gives the model for the off mode and
        then the model for the on mode.
    levels : (off, on), optional
        The plant's input in mode 0 and in mode 1.
    period, omega, frequency : float
        The sawtooth's period, angular frequency or frequency. Give exactly one of the three.
    gain : float, optional
    ramp : (start, end), optional
        The sawtooth's values at the start and the end of each period. `end` may be less than
        `start`.
    reference : float or True, optional
        True makes the reference the loop's second input.
    latch : bool, optional
        If True, the modulator switches on only at the start of a period, so each period has at most
        one pulse.

    Returns
    -------
    HybridSystem
        The loop's input is added to the plant's input.

    See Also
    --------
    hybrid_system : Converters with diodes, which have more modes.
    continue_cycle : Find where the steady state loses its stability.

    References
    ----------
    The manual: ``docs/hybrid.md``.

    Examples
    --------
    >>> loop = psas.pwm_feedback(ct.tf(24, [5e-3, 1]), frequency=1e4, gain=0.5, reference=10)
    >>> len(psas.find_limit_cycle(loop).multipliers)
    1
    """
    off, on = (ErrorSignal.of(each, reference) for each in plants_by_level(plant))
    period = as_period(period, omega, frequency)
    low, high = as_vector(levels, "levels", 2)
    start, end = as_vector(ramp, "ramp", 2) / as_positive(gain, "gain")
    modes = [off.mode(0, low), on.mode(0, high)]
    check_alike(modes)
    starts_on = Transition(None, 1, guard=off.above(start), ramp=(end - start, period))
    if latch:
        turns_on = Transition(0, 1, every=period)
    else:
        turns_on = Transition(0, 1, guard=off.above(start), ramp=(end - start, period))
    turns_off = Transition(1, 0, guard=on.below(start), ramp=(start - end, period))
    return off.loop(modes, [starts_on, turns_on, turns_off])
