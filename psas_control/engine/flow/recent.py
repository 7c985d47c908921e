"""The last few arcs of a run. Once it has settled on a cycle, each comes round again.

A start that differs from an earlier one by less than its own rounding error has that one's end,
and no earlier crossing, as surely as if the arc were solved anew.
"""

from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import EPS, Array
from psas_control.engine.jit import inlined, record_type
from psas_control.engine.tables import Cursor, Regimes

KEPT = 16
ARC = record_type(
    ("cell", np.int64),
    ("watches", float),  # A digest of how the guards were touched at the start.
    ("dwell", float),
    ("guard", np.int64),  # Not positive unless the arc ended on a guard.
    ("count", np.int64),  # In the first record: how many arcs have been kept.
)
START, END, SIZE = range(3)


class Recent(NamedTuple):
    """A ring buffer that caches the start and end states of recently solved arcs."""

    arcs: Any  # ARC
    states: Array  # (arc, START or END or SIZE, state)


def new_recent(size: int) -> Recent:
    return Recent(np.zeros(KEPT, dtype=ARC), np.empty((KEPT, 3, size)))


@inlined
def recall(regimes: Regimes, cursor: Cursor, cell: int, horizon: float) -> int:
    """Skip to the end of a cached arc that starts at the present state, and return its index.

    If no cached arc matches, record the present state so that `keep` can cache the new arc, and
    return -1.
    """
    arcs = cursor.memory.arcs
    states = cursor.memory.states
    z = cursor.z
    record = regimes.slots[cursor.slots[0]]
    watches = 0.0
    for row in range(record.guard, record.end, 2):
        watches = 3 * watches + cursor.watches[row].contact + cursor.watches[row].slack
    searched = KEPT if len(cursor.slots) == 1 else 0  # A network's arcs are never reused.
    for k in range(searched):
        arc = arcs[k]
        i = 0
        if (arc.cell == cell) & (arc.guard > 0) & (arc.watches == watches) & (arc.dwell < horizon):
            while i < len(z) and abs(z[i] - states[k, START, i]) <= EPS / 2 * cursor.size[i]:
                i += 1
        if i == len(z):
            for i in range(len(z)):
                z[i] = states[k, END, i]
                cursor.size[i] = states[k, SIZE, i]
            for row in range(record.guard, record.end, 2):
                cursor.watches[row].contact = 0
            return k
    k = arcs[0].count % KEPT
    arcs[k].cell = cell
    arcs[k].watches = watches
    for i in range(len(z)):
        states[k, START, i] = z[i]
    return -1


@inlined
def keep(cursor: Cursor, dwell: float, guard: int) -> None:
    """Cache the end of the arc just solved. `recall` has already recorded its start."""
    arcs, states = cursor.memory
    k = arcs[0].count % KEPT
    arcs[k].dwell = dwell
    arcs[k].guard = guard
    arcs[0].count += 1
    for i in range(len(cursor.z)):
        states[k, END, i] = cursor.z[i]
        states[k, SIZE, i] = cursor.size[i]


def forget_recent(memory: Recent) -> None:
    for k in range(KEPT):
        memory.arcs[k].guard = 0
        memory.arcs[k].count = 0
