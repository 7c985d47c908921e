"""A switch by which to count an oscillator's cycles, exactly and whatever the output times."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.cycle import LimitCycle
from psas_control.engine.history import History


class Marker(NamedTuple):
    """Oscillator `part` enters `mode` `repeats` times a cycle, first at `phase`, in cycles."""

    part: int
    mode: int
    phase: float
    repeats: int


def marker_of(cycle: LimitCycle) -> Marker:
    """Return the first of the switches that are rarest on the cycle, if possible into no slide."""
    codes = np.array(cycle._orbit.codes)
    arcs, parts = np.nonzero(codes != np.roll(codes, 1, axis=0))
    entries = list(zip(parts.tolist(), codes[arcs, parts].tolist(), strict=True))
    counts, nmodes = Counter(entries), cycle._nmodes
    best = min(entries, key=lambda entry: (entry[1] >= nmodes[entry[0]], counts[entry]))
    time = cycle.switch_times[arcs[entries.index(best)]]
    return Marker(*best, float(time / cycle.period), counts[best])


def marker_times(history: History, marker: Marker) -> Array:
    """Return when a run makes the marking switch."""
    slot = history.catalogue.slot(marker.part, marker.mode)
    return history.arcs.time[history.arcs.entered == slot]
