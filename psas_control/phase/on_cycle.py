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
    """Return the index of the cycle's active arc at each time in `t`.

    At a switch, the arc that is just beginning counts as active.
    """
    return np.searchsorted(cycle.switch_times, t % cycle.period, "right") - 1


def memory_at(cycle: LimitCycle, time: float) -> list[int | None]:
    """Return the mode of each oscillator in the system at a time on the cycle.

    The entry is None for an oscillator without hysteresis, since its state alone determines its
    mode.
    """
    parts = layout_of(cycle.system).parts
    codes = orbit_of(cycle).codes[arcs_at(cycle, time)]
    return [code if part.has_memory else None for part, code in zip(parts, codes, strict=True)]


def wrapped(difference: Array | float, period: float = 1.0) -> Array:
    """Return `difference`, shifted by whole periods to lie within half a period of zero."""
    return np.asarray(difference - period * np.round(np.divide(difference, period)))


def wrapped_lags(differences: Array) -> Array:
    """Return phase differences, in cycles, wrapped into [0, 1).

    A result that is only a rounding error below 1 becomes 0.
    """
    lags = differences % 1
    return np.where(lags > 1 - 1e-9, 0.0, lags)


def decay_per_period(cycle: LimitCycle, most: float) -> float:
    """Return how fast nearby runs approach the cycle, capped at `most`.

    A result r means that their distance shrinks by the factor ``exp(-r)`` in each period. A cycle
    with one state gives `most`.
    """
    largest = largest_multiplier(cycle)
    return min(-math.log(largest), most) if largest else most


class Marker(NamedTuple):
    """A recognizable switch that serves to count a run's periods, like a lap marker.

    It occurs when oscillator number `part` enters `mode`. That happens `repeats` times per period,
    first at the fraction `phase` of the period.
    """

    part: int
    mode: int
    phase: float
    repeats: int


def marker_of(cycle: LimitCycle) -> Marker:
    """Return the switch that is best suited to counting the periods of a cycle.

    That is the switch that occurs least often in a period, and the earliest if several tie. A
    switch into sliding motion is chosen only if there is no other kind.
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
    """Return the times in a run at which oscillator `marker.part` enters mode `marker.mode`."""
    slot = history.catalogue.slot(marker.part, marker.mode)
    return history.arcs.time[history.arcs.entered == slot]
