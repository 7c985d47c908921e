"""Times and phases on a cycle: which arc holds, how they wrap, and which switch counts a lap."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.cycles.cycle import LimitCycle, largest_multiplier, orbit_of
from psas_control.engine.history import History
from psas_control.model.systems.piecewise import layout_of


def arcs_at(cycle: LimitCycle, t: Array | float) -> IntArray:
    """Return the arc that holds at each time; at a switch, the one just entered."""
    return np.searchsorted(cycle.switch_times, t % cycle.period, "right") - 1


def memory_at(cycle: LimitCycle, time: float) -> list[int | None]:
    """Return the mode of each part with hysteresis, which a state alone does not tell."""
    parts = layout_of(cycle.system).parts
    codes = orbit_of(cycle).codes[arcs_at(cycle, time)]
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
    largest = largest_multiplier(cycle)
    return min(-math.log(largest), most) if largest else most


class Marker(NamedTuple):
    """Oscillator `part` enters `mode` `repeats` times a cycle, first at `phase`, in cycles."""

    part: int
    mode: int
    phase: float
    repeats: int


def marker_of(cycle: LimitCycle) -> Marker:
    """Return the first of the switches that are rarest on the cycle, if possible into no slide."""
    codes = np.array(orbit_of(cycle).codes)
    arcs, parts = np.nonzero(codes != np.roll(codes, 1, axis=0))
    entries = list(zip(parts.tolist(), codes[arcs, parts].tolist(), strict=True))
    counts = Counter(entries)
    nmodes = [part.nmodes for part in layout_of(cycle.system).parts]
    best = min(entries, key=lambda entry: (entry[1] >= nmodes[entry[0]], counts[entry]))
    time = cycle.switch_times[arcs[entries.index(best)]]
    return Marker(*best, float(time / cycle.period), counts[best])


def marker_times(history: History, marker: Marker) -> Array:
    """Return when a run makes the marking switch."""
    slot = history.catalogue.slot(marker.part, marker.mode)
    return history.arcs.time[history.arcs.entered == slot]
