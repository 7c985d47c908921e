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
UNPLACED = -1  # The slot of a part whose first mode is still to be chosen.


@inlined
def cross(regimes: Regimes, cursor: Cursor, guard: int) -> int:
    """Put the state exactly on `guard`, and return the table index of the next mode or slide.

    Return -1 if the choice is not clear-cut.
    """
    rows = regimes.rows
    slot = regimes.owner[guard]
    record = regimes.slots[slot]
    snap(rows, guard, cursor.z, cursor.size)
    for row in range(record.guard, record.trigger, 2):
        # The crossed guard must clearly rise, and every other guard be clearly negative.
        is_crossed = row == guard
        tested = row + 1 if is_crossed else row  # A guard's speed is in the next row.
        value, scale = evaluate(rows, tested, cursor.z, cursor.size)
        margin = value if is_crossed else -value
        if not margin > CLEAR * scale:
            return -1
    if slot < regimes.first_slot[-1]:
        for other in range(regimes.first_slot[record.part], regimes.first_slot[record.part + 1]):
            if other != slot and _is_entered(regimes, cursor, other, guard):
                return other
    return _start_or_end_slide(regimes, cursor, slot, guard)


@compiled
def _start_or_end_slide(regimes: Regimes, cursor: Cursor, slot: int, guard: int) -> int:
    """Start or stop sliding at `guard`, and return the table index of the new motion.

    `slot` is the table index of the present motion. The result is -1 if the choice is not clear.
    """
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
    """Return whether the state is clearly inside, or moving into, the mode or slide `slot`.

    The guard `tangent` is not tested, because the state moves along it when sliding starts or ends.
    ``cursor.watches`` records which guards the state is on.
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
    """Move the state `z` exactly onto the guard `row`, in place.

    Only one entry of `z` changes. It is the entry that adds the most rounding error to the guard's
    value.
    """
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
    """Put each subsystem into a mode whose region clearly contains the state.

    Return whether every subsystem got a mode. A subsystem that got none is marked `UNPLACED`. If
    two regions overlap, as with hysteresis, the mode with the more negative guards is chosen.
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
