"""Times and phases on a cycle: which arc holds, how they wrap round, and how fast runs close in."""

import math

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.cycles.cycle import LimitCycle


def arcs_at(cycle: LimitCycle, t: Array | float) -> IntArray:
    """Return the arc that holds at each time; at a switch, the one just entered."""
    return np.searchsorted(cycle.switch_times, t % cycle.period, "right") - 1


def memory_at(cycle: LimitCycle, time: float) -> list[int | None]:
    """Return the mode of each part with hysteresis, which a state alone does not tell."""
    parts, codes = cycle.system._catalogue.layout.parts, cycle._orbit.codes[arcs_at(cycle, time)]
    return [code if part.has_memory else None for part, code in zip(parts, codes, strict=True)]


def wrapped(difference: Array | float, period: float = 1.0) -> Array:
    """Return the equivalent difference within half a period of zero."""
    return np.asarray(difference - period * np.round(np.divide(difference, period)))


def wrapped_lags(differences: Array) -> Array:
    """Wrap into [0, 1), and let rounding not turn a lag of zero into nearly one."""
    lags = differences % 1
    return np.where(lags > 1 - 1e-9, 0.0, lags)


def decay_per_period(cycle: LimitCycle, most: float) -> float:
    """Return ``-log`` of the largest multiplier, up to `most`. With one state there is none."""
    largest = np.abs(cycle.multipliers).max(initial=0)
    return min(-math.log(largest), most) if largest else most
