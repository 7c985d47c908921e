"""The choices that need no deliberation: on one face, with every sign clear of rounding.

Each function here gives the answer of the general rule in `choice`, or declines.
"""

import math

import numpy as np

from psas_control.base.arrays import Array
from psas_control.engine.jit import compiled, inlined
from psas_control.engine.tables import Cursor, Regimes, Rows, evaluate
from psas_control.engine.tolerances import CONTACT

CLEAR = 4 * CONTACT  # A sign beyond this is one that the general rule would see too.
UNPLACED = -1


@inlined
def cross(regimes: Regimes, cursor: Cursor, guard: int) -> int:
    """Put the state on the guard that ended an arc, and return the next slot or -1."""
    rows = regimes.rows
    slot = regimes.owner[guard]
    record = regimes.slots[slot]
    snap(rows, guard, cursor.z, cursor.size)
    for row in range(record.guard, record.trigger, 2):
        value, scale = evaluate(rows, row + (row == guard), cursor.z, cursor.size)
        if not (value if row == guard else -value) > CLEAR * scale:
            return -1
    if slot < regimes.first_slot[-1]:
        for other in range(regimes.first_slot[record.part], regimes.first_slot[record.part + 1]):
            if other != slot and _is_entered(regimes, cursor, other, guard):
                return other
    return _start_or_end_slide(regimes, cursor, slot, guard)


@compiled
def _start_or_end_slide(regimes: Regimes, cursor: Cursor, slot: int, guard: int) -> int:
    record = regimes.slots[slot]
    if record.first_face >= 0 and guard <= record.guard + 2:
        # A slide's first two guards say that its first or its second mode stops pushing.
        face = record.first_face if guard == record.guard else record.second_face
        snap(regimes.rows, face, cursor.z, cursor.size)
        mode = regimes.owner[face]
        return mode if _is_entered(regimes, cursor, mode, face) else -1
    for other in range(regimes.first_slot[-1], len(regimes.slots)):
        slide = regimes.slots[other]
        is_on_face = (guard == slide.first_face) | (guard == slide.second_face)
        if is_on_face and _is_entered(regimes, cursor, other, guard):
            return other
    return -1


@inlined
def _is_entered(regimes: Regimes, cursor: Cursor, slot: int, tangent: int) -> bool:
    """Say whether the state is clear of each guard but `tangent`, or moves clear of it.

    Another slot's guard as `tangent` means none.
    """
    for row in range(regimes.slots[slot].guard, regimes.slots[slot].trigger, 2):
        value, scale = evaluate(regimes.rows, row, cursor.z, cursor.size)
        watch = cursor.watches[row]
        watch.contact = abs(value) <= CONTACT * scale
        watch.slack = 0.0
        if watch.contact:
            value, scale = evaluate(regimes.rows, row + 1, cursor.z, cursor.size)
        if row == tangent:
            watch.contact = 2
        elif not value < -CLEAR * scale:
            return False
    return True


@inlined
def snap(rows: Rows, row: int, z: Array, size: Array) -> None:
    """Put the state on the guard that it has reached, by moving its least certain entry."""
    pivot = np.int64(-1)
    largest = 0.0
    for k in range(rows.start[row], rows.start[row + 1]):
        if abs(rows.weight[k]) * size[rows.column[k]] > largest:
            pivot = np.int64(k)
            largest = abs(rows.weight[k]) * size[rows.column[k]]
    if pivot >= 0:
        z[rows.column[pivot]] = 0.0
        z[rows.column[pivot]] -= evaluate(rows, row, z, size)[0] / rows.weight[pivot]


@inlined
def place(regimes: Regimes, cursor: Cursor) -> bool:
    """Give each part the mode that holds clearly at a start, the deeper of two under hysteresis.

    Say whether every part has one. The others are `UNPLACED`.
    """
    is_placed = True
    for part in range(len(cursor.slots)):
        chosen = UNPLACED
        deepest = 0.0
        for slot in range(regimes.first_slot[part], regimes.first_slot[part + 1]):
            nearest = -math.inf
            for row in range(regimes.slots[slot].guard, regimes.slots[slot].trigger, 2):
                value, scale = evaluate(regimes.rows, row, cursor.z, cursor.size)
                nearest = max(nearest, value if value < -CLEAR * scale else 0.0)
            if nearest < deepest:
                chosen = slot
                deepest = nearest
        cursor.slots[part] = chosen
        is_placed &= chosen != UNPLACED
    return is_placed
