"""Moving one oscillator to another period by feedback from its own state."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError, warn
from psas_control.model.systems.network import Network
from psas_control.networks.patterns.correction import Corrector, Trimmed
from psas_control.networks.patterns.steering import Member, Steering, member_of

NEAR_ENOUGH = 1e-3  # A relative change of period that the network's own trims take up.
LONGEST_STAGE, SHORTEST_STAGE = 0.08, 0.004  # In the logarithm of the period.
MOST_STAGES, MOST_FACTOR = 40, 2.001
HELD, CHANGED = 1e-3, 0.02  # Relative changes of the output's swing.
SECANT_STEPS, FIRST_SWELL, MOST_SWELL = 6, 1e-3, 0.25


def retuned(member: Member, period: float, through: str, output: int) -> Member:
    """Reach the period in stages, and keep the swing of an output where that can be done."""
    own_period, swing = member.cycle.period, _swing(member, output)
    if not 1 / MOST_FACTOR <= period / own_period <= MOST_FACTOR:
        raise InfeasibleError(
            f"period {period:g} is not within a factor of two of the {own_period:g} that "
            f"{member.system.name!r} has alone; design the oscillator for the wanted period"
        )
    stage = LONGEST_STAGE
    for _ in range(MOST_STAGES):
        remaining = math.log(period / member.cycle.period)
        if abs(remaining) <= NEAR_ENOUGH:
            if swing and abs(change := _swing(member, output) / swing - 1) > CHANGED:
                warn(
                    f"moving {member.system.name!r} from period {own_period:g} to {period:g} "
                    f"changes its amplitude by {change:+.0%}; design it for that period instead"
                )
            return member
        step = math.copysign(min(stage, abs(remaining)), remaining)
        moved = _moved(member, member.cycle.period * math.exp(step), through, output, swing)
        member, stage = (member, abs(step) / 2) if moved is None else (moved, stage)
        if stage < SHORTEST_STAGE:
            break
    raise InfeasibleError(
        f"feedback moves {member.system.name!r} from its period of {own_period:g} only to about "
        f"{member.cycle.period:.3g}, not to {period:g}; design the oscillator for the wanted period"
    )


def _swing(member: Member, output: int) -> float:
    """Return an output's peak-to-peak, or zero if it is at rest."""
    extremes = member.cycle.output_range[output]
    return float(np.ptp(extremes)) if np.ptp(extremes) > 1e-9 * np.abs(extremes).max() else 0.0


def _moved(member: Member, period: float, through: str, output: int, swing: float) -> Member | None:
    corrector = Corrector(
        Steering([member], scipy.sparse.csr_array((1, 1)), np.zeros(1), through), period
    )
    plain = corrector.trimmed(0.0)
    if plain is None:
        return None
    for trimmed in (_at_swing(corrector, plain, output, swing), plain):
        if trimmed is not None and (cycle := corrector.stable_cycle(trimmed)) is not None:
            return member_of(member.system, cycle, through, _feedback(trimmed.network, through))
    return None


def _feedback(network: Network, through: str) -> Array:
    if through == "states":
        return np.column_stack([network.state_coupling.toarray(), network.state_bias])
    return np.column_stack([network.input_coupling.toarray(), network.input_bias])


def _at_swing(corrector: Corrector, plain: Trimmed, output: int, swing: float) -> Trimmed | None:
    """Solve for the swell that restores the swing, by the secant method."""
    if not swing:
        return None
    before, swell = 0.0, FIRST_SWELL
    error_before = np.ptp(plain.outputs[output]) / swing - 1
    for _ in range(SECANT_STEPS):
        if abs(swell) > MOST_SWELL or (trimmed := corrector.trimmed(0.0, swell)) is None:
            break
        error = np.ptp(trimmed.outputs[output]) / swing - 1
        if abs(error) <= HELD:
            return trimmed
        if error == error_before:
            break
        slope = (error - error_before) / (swell - before)
        before, error_before, swell = swell, error, swell - error / slope
    return None
