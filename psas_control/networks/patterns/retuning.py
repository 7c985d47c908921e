"""Moving one oscillator to another period by feedback from its own state."""

import contextlib
import math

import numpy as np
import scipy.optimize
import scipy.sparse

from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError, warn
from psas_control.cycles.continuation import End, Steps, follow
from psas_control.model.systems.network import Network
from psas_control.networks.patterns.correction import Corrector, Trimmed
from psas_control.networks.patterns.steering import Member, Steering, member_of

NEAR_ENOUGH = 1e-3  # A relative change of period that the network's own trims take up.
# The steps by which the logarithm of the period is moved.
STAGES = Steps(first=0.08, longest=0.08, shortest=0.004, share=0, most=41)
MOST_FACTOR = 2.001  # The period may be doubled or halved, with room for rounding.
HELD = 1e-3  # An output's swing counts as kept if its relative change is no larger.
CHANGED = 0.02  # A larger relative change of the swing gets a warning.
SECANT_STEPS = 6  # The most steps of the search for the amplitude trim.
FIRST_TRIM = 1e-3  # The secant method's second point, after zero.
MOST_TRIM = 0.25  # A larger amplitude trim is not tried.


def retuned(member: Member, period: float, through: str, output: int) -> Member:
    """Return the oscillator `member` with state feedback added that changes its period.

    The period is moved to `period` in small steps. The peak-to-peak of the output numbered `output`
    is kept if possible. The feedback acts on the "states" or the "inputs", as `through` says.
    """
    own_period = member.cycle.period
    swing = _swing(member, output)
    if not 1 / MOST_FACTOR <= period / own_period <= MOST_FACTOR:
        raise InfeasibleError(
            f"period {period:g} is not within a factor of two of the {own_period:g} that "
            f"{member.system.name!r} has alone; design the oscillator for the wanted period"
        )
    shift = math.log(period / own_period)
    if abs(shift) <= NEAR_ENOUGH:
        return member

    def next_stage(last: Member, distance: float) -> Member | None:
        stage_period = own_period * math.exp(math.copysign(distance, shift))
        return _at_period(last, stage_period, through, output, swing)

    stages, end = follow(next_stage, member, (0, abs(shift)), STAGES)
    member = stages[-1]
    if end is not End.ARRIVED:
        raise InfeasibleError(
            f"feedback moves {member.system.name!r} from its period of {own_period:g} only to "
            f"about {member.cycle.period:.3g}, not to {period:g}; design the oscillator for the "
            "wanted period"
        )
    change = _swing(member, output) / swing - 1 if swing else 0.0
    if abs(change) > CHANGED:
        warn(
            f"moving {member.system.name!r} from period {own_period:g} to {period:g} "
            f"changes its amplitude by {change:+.0%}; design it for that period instead"
        )
    return member


def _swing(member: Member, output: int) -> float:
    """Return the peak-to-peak of one of the oscillator's outputs, or zero if it is constant."""
    extremes = member.cycle.output_range[output]
    return float(np.ptp(extremes)) if np.ptp(extremes) > 1e-9 * np.abs(extremes).max() else 0.0


def _at_period(
    member: Member, period: float, through: str, output: int, swing: float
) -> Member | None:
    """Return the oscillator `member` with feedback that moves it to the nearby `period`.

    Returns None if no stable cycle with that period is found. If possible, the feedback also keeps
    the peak-to-peak of the output numbered `output` equal to `swing`.
    """
    # A network of one oscillator has no links, so only its trim acts.
    alone = Steering([member], scipy.sparse.csr_array((1, 1)), np.zeros(1), through)
    corrector = Corrector(alone, period)
    plain = corrector.trimmed(0.0)
    if plain is None:
        return None
    for trimmed in (_at_swing(corrector, plain, output, swing), plain):
        if trimmed is None:
            continue
        cycle = corrector.stable_cycle(trimmed)
        if cycle is not None:
            return member_of(member.system, cycle, through, _feedback(trimmed.network, through))
    return None


def _feedback(network: Network, through: str) -> Array:
    """Return the network's coupling matrix, with its constant bias as a last column.

    Its product with ``[x, 1]`` drives the "states" or the "inputs", as `through` says.
    """
    if through == "states":
        return np.column_stack([network.state_coupling.toarray(), network.state_bias])
    return np.column_stack([network.input_coupling.toarray(), network.input_bias])


def _at_swing(corrector: Corrector, plain: Trimmed, output: int, swing: float) -> Trimmed | None:
    """Return the oscillator retuned so that one output has the peak-to-peak `swing` again.

    Changing the period usually changes the amplitude too; `plain` is the oscillator after that
    change. The result is None if the correction is not needed, or fails.
    """
    tried: dict[float, Trimmed | None] = {0.0: plain}

    def error(trim: float) -> float:
        if trim not in tried:
            tried[trim] = corrector.trimmed(0.0, trim) if abs(trim) <= MOST_TRIM else None
        trimmed = tried[trim]
        miss = math.nan if trimmed is None else np.ptp(trimmed.outputs[output]) / swing - 1
        return 0.0 if abs(miss) <= HELD else miss

    if not swing or error(0.0) == 0:
        return None
    with contextlib.suppress(RuntimeError):  # The search has failed, but its trials may not have.
        scipy.optimize.newton(error, 0.0, x1=FIRST_TRIM, maxiter=SECANT_STEPS)
    return next((trimmed for trim, trimmed in tried.items() if error(trim) == 0), None)
