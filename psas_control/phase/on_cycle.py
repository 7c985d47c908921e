"""Times and phases on a cycle: which arc holds, how phases wrap, and how periods are counted."""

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
    """Return each part's mode at a time on the cycle, or None for a part without hysteresis.

    With hysteresis the state alone does not tell the mode.
    """
    parts = layout_of(cycle.system).parts
    codes = orbit_of(cycle).codes[arcs_at(cycle, time)]
    return [code if part.has_memory else None for part, code in zip(parts, codes, strict=True)]


def wrapped(difference: Array | float, period: float = 1.0) -> Array:
    """Return the equivalent difference within half a period of zero."""
    return np.asarray(difference - period * np.round(np.divide(difference, period)))


def wrapped_lags(differences: Array) -> Array:
    """Return differences of phase wrapped into [0, 1), with those a rounding error below 1 as 0."""
    lags = differences % 1
    return np.where(lags > 1 - 1e-9, 0.0, lags)


def decay_per_period(cycle: LimitCycle, most: float) -> float:
    """Return ``-log`` of the cycle's largest multiplier, but no more than `most`.

    A cycle with one state has no multiplier, and gets `most`.
    """
    largest = largest_multiplier(cycle)
    return min(-math.log(largest), most) if largest else most


class Marker(NamedTuple):
    """A switch by which the periods of a cycle are counted.

    Oscillator `part` enters `mode` `repeats` times in each period. The first of those entries is at
    `phase`, in cycles.
    """

    part: int
    mode: int
    phase: float
    repeats: int


def marker_of(cycle: LimitCycle) -> Marker:
    """Return the switch that occurs least often on the cycle, and the earliest if several tie.

    A switch into a slide is chosen only if there is no other kind.
    """
    codes = np.array(orbit_of(cycle).codes)
    arcs, parts = np.nonzero(codes != np.roll(codes, 1, axis=0))
    entries = list(zip(parts.tolist(), codes[arcs, parts].tolist(), strict=True))
    counts = Counter(entries)
    nmodes = [part.nmodes for part in layout_of(cycle.system).parts]

    def rank(entry: tuple[int, int]) -> tuple[bool, int]:
        part, code = entry
        is_slide = code >= nmodes[part]
        return is_slide, counts[entry]

    best = min(entries, key=rank)
    time = cycle.switch_times[arcs[entries.index(best)]]
    return Marker(*best, float(time / cycle.period), counts[best])


def marker_times(history: History, marker: Marker) -> Array:
    """Return the times at which a run makes the marker's switch."""
    slot = history.catalogue.slot(marker.part, marker.mode)
    return history.arcs.time[history.arcs.entered == slot]
